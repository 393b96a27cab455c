"""A lab's own software as a controller: a table of named parameters, and `play`."""

import os
from collections.abc import Iterable
from typing import Protocol

import stim
from torch import Tensor

from ....core.errors import InputError
from ....core.tape.reading import read
from ....core.tape.tape import Tape
from ....files.parameters import read_parameters
from ....files.text import PathLike
from ....graph.factor_graph import FactorGraph
from ....graph.stated import Parameter
from ....pulses.controls import Controls
from ....pulses.program import Program
from .jobs import Jobs
from .protocol import OtherControls, Reply, is_for

_PASSED_ON = ("reconnect", "close", "applies_feedback", "max_shots", "jobs", "state_dict", "load_state_dict")


class Lab(Protocol):
    """It may also have `hold(values)`, `controls`, and whatever else a `Controller` may."""

    def play(self, candidates: list[dict[str, float]], shots: int) -> Reply:
        """Bits [B, shots, measurements], as from `Controller.play`, for B dictionaries of all parameters."""
        ...


class TableControls:
    """A table's parameters, after those of the lab's `own` controls, if it has any.

    Attributes:
        program: Of the pulse modules, if there are any. It takes whole candidates, and reads its columns.
    """

    def __init__(
        self, circuit: stim.Circuit, parameters: Iterable[Parameter], own: Controls | OtherControls | None
    ) -> None:
        self.own = own
        self.source: Tape = read(circuit) if own is None else own.source
        self.program: Program | None = None
        if own is None:
            self.factor_graph = FactorGraph.from_parameters(circuit, parameters)
        elif isinstance(own, Controls):
            self.program = own.compile()
            has_parameters = len(self.program.space) > 0
            graph = (
                FactorGraph.from_controls(own, self.program)
                if has_parameters
                else FactorGraph.empty(own.source)
            )
            self.factor_graph = graph.with_parameters(circuit, parameters)
            self.program.space = self.factor_graph.space
        else:
            self.factor_graph = own.factor_graph.with_parameters(circuit, parameters)


class TableController:
    """A `Controller` that gives a lab its candidates as dictionaries of floats, by name and in its units.

    If the lab has `controls`, their parameters are learned too, and come first in each dictionary. If it has
    no `hold`, a calibration is left loaded by playing one shot of it.

    Args:
        parameters: The path of a table, or `qec_torch.Parameter`s.
    """

    def __init__(self, lab: Lab, circuit: stim.Circuit, parameters: PathLike | Iterable[Parameter]) -> None:
        if isinstance(lab, type):
            raise InputError(f"give an instance of {lab.__name__}, and not the class")
        if not callable(getattr(lab, "play", None)):
            raise InputError(
                f"a lab needs a method play(candidates, shots), and {type(lab).__name__} has none"
            )
        own = getattr(lab, "controls", None)
        if not isinstance(own, Controls | OtherControls):
            own = None
        elif not is_for(own, circuit):
            raise InputError(f"the controls of {type(lab).__name__} are for another circuit")
        rows = read_parameters(parameters) if isinstance(parameters, str | os.PathLike) else parameters
        self.lab, self.controls = lab, TableControls(circuit, rows, own)
        # A job carries its own candidates, and leaves nothing loaded.
        has_jobs = isinstance(getattr(lab, "jobs", None), Jobs)
        self.holds_by_playing = not (has_jobs or getattr(lab, "hold", None))
        self._names = self.controls.factor_graph.space.names

    def __getattr__(self, name: str) -> object:
        if name in _PASSED_ON:
            return getattr(self.lab, name)
        raise AttributeError(name)

    def play(self, candidates: Tensor, shots: int) -> Reply:
        return self.lab.play([self._named(values) for values in candidates], int(shots))

    def hold(self, values: Tensor) -> None:
        if hold := getattr(self.lab, "hold", None):
            hold(self._named(values))
        elif self.holds_by_playing:
            self.play(values[None], 1)

    def _named(self, values: Tensor) -> dict[str, float]:
        return dict(zip(self._names, values.tolist(), strict=True))
