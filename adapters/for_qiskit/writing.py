"""From a Stim circuit to a Qiskit one."""

import math
from collections import defaultdict
from collections.abc import Callable
from functools import cache
from itertools import pairwise

import stim
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import Parameter

from ...core.errors import InputError
from ...core.tape.delays import Wait
from ...core.tape.operation import Kind, Operation
from ...core.tape.reading import SWAP_WITH_Z, read
from ...core.tape.tape import Tape
from ...pulses.compiler.cliffords import DECOMPOSITIONS

RECORD = "rec"
"""The name of the classical register."""

QISKIT_NAMES = {
    **{name: name.lower() for name in ("X", "Y", "Z", "H", "S", "CX", "CY", "CZ", "SWAP", "ISWAP")},
    "I": "id",
    "S_DAG": "sdg",
    "SQRT_X": "sx",
    "SQRT_X_DAG": "sxdg",
}


def to_qiskit(circuit: stim.Circuit) -> QuantumCircuit:
    """The same circuit, without its noise, as a `QuantumCircuit` with the same qubit indices.

    Bit k of the register `rec` is Stim's measurement k. `metadata["detectors"]` and
    `metadata["observables"]` list the bits of each. A TICK is a barrier, feedback is an `if_test`,
    and a sweep bit is a parameter `sweep[k]`, to be bound to 0 or 1.
    """
    return write(read(circuit), lambda circuit, operation: False)


def write(tape: Tape, write_gate: Callable[[QuantumCircuit, Operation], bool]) -> QuantumCircuit:
    """Args: write_gate: Appends a gate in a way of its own, or returns False."""
    records = int(tape.each(lambda operation: operation.adds_record).sum())
    circuit = QuantumCircuit(
        QuantumRegister(max(tape.qubits, default=-1) + 1, "q"), ClassicalRegister(records, RECORD)
    )
    sweeps = {op.sweep: Parameter(f"sweep[{op.sweep}]") for op in tape.operations if op.sweep is not None}
    detectors: list[list[int]] = []
    observables: dict[int, list[int]] = defaultdict(list)
    is_measured: list[bool] = []
    for op in map(tape.at, range(len(tape))):
        # A pad or a herald is never written, so it reads 0 and changes no parity.
        bits = [len(is_measured) + k for k in op.records if is_measured[k]]
        if op.name == "DETECTOR":
            detectors.append(bits)
        elif op.name == "OBSERVABLE_INCLUDE":
            if op.qubits:
                raise InputError("an observable of Pauli targets has no bits in Qiskit; measure it instead")
            observables[int(op.args[0])] += bits
        elif op.name == "TICK" and tape.qubits:
            circuit.barrier(tape.qubits)
        elif op.is_delay:
            length, unit = Wait.of_name(op.name)
            circuit.delay(math.ceil(length) if unit == "dt" else length, op.qubits[0], unit)
        elif op.is_gate and not write_gate(circuit, op):
            _gate(circuit, op.name, *op.qubits)
        elif op.kind == Kind.RESET:
            circuit.reset(op.qubits[0])
            _swap_with_z(circuit, op)
        elif op.sweep is not None:
            getattr(circuit, f"r{op.paulis[0].lower()}")(math.pi * sweeps[op.sweep], op.qubits[0])
        elif op.kind == Kind.CONTROL and bits:
            with circuit.if_test((circuit.clbits[bits[0]], 1)):
                _gate(circuit, op.paulis[0], op.qubits[0])
        elif op.adds_record:
            _measure(circuit, op, len(is_measured))
            is_measured.append(op.is_played)
    circuit.metadata = {
        "detectors": detectors,
        "observables": [observables[index] for index in range(max(observables, default=-1) + 1)],
    }
    return circuit


def _gate(circuit: QuantumCircuit, name: str, *qubits: int) -> None:
    for method, indices in _steps(name):
        getattr(circuit, method)(*(qubits[index] for index in indices))


@cache
def _steps(name: str) -> list[tuple[str, list[int]]]:
    if name in QISKIT_NAMES:
        return [(QISKIT_NAMES[name], [0] if name in DECOMPOSITIONS else [0, 1])]
    if name in DECOMPOSITIONS:
        return [(QISKIT_NAMES[step], [0]) for step in DECOMPOSITIONS[name] if step != "I"]
    return [
        (QISKIT_NAMES[instruction.name], [target.value for target in group])
        for instruction in stim.Circuit(f"{name} 0 1").decomposed()
        for group in instruction.target_groups()
    ]


def _swap_with_z(circuit: QuantumCircuit, operation: Operation) -> None:
    for qubit, pauli in zip(operation.qubits, operation.paulis[0], strict=True):
        if pauli != "Z":
            _gate(circuit, SWAP_WITH_Z[pauli], qubit)


def _measure(circuit: QuantumCircuit, operation: Operation, bit: int) -> None:
    """Gather a product's parity on its last qubit, measure that, and undo the gathering."""
    if not operation.is_played:
        if operation.inverted:
            raise InputError("Qiskit cannot record a constant 1, as `MPAD 1` does; use `MPAD 0`")
        return
    last = operation.qubits[-1]
    gather = [("CX", *pair) for pair in pairwise(operation.qubits)] + [("X", last)] * operation.inverted
    _swap_with_z(circuit, operation)
    for step in gather:
        _gate(circuit, *step)
    circuit.measure(last, bit)
    for step in reversed(gather):
        _gate(circuit, *step)
    _swap_with_z(circuit, operation)
