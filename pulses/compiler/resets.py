"""Run a circuit on a chip that cannot reset its qubits."""

from collections.abc import Callable

import numpy as np

from ...core.arrays import distinct, hash_columns
from ...core.errors import InputError
from ...core.tape.operation import Kind, Operation, gate
from ...core.tape.reading import SWAP_WITH_Z
from ...core.tape.tape import Stages, Tape
from .z_flow import previous_legs


def without_resets(tape: Tape, name_of: Callable[[int], str] = str) -> Tape:
    """The same detectors and observables, from measurements alone.

    A qubit starts a shot in |0⟩, by waiting. Later it must have just been measured, and then its result says
    which Pauli would reset it. Software applies that one, to the results that follow.
    """
    is_reset = tape.each(lambda operation: operation.kind == Kind.RESET)
    if not is_reset.any():
        return tape
    acts = tape.each(lambda op: op.is_played or op.kind == Kind.CONTROL)[tape.leg_position]
    previous = previous_legs(tape, acts & ~is_reset[tape.leg_position])
    latest = previous_legs(tape, acts)
    resets = np.flatnonzero(is_reset)
    legs = tape.leg_start[resets]
    before, look_backs = np.full(len(tape), -1), np.zeros(len(tape), np.int64)
    before[resets] = np.where(latest[legs] >= 0, tape.leg_position[latest[legs]], -1)
    recorded = np.cumsum(tape.each(lambda operation: operation.adds_record))
    look_backs[resets] = np.where(previous[legs] >= 0, recorded[before[resets]] - 1 - recorded[resets], 0)
    labels, first = distinct(hash_columns(tape.sequence, np.append(tape.sequence, -1)[before], look_backs))

    def stages(position: int) -> Stages:
        reset = tape.at(position)
        if reset.kind != Kind.RESET:
            return (reset,)
        (qubit,), basis = reset.qubits, "Z"
        steps: list[Operation | None] = [None, None]
        if before[position] >= 0:
            last = tape.at(before[position])
            if last.kind not in (Kind.MEASURE, Kind.RESET) or len(last.qubits) > 1:
                raise InputError(
                    f"the chip has no reset, and the circuit resets qubit {name_of(qubit)} after "
                    f"{last.name}; measure the qubit first, so that software can account for its state"
                )
            basis = last.paulis[0]
            if last.kind == Kind.MEASURE:
                flip = "X" if basis == "Z" else "Z"
                records = (int(look_backs[position]),)
                steps[0] = Operation(f"C{flip}", Kind.CONTROL, (qubit,), (flip,), records=records)
                steps[1] = gate(flip, qubit) if last.inverted else None
        changes = [SWAP_WITH_Z[each] for each in (basis, reset.paulis[0]) if basis != reset.paulis[0]]
        return *steps, *(gate(name, qubit) for name in changes if name != "I")

    return tape.expand_labelled(labels, [stages(position) for position in first])
