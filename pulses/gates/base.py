"""What a gate module returns, and base classes to write one with."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ...core.checks import require_positive
from ...core.errors import InputError
from ...core.limits import MAX_PULSE_SAMPLES, MAX_RESAMPLED
from ..parameters import PHASE, Spec, parameter


class GatePulses(NamedTuple):
    """What a gate on k qubits plays. All its waveforms start together and have n samples.

    Attributes:
        drive: Complex, [k, n], or [n] for the same on every qubit.
        flux: Real, [k, n] or [n], before predistortion.
        coupler: Real, [n].
        readout: Complex, [k, n] or [n].
        phase_before: The angle θ of a virtual Rz(θ) = exp(-iθZ/2) before the waveforms, [k] or [].
        phase_after: The same, after them.
    """

    drive: Tensor | None = None
    flux: Tensor | None = None
    coupler: Tensor | None = None
    readout: Tensor | None = None
    phase_before: Tensor | None = None
    phase_after: Tensor | None = None


class Gate(nn.Module):
    """A module whose `forward(dt)` returns `GatePulses`.

    It runs under `torch.vmap`, so it must not branch on a parameter's value or call `.item()`.
    """

    specs: Mapping[str, Spec] = {}
    """Units, scales and bounds by parameter name. Subclasses add to those of their bases."""

    def forward(self, dt: float) -> GatePulses:
        raise NotImplementedError(f"{type(self).__name__} must define forward(dt)")


class DriveGate(Gate):
    """A one-qubit gate: a microwave `waveform(dt)` between two learned virtual phases."""

    specs: Mapping[str, Spec] = {"phase_before": PHASE, "phase_after": PHASE}

    def __init__(self, *, phase_before: float = 0.0, phase_after: float = 0.0) -> None:
        super().__init__()
        self.phase_before = parameter(phase_before)
        self.phase_after = parameter(phase_after)

    def waveform(self, dt: float) -> Tensor:
        """The complex envelope [n], in fractions of full scale."""
        raise NotImplementedError(f"{type(self).__name__} must define waveform(dt)")

    def forward(self, dt: float) -> GatePulses:
        return GatePulses(
            drive=self.waveform(dt), phase_before=self.phase_before, phase_after=self.phase_after
        )


def steps_covering(duration: float, step: float) -> int:
    """The fewest steps that last at least `duration`, forgiving rounding in their ratio."""
    return math.ceil(duration / step - 1e-6)


def sample_times(duration: float, dt: float) -> Tensor:
    """(k + 1/2) dt, for the samples that cover `duration`."""
    require_positive(duration=duration, dt=dt)
    if duration / dt > MAX_PULSE_SAMPLES:
        raise InputError(
            f"a pulse of {duration:g} s at {1e-9 / dt:g} GS/s has more than the limit of "
            f"{MAX_PULSE_SAMPLES:,} samples"
        )
    return (torch.arange(steps_covering(duration, dt), dtype=torch.float64) + 0.5) * dt


def held_samples(edges: Tensor, heights: Tensor, times: Tensor, dt: float) -> Tensor:
    """Of a waveform that is `heights[..., i]` between `edges[i]` and the next: its mean over each sample."""
    if (edges.shape[-1] - 1) * len(times) > MAX_RESAMPLED:
        raise InputError(
            f"a waveform of {edges.shape[-1] - 1:,} samples is played at {len(times):,}, and the limit of "
            f"their product is {MAX_RESAMPLED:,}; give a long pulse by its shape"
        )
    begun = ((times[:, None] - edges) / dt + 0.5).round(decimals=9).clamp(0, 1)
    return heights @ (begun[:, :-1] - begun[:, 1:]).T


def flattop(times: Tensor, *, start: float | Tensor, stop: float | Tensor, ramp: float) -> Tensor:
    """0 outside [start, stop] and 1 on the plateau, joined by the smoothstep 3x² - 2x³ if there is a ramp."""
    inside = torch.minimum(times - start, stop - times)
    x = (inside / ramp).clamp(0, 1) if ramp else (inside > 0).to(times.dtype)
    return x * x * (3 - 2 * x)
