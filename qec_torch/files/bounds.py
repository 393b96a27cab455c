"""Find a table's bounds, whatever their titles. A column that might be a bound is never ignored."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from ..core.errors import InputError
from .decimals import readings
from .tables import Row, Table

_SIDES = {
    "lower": "lower|lowest|low|lo|lwr|minimum|minimal|min|floor|lb|ll|lsl|least|l(?=bound|bnd|lim)",
    "upper": "upper|highest|high|hi|upr|maximum|maximal|max|ceiling|ceil|ub|ul|usl|most|u(?=bound|bnd|lim)",
}
_FILLERS = "(?:bounds?|bnd|limits?|lim|values?|val|range|allowed|safe|safety|hard|at)"
_SIDE_TITLES = {side: re.compile(f"{_FILLERS}*(?:{words}){_FILLERS}*") for side, words in _SIDES.items()}
_WITH_UNIT = re.compile(r"(.{1,60}?) ?(?:[(\[](.*)[)\]]|[ _/,](?:in )? ?([^\s_]+))")
_BOUND_WORD = re.compile(
    "|".join(_SIDES.values())
    + r"|(?!admin|minute|minor)(\w{0,5}(min|max)|(min|max)\w*)|\w*(lim|lims|limit\w*|bound\w*|range|ranges)"
    r"|(lower|upper|toler|constrain|clamp|grenz)\w*|\w*grenze|tol|bnds?|cap|clip|rails?|window|interval|span"
    r"|safe|safety|allowed|permitted|exceed|above|below|top|bottom|inf|sup|[<>≤≥±]|than|threshold|cutoff"
    r"|\w*(?:[上下]限|最[大小]|[상하]한|предел|границ)\w*|мин|макс\w*|минимум"
)
_NOTE_START = re.compile(r"#|(note|comment|remark|description)s?\b")
_NOTE_WORD = re.compile(
    "channel|ch|port|line|slot|rack|qubit|ion|id|index|unnamed|no|number|row|serial|version|run|order|priority"
    "|group|date|time|year|default|nominal|initial|old|previous|last|target|best|mean|measured|error"
    "|uncertainty|std|sigma|step|resolution|temperature"
)
_NUMBER = r"([+-]?[\d.]+(?:[eE][+-]?\d+)?)"
_INTERVAL = re.compile(rf"[\[(]?\s*{_NUMBER}\s*(?:[,;:\u2013\u2026]|\.\.\.?|-|to)\s*{_NUMBER}\s*[\])]?")
_NEAR_SCALES = 10


class _Extra(NamedTuple):
    """A column that the reader does not know, with its cells that have a digit."""

    title: str
    words: list[str]
    cells: list[tuple[Row, str]]


def bound_columns(table: Table, rows: Sequence[Row], others: Sequence[int]) -> dict[int, str]:
    """Those of the `others` columns that are `lower` or `upper`. Any that only might be is refused."""
    sides: dict[int, str] = {}
    titles = {side: side for side in _SIDES if side in table.titles}
    unknown = []
    for index in others:
        title = table.written[index]
        cells = [(row, row.cell_at(index)) for row in rows]
        extra = _Extra(title, _words(title), [(row, x) for row, x in cells if re.search(r"\d", x)])
        if side := _side_named(extra):
            if titles.setdefault(side, title) != title or side in sides.values():
                raise _refusal(extra, f"but {titles[side]!r} gives the {side} one already")
            sides[index] = side
        elif extra.cells and not _NOTE_START.match(" ".join(extra.words)):
            if any(map(_BOUND_WORD.fullmatch, extra.words)):
                raise _refusal(extra, "by its title")
            is_row_number = index == 0 and not title  # As pandas writes it.
            if not (is_row_number or any(map(_NOTE_WORD.fullmatch, extra.words))):
                unknown.append(extra)
    _refuse_by_content(unknown, has_bound=set(titles))
    return sides


def _words(title: str) -> list[str]:
    return re.findall(r"[^\W\d_]+|[#<>≤≥±%]", re.sub("(?<=[a-z])(?=[A-Z])", " ", title).casefold())


def _side_named(extra: _Extra) -> str | None:
    """Such as `lowerBound` or `max (mW)`. Nothing is converted, so a unit must be that of every row."""
    splits: list[tuple[str, str | None]] = [(extra.title, None)]
    if extra.cells and (with_unit := _WITH_UNIT.fullmatch(extra.title)):
        splits.append((with_unit[1], (with_unit[2] or with_unit[3] or "").strip()))
    for name, unit in splits:
        for side, pattern in _SIDE_TITLES.items():
            if not pattern.fullmatch(re.sub(r"[\s_.*:-]", "", name.casefold())):
                continue
            for row in (row for row, _ in extra.cells if unit not in (None, row.cells["unit"])):
                own = f"is in {row.cells['unit']}" if row.cells["unit"] else "has no unit"
                raise _refusal(extra, f"but {unit!r} is not the unit of {row.name}, which {own}")
            return side
    return None


def _refuse_by_content(unknown: list[_Extra], has_bound: set[str]) -> None:
    """A title in another language, or the lab's own word, leaves only the numbers to go by."""
    sides = [_side_of_values(extra) for extra in unknown]
    is_paired = set(_SIDES) <= set(sides)
    for extra, side in zip(unknown, sides, strict=True):
        if all(_encloses(cell, row) for row, cell in extra.cells):
            raise _refusal(extra, "since it holds ranges around the values")
        is_near = all(_is_near(cell, row) for row, cell in extra.cells)
        if side and side not in has_bound and (is_near or is_paired):
            where = "below" if side == "lower" else "above"
            raise _refusal(extra, f"since its numbers all lie {where} the values")


def _side_of_values(extra: _Extra) -> str | None:
    gaps = [_gap(cell, row) for row, cell in extra.cells]
    if not any(gaps):
        return None
    if all(gap is not None and gap <= 0 for gap in gaps):
        return "lower"
    return "upper" if all(gap is not None and gap >= 0 for gap in gaps) else None


def _gap(cell: str, row: Row) -> float | None:
    """How far a cell's number is above the row's value, if both are numbers."""
    pairs = ((own, value) for own in readings(cell) for value in readings(row.cells["value"]))
    return min((own - value for own, value in pairs), key=abs, default=None)


def _is_near(cell: str, row: Row) -> bool:
    return abs(_gap(cell, row) or 0) <= _NEAR_SCALES * max(readings(row.cells["scale"]), default=0)


def _encloses(cell: str, row: Row) -> bool:
    """Such as `119..121`, `[0, 1]` or `< 121`."""
    if ends := _INTERVAL.fullmatch(cell):
        below, above = (_gap(end, row) for end in ends.groups())
        return below is not None and above is not None and below <= 0 <= above
    return cell.startswith(("<", ">", "≤", "≥", "±", "+/-"))


def _refusal(extra: _Extra, why: str) -> InputError:
    return InputError(
        f"the column {extra.title!r} may be a bound, {why}. Give bounds in the columns `lower` and `upper`, "
        "in each row's own unit. If it is none, begin its title with `note`"
    )
