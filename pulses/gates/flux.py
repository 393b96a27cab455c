"""Gates made of flux pulses alone."""

import math
from collections.abc import Sequence
from typing import Literal

import torch
from torch import Tensor, nn

from ...core.checks import require_positive
from ...core.errors import InputError
from ..parameters import PHASE, Spec, parameter
from .base import Gate, GatePulses, flattop, held_samples, sample_times


class FluxPulse(nn.Module):
    """One channel's pulse within a gate: a fixed shape times a learned `amplitude`.

    Args:
        shape: "rectangular", with smoothstep edges if `ramp` is given; "samples"; or "net-zero", the sudden
            net-zero pulse. That is two opposite lobes with `idle` seconds between them, and each lobe's
            inner sample is at `step` times the amplitude, which is learned too.
        duration: In seconds; of both lobes and what lies between them.
        start: Seconds from the gate's start.
        sample_rate: That of `samples`, and of the inner samples of a net-zero pulse.
        scale: The size of a typical miscalibration of the amplitude. Default: 0.1% of it.
        phase_slope: The virtual Z, in radians per unit of amplitude, that keeps the qubit's phase as it is
            when the amplitude changes. With it, a change of amplitude needs no second change of phase.
    """

    edges: Tensor
    heights: Tensor
    first_amplitude: Tensor
    phase_slope: Tensor

    def __init__(
        self,
        amplitude: float,
        duration: float | None = None,
        *,
        shape: Literal["rectangular", "net-zero", "samples"] = "rectangular",
        start: float = 0.0,
        ramp: float = 0.0,
        idle: float = 0.0,
        step: float = 0.0,
        samples: Sequence[float] = (),
        sample_rate: float = 1e9,
        scale: float | None = None,
        phase_slope: float = 0.0,
    ) -> None:
        super().__init__()
        require_positive(sample_rate=sample_rate)
        lengths, heights = _segments(shape, duration, idle, samples, 1 / sample_rate)
        if not 0 <= 2 * ramp <= sum(lengths) * (1 + 1e-9) or start < 0:
            raise InputError(
                f"a start of {start:g} s and ramps of {ramp:g} s do not fit a pulse of {sum(lengths):g} s"
            )
        self.shape, self.ramp, self.amplitude = shape, ramp, parameter(amplitude)
        for name, value in {
            "heights": heights,
            "first_amplitude": amplitude,
            "phase_slope": phase_slope,
        }.items():
            self.register_buffer(name, torch.tensor(value, dtype=torch.float64))
        self.register_buffer("edges", torch.tensor([start, *lengths], dtype=torch.float64).cumsum(0))
        limit = max(1 / max(map(abs, heights)) if any(heights) else 1.0, 1.05 * abs(amplitude))
        unit = "" if shape == "samples" else "full scale"
        self.specs = {"amplitude": Spec(scale or 1e-3 * abs(amplitude) or 1e-3, unit, -limit, limit)}
        if shape == "net-zero":
            self.step = parameter(step)
            self.specs["step"] = Spec(0.02, "", min(step, 0.0), max(step, 1.0))

    @property
    def end(self) -> float:
        return float(self.edges[-1])

    def forward(self, times: Tensor, dt: float) -> Tensor:
        """The samples whose middles are at `times`."""
        if self.ramp:
            return self.amplitude * flattop(times, start=self.edges[0], stop=self.edges[1], ramp=self.ramp)
        heights = self.heights
        if self.shape == "net-zero":
            heights = heights + self.step * torch.tensor([0, 1, 0, -1, 0])
        return self.amplitude * held_samples(self.edges, heights, times, dt)

    def phase_change(self) -> Tensor:
        return self.phase_slope * (self.amplitude - self.first_amplitude)

    def arguments(self) -> dict[str, object]:
        """Of a pulse with tensors of the same shapes, which lasts no longer."""
        size = {"samples": [0.0] * len(self.heights)} if self.shape == "samples" else {"duration": self.end}
        return {"amplitude": 0.0, "shape": self.shape, "ramp": self.ramp, "sample_rate": 1e12, **size}


def _segments(
    shape: str, duration: float | None, idle: float, samples: Sequence[float], period: float
) -> tuple[list[float], list[float]]:
    """The lengths and the heights of a pulse's flat pieces."""
    if shape == "samples":
        require_positive(samples=len(samples))
        return [period] * len(samples), [float(sample) for sample in samples]
    if shape not in ("rectangular", "net-zero"):
        raise InputError(f"a flux pulse's shape is rectangular, net-zero or samples, not {shape!r}")
    if duration is None or not duration > 0:
        raise InputError(f"a {shape} flux pulse needs a positive duration, not {duration!r}")
    if shape == "rectangular":
        return [duration], [1.0]
    if (lobe := (duration - idle) / 2 - period) <= 0 or idle < 0:
        raise InputError(f"an idle time of {idle:g} s leaves no lobes in {duration:g} s")
    return [lobe, period, idle, period, lobe], [1.0, 0.0, 0.0, 0.0, -1.0]


def _phase_spec(phase: float) -> Spec:
    """Labs keep phases in [0, 2π) or beyond, and the tables should show their own number."""
    return Spec(PHASE.scale, "rad", phase - math.pi, phase + math.pi)


def _lasting(duration: float | None, pulses: Sequence[FluxPulse]) -> float:
    end = max(pulse.end for pulse in pulses)
    if duration is not None and end > duration * (1 + 1e-9):
        raise InputError(f"a flux pulse ends at {end:g} s, after its gate's {duration:g} s")
    return round(end, 15) if duration is None else duration


class FluxCZ(Gate):
    """A CZ by flux pulses on either qubit or their coupler, followed by a virtual Rz on each qubit.

    Args:
        flux_0, flux_1: On the qubit with the lower index, and on the other.
        phases: The two angles, which are learned as `phase_0` and `phase_1`.
        duration: Default: until the last pulse ends.
    """

    def __init__(
        self,
        flux_0: FluxPulse | None = None,
        flux_1: FluxPulse | None = None,
        *,
        coupler: FluxPulse | None = None,
        phases: tuple[float, float] = (0.0, 0.0),
        duration: float | None = None,
    ) -> None:
        super().__init__()
        if not (pulses := [pulse for pulse in (flux_0, flux_1, coupler) if pulse is not None]):
            raise InputError("a FluxCZ needs a pulse on one of its qubits, or on their coupler")
        self.flux_0, self.flux_1, self.coupler = flux_0, flux_1, coupler
        self.duration = _lasting(duration, pulses)
        self.phase_0, self.phase_1 = map(parameter, phases)
        self.specs = {f"phase_{index}": _phase_spec(phase) for index, phase in enumerate(phases)}

    def forward(self, dt: float) -> GatePulses:
        times = sample_times(self.duration, dt)
        lines = (self.flux_0, self.phase_0), (self.flux_1, self.phase_1)
        return GatePulses(
            flux=torch.stack([torch.zeros_like(times) if x is None else x(times, dt) for x, _ in lines]),
            coupler=None if self.coupler is None else self.coupler(times, dt),
            phase_after=torch.stack([phase if x is None else phase + x.phase_change() for x, phase in lines]),
        )

    def arguments(self) -> dict[str, object]:
        pulses = {"flux_0": self.flux_0, "flux_1": self.flux_1, "coupler": self.coupler}
        return pulses | {"duration": self.duration}


class Parking(Gate):
    """A flux pulse that moves a qubit out of the way of its neighbours' CZ, and the virtual Rz after it."""

    def __init__(self, flux: FluxPulse, phase: float = 0.0, *, duration: float | None = None) -> None:
        super().__init__()
        self.flux, self.duration = flux, _lasting(duration, [flux])
        self.phase, self.specs = parameter(phase), {"phase": _phase_spec(phase)}

    def forward(self, dt: float) -> GatePulses:
        flux = self.flux(sample_times(self.duration, dt), dt)
        return GatePulses(flux=flux, phase_after=self.phase + self.flux.phase_change())

    def arguments(self) -> dict[str, object]:
        return {"flux": self.flux, "duration": self.duration}
