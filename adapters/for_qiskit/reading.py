"""From a Qiskit circuit, with its detectors declared, to a Stim one."""

import logging
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import cache
from numbers import Integral
from typing import Any

import numpy as np
import stim
from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.circuit import Clbit, Gate, ParameterExpression
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Operator

from ...core.checks import require_positive
from ...core.errors import InputError
from ...core.tape.delays import DELAY_HEAD, Wait
from ...core.tape.operation import tableau

_CLIFFORD_TOLERANCE = 1e-7
_IN_DT = (
    "some delays are in dt. A Qiskit backend plays them in its own, but our pulses take dt for 1 ns; give "
    "from_qiskit the backend's dt to convert them"
)

_logger = logging.getLogger("qec_torch")


def from_qiskit(
    circuit: QuantumCircuit,
    *,
    detectors: Iterable[Iterable[Clbit | int]] | None = None,
    observables: Iterable[Iterable[Clbit | int]] | None = None,
    dt: float | None = None,
) -> stim.Circuit:
    """A Clifford `QuantumCircuit` in Stim, with the same qubit indices.

    A barrier becomes a TICK, and a delay an identity gate with a tag, such as `I[delay=200ns]`.

    Args:
        detectors: For each, the classical bits (or their indices) whose parity is fixed without
            noise. Each such bit must be written once. Default: `circuit.metadata["detectors"]`.
        observables: Likewise.
        dt: The backend's sample period in seconds, for delays in that unit. Without it they stay in `dt`.
    """
    if not isinstance(circuit, QuantumCircuit):
        raise InputError(f"expected a qiskit.QuantumCircuit, got {type(circuit).__name__}")
    if dt is not None:
        require_positive(dt=dt)
    reader = _Reader(dt)
    reader.block(circuit, range(circuit.num_qubits), range(circuit.num_clbits))
    for remark in reader.remarks:
        _logger.warning("%s", remark)

    def declared(kind: str, given: Iterable[Iterable[Clbit | int]] | None) -> list[list[int]]:
        groups = circuit.metadata.get(f"{kind}s", ()) if given is None else given
        return [_records(circuit, reader, f"{kind} {i}", bits) for i, bits in enumerate(groups)]

    annotations = [("DETECTOR", records) for records in declared("detector", detectors)]
    for index, records in enumerate(declared("observable", observables)):
        annotations.append((f"OBSERVABLE_INCLUDE({index})", records))
    return stim.Circuit("\n".join(_annotated(reader.lines, annotations)))


def _records(circuit: QuantumCircuit, reader: "_Reader", name: str, bits: object) -> list[int]:
    if not isinstance(bits, Iterable | ClassicalRegister):
        raise InputError(f"{name} must be a list of classical bits, not {bits!r}")
    records = []
    for bit in bits:
        if isinstance(bit, Clbit) and bit in circuit.clbits:
            bit = circuit.find_bit(bit).index
        if not isinstance(bit, Integral) or not 0 <= int(bit) < circuit.num_clbits:
            raise InputError(f"{name} names {bit!r}, which is none of the circuit's classical bits")
        written = reader.records_of[int(bit)]
        if len(written) != 1:
            raise InputError(
                f"{name} names bit {bit}, which is written {len(written)} times; "
                "give each measurement a bit of its own"
            )
        records += written
    return records


def _annotated(lines: list[str], annotations: list[tuple[str, list[int]]]) -> Iterable[str]:
    """Each annotation, in order, follows the layer of measurements that completes it."""
    measured = done = 0
    for line in [*lines, ""]:
        if line.startswith("M "):
            measured += 1
        else:
            while done < len(annotations) and max(annotations[done][1], default=-1) < measured:
                head, records = annotations[done]
                yield " ".join([head, *(f"rec[{record - measured}]" for record in records)])
                done += 1
        yield line


class _Reader:
    def __init__(self, dt: float | None) -> None:
        self._dt = dt
        self.remarks: dict[str, None] = {}
        self.lines: list[str] = []
        self.records_of: dict[int, list[int]] = defaultdict(list)
        self._measured = 0

    def block(self, circuit: QuantumCircuit, qubits: Sequence[int], clbits: Sequence[int]) -> None:
        for item in circuit.data:
            operation = item.operation
            targets = [qubits[circuit.find_bit(qubit).index] for qubit in item.qubits]
            bits = [clbits[circuit.find_bit(bit).index] for bit in item.clbits]
            if operation.name == "if_else":
                bit, value = _condition(operation)
                self._feedback(operation, targets, clbits[circuit.find_bit(bit).index], value)
            elif getattr(operation, "_condition", None) is not None:
                raise InputError(f"write the condition of {operation.name} with if_test, and not with c_if")
            else:
                self._operation(operation, targets, bits)

    def _operation(self, operation: Any, qubits: list[int], bits: list[int]) -> None:
        name = operation.name
        if name == "measure":
            self.records_of[bits[0]].append(self._measured)
            self._measured += 1
            self._add("M", *qubits)
        elif name == "reset":
            self._add("R", *qubits)
        elif name == "barrier":
            self._add("TICK")
        elif name == "delay":
            self._delay(operation.params[0], operation.unit, *qubits)
        elif name in ("for_loop", "box"):
            for _ in operation.params[0] if name == "for_loop" else [0]:
                self.block(operation.blocks[0], qubits, bits)
        elif isinstance(operation, Gate) and operation.is_parameterized():
            self._sweep(operation, qubits)
        elif isinstance(operation, Gate) and 0 < len(qubits) <= 2:
            self._clifford(_tableau(operation, qubits), qubits)
        elif name != "global_phase":
            if (definition := getattr(operation, "definition", None)) is None:
                raise InputError(f"Stim has nothing like {name}, on qubits {qubits}")
            self.block(definition, qubits, bits)

    def _delay(self, length: Any, unit: str, qubit: int) -> None:
        if unit == "expr" or (isinstance(length, ParameterExpression) and length.parameters):
            self.remarks[f"a delay on qubit {qubit} has no fixed length, and is left out; bind it first"] = (
                None
            )
        elif unit == "dt" and self._dt:
            self._add(Wait(float(length) * self._dt * 1e9, "ns").name, qubit)
        else:
            self._add(Wait(float(length), unit).name, qubit)
            if unit == "dt":
                self.remarks[_IN_DT] = None

    def _clifford(self, action: stim.Tableau, qubits: list[int]) -> None:
        if name := _gate_names().get(str(action)):
            self._add(name, *qubits)
            return
        for instruction in action.to_circuit():
            self._add(instruction.name, *(qubits[target.value] for target in instruction.targets_copy()))

    def _sweep(self, gate: Any, qubits: list[int]) -> None:
        angle = gate.params[0]
        parameters = list(getattr(angle, "parameters", ()))
        sweep = re.fullmatch(r"sweep\[\d+\]", parameters[0].name) if len(parameters) == 1 else None
        if sweep and gate.name in ("rx", "ry", "rz"):
            angles = [float(angle.bind({parameters[0]: bit})) for bit in (0, 1)]
            if np.allclose(np.abs(angles), [0, np.pi]):
                self._add(f"C{gate.name[1].upper()}", sweep[0], *qubits)
                return
        raise InputError(f"{gate.name} on qubits {qubits} has a parameter with no value; bind it first")

    def _feedback(self, operation: Any, qubits: list[int], bit: int, value: bool) -> None:
        if not self.records_of[bit]:
            raise InputError(f"an if_test reads bit {bit} before anything writes it")
        look_back = f"rec[{self.records_of[bit][-1] - self._measured}]"
        for body, acts_on_one in zip(operation.blocks, (value, not value), strict=False):
            branch = _Reader(self._dt)
            branch.block(body, qubits, [bit] * body.num_clbits)
            for pauli, *targets in map(str.split, branch.lines):
                if pauli.startswith(DELAY_HEAD):
                    self.remarks[f"a delay within an if_test on bit {bit} is left out"] = None
                    continue
                if pauli not in ("X", "Y", "Z"):
                    raise InputError(f"Stim's feedback is X, Y or Z, and an if_test on bit {bit} has {pauli}")
                self._add(f"C{pauli}", look_back, *targets)
                if not acts_on_one:
                    self._add(pauli, *targets)

    def _add(self, *words: object) -> None:
        self.lines.append(" ".join(map(str, words)))


def _condition(operation: Any) -> tuple[Any, bool]:
    target, value = operation.condition if isinstance(operation.condition, tuple) else ((), 0)
    bits = [target] if isinstance(target, Clbit) else list(target)
    if len(bits) != 1:
        raise InputError("Stim's feedback depends on one bit; write the condition as (bit, 0 or 1)")
    return bits[0], bool(value)


def _tableau(gate: Any, qubits: list[int]) -> stim.Tableau:
    try:
        unitary = Operator(gate)
        action = stim.Tableau.from_unitary_matrix(unitary.data, endian="little")
        # Stim rounds to the nearest Clifford, which would silently drop a small rotation.
        nearest = Operator(action.to_unitary_matrix(endian="little"))
        if unitary.equiv(nearest, rtol=0, atol=_CLIFFORD_TOLERANCE):
            return action
    except (QiskitError, ValueError):
        pass
    angles = ", ".join(f"{angle:g}" for angle in gate.params if isinstance(angle, float))
    raise InputError(f"{gate.name}{f'({angles})' * bool(angles)} on qubits {qubits} is not a Clifford gate")


@cache
def _gate_names() -> dict[str, str]:
    """By tableau."""
    gates = stim.gate_data().values()
    fixed = [g.name for g in gates if g.is_unitary and (g.is_single_qubit_gate or g.is_two_qubit_gate)]
    return {str(tableau(name)): name for name in fixed}
