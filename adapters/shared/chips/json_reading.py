"""Read a vendor's JSON, so that an error gives the file, the field and the cause."""

import json
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NoReturn

from ....core.errors import InputError
from ....core.limits import MAX_CALIBRATION_BYTES, MAX_DIGITS, MAX_JSON_DEPTH
from ....files.text import PathLike, read_text

JsonPath = tuple[str | int, ...]


class FieldError(InputError):
    """An error in one field, which an importer can leave out. `remark` is the message without the file."""

    def __init__(self, file: str, remark: str) -> None:
        super().__init__(f"{file}: {remark}")
        self.remark = remark


class LimitError(InputError):
    """A file that would take too long to read. It ends an import, whichever field it arose in."""


def read_json(path: PathLike) -> "Field":
    text = read_text(path, MAX_CALIBRATION_BYTES)
    too_deep = InputError(f"{path} is nested too deeply to read; the limit is {MAX_JSON_DEPTH} levels")
    try:
        value = json.loads(text, parse_int=_integer)
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path} is not valid JSON: line {error.lineno}, column {error.colno}: {error.msg}"
        ) from None
    except RecursionError:
        raise too_deep from None
    level = [value]
    for _ in range(MAX_JSON_DEPTH + 1):
        holders = (x.values() if isinstance(x, dict) else x for x in level if isinstance(x, dict | list))
        level = [member for holder in holders for member in holder]
    if level:
        raise too_deep
    return Field(value, str(path))


def _integer(digits: str) -> float:
    """Python refuses one of thousands of digits. As a float, it is at worst a fault of its field."""
    return int(digits) if len(digits) <= MAX_DIGITS else float(digits)


def spelt(path: JsonPath) -> str:
    """Such as `qubits.q0.pulses[2].amplitude`."""
    return "".join(f"[{key}]" if isinstance(key, int) else f".{key}" for key in path).removeprefix(".")


@dataclass(frozen=True)
class Field:
    """A value of a JSON file, and where it stands. It is false if it is null or missing."""

    value: object
    file: str
    path: JsonPath = ()

    def __bool__(self) -> bool:
        return self.value is not None

    def __getitem__(self, key: str | int) -> "Field":
        """A member that must be there, and not null."""
        if not (member := self.get(key)):
            member.fail("is missing or null")
        return member

    def get(self, *keys: str | int) -> "Field":
        """The member at the end of `keys`, which is null if anything on the way is null or missing."""
        if not keys:
            return self
        key, value = keys[0], None
        if self and isinstance(key, str):
            value = self._object().get(key)
        elif self and isinstance(key, int) and key < len(self._list()):
            value = self._list()[key]
        return Field(value, self.file, (*self.path, key)).get(*keys[1:])

    def members(self) -> dict[str, "Field"]:
        """Of an object. Null has none."""
        return {key: self.get(key) for key in self._object()} if self else {}

    def elements(self) -> list["Field"]:
        """Of a list. Null has none."""
        return [self.get(index) for index in range(len(self._list()))] if self else []

    def number(self, default: float | None = None) -> float:
        """A finite number; or the default, if there is one and the field is null."""
        value = default if self.value is None else self.value
        if isinstance(value, bool) or not isinstance(value, int | float):
            self._refuse("a number")
        if not abs(value) <= sys.float_info.max:
            self._refuse("a finite number")
        return float(value)

    def text(self) -> str:
        if not isinstance(self.value, str):
            self._refuse("text")
        return self.value

    def fail(self, cause: str) -> NoReturn:
        """`cause` continues a sentence that starts with the field's name."""
        raise FieldError(self.file, f"{spelt(self.path) or 'the top level'} {cause}")

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Name this field in an error from within, such as a record's refusal of a value."""
        try:
            yield
        except (FieldError, LimitError):
            raise
        except InputError as error:
            self.fail(f"cannot be used: {error}")

    def _object(self) -> dict[str, object]:
        if not isinstance(self.value, dict):
            self._refuse("an object")
        return self.value

    def _list(self) -> list[object]:
        if not isinstance(self.value, list):
            self._refuse("a list")
        return self.value

    def _refuse(self, wanted: str) -> NoReturn:
        if not self:
            self.fail(f"is missing or null, and must be {wanted}")
        shown = json.dumps(self.value, ensure_ascii=False, default=repr)
        self.fail(f"must be {wanted}, not {shown if len(shown) < 60 else shown[:57] + '...'}")
