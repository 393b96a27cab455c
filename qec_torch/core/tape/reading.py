"""From a Stim circuit to a tape."""

import re
from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import stim

from ..arrays import Array
from ..errors import InputError
from ..limits import MAX_ALTERNATIVES, MAX_QUBITS
from .delays import DELAY_TAG, Wait
from .operation import PAULIS, Kind, Operation, gate
from .size import check_size, refuse_above
from .tape import Stages, Tape

MEASURE_IN = {"X": "MX", "Y": "MY", "Z": "M"}
RESET_IN = {"X": "RX", "Y": "RY", "Z": "R"}
SWAP_WITH_Z = {"X": "H", "Y": "H_YZ", "Z": "I"}
"""The self-inverse gate that exchanges each axis with Z."""

CONTROL_BASES = {
    "CX": "ZX",
    "CY": "ZY",
    "CZ": "ZZ",
    **{f"{control}C{target}": control + target for control in "XY" for target in "XYZ"},
}
"""The axes of the gates that are a CZ in other bases."""

_WITHOUT_EFFECT = ("I_ERROR", "II_ERROR")


def read(circuit: stim.Circuit) -> Tape:
    """Unroll a circuit into single operations. Tags but delays are dropped, and `MR` becomes `M`, `R`."""
    if not isinstance(circuit, stim.Circuit):
        raise InputError(f"expected a stim.Circuit, got {type(circuit).__name__}")
    check_size(circuit)
    reader = _Reader()
    sequence = reader.block(circuit)
    tape = Tape.compact(list(reader.indices), sequence)
    refuse_above(MAX_QUBITS, len(tape.qubits), "qubits")
    _check_look_backs(tape)
    return tape.expand(_separate_reset)


class _Reader:
    def __init__(self) -> None:
        self.indices: dict[Operation, int] = {}
        self._seen: dict[tuple[str, tuple[float, ...]], Array] = {}

    def block(self, circuit: stim.Circuit) -> Array:
        parts = [np.zeros(0, np.int32)]
        chain: list[stim.CircuitInstruction] = []
        for item in circuit:
            if item.name == "ELSE_CORRELATED_ERROR":
                if not chain:
                    raise InputError(f"`{item}` must directly follow E or ELSE_CORRELATED_ERROR")
            elif chain:
                parts.append(self._number([_correlated_error(chain)]))
                chain = []
            if isinstance(item, stim.CircuitRepeatBlock):
                parts.append(np.tile(self.block(item.body_copy()), item.repeat_count))
            elif item.name in ("E", "ELSE_CORRELATED_ERROR"):
                chain.append(item)
            else:
                parts.append(self._instruction(item))
        if chain:
            parts.append(self._number([_correlated_error(chain)]))
        return np.concatenate(parts)

    def _instruction(self, instruction: stim.CircuitInstruction) -> Array:
        # The text rounds arguments to six digits, so they are part of the key.
        key = (str(instruction), tuple(instruction.gate_args_copy()))
        if key not in self._seen:
            self._seen[key] = self._number(list(instruction_operations(instruction)))
        return self._seen[key]

    def _number(self, operations: list[Operation]) -> Array:
        indices = [self.indices.setdefault(op, len(self.indices)) for op in operations]
        return np.array(indices, np.int32)


def instruction_operations(instruction: stim.CircuitInstruction) -> Iterator[Operation]:
    name, args = instruction.name, tuple(instruction.gate_args_copy())
    if name in ("TICK", "SHIFT_COORDS", "DETECTOR", "OBSERVABLE_INCLUDE"):
        yield _annotation(name, args, instruction.targets_copy())
    elif name == "I" and re.match(DELAY_TAG, instruction.tag):
        delay = Wait.of_name(f"I[{instruction.tag}]").name
        yield from (Operation(delay, Kind.ANNOTATION, (t.value,)) for t in instruction.targets_copy())
    elif name not in _WITHOUT_EFFECT:
        for targets in instruction.target_groups():
            yield from _application(name, args, targets)


def _application(name: str, args: tuple[float, ...], targets: list[stim.GateTarget]) -> Iterator[Operation]:
    data = stim.gate_data(name)
    qubits = tuple(target.value for target in targets)
    inverted = sum(target.is_inverted_result_target for target in targets) % 2 == 1
    if name == "QUBIT_COORDS":
        yield Operation(name, Kind.ANNOTATION, qubits, args=args)
    elif name == "MPAD":
        yield _measurement((), "", args, inverted=bool(qubits[0]))
    elif name in ("MPP", "SPP", "SPP_DAG"):
        qubits, paulis, negated = _hermitian_product(name, targets)
        if name == "MPP":
            yield _measurement(qubits, paulis, args, inverted=inverted != negated)
        else:
            yield from _rotation(qubits, paulis, dagger=(name == "SPP_DAG") ^ inverted ^ negated)
    elif name in ("MR", "MRX", "MRY"):
        yield Operation("MR", Kind.MEASURE, qubits, (name[2:] or "Z",), args, inverted=inverted)
    elif name.startswith("M"):
        yield _measurement(qubits, name[1:] or "Z", args, inverted=inverted)
    elif data.is_reset:
        yield Operation(name, Kind.RESET, qubits, (name[1:] or "Z",))
    elif not data.is_unitary:
        yield Operation(name, Kind.NOISE, qubits, args=args)
    elif all(target.is_qubit_target for target in targets):
        yield gate(name, *qubits)
    elif any(target.is_qubit_target for target in targets):
        yield _classical_control(name, targets)


def _annotation(name: str, args: tuple[float, ...], targets: list[stim.GateTarget]) -> Operation:
    records = tuple(t.value for t in targets if t.is_measurement_record_target)
    qubits, paulis, _ = _product([t for t in targets if not t.is_measurement_record_target])
    return Operation(name, Kind.ANNOTATION, qubits, (paulis,) if qubits else (), args, records)


def _measurement(
    qubits: tuple[int, ...], paulis: str, args: tuple[float, ...], *, inverted: bool
) -> Operation:
    name = MEASURE_IN.get(paulis, "MPP") if qubits else "MPAD"
    factors = sorted(zip(qubits, paulis, strict=True))
    paulis = "".join(pauli for _, pauli in factors)
    return Operation(name, Kind.MEASURE, tuple(sorted(qubits)), (paulis,), args, inverted=inverted)


def _separate_reset(operation: Operation) -> Stages:
    if operation.name != "MR":
        return (operation,)
    (basis,) = operation.paulis
    reset = Operation(RESET_IN[basis], Kind.RESET, operation.qubits, operation.paulis)
    return operation._replace(name=MEASURE_IN[basis]), reset


def _product(targets: list[stim.GateTarget]) -> tuple[tuple[int, ...], str, complex]:
    """Multiply out Pauli targets, which may name a qubit twice: (qubits, Paulis, phase)."""
    factors: dict[int, stim.PauliString] = {}
    for target in targets:
        so_far = factors.get(target.value, stim.PauliString(1))
        factors[target.value] = so_far * stim.PauliString(target.pauli_type)
    phase = complex(np.prod([factor.sign for factor in factors.values()])) if factors else 1
    kept = {qubit: PAULIS[factor[0]] for qubit, factor in factors.items() if factor[0]}
    return tuple(kept), "".join(kept.values()), phase


def _hermitian_product(name: str, targets: list[stim.GateTarget]) -> tuple[tuple[int, ...], str, bool]:
    qubits, paulis, phase = _product(targets)
    if phase.imag:
        text = "*".join(f"{target.pauli_type}{target.value}" for target in targets)
        raise InputError(f"`{name} {text}` is not Hermitian")
    return qubits, paulis, phase.real < 0


def _rotation(qubits: tuple[int, ...], paulis: str, *, dagger: bool) -> list[Operation]:
    """A quarter turn about a Pauli product, as one- and two-qubit gates."""
    suffix = "_DAG" if dagger else ""
    if not qubits:
        return []
    if paulis in ("X", "Y", "XX", "YY", "ZZ"):
        return [gate(f"SQRT_{paulis}{suffix}", *qubits)]
    to_z = [gate(SWAP_WITH_Z[p], q) for q, p in zip(qubits, paulis, strict=True) if p != "Z"]
    gather = to_z + [gate("CX", *pair) for pair in pairwise(qubits)]
    return [*gather, gate(f"S{suffix}", qubits[-1]), *reversed(gather)]


def _classical_control(name: str, targets: list[stim.GateTarget]) -> Operation:
    side = 0 if targets[0].is_qubit_target else 1
    qubit, bit, bases = targets[side], targets[1 - side], CONTROL_BASES[name]
    if bases[1 - side] != "Z":
        raise InputError(f"{name} cannot have a measurement or sweep bit as its target")
    pauli = bases[side]
    operation = Operation(f"C{pauli}", Kind.CONTROL, (qubit.value,), (pauli,))
    if bit.is_sweep_bit_target:
        return operation._replace(sweep=bit.value)
    return operation._replace(records=(bit.value,))


def _correlated_error(chain: list[stim.CircuitInstruction]) -> Operation:
    refuse_above(MAX_ALTERNATIVES, len(chain), "alternatives in one correlated error")
    products = [dict(zip(*_product(item.targets_copy())[:2], strict=True)) for item in chain]
    qubits = tuple(sorted({qubit for product in products for qubit in product}))
    paulis = tuple("".join(product.get(qubit, "I") for qubit in qubits) for product in products)
    args = tuple(item.gate_args_copy()[0] for item in chain)
    return Operation("E", Kind.NOISE, qubits, paulis, args)


def _check_look_backs(tape: Tape) -> None:
    recorded = np.cumsum(tape.each(lambda operation: operation.adds_record))
    reach = tape.each(lambda operation: -min(operation.records, default=0), np.int64)
    for position in np.flatnonzero(reach > recorded)[:1]:
        raise InputError(
            f"a {tape.at(position).name} refers to rec[-{reach[position]}], but only "
            f"{recorded[position]} measurements come before it"
        )
