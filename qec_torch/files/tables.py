"""Read a table of named numbers, however a person or a spreadsheet has spelled it."""

import csv
import logging
import math
import re
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from ..core.errors import InputError
from .text import PathLike, as_cell, read_text, without_look_alikes

_ALIASES = {"parameter": "name", "units": "unit", "values": "value"}
_ENCODINGS = ("utf-8", "utf-16", "utf-32", "utf-16-le", "utf-16-be")
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{other} ']\d{{3}})+(\{mark}\d*)?")
    for mark, other in (".,", ",.")
}

_logger = logging.getLogger("qec_torch")


class Row(NamedTuple):
    """One row that is not blank.

    Attributes:
        name: Exactly as written, but for spaces outside its quotes.
        cells: By column, tidied. A column that the table lacks is empty.
        surplus: The cells beyond the header's last column.
        is_comment: Whether it starts with `#`, other than in a quoted name.
    """

    line: int
    name: str
    cells: dict[str, str]
    surplus: list[str]
    is_comment: bool

    def require_whole(self, path: PathLike) -> None:
        if self.surplus:
            raise InputError(
                f"{path}, line {self.line}: more cells than columns; is a decimal comma, or a comma in a "
                "name or a list, unquoted?"
            )
        if not self.name.strip():
            raise InputError(f"{path}, line {self.line}: the row has no name")


class Table(NamedTuple):
    """The header's line, its titles in lower case, and the rows below it."""

    line: int
    titles: list[str]
    rows: list[Row]


def read_table(
    path: PathLike,
    columns: Collection[str],
    aliases: Mapping[str, str] | None = None,
    *,
    required: tuple[str, str] = ("name", "value"),
) -> Table:
    """The header is the first line with the `required` titles, or aliases. Columns come in any order."""
    spellings = _ALIASES | dict(aliases or {})
    lines = [f"{line}\n" for line in verbatim_text(path).split("\n")]
    start, delimiter, titles = _find_header(lines, spellings, required, path)
    if any(titles.count(column) > 1 for column in columns):
        raise InputError(f"{path}, line {start}: a column appears twice")
    reader = csv.reader(
        _unpadded(lines[start:], delimiter), delimiter=delimiter, skipinitialspace=True, strict=True
    )
    rows, line = [], start + 1
    try:
        for raw in reader:
            first, line = line, start + reader.line_num + 1
            cells = [without_look_alikes(cell).strip().removeprefix("'") for cell in raw]
            if not any(cells) or _titles(cells, spellings) == titles:
                continue
            text, name = (
                "".join(lines[first - 1 : line - 1]),
                dict(zip(titles, raw, strict=False)).get("name", ""),
            )
            is_quoted = '"{}"'.format(name.replace('"', '""')) in text
            named = dict.fromkeys(columns, "") | dict(zip(titles, cells, strict=False))
            surplus = [cell for cell in cells[len(titles) :] if cell]
            is_alone = not any(cells[1:])
            is_comment = raw[0].lstrip().startswith("#") and (is_alone or not is_quoted or raw[0] != name)
            rows.append(Row(first, name if is_quoted else name.strip(), named, surplus, is_comment))
    except csv.Error as error:
        raise InputError(f"{path}, line {line}: {error}") from None
    return Table(start, titles, rows)


def escaped(text: str) -> str:
    """A cell that no spreadsheet runs as a formula, and that `unescaped` turns back into any text."""
    return f"'{text}" if _needs_escape(text) else text


def unescaped(cell: str) -> str:
    return cell.removeprefix("'") if _needs_escape(cell) else cell


def _needs_escape(text: str) -> bool:
    return as_cell(bare := text.lstrip("'")) != bare


def decimal_mark(cells: Collection[str]) -> str | None:
    """The mark that every cell can be read with; None if `1,234` leaves it open."""
    fits = [
        mark
        for mark in ".,"
        if all(_plain(cell, mark) for cell in cells if re.search(r"\d[.,]|[.,]\d", cell))
    ]
    if len(fits) == 2 and any("," in cell for cell in cells):
        return None
    return fits[0] if fits else "."


def is_number(cell: str) -> bool:
    return any(_plain(cell, mark) for mark in ".,")


def number(cell: str, mark: str | None, column: str = "value") -> float:
    if mark is None and "," in cell:
        raise InputError(f"{cell!r} has a decimal comma or a thousands separator; write it with a point")
    plain = _plain(cell, mark or ".")
    if plain is None or not math.isfinite(float(plain)):
        raise InputError(f"{cell!r} is not a finite number" if cell else f"the {column} is empty")
    return float(plain)


def _plain(cell: str, mark: str) -> str | None:
    """The number in Python's spelling, if it is one with this decimal mark."""
    if _GROUPED[mark].fullmatch(cell):
        cell = re.sub(rf"[^\d+\-{mark}]", "", cell)
    is_plain = re.fullmatch(rf"[+-]?(\d+\{mark}?\d*|\{mark}\d+)([eE][+-]?\d+)?", cell)
    return cell.replace(mark, ".") if is_plain else None


def verbatim_text(path: PathLike) -> str:
    """As `read_text`, but with the typographic minus signs and spaces, which may be part of a name."""
    plain = read_text(path)
    for encoding in _ENCODINGS:
        with suppress(UnicodeError, OSError):
            text = (
                re.sub("\r*\n|\r", "\n", Path(path).read_bytes().decode(encoding))
                .replace("\ufeff", "")
                .removesuffix("\x1a")
            )
            if without_look_alikes(text) == plain:
                return text
    _logger.warning(
        "%s is not Unicode, so it was read as Windows-1252; if names look wrong, save it as UTF-8", path
    )
    return plain


def _unpadded(lines: Iterable[str], delimiter: str) -> Iterable[str]:
    """Without the spaces that align columns after a quoted cell, which the csv module refuses."""
    between = re.escape(delimiter)
    padded = re.compile(rf'((?:^|(?<={between})) *"(?:[^"]|"")*") *(?={between}|$)')
    return (padded.sub(r"\1", line) for line in lines)


def _titles(cells: list[str], spellings: Mapping[str, str]) -> list[str]:
    titles = (without_look_alikes(cell).strip().strip(" '\"").casefold() for cell in cells)
    return [spellings.get(title, title) for title in titles]


def _find_header(
    lines: list[str], spellings: Mapping[str, str], required: tuple[str, str], path: PathLike
) -> tuple[int, str, list[str]]:
    for index, line in enumerate(lines):
        for delimiter in ",;\t|":
            titles = _titles(line.split(delimiter), spellings)
            if all(spellings.get(title, title) in titles for title in required):
                return index + 1, delimiter, titles
    raise InputError(f"{path}, line 1: no header with the columns `{required[0]}` and `{required[1]}`")
