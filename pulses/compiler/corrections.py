"""Place the circuit phase corrections Z^β.

The paper puts one before every one-qubit gate and removes the redundant ones by commutation. Z
commutes with CZ and passes X with a sign, so all corrections since the last gate that turned Z into
another axis merge into one, just before the next such gate. Where the qubit has been in a Z eigenstate
since its reset or measurement, that one has no effect either.

A correction is named after the gates that it has passed, so the same context in every cycle, and in
another circuit on the same qubits, has the same parameter.
"""

import numpy as np

from ...core.arrays import Array, distinct, hash_columns, intern, kernel
from ...core.tape.operation import PHASE_CORRECTION, Kind, Operation
from ...core.tape.tape import Tape
from .cliffords import VIRTUAL_Z
from .z_flow import ZFlow, chain_hashes, turns_z

_LONGEST_CONTEXT = 12
"""Contexts that agree in their last so many gates share a correction."""


def add_phase_corrections(tape: Tape) -> Tape:
    flow = ZFlow.of(tape)
    parents = flow.parents()
    kinds = tape.each(lambda operation: operation.kind, np.int8)[tape.leg_position]
    collapses = tape.each(lambda op: op.name in ("M", "R"))[tape.leg_position]
    in_superposition = np.zeros(len(parents) + 1, np.bool_)
    _mark_superpositions(parents, flow.sign != 0, collapses, in_superposition)
    needed = tape.each_leg(turns_z, np.bool_) & (kinds == Kind.GATE_1)
    needed &= in_superposition[flow.previous]

    words, _ = intern(["", *(_word(op, q) for op in tape.operations for q in op.qubits)])
    numbers = iter(words[1:].tolist())
    word_of = {op: [next(numbers) for _ in op.qubits] for op in tape.operations}
    chains = chain_hashes(parents, tape.each_leg(word_of.__getitem__, np.uint64))

    legs = np.flatnonzero(needed)
    contexts = np.zeros(len(tape), np.uint64)
    contexts[tape.leg_position[legs]] = chains[flow.previous[legs]] | np.uint64(1)
    labels, first = distinct(hash_columns(tape.sequence, contexts))

    def correction(position: int) -> Operation | None:
        if not contexts[position]:
            return None
        label = _context(tape, parents, flow.previous[tape.leg_start[position]])
        return Operation(PHASE_CORRECTION, Kind.GATE_1, tape.at(position).qubits, label=label)

    return tape.expand_labelled(labels, [(correction(t), tape.at(t)) for t in first])


@kernel
def _mark_superpositions(parents: Array, carries: Array, collapses: Array, result: Array) -> None:
    """Whether a Z rotation after each leg can matter. Entry -1 is the initial |0⟩."""
    for leg in range(len(parents)):
        result[leg] = result[parents[leg]] if carries[leg] else not collapses[leg]


def _word(operation: Operation, qubit: int) -> str:
    """How a context spells an operation: `CZ7` for a CZ with qubit 7."""
    if operation.kind == Kind.GATE_2:
        return f"{operation.name}{sum(operation.qubits) - qubit}"
    if not operation.is_played:
        return ""
    passes = not turns_z(operation)[operation.qubits.index(qubit)] and operation.name not in ("M", "R")
    return operation.name if passes and operation.name not in VIRTUAL_Z else ""


def _context(tape: Tape, parents: Array, leg: int) -> str:
    words: list[str] = []
    while leg >= 0 and len(words) < _LONGEST_CONTEXT:
        if word := _word(tape.at(tape.leg_position[leg]), tape.qubits[tape.leg_wire[leg]]):
            words.append(word)
        leg = parents[leg]
    return "+".join(reversed(words)) or "idle"
