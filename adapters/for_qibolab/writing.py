"""Put learned values into a copy of a Qibolab platform."""

import math
import os
import shutil
import tempfile
from collections.abc import Sequence
from pathlib import Path

from ...core.errors import InputError
from ...files.text import write_atomically, writing
from ...pulses.chip.description import Chip
from ..shared.chips.changes import Change, refuse_unheld
from ..shared.chips.draft import Draft
from ..shared.chips.json_reading import Field, FieldError, JsonPath, read_json, spelt
from ..shared.chips.json_writing import changed_json
from .chip import PARAMETERS, parameters_file
from .envelopes import custom_envelope, samples_of, stored_samples
from .gates import is_gaussian, is_net_zero
from .natives import DRIVES, Natives, Track, elements_of

Edits = dict[JsonPath, object]

_NOT_COPIED = ("__pycache__", ".git")
_ROUNDING = 1e-12


def draft_platform(original: Path, calibrated: Chip, changes: Sequence[Change]) -> Draft:
    """A folder is copied whole, with its `platform.py`, so that Qibolab can load the copy as it is."""
    file = parameters_file(original)
    parameters = read_json(file)
    natives = Natives(parameters)
    edits, unheld = edits_for(natives, changes)
    refuse_unheld(unheld, "a Qibolab platform")

    def save(out: Path) -> list[str]:
        if out.exists() and not (original.is_dir() and out.is_dir() and not any(out.iterdir())):
            raise InputError(f"{out} exists, and may be a platform in use; choose a new name")
        if original.is_dir():
            _copy_folder(original, out, changed_json(file, edits))
        else:
            write_atomically(out, changed_json(file, edits))
        return []

    fields = {
        spelt(path): _old_and_new(parameters.get(*path), parameters, new) for path, new in edits.items()
    }
    return Draft(fields, save, _unmatched(natives, changes))


def _old_and_new(field: Field, parameters: Field, new: object) -> tuple[object, object]:
    """A new virtual Z goes by its phase, and an envelope by its samples."""
    if isinstance(new, list):
        return None, new[1]["phase"]
    if not isinstance(new, dict):
        return field.value, new
    count = len(stored_samples(Field(new, field.file)["i_"]))
    old, now = (samples_of(x, count, has_quadrature=False).real for x in (field, Field(new, field.file)))
    return old.tolist(), now.tolist()


def _unmatched(natives: Natives, changes: Sequence[Change]) -> list[str]:
    """The other gates of a pair that play a flux pulse of its CZ, such as the CZ in the other order."""
    lines = []
    for pair in dict.fromkeys(x.owner for x in changes if isinstance(x.owner, tuple)):
        cz = natives.czs[pair]
        pulses = [[name, x.value] for name, x in elements_of(cz) if x.get("kind").value == "pulse"]
        for key in ("-".join(pair), "-".join(reversed(pair))):
            for gate in natives.pairs[key].members().values() if key in natives.pairs else ():
                if (
                    gate.path != cz.path
                    and isinstance(gate.value, list)
                    and any(x in pulses for x in gate.value)
                ):
                    lines.append(f"{spelt(gate.path)}, which had the pulse of {spelt(cz.path)}")
    return lines


def edits_for(natives: Natives, changes: Sequence[Change]) -> tuple[Edits, list[Change]]:
    """The fields of `parameters.json` that hold the changes, and the changes that none can hold."""
    edits: Edits = {}
    unheld = []
    for change in changes:
        try:
            own = _edits(natives, change, edits)
        except FieldError:
            own = {}
        edits |= own
        unheld += [] if own else [change]
    return edits, unheld


def _edits(natives: Natives, change: Change, earlier: Edits) -> Edits:
    owner, value = change.owner, change.new
    if not isinstance(value, float):
        return {}
    if isinstance(owner, str) and owner in natives.qubits and change.field[0] in DRIVES:
        track = natives.drive(natives.qubits[owner].get(DRIVES[change.field[0]]))
        if change.field[1:] == ("beta",) and is_gaussian(track) and track.kind == "drag":
            return {track.envelope["beta"].path: value}
        return _scaled(track, value, has_quadrature=True) if change.field[1:] == ("amplitude",) else {}
    if not isinstance(owner, tuple) or owner not in natives.czs:
        return {}
    flux, drives = natives.cz(owner)
    match change.field:
        case ("cz", "phases", name):
            return _turned(natives, owner, name, drives[name], value, earlier)
        case ("cz", "flux", name, field) if name in flux:
            return _flux_edits(flux[name], field, value)
        case ("cz", "coupler", field) if None in flux:
            return _flux_edits(flux[None], field, value)
    return {}


def _flux_edits(track: Track, field: str, value: float) -> Edits:
    if field == "step" and is_net_zero(track):
        return {track.envelope.get("b_amplitude").path: value}
    return _scaled(track, value) if field == "amplitude" else {}


def _scaled(track: Track, amplitude: float, *, has_quadrature: bool = False) -> Edits:
    """Qibolab's amplitudes end at ±1. Beyond that the samples take the rest, if they have room for it."""
    edits: Edits = {}
    for placed in (placed for placed in track.pulses if placed.amplitude):
        own, envelope = amplitude * (placed.amplitude / track.amplitude), placed.pulse["envelope"]
        samples = abs(own) * samples_of(envelope, placed.length, has_quadrature=has_quadrature)
        # A Gaussian drive keeps its envelope, which may have to hold a learned β.
        if abs(own) > 1 >= abs(samples).max() - _ROUNDING and not (has_quadrature and is_gaussian(track)):
            own, edits[envelope.path] = math.copysign(1.0, own), custom_envelope(samples)
        if own != placed.amplitude:
            edits[placed.pulse["amplitude"].path] = own
    return edits


def _turned(
    natives: Natives, pair: tuple[str, str], name: str, track: Track, phase: float, earlier: Edits
) -> Edits:
    """The qubit's last virtual Z takes the change. If it has none, the CZ gets one at its end."""
    if track.virtual_zs:
        *others, last = (turn["phase"] for turn in track.virtual_zs)
        return {last.path: phase - sum(other.number() for other in others)}
    gate = natives.czs[pair]
    index = len(elements_of(gate)) + sum(path[:-1] == gate.path for path in earlier)
    return {
        (*gate.path, index): [natives.config(name, "drive").path[-1], {"kind": "virtualz", "phase": phase}]
    }


def _copy_folder(original: Path, out: Path, parameters: bytes) -> None:
    """The copy appears whole or not at all, and can be written to even if the original cannot."""
    with writing(out):
        out.resolve().parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=out.resolve().parent, prefix=".partial-") as scratch:
            copy = Path(scratch, "platform")
            for folder, folders, files in os.walk(original, followlinks=True):
                folders[:] = [name for name in folders if name not in _NOT_COPIED]
                (target := copy / Path(folder).relative_to(original)).mkdir()
                for name in (name for name in files if Path(folder, name).is_file()):
                    shutil.copyfile(Path(folder, name), target / name)
            (copy / PARAMETERS).write_bytes(parameters)
            copy.replace(out.resolve())
