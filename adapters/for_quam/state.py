"""A QUAM state as a tree whose references are followed."""

import sys
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import count
from pathlib import Path
from typing import NoReturn

from ...core.errors import InputError
from ...core.limits import MAX_CALIBRATION_BYTES, MAX_REFERENCES, MAX_STATE_VALUES
from ..shared.chips.json_reading import Field, JsonPath, LimitError, read_json, spelt

_REFERENCE = ("#/", "#./", "#../")


def files_of(source: Path) -> list[Path]:
    """As for quam, every JSON file of a folder is a part of the state, unless its folder is hidden."""
    if not source.is_dir():
        return [source]
    found = sorted(source.rglob("*.json"))
    return [x for x in found if not any(part.startswith(".") for part in x.relative_to(source).parts[:-1])]


class State:
    """The files of a state, merged by their top-level keys.

    Attributes:
        parts: Each key's field, in every file that has it.
        unread: Why each file of the folder that is no part of the state was skipped, as quam skips it too.
    """

    def __init__(self, source: Path) -> None:
        self.source, self._values = source, 0
        self.parts: dict[str, list[Field]] = defaultdict(list)
        self.unread: list[str] = []
        room = MAX_CALIBRATION_BYTES
        for file in sorted(files_of(source), key=lambda file: file.name not in ("state.json", "wiring.json")):
            try:
                if source.is_dir() and file.is_file() and file.stat().st_size > room:
                    raise InputError(
                        f"{file} takes the state past the limit of {MAX_CALIBRATION_BYTES:,} bytes"
                    )
                members = read_json(file).members()
            except InputError as error:
                self.unread.append(str(error))
                continue
            room -= file.stat().st_size
            for key, part in members.items():
                self.parts[key].append(part)
        if self.unread and "qubits" not in self.parts:
            raise InputError(self.unread[0])
        self.disputed = {
            key: f"differs between {' and '.join(Path(x.file).name for x in parts)}"
            for key, parts in self.parts.items()
            if any(part.value != parts[0].value for part in parts[1:])
        }
        self.root = Node(Field({key: x[0].value for key, x in self.parts.items()}, str(source)), None, self)

    def spend(self, values: int) -> None:
        self._values += values
        if self._values > MAX_STATE_VALUES:
            raise LimitError(
                f"{self.source} has more than the limit of {MAX_STATE_VALUES:,} values and samples"
            )


@dataclass(frozen=True)
class Node:
    """A field, at the end of any references that lead to it. It is false if it is null or missing.

    QUAM leaves out what has its default, and a reference may name a property that only Python computes. So a
    reference to a missing field of an object is no fault, and stands for the default.

    Attributes:
        fault: Why it has no value, such as a reference on the way to it that leads nowhere.
    """

    field: Field
    parent: "Node | None"
    state: State
    fault: str | None = None

    def __bool__(self) -> bool:
        return bool(self.field)

    def __getitem__(self, key: str | int) -> "Node":
        """Null where there is no such member."""
        return self._child(key, (), count(1))

    @property
    def value(self) -> object:
        return self.field.value

    @property
    def location(self) -> JsonPath:
        return self.field.path

    @property
    def where(self) -> str:
        return spelt(self.location)

    @property
    def key(self) -> str:
        """Its name in the object that holds it."""
        return str(self.location[-1]) if self.location else ""

    @property
    def is_stated(self) -> bool:
        """Whether the file gives it, if only as a reference that leads nowhere."""
        return bool(self or self.fault)

    @property
    def class_name(self) -> str:
        """With its module, as in `quam.components.pulses.SquarePulse`. Empty if it names none."""
        return name if isinstance(name := self["__class__"].value, str) else ""

    def entries(self) -> list[tuple[str, "Node"]]:
        """Of an object; or of a list, as older states have them, by their ids."""
        if not isinstance(self.value, list):
            return self.items()
        names = [(index, node, node["id"].value) for index, node in enumerate(self.elements())]
        return [
            (x if isinstance(x, str) else f"q{x if isinstance(x, int) else i}", node) for i, node, x in names
        ]

    def items(self) -> list[tuple[str, "Node"]]:
        return [(key, self[key]) for key in self._sound().members() if key != "__class__"]

    def elements(self) -> list["Node"]:
        return [self[index] for index in range(len(self._sound().elements()))]

    def number(self, default: float | None = None) -> float:
        return self._sound().number(default)

    def if_number(self) -> float | None:
        """For a value that the chip can do without."""
        value = self.value
        if isinstance(value, bool) or not isinstance(value, int | float):
            return None
        return float(value) if abs(value) <= sys.float_info.max else None

    def positive(self) -> float:
        if (number := self.number()) <= 0:
            self.fail(f"must be positive, not {number:g}")
        return number

    def numbers(self) -> list[float]:
        return [element.number() for element in self.elements()]

    def flag(self, default: bool) -> bool:
        if not isinstance(self._sound().value, bool | None):
            self.fail(f"must be true or false, not {self.value!r}")
        return bool(self.value) if self else default

    def text(self) -> str:
        return self._sound().text()

    def fail(self, cause: str) -> NoReturn:
        self._sound().fail(cause)

    def _sound(self) -> Field:
        if self.fault:
            self.field.fail(self.fault)
        return self.field

    def _without_value(self, fault: str) -> "Node":
        return replace(self, field=replace(self.field, value=None), fault=fault)

    def _child(self, key: str | int, following: tuple[JsonPath, ...], tally: Iterator[int]) -> "Node":
        """`following` are the references that are open, and `tally` counts all that one look-up follows."""
        if self.fault:
            return self
        self.state.spend(1)
        if self.parent is None and key in self.state.parts:
            field = self.state.parts[str(key)][0]
        elif isinstance(self.value, list) and str(key).isdecimal() and len(str(key)) < 20:
            field = self.field.get(int(key))
        elif isinstance(self.value, dict):
            field = self.field.get(str(key))
        else:
            field = Field(None, self.field.file, (*self.location, key))
        child = Node(field, self, self.state)
        if self.parent is None and key in self.state.disputed:
            return child._without_value(
                f"{self.state.disputed[str(key)]}; give a folder that holds one state"
            )
        if not (isinstance(field.value, str) and field.value.startswith(_REFERENCE)):
            return child
        if child.location in following:
            return child._without_value(f"is the reference {field.value}, which leads in a circle")
        following = (*following, child.location)
        if next(tally) > MAX_REFERENCES:
            raise LimitError(
                f"{field.file}: {spelt(following[0])} leads through more than the limit of "
                f"{MAX_REFERENCES} references"
            )
        if (node := self._followed(field.value, following, tally)) is not None:
            return node
        remedy = "; give the folder that has wiring.json too" * field.value.startswith("#/wiring/")
        return child._without_value(f"refers to {field.value}, which the state lacks{remedy}")

    def _followed(
        self, reference: str, following: tuple[JsonPath, ...], tally: Iterator[int]
    ) -> "Node | None":
        node: Node | None = self.state.root if reference.startswith("#/") else self
        for key in (key for key in reference[1:].split("/") if key not in ("", ".")):
            if node is None or node.fault:
                break
            if not isinstance(node.value, dict | list):
                return None
            node = node.parent if key == ".." else node._child(key, following, tally)
        return node
