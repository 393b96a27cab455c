"""Filters that undo what a flux line does to a pulse."""

import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor, nn

from ..core.aliases import Values
from ..core.checks import require_positive
from ..core.errors import InputError
from .parameters import Spec, as_float64, parameter
from .precision import MixedPrecision


class LineFilter(nn.Module):
    """A causal, linear, time-invariant filter. A subclass defines `impulse_response`."""

    specs: Mapping[str, Spec] = {}

    def impulse_response(self, length: int, dt: float) -> Tensor:
        """The first `length` taps."""
        raise NotImplementedError(f"{type(self).__name__} must define impulse_response(length, dt)")

    def forward(self, samples: Values, dt: float) -> Tensor:
        """Filter real samples [..., n]. Nothing wraps around: pad with zeros to see the tail."""
        require_positive(dt=dt)
        signal = as_float64("a flux line's samples", samples)
        if signal.ndim == 0:
            raise InputError("samples must have a time axis, which is the last")
        if signal.numel() == 0:
            return signal
        with MixedPrecision():
            return convolve(signal, self.impulse_response(signal.shape[-1], dt))


def convolve(signal: Tensor, taps: Tensor) -> Tensor:
    """Causal convolution along the last axis, as long as `signal`."""
    length = signal.shape[-1]
    size = 2 ** (2 * length - 1).bit_length()
    spectrum = torch.fft.rfft(signal, size) * torch.fft.rfft(taps[..., :length], size)
    result: Tensor = torch.fft.irfft(spectrum, size)[..., :length]
    return result


class Predistortion(LineFilter):
    """The inverse of the paper's model of a flux line, 1 / (H_settling · H_reflection), where

        H_settling(ω) = 1 + Σ a iω / (ω_S + iω)
        H_reflection(ω) = Π (1 - r) / (1 - r exp(-iω / ω_R))

    Settling is discretised by the bilinear transform, which suits samples taken at (k + 1/2) dt. A
    delay between two samples is shared linearly between them, which is exact for held samples.

    Args:
        settling: (a, ω_S in 1/s) for each term.
        reflections: (r, 1/ω_R in seconds) for each term.
        tolerance: The relative error of a flux pulse that matters to its gate. It limits the scales.
    """

    def __init__(
        self,
        settling: Sequence[tuple[float, float]] = (),
        reflections: Sequence[tuple[float, float]] = (),
        *,
        tolerance: float = math.inf,
    ) -> None:
        super().__init__()
        amplitudes, rates = [float(a) for a, _ in settling], [float(rate) for _, rate in settling]
        echoes, delays = [float(r) for r, _ in reflections], [float(d) for _, d in reflections]
        for rate in rates:
            require_positive(settling_rate=rate)
        if not sum(min(a, 0) for a in amplitudes) > -1:
            raise InputError(f"settling amplitudes {amplitudes} have no stable inverse")
        if not all(abs(r) < 1 for r in echoes) or not all(0 <= d < math.inf for d in delays):
            raise InputError(f"a reflection needs |r| < 1 and a delay ≥ 0, got {list(reflections)}")
        self.settling_amplitude, self.settling_rate = parameter(amplitudes), parameter(rates)
        self.reflection_amplitude, self.reflection_delay = parameter(echoes), parameter(delays)
        require_positive(tolerance=min(tolerance, 1.0))
        # A term's time matters in proportion to its size.
        rate_scales = [
            w * min(0.15, tolerance / (abs(a) or 1e-9)) for a, w in zip(amplitudes, rates, strict=True)
        ]
        delay_scales = [
            min(2e-9, max(d, 2e-9) * tolerance / (abs(r) or 1e-9))
            for r, d in zip(echoes, delays, strict=True)
        ]
        self.specs = {
            "settling_amplitude": _amplitude_spec(amplitudes, min(0.003, tolerance)),
            "settling_rate": Spec(rate_scales, "1/s", [r / 4 for r in rates], [r * 4 for r in rates]),
            "reflection_amplitude": _amplitude_spec(echoes, min(0.01, tolerance)),
            "reflection_delay": Spec(delay_scales, "s", 0.0, [delay + 50e-9 for delay in delays]),
        }

    def arguments(self) -> dict[str, object]:
        return {
            "settling": [(0.0, 1.0)] * len(self.settling_rate),
            "reflections": [(0.0, 0.0)] * len(self.reflection_delay),
        }

    def impulse_response(self, length: int, dt: float) -> Tensor:
        taps = _inverse_settling(self.settling_amplitude, self.settling_rate * dt, length)
        for r, delay in zip(self.reflection_amplitude, self.reflection_delay, strict=True):
            taps = torch.lerp(taps, _delayed(taps, delay / dt), -r / (1 - r))
        return taps


class FirFilter(LineFilter):
    """A filter of given taps, such as a lab's cryoscope gives. They are frozen until a user thaws them.

    At another sample period it has the same step response, held between the taps.

    Args:
        after: A filter that acts too, such as a `Predistortion`.
    """

    specs: Mapping[str, Spec] = {"taps": Spec(1e-3)}

    def __init__(
        self, taps: Sequence[float], *, sample_rate: float = 1e9, after: LineFilter | None = None
    ) -> None:
        super().__init__()
        require_positive(sample_rate=sample_rate, taps=len(taps))
        self.sample_rate, self.after = sample_rate, after
        self.taps = parameter(taps).requires_grad_(False)

    def arguments(self) -> dict[str, object]:
        return {"taps": [0.0] * len(self.taps), "sample_rate": self.sample_rate, "after": self.after}

    def impulse_response(self, length: int, dt: float) -> Tensor:
        # Tap k starts at k / sample_rate. One that falls between two samples is shared between them.
        places = torch.arange(len(self.taps), dtype=torch.float64) / (self.sample_rate * dt)
        reached = torch.arange(min(length, math.ceil(len(self.taps) / (self.sample_rate * dt)) + 1))
        shares = (1 - (reached[:, None] - places).round(decimals=9).abs()).clamp(min=0)
        taps = nn.functional.pad(shares @ self.taps, (0, length - len(reached)))
        return taps if self.after is None else convolve(self.after.impulse_response(length, dt), taps)


def _amplitude_spec(values: list[float], scale: float) -> Spec:
    limits = [max(abs(value), 0.5 / len(values)) for value in values]
    return Spec(scale, "", [-limit for limit in limits], limits)


def _inverse_settling(amplitudes: Tensor, rates: Tensor, length: int) -> Tensor:
    """Taps of 1 / H_settling, with rates per sample.

    The inverse has the state-space form h[0] = 1/D, h[k] = C Aᵏ⁻¹ B. Writing k - 1 = i·m + j, all
    taps are one product of √length rows C Aⁱᵐ and as many columns Aʲ B, with no loop over time.
    """
    poles = (2 - rates) / (2 + rates)
    gains = amplitudes * 2 / (2 + rates)
    direct = 1 + gains.sum()
    rows = (gains * (1 - poles) / direct)[None, :]
    columns = (torch.ones_like(poles) / direct)[:, None]
    power = torch.diag(poles) + rows
    while columns.shape[1] ** 2 < length:
        columns, power = torch.cat([columns, power @ columns], dim=1), power @ power
    while rows.shape[0] * columns.shape[1] < length:
        rows, power = torch.cat([rows, rows @ power]), power @ power
    rows = rows[: math.ceil(length / columns.shape[1])]
    return torch.cat([1 / direct[None], (rows @ columns).flatten()[: length - 1]])


def _delayed(taps: Tensor, delay: Tensor) -> Tensor:
    whole = delay.detach().floor()
    indices = (torch.arange(len(taps) + 1) - whole.long()).clamp(0, len(taps))
    shifted = nn.functional.pad(taps, (1, 0)).gather(0, indices)
    return torch.lerp(shifted[1:], shifted[:-1], delay - whole)
