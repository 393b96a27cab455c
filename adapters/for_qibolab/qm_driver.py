"""What Qibolab's driver for Quantum Machines does to a sequence."""

import logging
import math
import traceback
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from copy import deepcopy
from importlib import import_module
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

from ...core.arrays import Array
from ...core.errors import InputError
from .driver import Driver

if TYPE_CHECKING:
    from qibolab import Platform, PulseId, PulseLike, PulseSequence

CONFIG_KINDS = ("opx-output", "qm-acquisition")
"""Only this driver takes these, so they tell it from a platform's files alone."""

_CYCLE, _SHORTEST = 4, 16
_RANGE_IN_VOLTS = {"direct": 0.5, "amplified": 2.5}

_logger = logging.getLogger("qec_torch")


def played_duration(kind: str, duration: float) -> float:
    """In nanoseconds. A pulse is padded to whole cycles, and a delay gains one even if it is whole."""
    cycles = int(duration) // _CYCLE + 1 if kind == "delay" else math.ceil(duration / _CYCLE)
    return max(cycles * _CYCLE, _SHORTEST)


class QmDriver(Driver):
    """A readout's line stalls while its bit is worked out, so the other lines are made to wait for it."""

    name = "Quantum Machines"
    clock, shortest_wait, aligns = _CYCLE, _SHORTEST, True

    def __init__(self, platform: "Platform", instrument: Any) -> None:
        super().__init__(platform, instrument)
        self._config = deepcopy(instrument.config)
        own = (x for gates in platform.natives.two_qubit.values() for x in gates.CZ or ())
        self._clipped = dict(self._overflows(own))
        for line, overflow in self._clipped.items():
            _logger.warning("the platform's own CZ %s, so no candidate is checked on %s", overflow, line)

    def lasts(self, element: "PulseLike") -> float:
        if element.kind == "virtualz":
            return 0.0
        timed = element.acquisition if element.kind == "readout" else element
        return played_duration(timed.kind, timed.duration)

    def wait(self, duration: float) -> "PulseLike":
        return super().wait(duration - _CYCLE)

    def check(self, sequence: "PulseSequence") -> None:
        for line, overflow in self._overflows(sequence):
            if line not in self._clipped:
                raise InputError(f"a flux pulse {overflow}; nothing was sent")
        for line in {line for line, _ in sequence.acquisitions}:
            if None in (self.platform.config(line).threshold, self.platform.config(line).iq_angle):
                raise InputError(f"{line} needs a threshold and an iq_angle to tell 0 from 1")

    def execute(self, sequences: Sequence["PulseSequence"], shots: int) -> dict["PulseId", Array]:
        """One at a time, since the driver uploads every waveform that its configuration has seen."""
        errors = import_module("qm.exceptions")
        results: dict[PulseId, Array] = {}
        for sequence in sequences:
            self.instrument.config = deepcopy(self._config)
            try:
                with _one_source_line():
                    results |= super().execute([sequence], shots)
            except errors.QMTimeoutError as error:
                raise TimeoutError(f"{self.name}: {error}") from error
            except (
                errors.QMConnectionError,
                errors.QmServerDetectionError,
                errors.DataFetchingError,
            ) as error:
                raise ConnectionError(f"{self.name}: {error}") from error
        return results

    def _overflows(self, elements: Iterable[tuple[str, "PulseLike"]]) -> Iterator[tuple[str, str]]:
        """The lines on which a pulse and the offset together leave the port's range, and by how much."""
        for (line, _), pulse in {(line, x.id): x for line, x in elements if x.kind == "pulse"}.items():
            config = self.platform.parameters.configs.get(line)
            if config is not None and config.kind == "opx-output":
                limit = _RANGE_IN_VOLTS[config.output_mode]
                try:
                    volts = config.offset + limit * pulse.i(config.sampling_rate / 1e9).real
                except (ValueError, AssertionError):  # An envelope that does not fit its duration.
                    continue
                if (peak := abs(volts).max(initial=0)) > limit:
                    yield line, f"reaches {peak:.4g} V with the offset of {line}, which ends at {limit:g} V"


@contextmanager
def _one_source_line() -> Iterator[None]:
    """qm-qua spends most of its time walking the stack, to label each statement with a line of the driver."""
    labelling, here = vars(import_module("qm._loc")), traceback.extract_stack(limit=1)
    labelling["traceback"] = SimpleNamespace(**vars(traceback) | {"extract_stack": lambda *_, **__: here})
    try:
        yield
    finally:
        labelling["traceback"] = traceback
