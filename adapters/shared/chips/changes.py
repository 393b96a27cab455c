"""The fields in which two descriptions of a chip differ."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import fields, is_dataclass
from typing import NamedTuple

from ....core.errors import InputError
from ....pulses.chip.description import Chip

_NAMES_SHOWN = 8


class Change(NamedTuple):
    """One field of a chip, such as `Change("D1", ("x", "amplitude"), 0.19, 0.2)`.

    Attributes:
        owner: A qubit's name, a pair's two names, or None for a field of the chip itself.
        field: The path to it from its owner, such as `("cz", "flux", "Z1", "amplitude")`.
    """

    owner: str | tuple[str, str] | None
    field: tuple[str, ...]
    old: object
    new: object

    def __str__(self) -> str:
        """As the chip file spells it."""
        if isinstance(self.owner, tuple):
            return ".".join(["pairs", "-".join(self.owner), *self.field])
        return ".".join(self.field if self.owner is None else ["qubits", self.owner, *self.field])


def changes_between(old: Chip, new: Chip) -> list[Change]:
    """A record that only one of them has, such as a whole pulse, is one change."""
    changes = [Change(None, *x) for x in _differences(old, new, ()) if x[0][0] not in ("qubits", "pairs")]
    before, after = ({**chip.qubits, **chip.pairs} for chip in (old, new))
    for owner in before | after:
        changes += [Change(owner, *x) for x in _differences(before.get(owner), after.get(owner), ())]
    return changes


def _differences(
    old: object, new: object, path: tuple[str, ...]
) -> Iterator[tuple[tuple[str, ...], object, object]]:
    if is_dataclass(old) and is_dataclass(new):
        for name in (each.name for each in fields(old)):
            yield from _differences(getattr(old, name), getattr(new, name), (*path, name))
    elif isinstance(old, Mapping) and isinstance(new, Mapping):
        missing = 0.0 if path[-1] == "phases" else None
        for key in {**old, **new}:
            yield from _differences(old.get(key, missing), new.get(key, missing), (*path, key))
    elif old != new and not _differ_by_rounding(old, new):
        yield path, old, new


def _differ_by_rounding(old: object, new: object) -> bool:
    """As does a value that the learner left alone, after its trip to units of scale and back."""
    return isinstance(old, float) and isinstance(new, float) and math.isclose(old, new, rel_tol=1e-13)


def listed(changes: Iterable[Change]) -> str:
    names = [str(change) for change in changes]
    more = f" and {len(names) - _NAMES_SHOWN} more" if len(names) > _NAMES_SHOWN else ""
    return ", ".join(names[:_NAMES_SHOWN]) + more


def refuse_unheld(changes: Iterable[Change], holder: str) -> None:
    """Refuse these changes, if there are any, for which `holder`, such as "a QUAM state", has no field."""
    if names := listed(changes):
        raise InputError(
            f"{holder} has no field for the learned {names}; nothing was written. Keep them with "
            "write_chip, or take them out of the chip's learn and train again"
        )
