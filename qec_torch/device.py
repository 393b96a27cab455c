"""What training needs of a processor, simulated or real."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Protocol, runtime_checkable

from torch import Tensor

from .core.aliases import Candidates, State, Values
from .core.arrays import Array
from .core.tape.tape import Tape
from .graph.factor_graph import FactorGraph
from .pulses.program import Program


class Device(Protocol):
    """Runs candidates and reports detection rates. This is all that a learner ever sees of it."""

    source: Tape
    """The circuit as the user wrote it. For `train`, a device of your own gives its `stim.Circuit` here."""
    factor_graph: FactorGraph

    def run(self, candidates: Candidates, shots: int) -> Tensor:
        """Detection rates [B, O] of a `Batch`, or of values [B, P] in the parameters' own units."""
        ...

    def state_dict(self) -> State:
        """What a checkpoint must hold for the device to go on as if it had never stopped."""
        ...

    def load_state_dict(self, state: State) -> None: ...


@runtime_checkable
class Simulation(Device, Protocol):
    """A device that also knows the truth. Only evaluation and reports may use it."""

    time: float
    """The drift clock, in epochs. Each `run` advances it by 1 while `clock_runs` is set."""
    clock_runs: bool
    capped: int
    """How many error probabilities so far were cut to their channel's limit."""

    def exact_rates(self, candidates: Candidates) -> Tensor:
        """Detection rates [B, O] without shot noise."""
        ...

    def optimal_values(self) -> Tensor:
        """The policy [P] with the lowest mean detection rate."""
        ...


@runtime_checkable
class PauliSimulation(Simulation, Protocol):
    """A simulation whose errors Stim can sample.

    Any other gives logical error rates if it has `detection_events(values, shots, *, seed)`.
    """

    def noisy_text(self, values: Values) -> str:
        """The Stim circuit, with its noise, that a policy [P] amounts to."""
        ...


@runtime_checkable
class Hardware(Device, Protocol):
    """A device that takes real shots, and keeps playing whatever it was last given."""

    def detection_events(self, values: Values, shots: int) -> tuple[Array, Array]:
        """The detection events and observable flips of one policy [P], bit-packed as Stim's."""
        ...

    def hold(self, values: Values) -> None:
        """Leave a policy [P] loaded."""
        ...


@runtime_checkable
class Recording(Protocol):
    """A device that keeps records of its own in a run's folder, and reports its faults to the run's log."""

    def recording(self, folder: Path, log: Callable[[str], None]) -> AbstractContextManager[None]:
        """A run enters this after `load_state_dict`, around all its calls to the device.

        Args:
            log: Adds a line to `events.log`, and shows nothing. Any thread may call it.
        """
        ...


@runtime_checkable
class Approximating(Protocol):
    """A device that may fall short of its description, as a simulation does without an optional package."""

    def approximations(self) -> list[str]:
        """In sentences, for a run's log and its summary."""
        ...


def approximations(device: Device) -> list[str]:
    return device.approximations() if isinstance(device, Approximating) else []


def recording(device: Device, folder: Path, log: Callable[[str], None]) -> AbstractContextManager[None]:
    """The device's `Recording.recording`, if it has one."""
    return device.recording(folder, log) if isinstance(device, Recording) else nullcontext()


def program_of(device: Device) -> Program | None:
    """What a device with pulses plays."""
    program = getattr(device, "program", None)
    return program if isinstance(program, Program) else None


@contextmanager
def rewound_on_fault(simulation: Simulation | None) -> Iterator[None]:
    """If the block fails, a simulation is as before it, and not halfway through a draw."""
    before = simulation.state_dict() if simulation else None
    try:
        yield
    except BaseException:
        if simulation and before is not None:
            simulation.load_state_dict(before)
        raise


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
