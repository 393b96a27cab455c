"""What a lab knows of its processor before calibration."""

from dataclasses import dataclass
from typing import TypeVar

from torch import Tensor

Detuning = TypeVar("Detuning", float, Tensor)


@dataclass(frozen=True, kw_only=True)
class Datasheet:
    """Nominal values, which set the default pulses. A simulated device scatters its truth about them.

    Attributes:
        anharmonicity: In hertz; negative for a transmon.
        drive_strength: The Rabi frequency of a full-scale drive sample, in hertz.
        flux_range: The detuning of a qubit or coupler by a full-scale flux sample, in hertz.
        coupler_gap: How far an idle coupler is above its qubits, in hertz.
        direct_coupling: The qubit-qubit coupling that an idle coupler cancels, in hertz.
        settling: A qubit flux line's (amplitude, rate in 1/s) terms.
        reflections: A qubit flux line's (amplitude, delay in seconds) terms.
        grid: Every pulse starts on a multiple of this, in seconds.
    """

    anharmonicity: float = -210e6
    drive_strength: float = 125e6
    flux_range: float = 1e9
    coupler_gap: float = 2e9
    direct_coupling: float = 35e6
    settling: tuple[tuple[float, float], ...] = ((0.03, 8e7), (0.012, 2e7))
    reflections: tuple[tuple[float, float], ...] = ((0.025, 13.4e-9), (-0.02, 21.7e-9))
    grid: float = 8e-9

    def coupling(self, coupler_detuning: Detuning) -> Detuning:
        """g(δ) = g₀ δ / (Δ₀ + δ), in hertz: zero at idle, and negative as the coupler comes down."""
        return self.direct_coupling * coupler_detuning / (self.coupler_gap + coupler_detuning)
