"""Numbers as files spell them: with either decimal mark, or with thousands separators."""

import math
import re
from collections.abc import Iterable

from ..core.errors import InputError

_OTHER = {".": ",", ",": "."}
_MARK_NAMES = {".": "point", ",": "comma"}
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{other} ']\d{{3}})+(\{mark}\d*)?")
    for mark, other in _OTHER.items()
}
_PLAIN = {mark: re.compile(rf"[+-]?(\d+(\{mark}\d*)?|\{mark}\d+)([eE][+-]?\d+)?") for mark in _OTHER}


def decimal_mark(cells: Iterable[tuple[int, str]]) -> str | None:
    """The one mark of a table's numbers, each given with its line. None if `1,234` leaves it open.

    Beside `0,002`, the cell `5.125` may be 5125 or a number pasted from elsewhere. It is taken for 5125 only
    if another cell, such as `1.250,5`, shows that the table separates thousands.
    """
    witness: dict[str, str] = {}  # By mark, the first cell that can be read only with it.
    unclear: dict[str, str] = {}  # By the mark in it, the first cell that can be read both ways.
    separates_thousands = False
    for line, cell in cells:
        written = [mark for mark in _OTHER if mark in cell]
        fits = [mark for mark in _OTHER if written and _plain(cell, mark)]
        if len(fits) == 2:
            unclear.setdefault(written[0], f"{cell!r} in line {line}")
        elif fits:
            witness.setdefault(fits[0], f"{cell!r} in line {line}")
            separates_thousands |= _OTHER[fits[0]] in cell
    for mark, shown in witness.items():
        other = _OTHER[mark]
        if rival := witness.get(other) or (not separates_thousands and unclear.get(other)):
            raise InputError(
                f"{shown} goes with a decimal {_MARK_NAMES[mark]}, and {rival} "
                f"{'goes' if other in witness else 'may go'} with a decimal {_MARK_NAMES[other]}; write all "
                "numbers with one decimal mark, and without thousands separators"
            )
    return next(iter(witness), None if "," in unclear else ".")


def readings(cell: str) -> list[float]:
    """The cell's number with each decimal mark that fits it."""
    return [float(plain) for mark in _OTHER if (plain := _plain(cell, mark))]


def number(cell: str, mark: str | None, column: str = "value") -> float:
    if mark is None and "," in cell:
        raise InputError(f"{cell!r} has a decimal comma or a thousands separator; write it with a point")
    plain = _plain(cell, mark or ".")
    if plain is None or not math.isfinite(float(plain)):
        raise InputError(f"{cell[:80]!r} is not a finite number" if cell else f"the {column} is empty")
    return float(plain)


def _plain(cell: str, mark: str) -> str | None:
    """The number in Python's spelling, if it is one with this decimal mark."""
    if _GROUPED[mark].fullmatch(cell):
        cell = re.sub(rf"[^\d+\-{mark}]", "", cell)
    return cell.replace(mark, ".") if _PLAIN[mark].fullmatch(cell) else None
