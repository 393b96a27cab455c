"""What a lab writes to connect its own electronics."""

from typing import NamedTuple, Protocol, TypeAlias, runtime_checkable

import stim
from numpy.typing import ArrayLike
from torch import Tensor

from ....core.errors import InputError
from ....core.tape.reading import read
from ....core.tape.tape import Tape
from ....graph.factor_graph import FactorGraph
from ....pulses.controls import Controls


class Shots(NamedTuple):
    """The reply for a circuit with sweep bits.

    Attributes:
        bits: [B, shots, acquisitions].
        sweep_bits: Those that were played: [B, shots, sweep bits], or [sweep bits] if all shots had the same.
    """

    bits: ArrayLike
    sweep_bits: ArrayLike | None = None


Reply: TypeAlias = ArrayLike | Shots
"""What `play` returns: bits [B, shots, acquisitions], alone or with their sweep bits."""


@runtime_checkable
class OtherControls(Protocol):
    """Parameters that are not those of pulse modules, such as the angles of a gate-level backend."""

    source: Tape
    factor_graph: FactorGraph


class Controller(Protocol):
    """Plays one circuit. Raise `TimeoutError` or `ConnectionError` for a fault that a retry may cure.

    A controller may also have:

    - `reconnect()`, which is called before a retry that follows a time-out or a dropped connection;
    - `close()`;
    - `applies_feedback = True`, if it plays gates such as `CX rec[-1] 0` in real time;
    - `max_shots`, the most shots per candidate that one call can take;
    - `jobs`, the `Jobs` through which it plays on a backend with a queue;
    - `state_dict()` and `load_state_dict(state)`, for what a checkpoint should keep.
    """

    @property
    def controls(self) -> Controls | OtherControls:
        """The circuit and its parameters."""
        ...

    def play(self, candidates: Tensor, shots: int) -> Reply:
        """Bits [B, shots, acquisitions], or `Shots`, for candidates [B, P] in the parameters' own units.

        Bits are in the order of the circuit's measurements, as acquired: 1 for |1⟩, even for `M !0`,
        and none for `MPAD` or a herald. There may be more shots than were asked for.
        """
        ...

    def hold(self, values: Tensor) -> None:
        """Leave the calibration [P] loaded, for whatever runs next."""
        ...


def is_for(controls: Controls | OtherControls, circuit: stim.Circuit) -> bool:
    return (
        controls.is_for(circuit) if isinstance(controls, Controls) else controls.source.equals(read(circuit))
    )


def require_controller(controller: object) -> None:
    name = type(controller).__name__
    if isinstance(controller, type):
        raise InputError(f"give an instance of {controller.__name__}, and not the class")
    for method, signature in (("play", "candidates, shots"), ("hold", "values")):
        if not callable(getattr(controller, method, None)):
            raise InputError(f"a controller needs a method {method}({signature}), and {name} has none")
    if not isinstance(getattr(controller, "controls", None), Controls | OtherControls):
        raise InputError(
            f"{name} needs an attribute `controls`, such as Controls.for_circuit(circuit), or else a table "
            "of its own parameters: --parameters FILE.csv, or adapters.TableController"
        )
