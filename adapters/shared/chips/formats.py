"""Bring a chip in from a lab's own calibration, and put what was learned back into a copy of it."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ....core.errors import InputError
from ....files.text import PathLike
from ....pulses.chip.description import Chip, Origin
from ...for_cirq import chip as cirq
from ...for_laboneq import chip as laboneq
from ...for_qibolab.chip import is_platform, read_platform
from ...for_qibolab.writing import write_platform
from ...for_qiskit import chip as qiskit
from ...for_quam import chip as quam
from .changes import Change, changes_between, listed
from .imported import Imported

_PULSES = ("x", "x90", "cz")
_FILTERS = (("settling",), ("reflections",), ("fir",))


@dataclass(frozen=True, kw_only=True)
class Format:
    """A source is a `Path`, or an object of the vendor's package.

    Attributes:
        name: As a chip's `origin` has it.
        description: What a user must give, such as "a Qibolab platform's folder".
        write: Takes the original, the calibrated chip, its changes and where to write, and returns the
            names of the fields that it changed. It calls `refuse_unheld` before it writes anything.
    """

    name: str
    description: str
    recognises: Callable[[Any], bool]
    read: Callable[[Any], Imported]
    write: Callable[[Any, Chip, Sequence[Change], Path], list[str]] | None = None


FORMATS = [
    Format(
        name="qibolab",
        description="a Qibolab platform's folder",
        recognises=is_platform,
        read=read_platform,
        write=write_platform,
    ),
    Format(
        name="quam",
        description="a QUAM state, as a JSON file or a folder with state.json",
        recognises=quam.recognises,
        read=quam.read,
        write=quam.write,
    ),
    Format(name="cirq", description="a calibration file of Cirq", recognises=cirq.recognises, read=cirq.read),
    Format(
        name="laboneq",
        description="LabOne Q's tunable transmons, as a list or a QPU",
        recognises=laboneq.recognises,
        read=laboneq.read,
        write=laboneq.write,
    ),
    Format(name="qiskit", description="a Qiskit Target", recognises=qiskit.recognises, read=qiskit.read),
]


def import_chip(source: object) -> Imported:
    """Read a lab's own calibration, from a path or from an object of its software. Print the result."""
    source, kind = _recognised(source)
    imported = kind.read(source)
    origin = Origin(format=kind.name, path=str(source.resolve()) if isinstance(source, Path) else None)
    return replace(imported, chip=replace(imported.chip, origin=origin))


def write_back(chip: Chip, calibrated: Chip, out: PathLike, *, original: object = None) -> list[str]:
    """Write a copy of a lab's own calibration, changed only where `calibrated` differs from `chip`.

    Args:
        chip: As it was imported.
        calibrated: From `Controls.calibrated_chip`.
        out: A new file or folder, as the original is one.
        original: Default: the path that `chip` was imported from.

    Returns:
        The fields that were changed, as the lab's format names them.
    """
    if original is None and (original := chip.origin and chip.origin.path) is None:
        raise InputError(f"{chip.name} was not imported from a file; give the original to write a copy of")
    original, kind = _recognised(original)
    if chip.origin and chip.origin.format != kind.name:
        raise InputError(
            f"{chip.name} came from the format {chip.origin.format}, not from {kind.description}"
        )
    if kind.write is None:
        raise InputError(f"{kind.description} holds no pulses; keep the calibration with write_chip")
    if isinstance(original, Path) and _overlap(original, Path(out)):
        raise InputError(f"{out} would overwrite the original, {original}, or lie within it; choose another")
    changes = [change for change in changes_between(chip, calibrated) if change.owner is not None]
    _require_same_pulses(chip, kind.read(original).chip, changes)
    return kind.write(original, calibrated, changes, Path(out))


def _recognised(source: object) -> tuple[object, Format]:
    if isinstance(source, str | os.PathLike):
        source = Path(source)
        if not source.exists():
            raise InputError(f"cannot read {source}: there is no such file or folder")
    for kind in FORMATS:
        if kind.recognises(source):
            return source, kind
    shown = source if isinstance(source, Path) else f"this {type(source).__name__}"
    raise InputError(f"{shown} is none of these: {'; '.join(kind.description for kind in FORMATS)}")


def _overlap(original: Path, out: Path) -> bool:
    original, out = original.resolve(), out.resolve()
    return out.is_relative_to(original) or (out.exists() and out.samefile(original))


def _require_same_pulses(chip: Chip, now: Chip, learned: Sequence[Change]) -> None:
    """What was learned suits the pulses that it was learned with. One may have been added by hand."""
    fields = {change[:2] for change in learned}
    stale = [
        change
        for change in changes_between(chip, now)
        if (len(change.field) > 1 and change.field[0] in _PULSES)
        or change.field in _FILTERS
        or (change[:2] in fields and change.new is not None)
    ]
    if stale:
        raise InputError(
            f"the original's pulses are no longer those of the chip: {listed(stale)} differ. Give the "
            "original as it was imported, or import it anew and train again"
        )
