"""`--drift "PATTERN PROFILE [NAME=VALUE ...] [within-epoch]"`."""

import re
from dataclasses import fields
from typing import TYPE_CHECKING

from ..core.errors import InputError
from ..files.plugins import anchored, load_plugin
from ..files.text import PathLike, without_look_alikes

if TYPE_CHECKING:
    from ..adapters.drift import Profile
    from ..adapters.simulation.base import PauliDevice
    from ..adapters.simulation.qutrits.device import QutritDevice

_WITHIN_EPOCH = re.compile(r"(?i)[\s,;]+within[-_ ]epoch(?![^\s,;])")
_USERS_FUNCTION = re.compile(r"\s*\S+\s+(?P<reference>.+:\w+)")
"""Its path may have spaces."""


def add_drift(device: "PauliDevice | QutritDevice", description: str) -> None:
    text, marks = _WITHIN_EPOCH.subn("", description)
    try:
        if len(words := text.split(maxsplit=1)) < 2:
            raise InputError('write it like "SQRT_X(3).amplitude sinusoid amplitude=0.01 period=200"')
        function = _USERS_FUNCTION.fullmatch(text.rstrip())
        profile = load_plugin(function["reference"]) if function else _built_in(words[1])
        device.add_drift(words[0], profile, within_epoch=marks > 0)
    except InputError as error:
        raise InputError(f"drift {description!r}: {error}") from None


def anchored_drift(description: str, folder: PathLike) -> str:
    """With the path of a user's function, which is relative to `folder`, made absolute."""
    function = _USERS_FUNCTION.fullmatch(_WITHIN_EPOCH.sub("", description).rstrip())
    if function is None:
        return description
    head, _, tail = description.rpartition(function["reference"])
    return head + anchored(function["reference"], folder) + tail


def _built_in(text: str) -> "Profile":
    from ..adapters.drift import SHAPES

    name, *assignments = re.split(r"[,;]?\s+", re.sub(r"\s*=\s*", "=", without_look_alikes(text).strip()))
    if (shape := SHAPES.get(name.lower().replace("_", "-"))) is None:
        raise InputError(f"the profile must be one of {', '.join(SHAPES)}, or FILE.py:FUNCTION")
    values = {key.lower(): value for key, _, value in (each.partition("=") for each in assignments)}
    if len(values) < len(assignments):
        raise InputError("a value is given twice")
    try:
        return shape(**{key: float(value) for key, value in values.items()})
    except InputError:
        raise
    except (TypeError, ValueError):
        raise InputError(
            f"{name} takes {' '.join(f'{field.name}=NUMBER' for field in fields(shape))}"
        ) from None
