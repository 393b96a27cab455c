"""What must stay the same when a run is resumed."""

import hashlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..device import Device
from ..pulses.errors import InputError
from ..pulses.tape.writing import to_text


def identity_of(device: Device, settings: Mapping[str, Any]) -> dict[str, Any]:
    """Digests of the device's circuit and parameters, and the settings that may not change."""
    texts = {
        "circuit": to_text(device.source),
        "set of parameters": "\n".join(device.factor_graph.space.names),
    }
    return {
        "digests": {name: hashlib.sha256(text.encode()).hexdigest() for name, text in texts.items()},
        "settings": dict(settings),
    }


def check_identity(run: Path, saved: Mapping[str, Any], now: Mapping[str, Any]) -> None:
    """A setting that only one side has, as when a later release adds one, is no difference."""
    for name, digest in saved["digests"].items():
        if now["digests"][name] != digest:
            raise InputError(f"the run in {run} was started with another {name}")
    for name, before in saved["settings"].items():
        if not _agree(before, value := now["settings"].get(name, before)):
            raise InputError(f"the run in {run} was started with another {name}: {before!r}, not {value!r}")


def _agree(before: Any, now: Any) -> bool:
    if isinstance(before, dict) and isinstance(now, dict):
        return all(now.get(name, value) == value for name, value in before.items())
    return bool(before == now)
