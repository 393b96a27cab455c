"""`--controller FILE.py:NAME`: train on the user's own controller."""

import inspect
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..files.text import PathLike
from ..pulses.errors import ControllerError, InputError
from .plugins import load_plugin

if TYPE_CHECKING:
    import stim

    from ..adapters.controllers.protocol import Controller


def anchored(reference: str, folder: PathLike = ".") -> str:
    """With an absolute path, so that a run can be resumed from any folder."""
    source, _, name = reference.rpartition(":")
    return f"{(Path(folder) / source).resolve()}:{name}" if source.endswith(".py") else reference


def make_controller(reference: str, circuit: "stim.Circuit") -> "Controller":
    """Call the class or function that the reference names with the circuit."""
    from ..adapters.controllers.link import describe
    from ..adapters.controllers.protocol import require_controller
    from ..pulses.tape.reading import read

    factory: Any = load_plugin(reference)
    try:
        inspect.signature(factory).bind(circuit)
    except TypeError:
        raise InputError(
            f"{reference} must be a class or function that takes the circuit, and gives a controller"
        ) from None
    try:
        controller: Controller = factory(circuit)
    except OSError as error:
        raise ControllerError(f"{reference} could not start: {describe(error)}") from error
    require_controller(controller)
    if not controller.controls.source.equals(read(circuit)):
        raise InputError(f"the controls of {reference} are for another circuit than the one it was given")
    return controller
