"""`--controls FILE.py:NAME`: the user's own gates."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

from ..core.errors import InputError
from ..files.plugins import load_plugin
from .chip_option import Placement

if TYPE_CHECKING:
    import stim

    from ..pulses.controls import Controls

CONTROLS_HELP = "NAME is called with the circuit, and gives its pulses.Controls."


def load_controls(
    reference: str | None, circuit: "stim.Circuit", placement: Placement | None = None
) -> "Controls":
    """The controls that the reference names, or gives for the circuit; without one, the chip's or ours."""
    from ..pulses.controls import Controls

    if reference is None:
        return placement.controls(circuit) if placement else Controls.for_circuit(circuit)
    controls = plugin = load_plugin(reference)
    if _is_gate(plugin):
        raise InputError(
            f"{reference} is one gate's module; name a function that takes the circuit, makes "
            "pulses.Controls.for_circuit(circuit), puts the module in with their `replace`, and returns them"
        )
    keywords = {} if placement is None else _chip_keywords(plugin, circuit, placement)
    if placement and placement.is_named and not keywords:
        raise InputError(
            f"{reference} cannot be given the chip; let it take (circuit, controls), to change the chip's "
            "controls, or (circuit, chip, qubits); or leave out --chip"
        )
    if not isinstance(plugin, Controls):
        function = partial(plugin, **keywords) if keywords else plugin
        controls = circuit_function(function, reference, gives="pulses.Controls")(circuit)
    if not isinstance(controls, Controls):
        raise InputError(f"{reference} must give pulses.Controls, not {type(controls).__name__}")
    if not controls.is_for(circuit):
        raise InputError(f"the controls of {reference} are for another circuit than the run's")
    if placement and placement.is_named:
        require_placed(controls, placement, circuit, reference)
    return controls


def require_placed(
    controls: "Controls | None", placement: Placement, circuit: "stim.Circuit", reference: str
) -> None:
    """Refuse the user's code if it has ignored the chip, or the qubits, that it was given."""
    patch = controls.patch if controls else None
    if patch is None or patch.chip != placement.chip:
        raise InputError(f"{reference} gave controls that are not of the chip that it was given")
    if placement.qubits is not None and patch.names != placement.controls(circuit).qubit_names:
        raise InputError(f"{reference} placed the circuit on other qubits than {','.join(placement.qubits)}")


def _is_gate(plugin: object) -> bool:
    from ..pulses import Gate, LineFilter

    return issubclass(plugin if isinstance(plugin, type) else type(plugin), Gate | LineFilter)


def _chip_keywords(plugin: Any, circuit: "stim.Circuit", placement: Placement) -> dict[str, object]:
    """What the plugin takes of a chip, by the names of its arguments after the circuit."""
    try:
        names = list(inspect.signature(plugin).parameters)[1:]
    except (TypeError, ValueError):
        return {}
    if "chip" not in names and "controls" not in names:
        return {}
    offers: dict[str, Callable[[], object]] = {
        "chip": lambda: placement.chip,
        "qubits": lambda: placement.qubits,
        "controls": lambda: placement.controls(circuit),
    }
    return {name: offer() for name, offer in offers.items() if name in names}


def circuit_function(plugin: Any, reference: str, *, gives: str) -> Callable[["stim.Circuit"], Any]:
    """The plugin, if it can be called with a circuit alone."""
    try:
        inspect.signature(plugin).bind("circuit")
    except (TypeError, ValueError):
        raise InputError(
            f"{reference} must be a class or function that takes the circuit, and gives {gives}"
        ) from None
    function: Callable[[stim.Circuit], Any] = plugin
    return function
