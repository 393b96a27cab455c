"""`--drift "PATTERN PROFILE [NAME=VALUE ...] [within-epoch]"`."""

import re
from dataclasses import fields

from ..adapters import drift
from ..adapters.simulated.base import PauliDevice
from ..files.plugins import load_plugin
from ..pulses.errors import InputError

_PROFILES: dict[str, type[drift.Shape]] = {
    "step": drift.Step,
    "sinusoid": drift.Sinusoid,
    "stroboscopic": drift.Stroboscopic,
    "random-walk": drift.RandomWalk,
    "1/f": drift.OneOverF,
    "telegraph": drift.Telegraph,
}
_WITHIN_EPOCH = "within-epoch"


def add_drift(device: PauliDevice, description: str) -> None:
    typed = re.sub(r"\s*=\s*", "=", description).split()
    words = [word for word in typed if word.lower() != _WITHIN_EPOCH]
    try:
        if len(words) < 2:
            raise InputError('write it like "SQRT_X(3).amplitude sinusoid amplitude=0.01 period=200"')
        within_epoch = len(words) < len(typed)
        device.add_drift(words[0], _profile(words[1], words[2:]), within_epoch=within_epoch)
    except InputError as error:
        raise InputError(f"drift {description!r}: {error}") from None


def _profile(name: str, assignments: list[str]) -> drift.Profile:
    if ":" in name and not assignments:
        function: drift.Profile = load_plugin(name)
        return function
    if name.lower() not in _PROFILES:
        raise InputError(f"the profile must be one of {', '.join(_PROFILES)}, or FILE.py:FUNCTION")
    shape = _PROFILES[name.lower()]
    values = {key.lower(): value for key, _, value in (text.partition("=") for text in assignments)}
    if len(values) < len(assignments):
        raise InputError("a value is given twice")
    try:
        return shape(**{key: float(value.replace("\u2212", "-")) for key, value in values.items()})
    except InputError:
        raise
    except (TypeError, ValueError):
        raise InputError(
            f"{name} takes {' '.join(f'{field.name}=NUMBER' for field in fields(shape))}"
        ) from None
