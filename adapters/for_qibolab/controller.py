"""A controller that plays candidates on a Qibolab platform."""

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
from ...pulses.instructions import blocks
from ..shared.controllers.assumed import AssumedPulsesGuard
from ..shared.controllers.protocol import Shots
from .chip import conjugates
from .holding import chip_on, hold_fields, hold_samples, parameters_of
from .instruments import connect, disconnect, driver_of, is_simulated, take_back_interrupts
from .sequences import Sequencer, Stretches
from .wiring import Wiring, period_at, qibolab

if TYPE_CHECKING:
    from qibolab import Platform

_logger = logging.getLogger("qec_torch")


class QibolabController:
    """Plays gates as samples, and measurements as the platform's own `MZ`.

    The instruments apply the platform's flux filters, so the controls' own are not applied. A driver that
    would play another circuit is refused, and so is a circuit that the instrument cannot hold.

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
        if not isinstance(platform, qibolab().Platform):
            raise InputError("expected a Qibolab Platform with a controller, as create_platform gives")
        take_back_interrupts()
        self._driver = driver_of(platform)
        names = None if qubits is None else [str(qubit) for qubit in qubits]
        if isinstance(controls, stim.Circuit):
            controls, names = Controls.for_circuit(controls, chip=chip_on(self._driver), qubits=names), None
        if not isinstance(controls, Controls):
            raise InputError(f"expected a stim.Circuit or Controls, not a {type(controls).__name__}")
        self.platform, self.controls, self._has_connected = platform, controls, False
        self._held = deepcopy(controls)
        self._program = controls.compile(period_at(platform.sampling_rate))
        self._refuse_unplayed_parameters()
        self._sweep_bits = np.zeros(to_circuit(controls.source).num_sweep_bits, np.bool_)
        self._wiring = Wiring(platform, self._names(names))
        self._programs = [self._program, *map(controls.compile, self._wiring.periods()[1:])]
        configs = parameters_of(platform).get("configs")
        conjugate = controls.patch.chip.conjugate if controls.patch else conjugates(configs)
        self._sequencer = Sequencer(self._wiring, self._driver, self._program.grid, conjugate=conjugate)
        self._guard = AssumedPulsesGuard(controls, self._program.dt, allowed=allow_assumed_pulses)
        self._check_pulses()
        # A missing line or a limit of the instrument is refused now, and not in the first epoch.
        self._sequencer.shot(*self._stretches(self._program.space.values))

    def play(self, candidates: Tensor, shots: int) -> Shots:
        """Every candidate is checked against the instrument's limits before the first is sent."""
        self._check_pulses()
        batch = list(map(self._sequencer.shot, self._stretches(candidates)))
        if not self.platform.is_connected:
            self._has_connected = True
            connect(self.platform)
        results = self._driver.execute([shot.sequence for shot in batch], shots)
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
            played = self._sequencer.pulses(*self._stretches(values))
            hold_samples(self.platform, program.schedule(values), self._wiring, played)
        native = ("X", "SQRT_X", "CZ", PARKING)
        others = {op.name for op in program.timeline.gates if program.gate_columns[op.gate_name]} - {*native}
        if others:
            _logger.warning(
                "a Qibolab platform has no place for what was learned of %s; see the run's calibration.csv",
                ", ".join(sorted(others)),
            )

    def reconnect(self) -> None:
        disconnect(self._driver)
        connect(self.platform)

    def close(self) -> None:
        """A platform that came connected stays so."""
        # To disconnect is also to turn off the flux offsets, which is worth a new link.
        if self._has_connected and not disconnect(self._driver):
            connect(self.platform)
            disconnect(self._driver)

    @torch.no_grad()
    def _stretches(self, candidates: Tensor) -> list[Stretches]:
        schedules = [program.schedule(candidates) for program in self._programs]
        count = schedules[0].candidate_count
        return [{each.timeline.dt: blocks(each, index) for each in schedules} for index in range(count)]

    def _check_pulses(self) -> None:
        if not is_simulated(self._driver):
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
