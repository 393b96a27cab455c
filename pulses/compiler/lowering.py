"""Rewrite any circuit in the gates that a transmon processor has."""

from collections.abc import Callable

import stim

from ...core.tape.operation import Kind, Operation, gate
from ...core.tape.reading import CONTROL_BASES, SWAP_WITH_Z, read
from ...core.tape.tape import Stages, Tape
from ...core.tape.writing import to_circuit
from .basis_changes import INSERTED, merge_basis_changes
from .cliffords import DECOMPOSITIONS

# In time order, each step with the indices of its qubits. No gate can do with fewer CZs.
_RECIPES: dict[str, list[tuple[str, str]]] = {
    **{
        f"SQRT_{axis}{axis}{dagger}": [
            (controlled, "01"),
            (root + dagger, "0"),
            (root + dagger, "1"),
        ]
        for axis, controlled, root in (("X", "XCX", "SQRT_X"), ("Y", "YCY", "SQRT_Y"), ("Z", "CZ", "S"))
        for dagger in ("", "_DAG")
    },
    "SWAP": [("CX", "01"), ("CX", "10"), ("CX", "01")],
    "CXSWAP": [("CX", "10"), ("CX", "01")],
    "SWAPCX": [("CX", "01"), ("CX", "10")],
    "CZSWAP": [("H", "0"), ("CX", "01"), ("CX", "10"), ("H", "1")],
    "ISWAP": [("CZSWAP", "01"), ("S", "0"), ("S", "1")],
    "ISWAP_DAG": [("CZSWAP", "01"), ("S_DAG", "0"), ("S_DAG", "1")],
}


def lower(circuit: stim.Circuit) -> stim.Circuit:
    """The same circuit in `SQRT_X`, `X`, virtual Z (`S`, `Z`, `S_DAG`), `CZ`, `M`, `R` and `MPP`.

    Measurements, detectors, observables and noise keep their order and meaning.
    """
    return to_circuit(lower_tape(read(circuit), has_module=lambda operation: False))


def lower_tape(tape: Tape, has_module: Callable[[Operation], bool]) -> Tape:
    """Lower every gate but those for which the user has a module."""

    def to_cz_and_z_basis(operation: Operation) -> Stages:
        if operation.name in ("I", "II"):
            return ()
        if operation.kind == Kind.GATE_2 and not has_module(operation):
            return _two_qubit_stages(operation.name, operation.qubits)
        if operation.kind in (Kind.MEASURE, Kind.RESET):
            return _z_basis_stages(operation)
        return None, None, operation

    def to_pulses(operation: Operation) -> Stages:
        if operation.kind != Kind.GATE_1 or has_module(operation):
            return None, operation
        steps = DECOMPOSITIONS[operation.name]
        return [None if name == "I" else gate(name, *operation.qubits) for name in steps]

    return merge_basis_changes(tape.expand(to_cz_and_z_basis), has_module).expand(to_pulses)


def _inserted(name: str, qubit: int) -> Operation | None:
    return None if name == "I" else gate(name, qubit)._replace(label=INSERTED)


def _two_qubit_stages(name: str, qubits: tuple[int, ...]) -> Stages:
    if name in CONTROL_BASES:
        bases = zip(CONTROL_BASES[name], qubits, strict=True)
        changes = [_inserted(SWAP_WITH_Z[basis], qubit) for basis, qubit in bases]
        return *changes, gate("CZ", *qubits), *changes
    stages: list[Operation | None] = []
    for step, indices in _RECIPES[name]:
        targets = tuple(qubits[int(index)] for index in indices)
        stages += _two_qubit_stages(step, targets) if len(targets) == 2 else [_inserted(step, *targets)]
    return stages


def _z_basis_stages(operation: Operation) -> Stages:
    # Every measurement is at stage 1, which keeps the records in order.
    if len(operation.qubits) != 1:
        return None, operation
    change = _inserted(SWAP_WITH_Z[operation.paulis[0]], *operation.qubits)
    in_z_basis = operation._replace(name=operation.name[0], paulis=("Z",))
    return change if operation.kind == Kind.MEASURE else None, in_z_basis, change
