"""Add the pulses that park other qubits while a two-qubit gate plays."""

from collections.abc import Mapping, Sequence

import numpy as np

from ...core.arrays import intern, ragged, ranges
from ...core.tape.operation import PARKING, Kind, Operation
from ...core.tape.tape import Tape

Parked = Mapping[tuple[int, ...], Sequence[int]]
"""The qubits that the CZ of each pair parks."""


def add_parking(tape: Tape, parked: Parked) -> Tape:
    """Each `PARK` comes straight after its CZ, and is timed with it."""
    if not any(parked.values()):
        return tape

    def with_parking(op: Operation) -> list[Operation]:
        label = "-".join(map(str, op.qubits))
        qubits = parked.get(op.qubits, ()) if op.name == "CZ" and op.is_gate else ()
        return [op, *(Operation(PARKING, Kind.GATE_1, (qubit,), label=label) for qubit in sorted(qubits))]

    groups = [with_parking(operation) for operation in tape.operations]
    numbers, operations = intern(operation for group in groups for operation in group)
    starts, _ = ragged([[0] * len(group) for group in groups])
    picks = ranges(starts[tape.sequence], np.diff(starts)[tape.sequence])
    return Tape.compact(operations, numbers[picks])


def parked_by(gate_names: Sequence[str]) -> Parked:
    """From names such as `PARK(1:0-2)`."""
    parked: dict[tuple[int, ...], list[int]] = {}
    for name in gate_names:
        if name.startswith(f"{PARKING}("):
            qubit, _, pair = name[len(PARKING) + 1 : -1].partition(":")
            parked.setdefault(tuple(map(int, pair.split("-"))), []).append(int(qubit))
    return parked
