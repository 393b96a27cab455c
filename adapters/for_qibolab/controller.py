"""A controller that plays all candidates in one execution of a Qibolab platform."""

import logging
from collections.abc import Sequence
from copy import deepcopy
from typing import TYPE_CHECKING

import numpy as np
import stim
import torch
from torch import Tensor

from ...core.errors import InputError
from ...core.tape.operation import PARKING, Kind
from ...core.tape.writing import to_circuit
from ...pulses.controls import Controls
from ..shared.controllers.assumed import AssumedPulsesGuard
from ..shared.controllers.protocol import Shots
from .chip import conjugates
from .holding import chip_of_platform, hold_fields, hold_samples, parameters_of
from .sequences import Sequencer
from .wiring import Wiring, qibolab

if TYPE_CHECKING:
    from qibolab import Platform

_logger = logging.getLogger("qec_torch")


class QibolabController:
    """Plays gates as samples, and measurements as the platform's own `MZ`.

    The instruments apply the platform's flux filters, so the controls' own are not applied.

    Args:
        platform: A `qibolab.Platform`. It is connected before the first shot, if it is not yet.
        controls: Those of a chip that was imported from the platform. A circuit gets the platform's pulses.
        qubits: The platform's qubit for each of the circuit's, in ascending order, unless the controls have
            a chip. Default: where a circuit fits; or the same numbers, for controls.
        allow_assumed_pulses: Play the gates of `controls.assumed`, which come from no description of your
            chip, on real instruments without an `AssumedPulsesWarning`.
    """

    def __init__(
        self,
        platform: "Platform",
        controls: Controls | stim.Circuit,
        *,
        qubits: Sequence[str | int] | None = None,
        allow_assumed_pulses: bool = False,
    ) -> None:
        if not isinstance(platform, qibolab().Platform) or not platform.sampling_rate:
            raise InputError("expected a Qibolab Platform with a controller, as create_platform gives")
        names = None if qubits is None else [str(qubit) for qubit in qubits]
        if isinstance(controls, stim.Circuit):
            controls, names = (
                Controls.for_circuit(controls, chip=chip_of_platform(platform), qubits=names),
                None,
            )
        if not isinstance(controls, Controls):
            raise InputError(f"expected a stim.Circuit or Controls, not a {type(controls).__name__}")
        self.platform, self.controls, self._has_connected = platform, controls, False
        self._held = deepcopy(controls)
        rate = platform.sampling_rate
        self._program = controls.compile(1e-9 / rate if float(rate).is_integer() else 1e-9)
        self._refuse_unplayed_parameters()
        self._sweep_bits = np.zeros(to_circuit(controls.source).num_sweep_bits, np.bool_)
        self._wiring = Wiring(platform, self._names(names))
        configs = parameters_of(platform).get("configs")
        self._sequencer = Sequencer(
            self._wiring,
            self._program.grid,
            conjugate=controls.patch.chip.conjugate if controls.patch else conjugates(configs),
            # That driver lengthens every delay, so its channels would drift apart over a shot.
            aligns=_has_driver(platform, "qm"),
        )
        self._guard = AssumedPulsesGuard(controls, self._program.dt, allowed=allow_assumed_pulses)
        self._check_pulses()
        with torch.no_grad():  # A missing line or measurement is refused now, and not in the first epoch.
            self._sequencer.shot(self._program.schedule(self._program.space.values), 0)

    @torch.no_grad()
    def play(self, candidates: Tensor, shots: int) -> Shots:
        """Every candidate is checked against full scale before the first is sent."""
        self._check_pulses()
        package, schedule = qibolab(), self._program.schedule(candidates)
        batch = [self._sequencer.shot(schedule, index) for index in range(schedule.candidate_count)]
        if not self.platform.is_connected:
            self._connect()
        results = self.platform.execute(
            [shot.sequence for shot in batch],
            nshots=shots,
            acquisition_type=package.AcquisitionType.DISCRIMINATION,
            averaging_mode=package.AveragingMode.SINGLESHOT,
        )
        if missing := sum(key not in results for shot in batch for key in shot.acquisitions):
            raise ConnectionError(f"Qibolab returned no result for {missing} acquisitions")
        bits = [np.stack([np.ravel(results[key]) for key in shot.acquisitions], axis=-1) for shot in batch]
        return Shots(np.stack(bits), self._sweep_bits)

    @torch.no_grad()
    def hold(self, values: Tensor) -> None:
        """Leave the calibration in `platform.parameters`, from where `platform.dump` saves it.

        The platform's own gates keep their envelopes. Any others become `custom` samples.
        """
        self._held.assign(values)
        program, names = self._program, set(self.controls.qubit_names.values())
        is_of_chip = self.controls.patch is not None and not program.kept_whole
        if not (is_of_chip and hold_fields(self.platform, self._held.calibrated_chip(), names)):
            hold_samples(self.platform, program.schedule(values), self._wiring, self._sequencer)
        native = ("X", "SQRT_X", "CZ", PARKING)
        others = {op.name for op in program.timeline.gates if program.gate_columns[op.gate_name]} - {*native}
        if others:
            _logger.warning(
                "a Qibolab platform has no place for what was learned of %s; see the run's calibration.csv",
                ", ".join(sorted(others)),
            )

    def reconnect(self) -> None:
        self.platform.disconnect()
        self._connect()

    def close(self) -> None:
        """A platform that came connected stays so."""
        if self._has_connected:
            self.platform.disconnect()

    def _connect(self) -> None:
        try:
            self.platform.connect()
        except RuntimeError as error:
            raise ConnectionError(f"Qibolab: {error}") from error
        self._has_connected = True

    def _check_pulses(self) -> None:
        playing = [x for x in self.platform.instruments.values() if hasattr(x, "play")]
        if not all(_is_driver(each, "dummy") or _is_driver(each, "emulator") for each in playing):
            self._guard.check(f"the Qibolab platform {self.platform.name}")

    def _names(self, given: list[str] | None) -> dict[int, str]:
        indices = self._program.timeline.qubits
        if given is None:
            return self.controls.qubit_names or {index: str(index) for index in indices}
        if self.controls.patch:
            raise InputError("these controls have their chip's qubits; give qubits to Controls.for_circuit")
        if not len(given) == len(set(given)) == len(indices):
            raise InputError(f"the circuit needs {len(indices)} different qubits, not {', '.join(given)}")
        return dict(zip(indices, given, strict=True))

    def _refuse_unplayed_parameters(self) -> None:
        program = self._program
        readouts = [op.gate_name for op in program.timeline.gates if op.kind == Kind.MEASURE]
        lists = [*program.line_columns.values(), *(program.gate_columns[name] for name in readouts)]
        for column in (column for columns in lists for column in columns):
            name = program.space.names[column]
            raise InputError(
                f"{name} cannot be learned here, since the platform applies its own flux filters and "
                f'plays its own readout; call controls.freeze("{name.partition("(")[0]}(*") first'
            )


def _has_driver(platform: "Platform", driver: str) -> bool:
    return any(_is_driver(instrument, driver) for instrument in platform.instruments.values())


def _is_driver(instrument: object, driver: str) -> bool:
    """By its module, since importing a driver needs its vendor's package."""
    modules = [kind.__module__.split(".") for kind in type(instrument).__mro__]
    return any(parts[0] == "qibolab" and driver in parts for parts in modules)
