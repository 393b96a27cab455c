"""`--controller FILE.py:NAME` and `--parameters FILE.csv`: the user's own controller, and its own knobs."""

import inspect
import math
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import click

from ..core.errors import ControllerError, InputError
from ..files.plugins import load_plugin
from ..files.text import PathLike
from .controls_option import circuit_function

if TYPE_CHECKING:
    import stim

    from ..adapters.shared.controllers.protocol import Controller
    from ..graph.factor_graph import FactorGraph
    from ..graph.stated import Parameter
    from ..pulses.controls import Controls

_MOST_SHOWN = 100


def make_controller(
    reference: str,
    circuit: "stim.Circuit",
    *,
    parameters: PathLike | None = None,
    controls: "Controls | None" = None,
    table: "list[Parameter] | None" = None,
) -> "Controller":
    """Call the class or function that the reference names with the circuit.

    Args:
        parameters: A table of the lab's own. It is checked before the lab's code connects to anything.
        controls: Those of a chip, which it gets as the keyword `controls`.
        table: The rows of `parameters`, if they have been read.
    """
    from ..adapters.shared.controllers.link import describe
    from ..adapters.shared.controllers.protocol import is_for, require_controller
    from ..adapters.shared.controllers.table import TableController
    from ..files.parameters import read_parameters

    if parameters is not None:
        table = table or read_parameters(parameters)
        _show(table, parameters, circuit, most=_MOST_SHOWN)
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

    table = read_parameters(parameters)
    _show(table, parameters, circuit, most=None)
    return FactorGraph.from_parameters(circuit, table)


def _show(table: "list[Parameter]", path: PathLike, circuit: "stim.Circuit", *, most: int | None) -> None:
    """Check a table, and show the bounds and the gates that its first `most` rows came to."""
    from ..graph.written import WrittenGates

    written = WrittenGates(circuit)
    gates = [written.affected_by(parameter) for parameter in table]
    lines = [f"The parameters of {path}:"]
    for each, own in zip(table[:most], gates, strict=False):
        value = f"{each.value:.12g} {each.unit}".rstrip()
        is_bounded = math.isfinite(each.lower) or math.isfinite(each.upper)
        bounds = f"within [{each.lower:.12g}, {each.upper:.12g}]" if is_bounded else "unbounded"
        lines.append(f"  {each.name} = {value}, {bounds}, affects {each.affects}: {written.listed(own)}")
    if unshown := len(table) - len(table[:most]):
        lines.append(f"  and {unshown:,} more, which qec-torch graph --parameters lists")
    click.echo("\n".join(lines), err=True)


def _with_controls(factory: Callable[..., Any], reference: str, controls: "Controls") -> Callable[..., Any]:
    try:
        inspect.signature(factory).bind("circuit", controls=controls)
    except (TypeError, ValueError):
        raise InputError(
            f"{reference} takes no keyword `controls`, so it cannot be given the chip's pulses; let it take "
            "(circuit, controls), or leave out --chip"
        ) from None
    return partial(factory, controls=controls)
