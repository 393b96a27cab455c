"""SI1000, the superconducting-inspired noise model of Gidney, Newman, Fowler and Broughton (2021)."""

from collections.abc import Iterator

import stim

from ...core.arrays import intern
from ...core.errors import InputError
from ...core.tape.operation import Kind, Operation
from ...core.tape.reading import read
from ...core.tape.tape import Stages, Tape
from ...core.tape.writing import to_circuit


def with_si1000_noise(circuit: stim.Circuit, p: float = 1e-3) -> stim.Circuit:
    """The circuit with this noise in place of its own. Heralded errors stay, since they add records.

    Two-qubit gates depolarize by p and one-qubit gates by p/10. A reset fails with 2p. A measurement
    is wrong with 5p and depolarizes by p. A qubit that sits out a layer depolarizes by p/10, and by
    a further 2p if others are measured or reset meanwhile.
    """
    if not 0 < p <= 0.1:
        raise InputError(f"SI1000 needs 0 < p ≤ 0.1, not {p!r}")
    tape = read(circuit)
    tape = tape.expand(lambda op: () if op.kind == Kind.NOISE and not op.adds_record else (op,))
    sequence, operations = intern(_with_idling(tape, p))
    return to_circuit(Tape(operations, sequence).expand(lambda op: _with_own_noise(op, p)))


def _with_own_noise(operation: Operation, p: float) -> Stages:
    qubits = operation.qubits
    if not operation.is_played:
        return (operation._replace(args=()) if operation.name == "MPAD" else operation,)
    if operation.kind == Kind.RESET:
        return operation, _noise("Z_ERROR" if operation.name == "RX" else "X_ERROR", qubits, 2 * p)
    if operation.kind == Kind.GATE_1:
        return operation, _noise("DEPOLARIZE1", qubits, p / 10)
    if operation.kind == Kind.MEASURE:
        operation = operation._replace(args=(5 * p,))
    if len(qubits) == 2:
        return operation, _noise("DEPOLARIZE2", qubits, p)
    return operation, *(_noise("DEPOLARIZE1", (qubit,), p) for qubit in qubits)


def _with_idling(tape: Tape, p: float) -> Iterator[Operation]:
    used = sorted({qubit for op in tape.operations if op.is_played for qubit in op.qubits})
    for layer in _layers(tape):
        yield from layer
        played = [operation for operation in layer if operation.is_played]
        busy = {qubit for operation in played for qubit in operation.qubits}
        is_slow = not all(operation.is_gate for operation in played)
        for strength in (p / 10, 2 * p)[: bool(played) + is_slow]:
            yield from (_noise("DEPOLARIZE1", (qubit,), strength) for qubit in used if qubit not in busy)


def _layers(tape: Tape) -> Iterator[list[Operation]]:
    """What lies between TICKs. Without any, a layer ends when a qubit is needed again, but for `MR`."""
    has_ticks = any(operation.name == "TICK" for operation in tape.operations)
    layer: list[Operation] = []
    last: dict[int, Kind] = {}
    for operation in map(tape.operations.__getitem__, tape.sequence.tolist()):
        qubits = operation.qubits if operation.is_played and not has_ticks else ()
        if operation.name == "TICK" or any(
            qubit in last and (last[qubit], operation.kind) != (Kind.MEASURE, Kind.RESET) for qubit in qubits
        ):
            yield layer
            layer, last = [], {}
        layer.append(operation)
        last |= dict.fromkeys(qubits, operation.kind)
    yield layer


def _noise(name: str, qubits: tuple[int, ...], probability: float) -> Operation:
    return Operation(name, Kind.NOISE, qubits, args=(probability,))
