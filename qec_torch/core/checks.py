"""Checks of arguments, each of which raises an `InputError` that names the cause. They load without torch."""

import importlib
import sys
from numbers import Integral
from types import ModuleType

from .errors import InputError
from .limits import MAX_DIGITS, MAX_WHOLE


def require_whole(name: str, value: object, least: int, most: int = MAX_WHOLE) -> None:
    if not isinstance(value, Integral) or not least <= int(value) <= most:
        is_large = isinstance(value, Integral) and int(value) > most
        limits = f"from {least} to {most:,}" if is_large or most < MAX_WHOLE else f"of at least {least}"
        is_long = isinstance(value, Integral) and abs(int(value)) >= 10**MAX_DIGITS
        shown = f"one of over {MAX_DIGITS} digits" if is_long else repr(value)
        raise InputError(f"{name} must be a whole number {limits}, not {shown}")


def require_positive(**values: float) -> None:
    for name, value in values.items():
        if not 0 < value <= sys.float_info.max:
            raise InputError(f"{name} must be positive, not {value!r}")


def require_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra installs it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise InputError(
            f"this needs {error.name}, which is in the `{extra}` extra; run: pip install 'qec-torch[{extra}]'"
        ) from None
