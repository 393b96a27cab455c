"""A lab's own parameters as a table."""

import difflib
import logging
import math
import re

from ..core.errors import InputError
from ..graph.stated import Parameter
from .tables import Row, Table, decimal_mark, is_number, number, read_table
from .text import PathLike, without_look_alikes

_REQUIRED = ("name", "value", "scale", "affects")
_COLUMNS = (*_REQUIRED, "unit", "lower", "upper")
_ALIASES = {
    **dict.fromkeys(("min", "minimum", "low", "lower bound", "lower_bound", "lower limit"), "lower"),
    **dict.fromkeys(("max", "maximum", "high", "upper bound", "upper_bound", "upper limit"), "upper"),
}
_NO_BOUND = ("", "-", "\u2013", "\u2014", "none", "null", "nan", "na", "n/a")

_logger = logging.getLogger("qec_torch")


def read_parameters(path: PathLike) -> list[Parameter]:
    """Read the columns `name`, `value`, `scale` and `affects`, and optionally `unit`, `lower` and `upper`."""
    table = read_table(path, _COLUMNS, _ALIASES)
    _check_titles(table, path)
    rows = [_rejoined(row, table) for row in table.rows if not _is_comment(row, table, path)]
    if not rows:
        raise InputError(f"{path} has no parameters below its header")
    mark = decimal_mark(
        [row.cells[column] for row in rows for column in ("value", "scale", "lower", "upper")]
    )
    return [_parameter(row, mark, path) for row in rows]


def _check_titles(table: Table, path: PathLike) -> None:
    """Other columns are the lab's notes, but a misspelt bound must not pass for one."""
    others = [title for title in table.titles if title not in _COLUMNS]
    for column in (column for column in _COLUMNS if column not in table.titles):
        if near := difflib.get_close_matches(column, others, 1, cutoff=0.8):
            raise InputError(f"{path}, line {table.line}: unknown column {near[0]!r}; did you mean {column}?")
        if column in _REQUIRED:
            is_calibration = list(table.titles) == ["name", "value", "unit"]
            raise InputError(
                f"{path}, line {table.line}: no column `{column}`; a table needs {', '.join(_REQUIRED)}"
                + ". If this is a run's calibration, give it to --start, beside your table" * is_calibration
            )


def _is_comment(row: Row, table: Table, path: PathLike) -> bool:
    """A name may start with `#` too. Where a whole row leaves that open, say how it was read."""
    is_whole = table.titles[0] == "name" and all(is_number(row.cells[x]) for x in ("value", "scale"))
    if not (row.is_comment and is_whole):
        return row.is_comment
    is_comment = row.name.lstrip()[1:2].isspace()
    fate = "is skipped as a comment" if is_comment else "is read as a name; a comment starts with '# '"
    _logger.warning("%s, line %d: %r %s", path, row.line, row.name, fate)
    return is_comment


def _rejoined(row: Row, table: Table) -> Row:
    """Unquoted commas in a last column of gates. A decimal comma would have pushed no gate into it."""
    if table.titles[-1] != "affects" or not re.match(r"[\w*]+\(\s*[XYZ]?[\d*]", row.cells["affects"]):
        return row
    return row._replace(
        cells=row.cells | {"affects": ",".join([row.cells["affects"], *row.surplus])}, surplus=[]
    )


def _parameter(row: Row, mark: str | None, path: PathLike) -> Parameter:
    row.require_whole(path)
    cells, origin = row.cells, f"{path}, line {row.line}"
    try:
        value, scale = (number(cells[column], mark, column) for column in ("value", "scale"))
        lower, upper = _bound(cells["lower"], mark, -math.inf), _bound(cells["upper"], mark, math.inf)
    except InputError as error:
        raise InputError(f"{origin}: {row.name}: {error}") from None
    if without_look_alikes(row.name) != row.name:
        _logger.warning("%s: the name %a keeps its typographic spaces or minus signs", origin, row.name)
    return Parameter(
        row.name, value, scale, cells["affects"], unit=cells["unit"], lower=lower, upper=upper, origin=origin
    )


def _bound(cell: str, mark: str | None, default: float) -> float:
    if re.fullmatch(r"(?i)[+-]?(inf|infinity|∞)", cell):
        return -math.inf if cell.startswith("-") else math.inf
    return default if cell.casefold() in _NO_BOUND else number(cell, mark)
