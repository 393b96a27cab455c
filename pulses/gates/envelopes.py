"""One-qubit pulses in the shapes, and the conventions, of labs' own software."""

import math
from collections.abc import Sequence
from typing import Literal, TypedDict, Unpack

import torch
from torch import Tensor

from ...core.checks import require_positive
from ..parameters import Spec, parameter
from .base import DriveGate, GatePulses, held_samples, sample_times

_AMPLITUDE_REACH = 0.2
"""Of the lab's own amplitude. A check whose π/2 pulses fade away detects nothing, and so looks perfect."""
_BETA_SCALE = 0.15e-9
"""In seconds: a fifth of the DRAG coefficient that cancels leakage at an anharmonicity of -210 MHz."""


class DriveOptions(TypedDict, total=False):
    """The keywords of `LabDrive`, which every shape takes."""

    gain: float
    twice: bool
    conjugate: bool
    phase_before: float
    phase_after: float


class EnvelopeOptions(DriveOptions, total=False):
    """The further keywords of `GaussianDrag` and `CosineDrag`."""

    beta_unit: float
    beta_follows_detuning: bool
    detuning: float
    sampled_at: Literal["middle", "start"]


class LabDrive(DriveGate):
    """`waveform` gives the samples as the lab's software has them, and `forward` the Ω that they make.

    Args:
        gain: A fixed factor, by which a π/2 pulse can share the `amplitude` of a π pulse.
        twice: Whether the waveform plays two times in a row.
        conjugate: Whether the lab's samples s make the signal Re[s exp(+iωt)], so that Ω = s*.
    """

    gain: Tensor

    def __init__(
        self,
        amplitude: float,
        *,
        gain: float = 1.0,
        twice: bool = False,
        conjugate: bool = False,
        phase_before: float = 0.0,
        phase_after: float = 0.0,
    ) -> None:
        super().__init__(phase_before=phase_before, phase_after=phase_after)
        self.amplitude, self.conjugate, self.twice = parameter(amplitude), conjugate, twice
        self.register_buffer("gain", torch.tensor(gain, dtype=torch.float64))
        limit = 1.0 if abs(amplitude) < 1 else 1.5 * abs(amplitude)
        reach = _AMPLITUDE_REACH * abs(amplitude) or limit
        bounds = max(amplitude - reach, -limit), min(amplitude + reach, limit)
        self.specs = {"amplitude": Spec(0.03 * abs(amplitude) or 0.01, "full scale", *bounds)}

    def forward(self, dt: float) -> GatePulses:
        samples = self.waveform(dt)
        return GatePulses(
            drive=samples.conj().resolve_conj() if self.conjugate else samples,
            phase_before=self.phase_before,
            phase_after=self.phase_after,
        )


class _EnvelopeDrag(LabDrive):
    """A (s + i β τ ds/dt) for an envelope s, turning at `detuning` δ from the first sample on.

    τ is `beta_unit`, or with `beta_follows_detuning` it is 1 / (1 / `beta_unit` - 2πδ).
    """

    beta_unit: Tensor

    def __init__(
        self,
        duration: float,
        amplitude: float,
        beta: float,
        *,
        beta_unit: float = 1e-9,
        beta_follows_detuning: bool = False,
        detuning: float = 0.0,
        sampled_at: Literal["middle", "start"] = "middle",
        **options: Unpack[DriveOptions],
    ) -> None:
        super().__init__(amplitude, **options)
        require_positive(duration=duration, beta_unit=abs(beta_unit))
        self.duration, self.sampled_at = duration, sampled_at
        self.beta_follows_detuning = beta_follows_detuning
        self.beta, self.detuning = parameter(beta), parameter(detuning)
        self.register_buffer("beta_unit", torch.tensor(beta_unit, dtype=torch.float64))
        scale = _BETA_SCALE / abs(beta_unit)
        self.specs = {
            **self.specs,
            "beta": Spec(scale, "", beta - 20 * scale, beta + 20 * scale),
            "detuning": Spec(20e-3 / duration, "Hz", detuning - 100e6, detuning + 100e6),
        }

    def envelope(self, times: Tensor) -> tuple[Tensor, Tensor]:
        """s and ds/dt."""
        raise NotImplementedError

    def waveform(self, dt: float) -> Tensor:
        times = sample_times(self.duration, dt) - (dt / 2 if self.sampled_at == "start" else 0)
        shape, slope = self.envelope(times)
        # A positive detuning is above the carrier in either convention.
        turning = torch.exp((2j if self.conjugate else -2j) * math.pi * self.detuning * (times - times[0]))
        unit = self.beta_unit
        if self.beta_follows_detuning:
            unit = unit / (1 - 2 * math.pi * self.detuning * unit)
        once = self.gain * self.amplitude * (shape + 1j * self.beta * unit * slope) * turning
        return once.repeat(1 + self.twice)

    def arguments(self) -> dict[str, object]:
        shared = {"duration": self.duration, "sampled_at": self.sampled_at, "conjugate": self.conjugate}
        shared["twice"] = self.twice
        return {"amplitude": 0.0, "beta_follows_detuning": self.beta_follows_detuning, **shared}


class GaussianDrag(_EnvelopeDrag):
    """A Gaussian pulse with a DRAG quadrature. For 0 ≤ t < T:

        s(t) = exp(-(t - T/2)² / 2σ²),    waveform = A (s + i β τ ds/dt)

    Args:
        duration: T, in seconds.
        sigma: σ, in seconds. Default: T/4.
        beta: β, in units of `beta_unit`, which is τ and 1 ns by default.
        pedestal: A constant to subtract from s. Default: s(0) if it is `lifted`, and else 0.
        lifted: Whether to scale the peak back to 1 after that.
        options: `detuning` in hertz; `sampled_at`, the "middle" or the "start" of each sample period; and
            `beta_follows_detuning`, `phase_before`, `phase_after`, `gain`, `twice` and `conjugate`.
    """

    sigma: Tensor
    pedestal: Tensor

    def __init__(
        self,
        duration: float,
        amplitude: float,
        beta: float = 0.0,
        *,
        sigma: float | None = None,
        pedestal: float | None = None,
        lifted: bool = False,
        **options: Unpack[EnvelopeOptions],
    ) -> None:
        super().__init__(duration, amplitude, beta, **options)
        sigma = duration / 4 if sigma is None else sigma
        require_positive(sigma=sigma)
        if pedestal is None:
            pedestal = lifted * math.exp(-((duration / 2 / sigma) ** 2) / 2)
        self.lifted = lifted
        self.register_buffer("pedestal", torch.tensor(pedestal, dtype=torch.float64))
        self.register_buffer("sigma", torch.tensor(sigma, dtype=torch.float64))

    def envelope(self, times: Tensor) -> tuple[Tensor, Tensor]:
        offsets = (times - self.duration / 2) / self.sigma
        shape = torch.exp(-offsets.square() / 2)
        peak = 1 - self.lifted * self.pedestal
        return (shape - self.pedestal) / peak, -offsets / self.sigma * shape / peak

    def arguments(self) -> dict[str, object]:
        return super().arguments() | {"lifted": self.lifted}


class CosineDrag(_EnvelopeDrag):
    """The same with s(t) = (1 - cos 2πt/P) / 2, for t up to the `period` P, which is T by default."""

    def __init__(
        self,
        duration: float,
        amplitude: float,
        beta: float = 0.0,
        *,
        period: float | None = None,
        **options: Unpack[EnvelopeOptions],
    ) -> None:
        super().__init__(duration, amplitude, beta, **options)
        self.period = duration if period is None else period
        require_positive(period=self.period)

    def envelope(self, times: Tensor) -> tuple[Tensor, Tensor]:
        angles = 2 * math.pi * (times / self.period).clamp(max=1)
        return (1 - angles.cos()) / 2, math.pi / self.period * angles.sin()

    def arguments(self) -> dict[str, object]:
        return super().arguments() | {"period": self.period}


class SampledDrive(LabDrive):
    """Given complex samples, each held for 1 / `sample_rate`, times a learned amplitude."""

    samples: Tensor

    def __init__(
        self,
        samples: Sequence[complex],
        amplitude: float = 1.0,
        *,
        sample_rate: float = 1e9,
        **options: Unpack[DriveOptions],
    ) -> None:
        super().__init__(amplitude, **options)
        require_positive(sample_rate=sample_rate, samples=len(samples))
        self.sample_rate = sample_rate
        self.register_buffer(
            "samples", torch.view_as_real(torch.tensor(samples, dtype=torch.complex128)).T.clone()
        )

    def waveform(self, dt: float) -> Tensor:
        edges = torch.arange(self.samples.shape[1] + 1, dtype=torch.float64) / self.sample_rate
        held = held_samples(edges, self.samples, sample_times(float(edges[-1]), dt), dt)
        return self.gain * self.amplitude * torch.complex(held[0], held[1]).repeat(1 + self.twice)

    def arguments(self) -> dict[str, object]:
        samples = [0.0] * self.samples.shape[1]
        shared = {"conjugate": self.conjugate, "twice": self.twice}
        return {"samples": samples, "sample_rate": self.sample_rate, **shared}
