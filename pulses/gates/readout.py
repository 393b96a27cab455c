"""Readout and reset. As in the paper, their amplitudes are frozen until a user thaws them."""

from collections.abc import Mapping

import torch

from ...core.checks import require_positive
from ..parameters import Spec, parameter
from .base import Gate, GatePulses, flattop, sample_times

_AMPLITUDE = Spec(0.005, "full scale", -1.0, 1.0)


def _require_ramp(ramp: float) -> None:
    if ramp != 0:
        require_positive(ramp=ramp)


class Readout(Gate):
    """A flattop tone on each measured qubit's readout channel. The acquisition lasts as long, or longer."""

    specs: Mapping[str, Spec] = {"amplitude": _AMPLITUDE}

    def __init__(
        self,
        *,
        amplitude: float = 0.1,
        duration: float = 500e-9,
        ramp: float = 20e-9,
        acquisition: float | None = None,
    ) -> None:
        super().__init__()
        require_positive(duration=duration)
        _require_ramp(ramp)
        self.duration, self.ramp, self.acquisition = duration, ramp, acquisition
        self.amplitude = parameter(amplitude).requires_grad_(False)

    def arguments(self) -> dict[str, object]:
        return {"duration": self.duration, "ramp": self.ramp, "acquisition": self.acquisition}

    def forward(self, dt: float) -> GatePulses:
        times = sample_times(max(self.duration, self.acquisition or 0), dt)
        shape = flattop(times, start=0, stop=self.duration, ramp=self.ramp)
        return GatePulses(readout=(self.amplitude * shape).to(torch.complex128))


class Reset(Gate):
    """A flux excursion that empties the qubit into its resonator, then a wait for it to ring down."""

    specs: Mapping[str, Spec] = {"amplitude": _AMPLITUDE}

    def __init__(
        self, *, amplitude: float = -0.2, width: float = 128e-9, wait: float = 32e-9, ramp: float = 8e-9
    ) -> None:
        super().__init__()
        require_positive(width=width)
        _require_ramp(ramp)
        self.width, self.wait, self.ramp = width, wait, ramp
        self.amplitude = parameter(amplitude).requires_grad_(False)

    def arguments(self) -> dict[str, object]:
        return {"width": self.width, "wait": self.wait, "ramp": self.ramp}

    def forward(self, dt: float) -> GatePulses:
        times = sample_times(self.width + self.wait, dt)
        return GatePulses(flux=self.amplitude * flattop(times, start=0, stop=self.width, ramp=self.ramp))
