"""Read a table of named numbers, however a person or a spreadsheet has spelled it."""

import csv
import logging
import re
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from ..core.errors import InputError
from ..core.limits import MAX_TABLE_BYTES, MAX_TABLE_CELLS, MAX_TABLE_COLUMNS, MAX_TABLE_LINES
from .text import PathLike, as_cell, read_text, with_plain_newlines, without_look_alikes

_ALIASES = {"parameter": "name", "units": "unit", "values": "value"}
_DELIMITERS = ",;\t|"
_ENCODINGS = ("utf-8", "utf-16", "utf-32", "utf-16-le", "utf-16-be")

_logger = logging.getLogger("qec_torch")


class Row(NamedTuple):
    """One row that is not blank.

    Attributes:
        name: Exactly as written, but for spaces outside its quotes.
        cells: By column, tidied. A column that the table lacks is empty.
        in_order: The same cells by position, which tells columns without a title apart.
        surplus: The cells beyond the header's last column.
        is_comment: Whether it starts with `#`, other than in a quoted name.
    """

    line: int
    name: str
    cells: dict[str, str]
    in_order: list[str]
    surplus: list[str]
    is_comment: bool

    def cell_at(self, index: int) -> str:
        return self.in_order[index] if index < len(self.in_order) else ""

    def require_whole(self, path: PathLike) -> None:
        if self.surplus:
            raise InputError(
                f"{path}, line {self.line}: more cells than columns; is a decimal comma, or a comma in a "
                "name or a list, unquoted?"
            )
        if not self.name.strip():
            raise InputError(f"{path}, line {self.line}: the row has no name")


class Table(NamedTuple):
    """The header's line, its titles in lower case and as `written`, and the rows below it."""

    line: int
    titles: list[str]
    written: list[str]
    rows: list[Row]

    def other_columns(self, known: Collection[str]) -> list[int]:
        """The positions of the other columns that have a title or a cell."""
        filled = {i for row in self.rows if not row.is_comment for i, cell in enumerate(row.in_order) if cell}
        return [i for i, title in enumerate(self.titles) if title not in known and (title or i in filled)]

    def warn_of_ignored(self, columns: Sequence[int], path: PathLike) -> None:
        if columns:
            names = [f"`{self.written[i]}`" if self.written[i] else f"{i + 1} (untitled)" for i in columns]
            _logger.warning("%s: ignoring the column%s %s", path, "s" * (len(names) > 1), ", ".join(names))


def read_table(
    path: PathLike,
    columns: Collection[str],
    *,
    required: tuple[str, str] = ("name", "value"),
    most_rows: int = MAX_TABLE_LINES,
) -> Table:
    """The header is the first line with the `required` titles. Columns come in any order."""
    lines = _lines(path)
    start, delimiter, written = _find_header(lines, required, path)
    titles = _titles(written)
    if any(titles.count(column) > 1 for column in columns):
        raise InputError(f"{path}, line {start}: a column appears twice")
    reader = csv.reader(
        _unpadded(lines[start:], delimiter), delimiter=delimiter, skipinitialspace=True, strict=True
    )
    rows: list[Row] = []
    line = start + 1
    try:
        for raw in reader:
            first, line = line, start + reader.line_num + 1
            cells = [cell and without_look_alikes(cell).strip().removeprefix("'") for cell in raw]
            if not any(cells) or (_titles(cells[:1]) == titles[:1] and _titles(cells) == titles):
                continue
            if len(rows) == most_rows:
                raise _too_many(path, most_rows, "rows")
            if len(rows) * len(titles) > MAX_TABLE_CELLS:
                raise _too_many(path, MAX_TABLE_CELLS, "cells")
            text, name = (
                "".join(lines[first - 1 : line - 1]),
                dict(zip(titles, raw, strict=False)).get("name", ""),
            )
            is_quoted = '"{}"'.format(name.replace('"', '""')) in text
            named = dict.fromkeys(columns, "") | dict(zip(titles, cells, strict=False))
            surplus = [cell for cell in cells[len(titles) :] if cell]
            is_alone = not any(cells[1:])
            is_comment = raw[0].lstrip().startswith("#") and (is_alone or not is_quoted or raw[0] != name)
            rows.append(Row(first, name if is_quoted else name.strip(), named, cells, surplus, is_comment))
    except csv.Error as error:
        raise InputError(f"{path}, line {line}: {error}") from None
    return Table(start, titles, written, rows)


def escaped(text: str) -> str:
    """A cell that no spreadsheet runs as a formula, and that `unescaped` turns back into any text."""
    return f"'{text}" if _needs_escape(text) else text


def unescaped(cell: str) -> str:
    return cell.removeprefix("'") if _needs_escape(cell) else cell


def _needs_escape(text: str) -> bool:
    return as_cell(bare := text.lstrip("'")) != bare


def verbatim_text(path: PathLike) -> str:
    """As `read_text`, but with the typographic minus signs and spaces, which may be part of a name."""
    plain = read_text(path, MAX_TABLE_BYTES)
    for encoding in _ENCODINGS:
        with suppress(UnicodeError, OSError):
            text = (
                with_plain_newlines(Path(path).read_bytes().decode(encoding))
                .replace("\ufeff", "")
                .removesuffix("\x1a")
            )
            if without_look_alikes(text) == plain:
                return text
    _logger.warning(
        "%s is not Unicode, so it was read as Windows-1252; if names look wrong, save it as UTF-8", path
    )
    return plain


def _lines(path: PathLike) -> list[str]:
    text = verbatim_text(path)
    if text.count("\n") > MAX_TABLE_LINES:
        raise _too_many(path, MAX_TABLE_LINES, "lines")
    if max(map(text.count, _DELIMITERS)) > MAX_TABLE_CELLS:
        raise _too_many(path, MAX_TABLE_CELLS, "cells")
    return [f"{line}\n" for line in text.split("\n")]


def _too_many(place: PathLike, limit: int, what: str) -> InputError:
    return InputError(f"{place} has more than the limit of {limit:,} {what}")


def _unpadded(lines: Iterable[str], delimiter: str) -> Iterable[str]:
    """Without the spaces that align columns after a quoted cell, which the csv module refuses."""
    between = re.escape(delimiter)
    padded = re.compile(rf'((?:^|(?<={between})) *+"(?:[^"]++|"")*+") *+(?={between}|$)')
    return (padded.sub(r"\1", line) if '"' in line else line for line in lines)


def _as_written(cell: str) -> str:
    return without_look_alikes(cell).strip().strip(" '\"")


def _titles(cells: Iterable[str]) -> list[str]:
    titles = (_as_written(cell).casefold() for cell in cells)
    return [_ALIASES.get(title, title) for title in titles]


def _find_header(lines: list[str], required: tuple[str, str], path: PathLike) -> tuple[int, str, list[str]]:
    """The header's line, its delimiter and its titles as written. A title in quotes may hold a delimiter."""
    wanted = set(_titles(required))
    for index, line in enumerate(lines):
        if required[1] not in without_look_alikes(line).casefold():
            continue
        for delimiter in filter(line.__contains__, _DELIMITERS):
            if line.count(delimiter) >= MAX_TABLE_COLUMNS:
                raise _too_many(f"{path}, line {index + 1},", MAX_TABLE_COLUMNS, "columns")
            with suppress(csv.Error):
                cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
                if wanted <= set(_titles(cells)):
                    return index + 1, delimiter, list(map(_as_written, cells))
    raise InputError(f"{path}, line 1: no header with the columns `{required[0]}` and `{required[1]}`")
