"""What a run measures before its first epoch."""

from typing import NamedTuple

from torch import Tensor

from ..device import Device, clock_stopped
from ..learning.sensitivity import measure_sensitivity
from .holding import holding
from .settings import Settings

_REPEATS = 5
"""Of the initial policy. Their median keeps a burst out."""


class Start(NamedTuple):
    """The `initial` policy [P], each parameter's `scale` [P] there, and each component's rate [O]."""

    initial: Tensor
    scale: Tensor
    initial_rates: Tensor


def measure_start(device: Device, initial: Tensor, settings: Settings) -> Start:
    """A simulation's drift waits for the first epoch."""
    with clock_stopped(device), holding(device, initial):
        scale = measure_sensitivity(device, values=initial, shots=settings.shots, seed=settings.seed)
        rates = device.run(initial.expand(_REPEATS, -1), settings.shots)
    return Start(initial, scale, rates.nanmedian(0).values)
