"""The exceptions that mean "the input is wrong" or "the instrument is down", as opposed to a bug."""

import importlib
from numbers import Integral
from types import ModuleType


class InputError(ValueError):
    """A circuit, setting or file that cannot be used. The message names the cause."""


class ControllerError(RuntimeError):
    """A controller that went on failing through all its retries."""


def check_seed(seed: int) -> None:
    if not isinstance(seed, Integral) or not 0 <= seed < 2**63:
        raise InputError(f"the seed must be a whole number from 0 to 2^63 - 1, not {seed!r}")


def require_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra installs it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise InputError(
            f"this needs {error.name}, which is in the `{extra}` extra; "
            f"in a checkout of qec-torch, run: pip install '.[{extra}]'"
        ) from None
