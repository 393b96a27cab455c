"""Send work to another process without changing it."""

import dataclasses
import hashlib
import io
import json
import os
from collections.abc import Callable
from typing import Any

import cloudpickle
import stim

from ..core.errors import InputError
from ..core.tape.writing import exact_text


def _parse(text: str) -> stim.Circuit:
    return stim.Circuit(text)


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, stim.Circuit):
            return _parse, (exact_text(value),)
        return super().reducer_override(value)


def pack(value: Any) -> bytes:
    """A pickle that holds a script's own functions by value, and circuits exactly."""
    buffer = io.BytesIO()
    _Pickler(buffer).dump(value)
    return buffer.getvalue()


def as_json(value: Any) -> str:
    """Arrays become lists, dataclasses become objects, and circuits become their exact text."""
    return _dumps(value, _plain, sort_keys=False)


def fingerprint(value: Any) -> str:
    """A hash that is the same in every process. It tells dataclasses with equal fields apart."""

    def typed(item: Any) -> Any:
        return [type(item).__name__, _plain(item)] if dataclasses.is_dataclass(item) else _plain(item)

    return hashlib.sha256(_dumps(value, typed, sort_keys=True).encode()).hexdigest()[:20]


def _dumps(value: Any, convert: Callable[[Any], Any], *, sort_keys: bool) -> str:
    try:
        return json.dumps(value, default=convert, sort_keys=sort_keys, separators=(",", ":"))
    except TypeError as error:
        raise InputError(f"a sweep cannot record this: {error}") from None


def _plain(value: Any) -> Any:
    if isinstance(value, stim.Circuit):
        return exact_text(value)
    if isinstance(value, stim.DetectorErrorModel | os.PathLike):
        return str(value)
    if dataclasses.is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if hasattr(value, "tolist"):
        return value.tolist()
    raise TypeError(
        f"a {type(value).__name__} is not a number, text, list, dictionary, array, dataclass or circuit"
    )
