"""Start-up: what a run of the paper's algorithm measures before its first epoch."""

import zlib
from collections.abc import Callable
from typing import NamedTuple, TypedDict

from torch import Tensor

from ..core.aliases import Candidates, State
from ..device import Device, Simulation, clock_stopped, rewound_on_fault
from ..learning.policy import candidate_values
from ..learning.sensitivity import measure_sensitivity
from ..pulses.parameters import as_float64
from .settings import Settings

_REPEATS = 5
"""Of the initial policy. Their median keeps a burst out."""


class Start(NamedTuple):
    """The `initial` policy [P], each parameter's `scale` [P] there, and each component's rate [O]."""

    initial: Tensor
    scale: Tensor
    initial_rates: Tensor


class Call(TypedDict):
    """A checksum of the candidates of one call to the device, and their rates [B, O]."""

    digest: int
    rates: Tensor


def measure_start(
    device: Device, initial: Tensor, settings: Settings, calls: list[Call], after_call: Callable[[], None]
) -> Start:
    """A simulation's drift waits for the first epoch.

    Args:
        calls: Those that an earlier attempt paid for, which are replayed. New ones are appended.
        after_call: Called after each new one.
    """
    replaying = _Replaying(device, calls, after_call)
    with clock_stopped(device):
        scale = measure_sensitivity(replaying, values=initial, shots=settings.shots, seed=settings.seed)
        rates = replaying.run(initial.expand(_REPEATS, -1), settings.shots)
    return Start(initial, scale, rates.nanmedian(0).values)


class _Replaying:
    """A device that answers from the earlier calls for as long as it is asked the same again."""

    def __init__(self, device: Device, calls: list[Call], after_call: Callable[[], None]) -> None:
        self.source, self.factor_graph = device.source, device.factor_graph
        self._device, self._calls, self._after_call, self._answered = device, calls, after_call, 0

    def run(self, candidates: Candidates, shots: int) -> Tensor:
        calls, index = self._calls, self._answered
        candidates = as_float64("candidates", candidate_values(candidates))
        digest = zlib.crc32(candidates.numpy().tobytes())
        if index == len(calls) or calls[index]["digest"] != digest:
            with rewound_on_fault(self._device if isinstance(self._device, Simulation) else None):
                rates = self._device.run(candidates, shots)
                calls[index:] = [{"digest": digest, "rates": rates.detach().clone()}]
            self._after_call()
        self._answered += 1
        return calls[index]["rates"]

    def state_dict(self) -> State:
        return self._device.state_dict()

    def load_state_dict(self, state: State) -> None:
        self._device.load_state_dict(state)
