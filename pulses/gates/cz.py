"""The paper's two-qubit gate."""

import math
from collections.abc import Mapping
from functools import cache

import torch
from scipy.optimize import brentq
from torch import Tensor

from ...core.checks import require_positive
from ...core.errors import InputError
from ..datasheet import Datasheet
from ..parameters import PHASE, Spec, parameter
from .base import Gate, GatePulses, flattop, sample_times


class FlattopCZ(Gate):
    """A CZ by one full swing from |11⟩ to |02⟩ and back.

    The qubits move into resonance over `margin`, then the coupler follows a smoothstep flattop, and
    they move back. Qubit 0 is the one with the lower index. The phase that each detuning is known to
    accumulate is undone in `forward`, so the four phases are small corrections, and a change of
    detuning does not also need a change of phase.

    Args:
        coupler_detuning: On the plateau, in hertz; it sets g_max.
        detunings: Of the two qubits, in hertz.
        flux_range: The detuning of a full-scale sample, in hertz.
    """

    def __init__(
        self,
        *,
        coupler_detuning: float,
        detunings: tuple[float, float],
        phases_before: tuple[float, float] = (0.0, 0.0),
        phases_after: tuple[float, float] = (0.0, 0.0),
        duration: float = 40e-9,
        ramp: float = 8e-9,
        margin: float = 4e-9,
        flux_range: float = 1e9,
    ) -> None:
        super().__init__()
        require_positive(duration=duration, ramp=ramp, margin=margin, flux_range=flux_range)
        if 2 * (ramp + margin) > duration * (1 + 1e-9):
            raise InputError(f"ramps of {ramp:g} s and margins of {margin:g} s exceed {duration:g} s")
        self.duration, self.ramp, self.margin, self.flux_range = duration, ramp, margin, flux_range
        self.coupler_detuning = parameter(coupler_detuning)
        self.detuning_0, self.detuning_1 = map(parameter, detunings)
        self.phase_before_0, self.phase_before_1 = map(parameter, phases_before)
        self.phase_after_0, self.phase_after_1 = map(parameter, phases_after)
        self.specs: Mapping[str, Spec] = {
            "coupler_detuning": Spec(8e6, "Hz", -flux_range, flux_range),
            **{f"detuning_{i}": Spec(1e6, "Hz", -flux_range, flux_range) for i in (0, 1)},
            **{f"phase_{side}_{i}": PHASE for side in ("before", "after") for i in (0, 1)},
        }

    @staticmethod
    def from_datasheet(datasheet: Datasheet) -> "FlattopCZ":
        """The gate that second-order perturbation theory gives for a nominal pair."""
        coupler_detuning, shift, phase = _nominal_values(datasheet)
        half = (-datasheet.anharmonicity - shift) / 2
        return FlattopCZ(
            coupler_detuning=coupler_detuning,
            detunings=(-half, half),
            phases_after=(-phase, phase),
            flux_range=datasheet.flux_range,
        )

    def arguments(self) -> dict[str, object]:
        timing = {"duration": self.duration, "ramp": self.ramp, "margin": self.margin}
        return {"coupler_detuning": 0.0, "detunings": (0.0, 0.0), "flux_range": self.flux_range, **timing}

    def coupler_shape(self, dt: float) -> Tensor:
        times = sample_times(self.duration, dt)
        return flattop(times, start=self.margin, stop=self.duration - self.margin, ramp=self.ramp)

    def forward(self, dt: float) -> GatePulses:
        shape = flattop(sample_times(self.duration, dt), start=0, stop=self.duration, ramp=self.margin)
        detunings = torch.stack([self.detuning_0, self.detuning_1])
        accumulated = 2 * math.pi * detunings * shape.sum() * dt
        return GatePulses(
            flux=detunings[:, None] / self.flux_range * shape,
            coupler=self.coupler_detuning / self.flux_range * self.coupler_shape(dt),
            phase_before=torch.stack([self.phase_before_0, self.phase_before_1]),
            phase_after=torch.stack([self.phase_after_0, self.phase_after_1]) + accumulated,
        )


@cache
def _nominal_values(datasheet: Datasheet) -> tuple[float, float, float]:
    """The coupler detuning with 2√2 ∫|g| dt = 1, and the level shift g²/|Δ| with its phase."""
    dt = 1e-10
    shape = FlattopCZ(coupler_detuning=0.0, detunings=(0.0, 0.0)).coupler_shape(dt)

    def missing_swing(detuning: float) -> float:
        return 1 - math.sqrt(8) * float(datasheet.coupling(detuning * shape).abs().sum()) * dt

    deepest = -min(datasheet.flux_range, 0.9 * datasheet.coupler_gap)
    if missing_swing(deepest) > 0:
        raise InputError("the datasheet's coupler is too weak for the default CZ; give your own module")
    detuning = float(brentq(missing_swing, deepest, 0.0))
    shifts = datasheet.coupling(detuning * shape) ** 2 / -datasheet.anharmonicity
    return detuning, float(shifts.sum() / shape.sum()), 2 * math.pi * float(shifts.sum()) * dt
