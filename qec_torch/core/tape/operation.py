"""One gate, measurement, noise channel or annotation on one group of targets."""

from enum import IntEnum
from functools import cache
from typing import NamedTuple

import stim

from .delays import DELAY_HEAD

PAULIS = "IXYZ"
"""Stim's order. With these indices, the product of two Paulis is their XOR, up to phase."""


class Kind(IntEnum):
    """What an operation does."""

    ANNOTATION = 0
    GATE_1 = 1
    GATE_2 = 2
    MEASURE = 3
    RESET = 4
    CONTROL = 5
    """A Pauli controlled by a measurement result or a sweep bit."""
    NOISE = 6


class Operation(NamedTuple):
    """A Stim instruction cut down to one application.

    Attributes:
        paulis: Pauli strings on `qubits`: the basis of a measurement or reset, the Pauli of a
            classical control or observable, or one string per alternative of an `E` chain.
        records: Measurement look-backs, which are negative.
        sweep: The sweep bit of a classical control.
        label: The context of a phase correction, or the key of a noise channel whose
            probabilities a device fills in.
    """

    name: str
    kind: Kind
    qubits: tuple[int, ...] = ()
    paulis: tuple[str, ...] = ()
    args: tuple[float, ...] = ()
    records: tuple[int, ...] = ()
    sweep: int | None = None
    inverted: bool = False
    label: str = ""

    @property
    def is_gate(self) -> bool:
        return self.kind in (Kind.GATE_1, Kind.GATE_2)

    @property
    def is_played(self) -> bool:
        """Whether a controller does something for it. Identity gates are idling."""
        return Kind.GATE_1 <= self.kind <= Kind.RESET and self.name not in ("I", "II", "MPAD")

    @property
    def is_delay(self) -> bool:
        """Whether it only takes time. It is an annotation, whose length `Wait.of_name` gives."""
        return self.name.startswith(DELAY_HEAD)

    @property
    def adds_record(self) -> bool:
        return self.kind == Kind.MEASURE or self.name.startswith("HERALDED")

    @property
    def gate_name(self) -> str:
        """Such as `CZ(3-7)`: the same for every use of one physical gate, whatever its noise."""
        bases = self.paulis[0] if self.name == "MPP" else [""] * len(self.qubits)
        targets = "-".join(f"{basis}{q}" for basis, q in zip(bases, self.qubits, strict=True))
        return f"{self.name}({targets}{':' if self.label else ''}{self.label})"


PHASE_CORRECTION = "PHASE"
"""A gate of our own, Z^β, whose ideal action is the identity."""
PARKING = "PARK"
"""Another: a flux pulse on a qubit beside a CZ. Its label is the CZ's pair."""
OWN_IDENTITIES = (PHASE_CORRECTION, PARKING)


def gate(name: str, *qubits: int) -> Operation:
    """A unitary gate, with the qubits of a symmetric one in ascending order."""
    if len(qubits) == 1:
        return Operation(name, Kind.GATE_1, qubits)
    return Operation(name, Kind.GATE_2, tuple(sorted(qubits)) if _is_symmetric(name) else qubits)


@cache
def _is_symmetric(name: str) -> bool:
    return bool(stim.gate_data(name).is_symmetric_gate)


@cache
def tableau(name: str) -> stim.Tableau:
    """The ideal action of a named gate."""
    return stim.Tableau.from_named_gate("I" if name in OWN_IDENTITIES else name)
