"""The exceptions that mean "the input is wrong" or "the instrument is down", as opposed to a bug."""

import importlib
from types import ModuleType


class InputError(ValueError):
    """A circuit, setting or file that cannot be used. The message names the cause."""


class ControllerError(RuntimeError):
    """A controller that went on failing through all its retries."""


def require_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra installs it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise InputError(
            f"this needs {error.name}, which is in the `{extra}` extra; "
            f"in a checkout of qec-torch, run: pip install '.[{extra}]'"
        ) from None
