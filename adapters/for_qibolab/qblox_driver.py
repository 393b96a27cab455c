"""What Qibolab's driver for Qblox clusters does to a sequence, and what their sequencers can hold."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np

from ...core.arrays import Array, batch_sizes
from ...core.errors import InputError
from .driver import Driver, longest_line
from .wiring import qibolab

if TYPE_CHECKING:
    from qibolab import PulseId, PulseLike, PulseSequence

_LOOP_INSTRUCTIONS = 32
"""At most this many lines of Q1ASM surround a shot's own."""


class QbloxDriver(Driver):
    """It keeps a readout's line busy for a time of flight of its own, of which no other line knows."""

    name = "Qblox"
    clock = shortest_wait = 4.0

    def as_played(self, line: str, element: "PulseLike") -> "PulseLike":
        if element.kind != "readout":
            return element
        flights = _part("utils").time_of_flights({line: self.platform.config(line)})
        return element.model_copy(update={"time_of_flight": flights[line]})

    def lasts(self, element: "PulseLike") -> float:
        if element.kind == "readout":
            return int(element.time_of_flight) + int(element.acquisition.duration)
        return int(element.duration)

    def check(self, sequence: "PulseSequence") -> None:
        limits = _part("validate")
        for line, elements in sequence.by_channel.items():
            readouts = [x for x in elements if x.kind == "readout"]
            pulses = {x.id: x for x in elements if x.kind == "pulse"} | {
                x.probe.id: x.probe for x in readouts
            }
            waveforms = {part.tobytes(): len(part) for x in pulses.values() for part in x.envelopes(1)}
            program = limits.QRM_INSTRUCTION_MEMORY if readouts else limits.QCM_INSTRUCTION_MEMORY
            for what, needed, most in (
                ("acquisitions", len(readouts), limits.ACQUISITION_NUMBER),
                ("waveform samples", sum(waveforms.values()), limits.WAVEFORM_MEMORY),
                ("waveforms", len(waveforms), limits.WAVEFORM_NUMBER),
                ("instructions", len(elements) + len(readouts) + _LOOP_INSTRUCTIONS, program),
            ):
                if needed > most:
                    raise InputError(
                        f"a shot needs {needed:,} {what} on {line}, and a Qblox sequencer holds {most:,}; "
                        "nothing was sent. Use fewer rounds, or fewer and shorter gates"
                    )

    def execute(self, sequences: Sequence["PulseSequence"], shots: int) -> dict["PulseId", Array]:
        """The driver would split shots that overflow a module's memory, but cannot join their bits again."""
        channels = self.instrument.channels
        per_slot = Counter(channels[line].path.partition("/")[0] for line, _ in sequences[0].acquisitions)
        most = int(_part("validate").ACQUISITION_MEMORY) // max(per_slot.values(), default=1)
        with _quick_durations():
            parts = [Driver.execute(self, sequences, count) for count in batch_sizes(shots, most)]
        complete = set(parts[0]).intersection(*parts)
        return {key: np.concatenate([part[key] for part in parts]) for key in complete}

    def forget_link(self) -> None:
        """QCoDeS closes any cluster of the same name before it makes one, and a reset link fails to close."""
        if self.instrument.is_connected:
            cluster, self.instrument._cluster = self.instrument.cluster, None
            cluster.remove_instance(cluster)
            with suppress(OSError, EOFError):
                cluster.close()


@contextmanager
def _quick_durations() -> Iterator[None]:
    """The driver times its own copies of a sequence, and copies one again for each line that it times."""
    kind = qibolab().PulseSequence
    slow = kind.duration

    def duration(sequence: "PulseSequence") -> float:
        has_aligns = any(element.kind == "align" for _, element in sequence)
        return slow.fget(sequence) if has_aligns else longest_line(sequence)

    kind.duration = property(duration)
    try:
        yield
    finally:
        kind.duration = slow


def _part(name: str) -> ModuleType:
    """The driver's own numbers are read from it, since they change with its version and the firmware's."""
    return import_module(f"qibolab._core.instruments.qblox.{name}")
