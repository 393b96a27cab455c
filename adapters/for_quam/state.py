"""A QUAM state as a tree whose references are followed."""

import sys
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NoReturn

from ..shared.chips.json_reading import Field, JsonPath, read_json, spelt

_REFERENCE = ("#/", "#./", "#../")
_LONGEST_CHAIN = 50


def files_of(source: Path) -> list[Path]:
    """As for quam, every JSON file of a folder is a part of the state, unless its folder is hidden."""
    if not source.is_dir():
        return [source]
    found = sorted(source.rglob("*.json"))
    return [x for x in found if not any(part.startswith(".") for part in x.relative_to(source).parts[:-1])]


def read_state(source: Path) -> "Node":
    parts: dict[str, Field] = {}
    for file in files_of(source):
        for key, part in read_json(file).members().items():
            if key in parts and part.value != parts[key].value:
                part.fail(f"is also in {parts[key].file}; give a folder that holds one state")
            parts[key] = part
    return Node(Field({key: part.value for key, part in parts.items()}, str(source)), None, parts)


@dataclass(frozen=True)
class Node:
    """A field, at the end of any references that lead to it. It is false if it is null or missing.

    QUAM leaves out what has its default, and a reference may name a property that only Python computes. So a
    reference to a missing field of an object is no fault, and stands for the default.

    Attributes:
        parts: The top-level fields, each of which knows its file.
        fault: Why it has no value, if a reference on the way to it leads nowhere.
    """

    field: Field
    parent: "Node | None"
    parts: Mapping[str, Field]
    fault: str | None = None

    def __bool__(self) -> bool:
        return bool(self.field)

    def __getitem__(self, key: str | int) -> "Node":
        """Null where there is no such member."""
        return self._child(key, ())

    @property
    def value(self) -> object:
        return self.field.value

    @property
    def location(self) -> JsonPath:
        return self.field.path

    @property
    def where(self) -> str:
        return spelt(self.location)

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

    def _child(self, key: str | int, following: tuple[JsonPath, ...]) -> "Node":
        if self.fault:
            return self
        if self.parent is None and key in self.parts:
            field = self.parts[str(key)]
        elif isinstance(self.value, list) and str(key).isdecimal():
            field = self.field.get(int(key))
        elif isinstance(self.value, dict):
            field = self.field.get(str(key))
        else:
            field = Field(None, self.field.file, (*self.location, key))
        child = Node(field, self, self.parts)
        if isinstance(field.value, str) and field.value.startswith(_REFERENCE):
            return self._followed(child, field.value, following)
        return child

    def _followed(self, member: "Node", reference: str, following: tuple[JsonPath, ...]) -> "Node":
        if member.location in following or len(following) > _LONGEST_CHAIN:
            member.fail(f"is the reference {reference}, which leads in a circle")
        node: Node | None = self
        while reference.startswith("#/") and node is not None and node.parent is not None:
            node = node.parent
        for key in (key for key in reference[1:].split("/") if key not in ("", ".")):
            if node is None or not isinstance(node.value, dict | list):
                node = None
                break
            node = node.parent if key == ".." else node._child(key, (*following, member.location))
        if node is not None:
            return node
        remedy = "; give the folder that has wiring.json too" * reference.startswith("#/wiring/")
        fault = f"refers to {reference}, which the state lacks{remedy}"
        return replace(member, field=replace(member.field, value=None), fault=fault)
