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

Changes = dict[str, tuple[object, object]]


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
    if changes := changed_fields(kept["text"], chip_text(chip)):
        raise InputError(
            f"{run / CHIP} is no longer the chip of its run: {_first(changes)}; undo that change"
        )
    return chip


def check_chip(run: Path, before: KeptChip | None, now: KeptChip | None) -> None:
    """Only the run's own qubits and pairs count. What it learns and plays is compared elsewhere."""
    started = f"the run in {run} was started"
    if before is None or now is None:
        if before is not now:
            raise InputError(f"{started} {'without a chip' if now else f'on the chip in {run / CHIP}'}")
        return
    places = ", ".join(f"{index} on {name}" for index, name in sorted(before["names"].items()))
    remedy = (
        f"To go on, use the run's own copy, {run / CHIP}, with the qubits {places}. "
        "Or begin a new run with --start and its calibration.csv"
    )
    names = set(before["names"].values())
    old, new = (_fields(_part_on(names, tomllib.loads(kept["text"]))) for kept in (before, now))
    # These change no pulse, and an earlier release's import lacked them.
    changes = {
        field: (was, value)
        for field, (was, value) in _changes(old, new).items()
        if not (field.endswith((".active", ".assumed")) or (was is None and field.endswith("_volts")))
    }
    if changes:
        raise InputError(
            f"{started} with another chip: {_first(changes)}. Either its description has changed, or this "
            f"release corrects how an earlier one read a calibration or timed a driver's readout. {remedy}"
        )
    for index, name in before["names"].items():
        if (other := now["names"].get(index, name)) != name:
            raise InputError(
                f"{started} with another placement: the circuit's qubit {index} was on {name}, and is now "
                f"on {other}. {remedy}"
            )


def changed_fields(before: str, now: str) -> Changes:
    """Of two chips' texts. A field that one lacks is None there. A chip's name and origin do not count."""
    old, new = (_fields(tomllib.loads(text) | {"name": {}, "origin": {}}) for text in (before, now))
    return _changes(old, new)


def _changes(old: Mapping[str, object], new: Mapping[str, object]) -> Changes:
    return {key: (old.get(key), new.get(key)) for key in {**old, **new} if old.get(key) != new.get(key)}


def _first(changes: Changes) -> str:
    field, values = next(iter(changes.items()))
    old, new = ("not given" if value is None else value for value in values)
    return f"{field} was {old}, and is now {new}"


def _part_on(names: set[str], chip: Mapping[str, Any]) -> dict[str, Any]:
    """A chip file's table with only these qubits and the pairs among them, and without what it learns."""

    def is_among(pair: str) -> bool:
        return any({pair[:cut], pair[cut + 1 :]} <= names for cut, sign in enumerate(pair) if sign in "-,")

    qubits = {name: qubit for name, qubit in chip["qubits"].items() if name in names}
    pairs = {key: pair for key, pair in chip.get("pairs", {}).items() if is_among(key)}
    return {**chip, "name": {}, "origin": {}, "learn": {}, "qubits": qubits, "pairs": pairs}


def _fields(table: Mapping[str, Any], prefix: str = "") -> dict[str, object]:
    flat: dict[str, object] = {}
    for key, value in table.items():
        flat |= _fields(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
    return flat
