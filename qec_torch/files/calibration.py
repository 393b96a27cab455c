"""A calibration as a table of named parameters, with units."""

import csv
import io
import math
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from ..core.aliases import Values
from ..core.errors import InputError, naming
from ..pulses.parameters import ParameterSpace
from .decimals import decimal_mark, number
from .misspelling import loosely
from .tables import Row, escaped, read_table, unescaped
from .text import PathLike, without_look_alikes, write_atomically

_COLUMNS = ("name", "value", "unit")
_UNIT_FAMILIES = (
    {"Hz": 1.0, "kHz": 1e3, "MHz": 1e6, "GHz": 1e9},
    {"s": 1.0, "ms": 1e-3, "us": 1e-6, "µs": 1e-6, "μs": 1e-6, "ns": 1e-9, "ps": 1e-12},
    {"rad": 1.0, "mrad": 1e-3, "deg": math.pi / 180},
)


class Calibration(NamedTuple):
    """A table applied to a parameter space.

    Attributes:
        values: [P], with the space's own value where the table has none.
        missing: Parameters that the table lacks.
        unused: Rows that the space has no parameter for, as when a larger patch starts a smaller one.
    """

    values: Tensor
    missing: list[str]
    unused: list[str]


def write_calibration(path: PathLike, space: ParameterSpace, values: Values) -> None:
    """Write values [P] as CSV, with the digits to read them back exactly."""
    (numbers,) = space.as_candidates(values).tolist()
    text = io.StringIO()
    rows = zip(map(escaped, space.names), map(repr, numbers), map(escaped, space.units), strict=True)
    plain = csv.writer(text, lineterminator="\n")
    quoted = csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_ALL)
    for row in (_COLUMNS, *rows):
        (plain if row[0] == row[0].strip() else quoted).writerow(row)
    write_atomically(path, text.getvalue())


def read_calibration(path: PathLike, space: ParameterSpace) -> Calibration:
    """Read a table by name. Its columns are `name`, `value` and optionally `unit`, in any order."""
    names = set(space.names)
    table = read_table(path, _COLUMNS)
    rows = [row for row in table.rows if not row.is_comment or row.name in names]
    with naming(path):
        mark = decimal_mark((row.line, row.cells["value"]) for row in rows)
    values, lower, upper = space.values.tolist(), space.lower.tolist(), space.upper.tolist()
    seen: dict[int, int] = {}
    unused = []
    for row, column in zip(rows, _columns(rows, space.names), strict=True):
        row.require_whole(path)
        try:
            value = number(row.cells["value"], mark)
            if column is None:
                unused.append(unescaped(row.name))
                continue
            value *= _conversion(row.cells["unit"], space.units[column])
            if not lower[column] <= value <= upper[column]:
                raise InputError(f"{value:g} is outside the bounds [{lower[column]:g}, {upper[column]:g}]")
            if column in seen and value != values[column]:
                raise InputError(f"line {seen[column]} gives it another value")
        except InputError as error:
            raise InputError(f"{path}, line {row.line}: {row.name}: {error}") from None
        values[column], seen[column] = value, row.line
    if not seen:
        raise InputError(f"{path} has none of this device's parameters, such as {space.names[0]}")
    table.warn_of_ignored(table.other_columns(_COLUMNS), path)
    missing = [name for column, name in enumerate(space.names) if column not in seen]
    return Calibration(space.values.new_tensor(values), missing, unused)


def _columns(rows: list[Row], names: Sequence[str]) -> list[int | None]:
    """Each row's parameter. Case and spaces are overlooked, unless they tell two parameters apart."""
    exact = {name: column for column, name in enumerate(names)}
    keys = [loosely(without_look_alikes(name)) for name in names]
    counts = Counter(keys)
    loose = {key: column for column, key in enumerate(keys) if counts[key] == 1}
    return [
        exact.get(unescaped(row.name), exact.get(row.name, loose.get(loosely(row.cells["name"]))))
        for row in rows
    ]


def _conversion(given: str, wanted: str) -> float:
    if given == "mHz" != wanted:
        raise InputError("is mHz meant to be MHz? Write Hz, kHz, MHz or GHz")
    if not given or loosely(given.lstrip("'")) == loosely(without_look_alikes(wanted).lstrip("'")):
        return 1.0
    family = next((family for family in _UNIT_FAMILIES if wanted in family), {})
    factors = {unit.casefold(): factor for unit, factor in family.items()}
    if given.casefold() not in factors:
        raise InputError(f"its unit is {wanted or 'none'!r}, not {given!r}")
    return factors[given.casefold()] / family[wanted]
