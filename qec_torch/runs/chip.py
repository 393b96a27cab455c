"""The chip that a run is on, and where its circuit is placed: what it keeps of them, and what must stay."""

import tomllib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, TypedDict

from ..core.errors import InputError
from ..device import Device
from ..files.chip import chip_text, parse_chip
from ..pulses.chip.description import Chip
from ..pulses.chip.patch import Patch
from ..pulses.controls import Controls
from .directory import CHIP


class KeptChip(TypedDict):
    """The chip as a file's text, and its name for each of the circuit's qubits."""

    text: str
    names: dict[int, str]


def patch_of(device: Device) -> Patch | None:
    """The part of a chip that a device's controls are on, if they are on one."""
    if controls := pulse_controls(getattr(getattr(device, "controller", device), "controls", None)):
        return controls.patch
    patch = getattr(getattr(device, "twirled", device), "_patch", None)
    return patch if isinstance(patch, Patch) else None


def pulse_controls(controls: object) -> Controls | None:
    """The pulse modules among a controller's controls, which may have a table's parameters beside them."""
    own = getattr(controls, "own", controls)
    return own if isinstance(own, Controls) else None


def kept_chip(device: Device) -> KeptChip | None:
    """The path of the lab's original is made absolute, since the copy is in another folder."""
    if (patch := patch_of(device)) is None:
        return None
    chip = patch.chip
    if chip.origin and chip.origin.path:
        chip = replace(chip, origin=replace(chip.origin, path=str(Path(chip.origin.path).resolve())))
    return {"text": chip_text(chip), "names": {int(index): name for index, name in patch.names.items()}}


def read_kept_chip(run: Path, kept: KeptChip) -> Chip:
    """The run's own copy, unless it has been edited."""
    chip = parse_chip(run / CHIP)
    if difference := chip_difference(kept["text"], chip_text(chip)):
        raise InputError(f"{run / CHIP} is no longer the chip of its run: {difference}; undo that change")
    return chip


def check_chip(run: Path, before: KeptChip | None, now: KeptChip | None) -> None:
    started = f"the run in {run} was started"
    if before is None or now is None:
        if before is not now:
            raise InputError(f"{started} {'without a chip' if now else f'on the chip in {run / CHIP}'}")
        return
    remedy = "resume as it was, or begin a new run with --start and its calibration.csv"
    if difference := chip_difference(before["text"], now["text"]):
        raise InputError(f"{started} with another chip: {difference}; {remedy}")
    for index, name in before["names"].items():
        if (other := now["names"].get(index, name)) != name:
            raise InputError(
                f"{started} with another placement: the circuit's qubit {index} was on {name}, and is now "
                f"on {other}; {remedy}"
            )


def changed_fields(before: str, now: str) -> dict[str, tuple[object, object]]:
    """Of two chips' texts. A field that one lacks is None there. A chip's name and origin do not count."""
    old, new = (_fields(tomllib.loads(text) | {"name": {}, "origin": {}}) for text in (before, now))
    return {key: (old.get(key), new.get(key)) for key in old | new if old.get(key) != new.get(key)}


def chip_difference(before: str, now: str) -> str | None:
    """In words that name the first field. An import may add one that changes no pulse, as an older lacked."""
    for field, values in changed_fields(before, now).items():
        if values[0] is None and field.endswith(("_volts", ".active", ".cz.assumed")):
            continue
        old, new = ("not given" if value is None else value for value in values)
        return f"{field} was {old}, and is now {new}"
    return None


def _fields(table: Mapping[str, Any], prefix: str = "") -> dict[str, object]:
    flat: dict[str, object] = {}
    for key, value in table.items():
        flat |= _fields(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
    return flat
