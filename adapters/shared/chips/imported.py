"""An imported chip, with an account of where its values come from."""

import textwrap
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

from ....core.errors import InputError
from ....pulses.chip.description import Chip, Qubit
from .json_reading import FieldError

Notes = Mapping[str, Sequence[str]]
"""Each remark, with the qubits or pairs that it is about. One about the whole chip has none."""

_NAMES_SHOWN, _CAUSES_SHOWN = 8, 3


@dataclass(frozen=True, repr=False)
class Imported:
    """A chip from a lab's own file. Printing it gives the account.

    Attributes:
        took: What the source gave.
        assumed: What the source lacks, and what stands in its place.
        left: What the source has and the chip does not, and why.
    """

    chip: Chip
    took: Notes
    assumed: Notes
    left: Notes

    def __repr__(self) -> str:
        chip = self.chip
        lines = [f"{chip.name}: {_count(len(chip.qubits), 'qubit')} and {_count(len(chip.pairs), 'pair')}"]
        for title, notes in {"Took": self.took, "Assumed": self.assumed, "Left": self.left}.items():
            lines += [f"{title}:" if notes else f"{title}: nothing"]
            for remark, names in notes.items():
                text = f"{remark} ({self._summary(names)})" if names else remark
                lines += textwrap.wrap(
                    text, 108, initial_indent="  - ", subsequent_indent="    ", break_on_hyphens=False
                )
        return "\n".join(lines)

    def _summary(self, names: Sequence[str]) -> str:
        for noun, every in {"qubit": [*self.chip.qubits], "pair": [*map("-".join, self.chip.pairs)]}.items():
            others = [name for name in every if name not in names]
            if set(names) <= set(every) and len(names) > 1 and not others:
                return f"all {_count(len(every), noun)}"
            if set(names) <= set(every) and len(others) <= _NAMES_SHOWN < len(names):
                return f"all {noun}s but {', '.join(others)}"
        more = f" and {len(names) - _NAMES_SHOWN} more" if len(names) > _NAMES_SHOWN else ""
        return ", ".join(names[:_NAMES_SHOWN]) + more


class Account:
    """Collects an importer's remarks. The same remark about several qubits or pairs makes one line."""

    def __init__(self) -> None:
        self._took: dict[str, list[str]] = {}
        self._assumed: dict[str, list[str]] = {}
        self._left: dict[str, list[str]] = {}

    def take(self, remark: str, *about: str | tuple[str, str]) -> None:
        _note(self._took, remark, about)

    def assume(self, remark: str, *about: str | tuple[str, str]) -> None:
        _note(self._assumed, remark, about)

    def leave(self, remark: str, *about: str | tuple[str, str]) -> None:
        _note(self._left, remark, about)

    @contextmanager
    def leaving(self, what: str, *about: str | tuple[str, str]) -> Iterator[None]:
        """A faulty field ends the block, and `what` is noted as left for that cause."""
        try:
            yield
        except FieldError as error:
            self.leave(f"{what}, since {error.remark}", *about)

    def require_usable(self, qubits: Mapping[str, Qubit], source: object) -> None:
        """Refuse a source of which no qubit can be used, with the first causes."""
        if all(qubit.unusable for qubit in qubits.values()):
            causes = sorted(self._left, key=lambda remark: ", since " not in remark)[:_CAUSES_SHOWN]
            raise InputError(
                f"{source}: no qubit can be used. Left out: {'; '.join(causes) or 'all of them'}"
            )

    def of(self, chip: Chip) -> Imported:
        return Imported(chip, self._took, self._assumed, self._left)


def _note(notes: dict[str, list[str]], remark: str, about: Sequence[str | tuple[str, str]]) -> None:
    names = [each if isinstance(each, str) else "-".join(each) for each in about]
    notes[remark] = list(dict.fromkeys([*notes.get(remark, []), *names]))


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"
