"""A circuit's gates as it writes them. The tape alone no longer tells `MR` from `M`, or `MXX` from `MPP`."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import stim

from ..core.arrays import Array
from ..core.errors import InputError
from ..core.tape.operation import Kind, Operation
from ..core.tape.reading import MEASURE_IN, RESET_IN, instruction_operations
from ..core.tape.size import check_size
from ..core.tape.tape import Tape
from .patterns import Pattern, WrittenGate, parse_patterns
from .stated import Parameter

_MOST_SHOWN = 12


class WrittenGates:
    """The distinct gates, measurements and resets of a circuit, by number.

    Attributes:
        tape: The circuit without its noise, but with its heralds.
        gate_at: The gate that each position of the tape is part of, or -1.
    """

    def __init__(self, circuit: stim.Circuit) -> None:
        check_size(circuit)
        self._numbers: dict[WrittenGate, int] = {}
        self._steps: dict[tuple[Operation, int], int] = {}
        self._seen: dict[str, Array] = {}
        sequence = self._block(circuit)
        self.tape = Tape([operation for operation, _ in self._steps], sequence)
        self.gate_at = np.array([gate for _, gate in self._steps], np.int32)[sequence]
        self._gates = list(self._numbers)
        self._on_qubit: dict[int, list[int]] = defaultdict(list)
        for gate, number in self._numbers.items():
            for qubit in gate.qubits:
                self._on_qubit[qubit].append(number)

    def __len__(self) -> int:
        return len(self._gates)

    def qubits_of(self, gates: Iterable[int]) -> tuple[int, ...]:
        return tuple(sorted({qubit for number in gates for qubit in self._gates[number].qubits}))

    def listed(self, gates: Sequence[int]) -> str:
        shown = ", ".join(str(self._gates[number]) for number in gates[:_MOST_SHOWN])
        return shown + f" and {len(gates) - _MOST_SHOWN:,} more" * (len(gates) > _MOST_SHOWN)

    def affected_by(self, parameter: Parameter) -> list[int]:
        """There must be some gates, though one pattern of several may match none."""
        if not isinstance(parameter, Parameter):
            raise InputError(f"expected a qec_torch.Parameter, got {type(parameter).__name__}")
        try:
            patterns = list(parse_patterns(parameter.affects))
        except InputError as error:
            raise parameter.refusal(str(error)) from None
        if not patterns:
            raise parameter.refusal("it reaches no gate, since affects is empty; write * for all gates")
        found = {n for pattern in patterns for n in self._near(pattern) if pattern.matches(self._gates[n])}
        if not found:
            raise parameter.refusal(
                f"it reaches no gate, since the circuit has no {parameter.affects}; {self._hint(patterns)}"
            )
        return sorted(found)

    def _near(self, pattern: Pattern) -> Iterable[int]:
        qubits = pattern.qubits
        return range(len(self)) if qubits is None else [n for q in qubits for n in self._on_qubit.get(q, ())]

    def _hint(self, patterns: list[Pattern]) -> str:
        near = sorted({number for pattern in patterns if pattern.qubits for number in self._near(pattern)})
        if near:
            return f"on those qubits it writes {self.listed(near)}"
        names = ", ".join(sorted({gate.name for gate in self._gates}))
        first, last = min(self._on_qubit, default=0), max(self._on_qubit, default=0)
        return f"it writes {names}, on qubits from {first} to {last}"

    def _block(self, circuit: stim.Circuit) -> Array:
        parts = [np.zeros(0, np.int32)]
        for item in circuit:
            if isinstance(item, stim.CircuitRepeatBlock):
                parts.append(np.tile(self._block(item.body_copy()), item.repeat_count))
                continue
            if (text := str(item)) not in self._seen:
                steps = [self._steps.setdefault(step, len(self._steps)) for step in self._split(item)]
                self._seen[text] = np.array(steps, np.int32)
            parts.append(self._seen[text])
        return np.concatenate(parts)

    def _split(self, instruction: stim.CircuitInstruction) -> Iterator[tuple[Operation, int]]:
        name, data = instruction.name, stim.gate_data(instruction.name)
        if name in ("DETECTOR", "MPAD") or name.startswith("HERALDED"):
            yield from ((operation, -1) for operation in instruction_operations(instruction))
        elif data.is_unitary or data.is_reset or data.produces_measurements:
            for group in instruction.target_groups():
                on_qubits = [target for target in group if target.qubit_value is not None]
                gate = WrittenGate(name, tuple(f"{t.pauli_type.strip('I')}{t.value}" for t in on_qubits))
                number = self._numbers.setdefault(gate, len(self._numbers)) if on_qubits else -1
                targets = stim.target_combined_paulis(group) if data.takes_pauli_targets else group
                for operation in instruction_operations(stim.CircuitInstruction(name, targets)):
                    if operation.name == "MR":
                        (basis,) = operation.paulis
                        yield operation._replace(name=MEASURE_IN[basis]), number
                        yield operation._replace(name=RESET_IN[basis], kind=Kind.RESET), number
                    else:
                        yield operation, number
