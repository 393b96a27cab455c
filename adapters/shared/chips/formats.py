"""Bring a chip in from a lab's own calibration, and put what was learned back into a copy of it."""

import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, get_args

from ....core.errors import InputError
from ....files.text import PathLike
from ....pulses.chip.description import Chip, Origin, PhaseUnit
from ...for_cirq import chip as cirq
from ...for_laboneq import chip as laboneq
from ...for_qibolab.chip import is_platform, read_platform
from ...for_qibolab.writing import draft_platform
from ...for_qiskit import chip as qiskit
from ...for_quam import chip as quam
from ...for_quam.writing import draft_state
from .changes import Change, changes_between, listed
from .draft import Draft
from .imported import Imported
from .safeguards import assumed_in, require_same_pulses, require_within_spans


@dataclass(frozen=True, kw_only=True)
class Format:
    """A source is a `Path`, or an object of the vendor's package.

    Attributes:
        name: As a chip's `origin` has it.
        description: What a user must give, such as "a Qibolab platform's folder".
        draft: Takes the original, the calibrated chip and its changes. It calls `refuse_unheld` on those
            that the format cannot hold.
    """

    name: str
    description: str
    recognises: Callable[[Any], bool]
    read: Callable[[Any], Imported]
    draft: Callable[[Any, Chip, Sequence[Change]], Draft] | None = None


FORMATS = [
    Format(
        name="qibolab",
        description="a Qibolab platform's folder",
        recognises=is_platform,
        read=read_platform,
        draft=draft_platform,
    ),
    Format(
        name="quam",
        description="a QUAM state, as a JSON file or a folder with state.json",
        recognises=quam.recognises,
        read=quam.read,
        draft=draft_state,
    ),
    Format(name="cirq", description="a calibration file of Cirq", recognises=cirq.recognises, read=cirq.read),
    Format(
        name="laboneq",
        description="LabOne Q's tunable transmons, as a list or a QPU",
        recognises=laboneq.recognises,
        read=laboneq.read,
        draft=laboneq.draft,
    ),
    Format(name="qiskit", description="a Qiskit Target", recognises=qiskit.recognises, read=qiskit.read),
]


def import_chip(source: object, *, phase_unit: PhaseUnit | None = None) -> Imported:
    """Read a lab's own calibration, from a path or from an object of its software. Print the result.

    Args:
        phase_unit: Whether the CZs of a QUAM state give their phase shifts in "turns" or in "radians".
            Default: as their class does.
    """
    source, kind = _recognised(source)
    imported = _read(kind, source, phase_unit)
    path = str(source.resolve()) if isinstance(source, Path) else None
    origin = Origin(format=kind.name, path=path, phase_unit=phase_unit)
    return replace(imported, chip=replace(imported.chip, origin=origin))


def write_back(
    chip: Chip,
    calibrated: Chip,
    out: PathLike,
    *,
    original: object = None,
    allow_assumed_conventions: bool = False,
) -> list[str]:
    """Write a copy of a lab's own calibration, changed only where `calibrated` differs from `chip`.

    A warning names what was withheld, the operations that no longer match, and a file that was in the way.

    Args:
        chip: As it was imported.
        calibrated: From `Controls.calibrated_chip`.
        out: A new file or folder, as the original is one.
        original: Default: the path that `chip` was imported from.
        allow_assumed_conventions: Whether to write a CZ whose class is not known, as the import read it.

    Returns:
        The fields that were changed, as the lab's format names them.
    """
    copy = Copy(chip, original, allow_assumed_conventions=allow_assumed_conventions)
    draft, remarks = copy.write(calibrated, Path(out))
    for remark in remarks:
        warnings.warn(remark, stacklevel=2)
    return list(draft.fields)


class Copy:
    """A copy of the lab's calibration that `chip` came from. The arguments are those of `write_back`."""

    def __init__(self, chip: Chip, original: object, *, allow_assumed_conventions: bool) -> None:
        if original is None and (original := chip.origin and chip.origin.path) is None:
            raise InputError(
                f"{chip.name} was not imported from a file; give the original to write a copy of"
            )
        self._chip, (self._original, kind) = chip, _recognised(original)
        if chip.origin and chip.origin.format != kind.name:
            raise InputError(
                f"{chip.name} came from the format {chip.origin.format}, not from {kind.description}"
            )
        if kind.draft is None:
            raise InputError(f"{kind.description} holds no pulses; keep the calibration with write_chip")
        self._draft = kind.draft
        self._now = _read(kind, self._original, chip.origin.phase_unit if chip.origin else None).chip
        self._is_trusted = allow_assumed_conventions

    def draft(self, calibrated: Chip) -> Draft:
        return self._draft(self._original, calibrated, self._changes(calibrated)[0])

    def write(self, calibrated: Chip, out: Path) -> tuple[Draft, list[str]]:
        """With the remarks that the user must see."""
        if isinstance(self._original, Path) and _overlap(self._original, out):
            raise InputError(
                f"{out} would overwrite the original, {self._original}, or lie within it; choose another"
            )
        changes, withheld = self._changes(calibrated)
        require_same_pulses(self._chip, self._now, changes)
        draft = self.draft(calibrated)
        require_within_spans(self._now, calibrated, changes)
        remarks = draft.save(out)
        if withheld:
            remarks.append(
                f"These learned values are NOT written, since the convention of their CZ is assumed: "
                f"{listed(withheld)}. If the import read it rightly, give --allow-assumed-conventions, or in "
                "Python allow_assumed_conventions=True."
            )
        if draft.unmatched:
            remarks.append(
                "These operations have numbers of their own, and no longer match what was learned:\n"
                + "\n".join(f"  {line}" for line in draft.unmatched)
            )
        return draft, remarks

    def _changes(self, calibrated: Chip) -> tuple[list[Change], list[Change]]:
        """Those to write, and those to withhold."""
        changes = [change for change in changes_between(self._chip, calibrated) if change.owner is not None]
        withheld = [] if self._is_trusted else assumed_in(self._now, changes)
        places = {change[:2] for change in withheld}
        return [change for change in changes if change[:2] not in places], withheld


def _read(kind: Format, source: Any, phase_unit: PhaseUnit | None) -> Imported:
    if phase_unit is None:
        return kind.read(source)
    if phase_unit not in get_args(PhaseUnit):
        raise InputError(f"phase_unit is turns or radians, not {phase_unit!r}")
    if kind.name != "quam":
        raise InputError(f"only a QUAM state leaves its phase unit open, and this is {kind.description}")
    return quam.read(source, phase_unit)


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
