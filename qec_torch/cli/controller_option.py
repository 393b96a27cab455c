"""`--controller FILE.py:NAME` and `--parameters FILE.csv`: the user's own controller, and its own knobs."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

from ..core.errors import ControllerError, InputError
from ..files.plugins import load_plugin
from ..files.text import PathLike
from .controls_option import circuit_function

if TYPE_CHECKING:
    import stim

    from ..adapters.shared.controllers.protocol import Controller
    from ..graph.factor_graph import FactorGraph
    from ..pulses.controls import Controls


def make_controller(
    reference: str,
    circuit: "stim.Circuit",
    *,
    parameters: PathLike | None = None,
    controls: "Controls | None" = None,
) -> "Controller":
    """Call the class or function that the reference names with the circuit.

    Args:
        parameters: A table of the lab's own. It is checked before the lab's code connects to anything.
        controls: Those of a chip, which it gets as the keyword `controls`.
    """
    from ..adapters.shared.controllers.link import describe
    from ..adapters.shared.controllers.protocol import is_for, require_controller
    from ..adapters.shared.controllers.table import TableController
    from ..files.parameters import read_parameters
    from ..graph.written import WrittenGates

    table = None if parameters is None else read_parameters(parameters)
    if table:
        written = WrittenGates(circuit)
        for parameter in table:
            written.affected_by(parameter)
    plugin = load_plugin(reference)
    if controls is not None and callable(plugin):
        plugin = _with_controls(plugin, reference, controls)
    factory = circuit_function(plugin, reference, gives="a controller")
    try:
        made = factory(circuit)
    except OSError as error:
        raise ControllerError(f"{reference} could not start: {describe(error)}") from error
    if controls is not None and getattr(made, "controls", None) is None:
        raise InputError(f"{reference} must keep the chip's controls in an attribute `controls`")
    if table:
        return TableController(made, circuit, table)
    require_controller(made)
    if not is_for(made.controls, circuit):
        raise InputError(f"the controls of {reference} are for another circuit than the one it was given")
    controller: Controller = made
    return controller


def table_graph(parameters: PathLike, circuit: "stim.Circuit") -> "FactorGraph":
    """The factor graph of a table, for which none of the lab's code is run."""
    from ..files.parameters import read_parameters
    from ..graph.factor_graph import FactorGraph

    return FactorGraph.from_parameters(circuit, read_parameters(parameters))


def _with_controls(factory: Callable[..., Any], reference: str, controls: "Controls") -> Callable[..., Any]:
    try:
        inspect.signature(factory).bind("circuit", controls=controls)
    except (TypeError, ValueError):
        raise InputError(
            f"{reference} takes no keyword `controls`, so it cannot be given the chip's pulses; let it take "
            "(circuit, controls), or leave out --chip"
        ) from None
    return partial(factory, controls=controls)
