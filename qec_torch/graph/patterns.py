"""Patterns of gates, such as `CX(3-*) MR(5) 7`: what a parameter says that it affects."""

import re
from collections.abc import Iterator
from fnmatch import fnmatchcase
from functools import cache
from typing import NamedTuple, TypeAlias

import stim

from ..core.errors import InputError
from ..core.limits import MAX_DIGITS

_SEPARATOR = r"[\s,;|&+/]"
_TARGET = r"[XYZQ]?[\d*?]+"
_GROUP = rf"{_TARGET}(?:-{_TARGET})*"
_END = rf"(?={_SEPARATOR}|$)"
_PATTERN = re.compile(
    rf"{_SEPARATOR}*(?:"
    rf"(?P<name>[A-Z*?][\w*?]*)\s*\((?P<targets>[^()]*)\)"
    rf"|(?P<bare>(?![XYZ]){_GROUP}){_END}"
    rf"|(?P<instruction>[A-Z*?][\w*?]*)(?P<operands>(?: +{_GROUP}{_END})*){_END})"
)


class WrittenGate(NamedTuple):
    """One application of an instruction. `targets` are such as `3`, or `X3` in a Pauli product."""

    name: str
    targets: tuple[str, ...]

    @property
    def qubits(self) -> tuple[int, ...]:
        return tuple(int(target.lstrip("XYZ")) for target in self.targets)

    def __str__(self) -> str:
        return f"{self.name}({'-'.join(self.targets)})"


Group: TypeAlias = tuple[str, ...]


class Pattern(NamedTuple):
    """A name, and groups of targets of which a gate must fit one. Both may have wildcards."""

    name: str
    groups: tuple[Group, ...]

    @property
    def is_stim_gate(self) -> bool:
        return _is_stim_gate(self.name)

    @property
    def qubits(self) -> set[int] | None:
        """Every gate that matches acts on one of these. None if wildcards leave that open."""
        numbers = [
            [int(x) for x in (t.lstrip("XYZ") for t in group) if x.isdecimal()] for group in self.groups
        ]
        return {qubit for group in numbers for qubit in group} if all(numbers) else None

    def matches(self, gate: WrittenGate) -> bool:
        if not _has_name(gate.name, self.name):
            return False
        groups, size = self.groups, len(gate.targets)
        if "*" not in self.name and size > 1 and all(len(group) == 1 for group in groups):
            # `CX(3, 7)` and `CX 3 7` are a pair, where `H(3, 7)` is two gates.
            singles = tuple(target for (target,) in groups)
            if not gate.targets[0].isdecimal():
                groups = (singles,)
            elif len(singles) % size == 0:
                groups = tuple(singles[i : i + size] for i in range(0, len(singles), size))
        return any(_fits(group, gate.targets) for group in groups)


def parse_patterns(text: str) -> Iterator[Pattern]:
    """Case, the kind of dash, and the separators between patterns do not matter."""
    if re.search(rf"(?<!\d)\d{{{MAX_DIGITS + 1}}}", text):
        raise InputError(f"a number in affects has more than the limit of {MAX_DIGITS} digits")
    plain = re.sub(r"(?:(?<!\s)\s++)?[-\u2010-\u2015\u2212]\s*", "-", text.upper())
    plain = re.sub(r"(?<=\d)\*(?=[XYZ]\d)", "-", plain)  # Stim's `X0*X1`.
    plain = re.sub(r"[][{}'\"!]", "", plain)  # Python's lists, and Stim's inverted results.
    plain = re.sub(r"(?<=\d)\.0\b", "", plain)  # A column of bare qubits that was saved as floats.
    position = 0
    while not re.fullmatch(f"{_SEPARATOR}*", plain[position:]):
        found = _PATTERN.match(plain, position)
        targets = found and (found["targets"] or found["bare"] or found["operands"] or "*")
        groups = re.split(f"{_SEPARATOR}+", (targets or "").strip())
        if not found or not all(re.fullmatch(_GROUP, group) for group in groups):
            raise InputError(
                f"cannot read {plain[position:].strip()!r} in affects; write gates such as H(3), CX(3-7) or "
                "MR(*), or the number of a qubit"
            )
        name = found["name"] or found["instruction"] or "*"
        yield Pattern(
            name, tuple(tuple(re.sub(r"Q|(?<![\d*?])0+(?=\d)", "", group).split("-")) for group in groups)
        )
        position = found.end()


@cache
def _is_stim_gate(pattern: str) -> bool:
    return any(_has_name(name, pattern) for name in stim.gate_data())


@cache
def _has_name(gate: str, pattern: str) -> bool:
    """An alias, such as CNOT, counts only when it is spelled out, so that `Z*` does not match CX as ZCX."""
    return fnmatchcase(gate, pattern) or pattern in stim.gate_data(gate).aliases


def _fits(group: Group, targets: Group) -> bool:
    """In any order. One target fits every gate on it, and a `*` beside others stands for all the rest."""
    if len(group) > len(targets) or (1 < len(group) < len(targets) and "*" not in group):
        return False
    left = list(targets)
    for wanted in sorted(group, key=lambda target: ("*" in target or "?" in target, -len(target))):
        fitting = [x for x in left if fnmatchcase(x, wanted) or fnmatchcase(x.lstrip("XYZ"), wanted)]
        if not fitting:
            return False
        left.remove(fitting[0])
    return True
