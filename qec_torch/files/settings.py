"""Settings as TOML: flat keys, spelled like the command line's flags, and a table per nested record."""

import dataclasses
import difflib
import json
import re
import typing
from collections.abc import Mapping, Sequence
from typing import Any, Literal, TypeVar

from ..core.errors import InputError
from .text import PathLike
from .toml import read_toml

Record = TypeVar("Record")

_TYPE_NAMES = {bool: "true or false", int: "a whole number", float: "a number", str: "text in quotes"}


def read_settings(path: PathLike, schemas: Sequence[type]) -> dict[str, Any]:
    """The settings that a file gives, each checked against the dataclass that has such a field."""
    table, text = read_toml(path)

    def checked(table: Mapping[str, Any], schemas: Sequence[type]) -> dict[str, Any]:
        owners = {field.name: schema for schema in schemas for field in dataclasses.fields(schema)}
        result: dict[str, Any] = {}
        for key, value in table.items():
            name = key.strip().lower().replace("-", "_")
            try:
                if name not in owners:
                    close = difflib.get_close_matches(name, owners, n=1)
                    raise InputError(
                        f"unknown setting {key!r}" + "".join(f"; did you mean {x}?" for x in close)
                    )
                if name in result:
                    raise InputError(f"{name} is given twice")
                kind = _without_none(typing.get_type_hints(owners[name])[name])
                if not dataclasses.is_dataclass(kind):
                    result[name] = _converted(name, value, kind)
                    owners[name](**{name: result[name]})
                elif not isinstance(value, dict):
                    raise InputError(f"{name} must be a table: [{name}]")
            except InputError as error:
                raise InputError(f"{path}, line {_line_of(key, text)}: {error}") from None
            if isinstance(kind, type) and dataclasses.is_dataclass(kind):
                result[name] = kind(**checked(value, [kind]))
        return result

    return checked(table, schemas)


def build(schema: type[Record], values: Mapping[str, Any]) -> Record:
    """A record from those of the values that are its fields."""
    names = typing.get_type_hints(schema)
    return schema(**{name: value for name, value in values.items() if name in names})


def as_values(*records: Any) -> dict[str, Any]:
    return {
        field.name: getattr(record, field.name) for record in records for field in dataclasses.fields(record)
    }


def to_toml(values: Mapping[str, Any]) -> str:
    """Settings that are None are left out, since TOML has no word for it."""
    tables = {name: value for name, value in values.items() if dataclasses.is_dataclass(value)}
    lines = [
        f"{name} = {_literal(value)}"
        for name, value in values.items()
        if value is not None and name not in tables
    ]
    return (
        "\n".join(lines)
        + "\n"
        + "".join(f"\n[{name}]\n{to_toml(as_values(x))}" for name, x in tables.items())
    )


def _literal(value: Any) -> str:
    return repr(value) if isinstance(value, float) else json.dumps(value, ensure_ascii=False)


def _without_none(kind: Any) -> Any:
    options = typing.get_args(kind)
    return options[0] if type(None) in options else kind


def _converted(name: str, value: Any, kind: Any) -> Any:
    origin, options = typing.get_origin(kind), typing.get_args(kind)
    if origin is Literal:
        for option in options:
            if isinstance(value, str) and value.strip().casefold() == option.casefold():
                return option
        raise InputError(f"{name} must be one of {', '.join(options)}, not {value!r}")
    if origin is tuple:
        return tuple(
            _converted(name, item, options[0]) for item in (value if isinstance(value, list) else [value])
        )
    if (kind is float and type(value) is int) or (
        kind is int and type(value) is float and value.is_integer()
    ):
        return kind(value)
    if type(value) is not kind:
        raise InputError(f"{name} must be {_TYPE_NAMES[kind]}, not {value!r}")
    return value


def _line_of(key: str, text: str) -> int:
    match = re.search(rf"""(?m)^(?:[^#\n]*[ \t.,{{\["'])?{re.escape(key)}["'\s]*[=\].]""", text)
    return text.count("\n", 0, match.start()) + 1 if match else 1
