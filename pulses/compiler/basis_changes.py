"""Merge the one-qubit gates that lowering inserts into their neighbours.

`CX 0 1; CX 2 1` should cost two Hadamards, not four. Gates that the user wrote are never merged with
each other. An X or Y is there to echo, and a gate with its own module to be played, so those take no
part at all.
"""

from collections.abc import Callable

import numpy as np

from ...core.arrays import Array, distinct, hash_columns, kernel, offsets
from ...core.tape.channels import channel_of
from ...core.tape.operation import Kind, Operation, gate
from ...core.tape.tape import Tape
from .cliffords import INDEX, INVERSE, NAMES, THEN, conjugate

INSERTED = "inserted"
"""The label of a gate that lowering added."""

_TRANSPARENT, _INSERTED, _WRITTEN, _BARRIER, _RESET = range(5)


def merge_basis_changes(tape: Tape, has_module: Callable[[Operation], bool]) -> Tape:
    """An equal tape with fewer gates. Noise and feedback that a gate moves past are conjugated."""
    roles = tape.each(lambda operation: _role(operation, has_module), np.int8)[tape.leg_position]
    cliffords = tape.each(lambda op: INDEX.get(op.name, 0), np.int8)[tape.leg_position]
    merged, frames = cliffords.copy(), np.zeros_like(cliffords)
    _merge(roles, cliffords, tape.leg_wire, THEN, np.full(len(tape.qubits), -1), merged)
    _find_frames(
        roles, cliffords, merged, tape.leg_wire, THEN, INVERSE, np.zeros(len(tape.qubits), np.int8), frames
    )

    changes = np.where(roles == _TRANSPARENT, frames, merged)
    sums = offsets(hash_columns(tape.leg_wire, changes).view(np.int64))
    labels, first = distinct(hash_columns(tape.sequence, np.diff(sums[tape.leg_start])))
    stages = [
        [_rewrite(tape.at(t), changes[tape.leg_start[t] : tape.leg_start[t + 1]].tolist())] for t in first
    ]
    return tape.expand_labelled(labels, stages)


def _role(operation: Operation, has_module: Callable[[Operation], bool]) -> int:
    if operation.label == INSERTED:
        return _INSERTED
    if operation.kind == Kind.GATE_1 and operation.name not in ("X", "Y") and not has_module(operation):
        return _WRITTEN
    if operation.kind == Kind.RESET:
        return _RESET
    return _BARRIER if operation.is_played or operation.is_delay else _TRANSPARENT


@kernel
def _merge(roles: Array, cliffords: Array, wires: Array, then: Array, carriers: Array, merged: Array) -> None:
    """Make `merged` the Clifford that each leg plays once inserted gates have joined their wire's carrier."""
    for leg in range(len(roles)):
        role, wire = roles[leg], wires[leg]
        carrier = carriers[wire]
        if role == _TRANSPARENT:
            continue
        if role >= _BARRIER:
            if role == _RESET and carrier >= 0 and roles[carrier] == _INSERTED:
                merged[carrier] = 0
            carriers[wire] = -1
        elif carrier >= 0 and roles[carrier] == _WRITTEN and role == _INSERTED:
            merged[carrier] = then[merged[carrier], cliffords[leg]]
            merged[leg] = 0
        else:
            if carrier >= 0 and roles[carrier] == _INSERTED:
                merged[leg] = then[merged[carrier], cliffords[leg]]
                merged[carrier] = 0
            carriers[wire] = leg


@kernel
def _find_frames(
    roles: Array, written: Array, played: Array, wires: Array, then: Array, inverse: Array, current: Array,
    frames: Array,
) -> None:  # fmt: skip
    """At each leg, the Clifford that takes the written circuit's state to the played one's."""
    for leg in range(len(roles)):
        wire = wires[leg]
        if roles[leg] == _RESET:
            current[wire] = 0
        elif roles[leg] == _INSERTED or roles[leg] == _WRITTEN:
            current[wire] = then[then[inverse[written[leg]], current[wire]], played[leg]]
        frames[leg] = current[wire]


def _rewrite(operation: Operation, cliffords: list[int]) -> Operation | None:
    if operation.kind == Kind.GATE_1:
        return gate(NAMES[cliffords[0]], *operation.qubits) if cliffords[0] else None
    if operation.is_played or not any(cliffords):
        return operation

    def moved(paulis: str) -> str:
        return "".join(map(conjugate, paulis, cliffords))

    if operation.kind == Kind.CONTROL:
        pauli = moved(operation.paulis[0])
        return operation._replace(name=f"C{pauli}", paulis=(pauli,))
    if operation.name.endswith("_ERROR"):
        return operation._replace(name=f"{moved(operation.name[0])}_ERROR")
    if "PAULI_CHANNEL" in operation.name and (channel := channel_of(operation)):
        probability = dict(zip(map(moved, channel.errors), channel.probabilities, strict=True))
        return operation._replace(args=tuple(probability[error] for error in channel.errors))
    return operation._replace(paulis=tuple(map(moved, operation.paulis)))
