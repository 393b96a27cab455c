"""What training needs of a processor, simulated or real."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Protocol, runtime_checkable

from torch import Tensor

from .graph.factor_graph import FactorGraph
from .pulses.arrays import Array
from .pulses.tape.tape import Tape


class Device(Protocol):
    """Runs candidates and reports detection rates. This is all that a learner ever sees of it."""

    source: Tape
    """The circuit as the user wrote it."""
    factor_graph: FactorGraph

    def run(self, candidates: Any, shots: int) -> Tensor:
        """Detection rates [B, O] of a `Batch`, or of values [B, P] in the parameters' own units."""
        ...

    def state_dict(self) -> dict[str, Any]:
        """What a checkpoint must hold for the device to go on as if it had never stopped."""
        ...

    def load_state_dict(self, state: dict[str, Any]) -> None: ...


@runtime_checkable
class Simulation(Device, Protocol):
    """A device that also knows the truth. Only evaluation and reports may use it."""

    time: float
    """The drift clock, in epochs. Each `run` advances it by 1 while `clock_runs` is set."""
    clock_runs: bool
    capped: int
    """How many error probabilities so far were cut to their channel's limit."""

    def exact_rates(self, candidates: Any) -> Tensor:
        """Detection rates [B, O] without shot noise."""
        ...

    def noisy_text(self, values: Any) -> str:
        """The Stim circuit, with its noise, that a policy [P] amounts to."""
        ...

    def optimal_values(self) -> Tensor:
        """The policy [P] with the lowest mean detection rate."""
        ...


@runtime_checkable
class Hardware(Device, Protocol):
    """A device that takes real shots, and keeps playing whatever it was last given."""

    def detection_events(self, values: Any, shots: int) -> tuple[Array, Array]:
        """The detection events and observable flips of one policy [P], bit-packed as Stim's."""
        ...

    def hold(self, values: Any) -> None:
        """Leave a policy [P] loaded."""
        ...


@contextmanager
def clock_stopped(device: Device) -> Iterator[None]:
    """A simulation's drift waits meanwhile. A real chip's cannot."""
    if not isinstance(device, Simulation):
        yield
        return
    device.clock_runs = False
    try:
        yield
    finally:
        device.clock_runs = True
