"""A lab's own parameters as a table."""

import difflib
import logging
import math
import re

from ..core.errors import InputError, naming
from ..core.limits import MAX_TABLE_PARAMETERS
from ..graph.stated import Parameter
from .bounds import bound_columns
from .decimals import decimal_mark, number, readings
from .tables import Row, Table, read_table
from .text import PathLike, without_look_alikes

_REQUIRED = ("name", "value", "scale", "affects")
_NUMBERS = ("value", "scale", "lower", "upper")
_COLUMNS = (*_REQUIRED, "unit", "lower", "upper")
_NO_BOUND = ("", "-", "\u2013", "\u2014", "none", "null", "nan", "na", "n/a")
_GATE = r"[\w*]+\(\s*[XYZ]?[\d*]"

_logger = logging.getLogger("qec_torch")


def read_parameters(path: PathLike) -> list[Parameter]:
    """Read the columns `name`, `value`, `scale` and `affects`, and optionally `unit`, `lower` and `upper`.

    A bound may have another title, such as `max_value`. A column that only might be a bound is refused, and
    a warning names every other.
    """
    table, rows = _read_rows(path)
    with naming(f"{path}, line {table.line}"):
        others = table.other_columns(_COLUMNS)
        _check_required(table)
        sides = bound_columns(table, rows, others)
        ignored = [index for index in others if index not in sides]
        for column in (column for column in _COLUMNS if column not in (*table.titles, *sides.values())):
            _refuse_misspelling(column, [table.titles[index] for index in ignored])
    if not rows:
        raise InputError(f"{path} has no parameters below its header")
    for row in rows:
        row.cells.update({side: row.cell_at(index) for index, side in sides.items()})
    with naming(path):
        mark = decimal_mark((row.line, row.cells[column]) for row in rows for column in _NUMBERS)
    parameters = [_parameter(row, mark, path) for row in rows]
    table.warn_of_ignored(ignored, path)
    _warn_of_spilt_list(table, rows, ignored, path)
    return parameters


def read_affects(path: PathLike) -> dict[str, str]:
    """What each row affects, by its name, whatever is wrong with the table's numbers and other columns."""
    return {row.name: row.cells["affects"] for row in _read_rows(path)[1]}


def _read_rows(path: PathLike) -> tuple[Table, list[Row]]:
    table = read_table(path, _COLUMNS, most_rows=MAX_TABLE_PARAMETERS)
    return table, [_rejoined(row, table) for row in table.rows if not _is_comment(row, table, path)]


def _check_required(table: Table) -> None:
    for column in (column for column in _REQUIRED if column not in table.titles):
        _refuse_misspelling(column, [title for title in table.titles if title not in _COLUMNS])
        is_calibration = table.titles == ["name", "value", "unit"]
        raise InputError(
            f"no column `{column}`; a table needs {', '.join(_REQUIRED)}"
            + ". If this is a run's calibration, give it to --start, beside your table" * is_calibration
        )


def _refuse_misspelling(column: str, titles: list[str]) -> None:
    if near := difflib.get_close_matches(column, titles, 1, cutoff=0.8):
        raise InputError(f"unknown column {near[0]!r}; did you mean {column}?")


def _is_comment(row: Row, table: Table, path: PathLike) -> bool:
    """A name may start with `#` too. Where a whole row leaves that open, say how it was read."""
    if not (row.is_comment and table.titles[0] == "name"):
        return row.is_comment
    if not all(readings(row.cells[column]) for column in ("value", "scale")):
        return True
    is_comment = row.name.lstrip()[1:2].isspace()
    fate = "is skipped as a comment" if is_comment else "is read as a name; a comment starts with '# '"
    _logger.warning("%s, line %d: %r %s", path, row.line, row.name, fate)
    return is_comment


def _rejoined(row: Row, table: Table) -> Row:
    """Unquoted commas in a last column of gates. A decimal comma would have pushed no gate into it."""
    if table.titles[-1] != "affects" or not re.match(_GATE, row.cells["affects"]):
        return row
    return row._replace(
        cells=row.cells | {"affects": ",".join([row.cells["affects"], *row.surplus])}, surplus=[]
    )


def _warn_of_spilt_list(table: Table, rows: list[Row], ignored: list[int], path: PathLike) -> None:
    """An unquoted list in `affects` runs over into the next column, where text draws no refusal."""
    after = table.titles.index("affects") + 1
    if after in ignored or table.titles[after : after + 1] == ["unit"]:
        for row in [row for row in rows if re.match(rf"\d+$|{_GATE}", row.cell_at(after))][:1]:
            _logger.warning(
                "%s, line %d: %s affects %s alone. If %r in the next column is one of its targets, put the "
                "list in quotes",
                *(path, row.line, row.name, row.cells["affects"], row.cell_at(after)),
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
