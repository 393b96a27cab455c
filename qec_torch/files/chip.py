"""A chip as TOML: a table for each qubit and each pair, with the fields of their records as keys."""

import dataclasses
import difflib
import json
import re
import tomllib
import types
import typing
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, Literal, TypeVar

from ..core.errors import InputError, naming
from ..pulses.chip.description import Chip, Pair, Qubit
from ..pulses.chip.vetting import doubts_about, require_playable
from .text import PathLike, write_atomically
from .toml import read_toml

FORMAT_VERSION = 1

Record = TypeVar("Record")

_SECONDS = {"s": 0, "ms": -3, "us": -6, "µs": -6, "μs": -6, "ns": -9, "ps": -12}
_HERTZ = {"Hz": 0, "kHz": 3, "MHz": 6, "GHz": 9}
_UNITS = {
    **dict.fromkeys(["duration", "sigma", "period", "acquisition", "grid", "start", "ramp"], _SECONDS),
    **dict.fromkeys(["idle", "wait", "t1", "t2", "leakage_lifetime", "beta_unit"], _SECONDS),
    **dict.fromkeys(["frequency", "anharmonicity", "drive_strength", "coupling", "detuning", "zz"], _HERTZ),
    **{name: {"%": -2} for name in ("gate_error", "readout_error", "reset_error", "error")},
    **{name: {"%": -2} for name in ("leakage", "leakage_removal", "leakage_transport")},
    "sample_rate": {"S/s": 0, "MS/s": 6, "GS/s": 9},
}
"""The units that a field may be written in, each with its power of ten."""
_QUANTITY = re.compile(r"\s*+([+-]?(?:\d++\.?\d*+|\.\d++))(?:[eE]([+-]?\d++))?\s*+(\S*+)\s*")
_KINDS = {bool: "true or false", str: "text in quotes", float: "a number"}


def read_chip(path: PathLike) -> Chip:
    """Read a chip file. An error names the field and the cause, and a warning names a doubtful field."""
    chip, doubts = read_vetted_chip(path)
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=2)
    return chip


def read_vetted_chip(path: PathLike) -> tuple[Chip, list[str]]:
    """The chip, and a sentence for each doubtful field."""
    chip = parse_chip(path)
    with naming(path):
        require_playable(chip)
    return chip, [f"{path}: {doubt}" for doubt in doubts_about(chip)]


def parse_chip(path: PathLike) -> Chip:
    """Read a chip file without vetting it, as suits the copy that a run has already played."""
    if Path(path).is_dir() or Path(path).suffix.lower() == ".json":
        raise InputError(f"{path} is not a chip file; make one of it with qec-torch import-chip")
    table, _ = read_toml(path)
    with naming(path):
        chip = _chip({"name": Path(path).stem} | _plain_keys(table))
    if chip.origin and chip.origin.path:
        origin = dataclasses.replace(chip.origin, path=str((Path(path).parent / chip.origin.path).resolve()))
        return dataclasses.replace(chip, origin=origin)
    return chip


def chip_from_text(text: str) -> Chip:
    """The inverse of `chip_text`."""
    return _chip(tomllib.loads(text))


def write_chip(path: PathLike, chip: Chip, *, comment: str = "") -> None:
    """Write a chip file, with the digits to read it back exactly."""
    write_atomically(path, chip_text(chip, comment=comment))


def chip_text(chip: Chip, *, comment: str = "") -> str:
    head = {"format": FORMAT_VERSION, "name": chip.name} | _given(chip)
    lines = [f"# {''.join(filter(str.isprintable, line))}".rstrip() for line in comment.splitlines()]
    lines += [f"{key} = {_literal(value)}" for key, value in head.items() if key not in ("qubits", "pairs")]
    tables: list[tuple[str, object]] = [
        (f"qubits.{_key(name)}", qubit) for name, qubit in chip.qubits.items()
    ]
    for names, pair in chip.pairs.items():
        is_plain = _pairs_spelt("-".join(names), chip.qubits) == [names]
        tables.append((f"pairs.{_key('-'.join(names) if is_plain else ','.join(names))}", pair))
    for title, record in tables:
        lines += ["", f"[{title}]", *_assignments(record)]
    return "\n".join(lines) + "\n"


def _chip(table: dict[str, Any]) -> Chip:
    if (version := table.pop("format", FORMAT_VERSION)) != FORMAT_VERSION:
        raise InputError(
            f"format: this release reads format {FORMAT_VERSION}, not {version!r}; upgrade qec-torch"
        )
    qubit_tables, pair_tables, every_qubit, every_pair = (
        _table(key, table.pop(key, {})) for key in ("qubits", "pairs", "every_qubit", "every_pair")
    )
    qubits, pairs = {}, {}
    for name, own in qubit_tables.items():
        qubits[name] = _record(Qubit, f"qubits.{name}", _merged(every_qubit, _table(f"qubits.{name}", own)))
    for key, own in pair_tables.items():
        if len(spelt := _pairs_spelt(key, qubits)) != 1:
            fault = (
                "can be read in two ways; separate the names with a comma"
                if spelt
                else "does not name two of the qubits, as in [pairs.D1-Z1]"
            )
            raise InputError(f"pairs.{key} {fault}")
        if spelt[0] in pairs:
            raise InputError(f"pairs.{key} is given twice")
        pairs[spelt[0]] = _record(Pair, f"pairs.{key}", _merged(every_pair, _table(f"pairs.{key}", own)))
    return _record(Chip, "", table, qubits=qubits, pairs=pairs)


def _pairs_spelt(key: str, qubits: Mapping[str, object]) -> list[tuple[str, str]]:
    """A qubit's name may hold a dash, but no comma."""
    cuts = [match.start() for match in re.finditer("," if "," in key else "[-\u2013]", key)]
    halves = [(key[:cut].strip(), key[cut + 1 :].strip()) for cut in cuts]
    return [names for names in halves if all(name in qubits for name in names)]


def _table(where: str, value: object) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise InputError(f"{where} must be a table, not {_shown(value)}")
    return value


def _plain_keys(table: dict[str, Any]) -> dict[str, Any]:
    plain = {key.strip().lower().replace("-", "_"): value for key, value in table.items()}
    if len(plain) < len(table):
        raise InputError(f"two of the keys {', '.join(table)} are spellings of one")
    return plain


def _merged(common: dict[str, Any], own: dict[str, Any], depth: int = 1) -> dict[str, Any]:
    """Field by field, down to those of a pulse."""
    common, own = _plain_keys(common), _plain_keys(own)
    nested = [
        key for key in own if depth and isinstance(own[key], dict) and isinstance(common.get(key), dict)
    ]
    return common | own | {key: _merged(common[key], own[key], depth - 1) for key in nested}


def _record(kind: type[Record], where: str, table: dict[str, Any], **ready: object) -> Record:
    hints, values = typing.get_type_hints(kind), dict(ready)
    for key, value in _plain_keys(table).items():
        place = f"{where}.{key}".lstrip(".")
        if key not in hints:
            close = difflib.get_close_matches(key, hints, n=1)
            hint = f"did you mean {close[0]}?" if close else f"the fields are {', '.join(hints)}"
            raise InputError(f"{place} is not a field; {hint}")
        values[key] = _value(hints[key], place, value)
    for field in dataclasses.fields(kind):  # type: ignore[arg-type]
        if field.name not in values and field.default is field.default_factory is dataclasses.MISSING:
            raise InputError(f"{where} needs {field.name}")
    with naming(where):
        return kind(**values)


def _value(kind: Any, where: str, value: object) -> object:
    origin, options = typing.get_origin(kind), typing.get_args(kind)
    if origin in (typing.Union, types.UnionType):
        return _value(options[0], where, value)
    if isinstance(kind, type) and dataclasses.is_dataclass(kind):
        return _record(kind, where, _table(where, value))
    if origin is Mapping:
        return {key: _value(options[1], f"{where}.{key}", item) for key, item in _table(where, value).items()}
    if origin is tuple:
        size = None if options[-1] is ... else len(options)
        if not isinstance(value, list) or size not in (None, len(value)):
            raise InputError(
                f"{where} must be a list{f' of {size} numbers' if size else ''}, not {_shown(value)}"
            )
        return tuple(_value(options[0], f"{where}[{index}]", item) for index, item in enumerate(value))
    if origin is Literal:
        if (word := re.sub("[ _]", "-", str(value).strip().lower())) not in options:
            raise InputError(f"{where} must be one of {', '.join(options)}, not {_shown(value)}")
        return word
    if kind is float and isinstance(value, str):
        return _quantity(where, value)
    if type(value) is not kind and (kind, type(value)) != (float, int):
        raise InputError(f"{where} must be {_KINDS[kind]}, not {_shown(value)}")
    return kind(value)


def _quantity(where: str, text: str) -> float:
    """Such as "40 ns". Shifting the exponent gives the very number that 40e-9 does."""
    units, match = _UNITS.get(where.rpartition(".")[2], {}), _QUANTITY.fullmatch(text)
    powers = {"": 0} | {unit.casefold(): power for unit, power in units.items()}
    if match is None or match[3].casefold() not in powers or match[3] == "mHz":
        in_units = f', or text such as "1.5 {[*units][-1]}" in {", ".join(units)}' if units else ""
        raise InputError(f"{where} must be a number{in_units}, not {text!r}")
    return float(f"{match[1]}e{int(match[2] or 0) + powers[match[3].casefold()]}")


def _shown(value: object) -> str:
    if len(text := repr(value)) < 60:
        return text
    return (
        "a table" if isinstance(value, dict) else "a list" if isinstance(value, list) else f"{text[:57]}..."
    )


def _given(record: Any) -> dict[str, Any]:
    """The fields that differ from their defaults."""
    values = {field: getattr(record, field.name) for field in dataclasses.fields(record)}
    return {field.name: value for field, value in values.items() if value not in (field.default, {})}


def _assignments(record: object, prefix: str = "") -> Iterator[str]:
    """A pulse goes on one line, and a CZ on a line for each of its pulses."""
    for key, value in (record if isinstance(record, Mapping) else _given(record)).items():
        parts = (
            value if isinstance(value, Mapping) else _given(value) if dataclasses.is_dataclass(value) else {}
        )
        if any(isinstance(part, Mapping) or dataclasses.is_dataclass(part) for part in parts.values()):
            yield from _assignments(value, f"{prefix}{_key(key)}.")
        else:
            yield f"{prefix}{_key(key)} = {_literal(value)}"


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _literal(name)


def _literal(value: object) -> str:
    if isinstance(value, Mapping) or dataclasses.is_dataclass(value):
        items = (value if isinstance(value, Mapping) else _given(value)).items()
        return f"{{ {', '.join(f'{_key(key)} = {_literal(item)}' for key, item in items)} }}"
    if isinstance(value, tuple | list):
        return f"[{', '.join(map(_literal, value))}]"
    if isinstance(value, float):
        return repr(float(value))
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
