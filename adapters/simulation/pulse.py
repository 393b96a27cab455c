"""The pulse-level simulated device."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property, partial
from pathlib import Path

import numpy as np
import scipy.sparse
import stim
import torch
from torch import Tensor

from ...core.aliases import State, Values
from ...core.errors import InputError
from ...core.tape.writing import to_circuit
from ...decoding.leaky import WITHOUT_SIMULATOR, leaky_simulator
from ...graph.factor_graph import FactorGraph
from ...learning.prior import Curvature
from ...pulses.controls import Controls
from ...pulses.program import DEFAULT_DT
from ...pulses.schedule import Schedule
from .base import Drift, PauliDevice
from .sampling.noisy_tape import NoisyTape
from .transmon.channels import Channels
from .transmon.chip import draw_chip
from .transmon.coherent import CoherentErrors, Transmons
from .transmon.defects import Defects
from .transmon.inference import nominal_model
from .transmon.jacobian import Linearization
from .transmon.model import Model
from .transmon.optimum import find_optimum
from .truth import Truth

_QUBITS_AT_ONCE = 2000
"""Over all candidates that are played together. Larger waveforms would cost twice as much, in page faults."""
_CORRECTED_PHYSICS = (
    "the run goes on with the same hidden chip under corrected physics: coherent errors now add as "
    "amplitudes, and leakage follows the ideal state, so rates from here on differ from the earlier ones"
)

_logger = logging.getLogger("qec_torch")


class SimulatedDevice(PauliDevice):
    """Three-level transmons behind imperfect control lines, which see nothing but the schedule.

    It takes a snapshot of the controls, so replace, freeze and share gates first.

    Args:
        controls: The circuit's pulse modules. Default: `Controls.for_circuit(circuit)`.
        miscalibration: Scales how far the hidden truth is from the controls' datasheet, or chip.
        dt: The sample period in seconds.
    """

    def __init__(
        self,
        circuit: stim.Circuit,
        controls: Controls | None = None,
        *,
        miscalibration: float = 1.0,
        dt: float = DEFAULT_DT,
        sampler: str = "fast",
        seed: int = 0,
    ) -> None:
        self._has_default_pulses = controls is None or controls.has_default_pulses()
        if controls is None:
            controls = Controls.for_circuit(circuit)
        elif not controls.is_for(circuit):
            raise InputError("the controls were made for another circuit; use Controls.for_circuit(circuit)")
        if not 0 <= miscalibration <= 10:
            raise InputError(f"miscalibration must be between 0 and 10, not {miscalibration!r}")
        self.program = controls.compile(dt)
        super().__init__(
            controls.source, FactorGraph.from_controls(controls, self.program), sampler=sampler, seed=seed
        )
        self._had_earlier_physics = False
        self._datasheet, self._patch, self._miscalibration = (
            controls.datasheet,
            controls.patch,
            miscalibration,
        )

    @cached_property
    def model(self) -> Model:
        """The nominal physics, which is no secret: it follows from the datasheet or the chip."""
        return nominal_model(self._example, self._datasheet, self._patch)

    @cached_property
    def truth(self) -> Truth:  # type: ignore[override]
        return draw_chip(self.model, miscalibration=self._miscalibration, seed=self._seed)

    @property
    def noisy_tape(self) -> NoisyTape:
        return self._channels.noisy_tape

    @cached_property
    def leaky_tape(self) -> NoisyTape | None:
        for text in self.approximations():
            _logger.warning("%s", text)
        return self._channels.leakage.leaky_tape if self._channels.leakage and leaky_simulator() else None

    def approximations(self) -> list[str]:
        """What is simulated less faithfully than usual, for want of an optional package."""
        return [WITHOUT_SIMULATOR] if self._channels.leakage and not leaky_simulator() else []

    def state_dict(self) -> State:
        options = {
            "miscalibration": float(self._miscalibration),
            "sampler": self.sampler,
            "seed": int(self._seed),
            "dt": float(self.program.dt),
        }
        own = {"has_default_pulses": self._has_default_pulses, "options": options, "datasheet": self._physics}
        return super().state_dict() | own

    def load_state_dict(self, state: State) -> None:
        for name, before in state.get("datasheet", {}).items():
            if (now := self._physics[name]) != before:
                raise InputError(
                    f"the saved state is of another simulated chip, whose {name} was {before:g}, not {now:g}"
                )
        super().load_state_dict(state)
        self._had_earlier_physics = "datasheet" not in state

    @contextmanager
    def recording(self, folder: Path, log: Callable[[str], None]) -> Iterator[None]:
        """Tell a run that was stored under the first release's physics why its rates have moved."""
        if self._had_earlier_physics:
            self._had_earlier_physics = False
            log(_CORRECTED_PHYSICS)
            logging.getLogger("qec_torch").warning("%s", _CORRECTED_PHYSICS)
        yield

    @property
    def _physics(self) -> dict[str, float]:
        """What the simulation takes from the datasheet as it is, and the hidden truth does not show."""
        names = ("drive_strength", "flux_range", "coupler_gap", "direct_coupling")
        return {name: float(getattr(self._datasheet, name)) for name in names}

    def error_probabilities(self, candidates: Tensor, truth: Tensor) -> tuple[Tensor, int]:
        hidden = self.truth.split(truth)
        residuals = self._channels.residuals(self._errors(candidates, truth))
        return self._channels.probabilities(residuals.square(), hidden), 0

    def schedule_probabilities(self, schedule: Schedule, truth: Tensor) -> Tensor:
        """The noisy tape's probabilities [B, V] when a schedule plays under a truth [1 or B, N]."""
        hidden = self.truth.split(truth)
        residuals = self._channels.residuals(self._transmons.errors(schedule, hidden))
        return self._channels.probabilities(residuals.square(), hidden)

    def _errors(self, candidates: Tensor, truth: Tensor) -> CoherentErrors:
        """Of candidates [B, P] under a truth [1 or B, N]."""
        size = max(1, _QUBITS_AT_ONCE // max(1, len(self.program.timeline.qubits)))
        batches = candidates.split(size)
        truths = truth.split(size) if len(truth) > 1 else [truth] * len(batches)
        parts = [
            self._transmons.errors(self.program.schedule(batch), self.truth.split(hidden))
            for batch, hidden in zip(batches, truths, strict=True)
        ]
        return CoherentErrors(*map(torch.cat, zip(*parts, strict=True)))

    def optimum_under(self, truth: Tensor) -> Tensor:
        hidden, errors_of = self.truth.split(truth[None]), partial(self._errors, truth=truth[None])

        def mean_rate_of(squares: Tensor) -> Tensor:
            return self.factor_graph.mean_rate(
                self.moments.rates(self._channels.probabilities(squares, hidden).T).T
            )

        return find_optimum(self.program.space, self._linearize, self._channels, errors_of, mean_rate_of)

    def prior(self, values: Values | None = None) -> Curvature:
        """The curvature of the rates about a calibration [P] on the nominal chip, which holds no secret."""
        space, nominal = self.program.space, draw_chip(self.model, miscalibration=0.0, seed=0)
        (centre,) = space.as_candidates(space.values if values is None else values).detach()
        _, local = self._linearize(centre, partial(self._errors, truth=nominal.values[None]))
        jacobian = self._channels.amplitudes.jacobian @ local
        weights = self.moments.flip_chances() @ self._channels.slopes()
        # An amplitude that no parameter moves, or that no detector sees, adds nothing.
        rows = np.flatnonzero(np.diff(jacobian.indptr) * np.diff(weights.tocsc().indptr))
        per_unit = jacobian[rows] @ scipy.sparse.diags_array(1 / space.scale.numpy())
        return Curvature(scipy.sparse.csr_array(per_unit), scipy.sparse.csr_array(weights[:, rows]))

    @cached_property
    def _own_drifts(self) -> list[Drift]:
        qubits = (
            {line.name: self._patch.chip.qubits[line.name] for line in self.model.lines}
            if self._patch
            else {}
        )
        if not any(qubit.defects for qubit in qubits.values()):
            return []
        defects = Defects(qubits, self.truth, self._seed)
        return [Drift(len(self.program.space) + defects.columns, defects, within_epoch=False)]

    @cached_property
    def _linearize(self) -> Linearization:
        return Linearization(self.program, self._transmons, self._channels.amplitudes)

    @cached_property
    def _example(self) -> Schedule:
        return self.program.schedule(self.program.space.values)

    @cached_property
    def _transmons(self) -> Transmons:
        return Transmons(self._example, self.model)

    @cached_property
    def _channels(self) -> Channels:
        return Channels(self._transmons, self._transmons.crosstalk.example.timeline, self.model.leakiness)


def model_prior(controls: Controls) -> Curvature:
    """The curvature of the detection rates about the controls' values, for `Learner(..., prior=)`.

    It comes from the believed chip alone, which is their datasheet or chip, and suits any gate modules.
    """
    return SimulatedDevice(to_circuit(controls.source), controls).prior()
