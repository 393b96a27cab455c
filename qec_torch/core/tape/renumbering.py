"""Close the gaps between qubit indices, since Stim allocates memory for every index up to the highest."""

import re

import stim

from .writing import exact_text

_HARMLESS_GAPS = 2048
"""Unused indices that cost next to nothing. Such a circuit stays as it is, and so keeps its seeded shots."""
_INSTRUCTION = re.compile(r"(?m)^(?!REPEAT|MPAD)(\w+(?:\(.*\))?) (.*)")
_QUBIT = re.compile(r"(?<![\d\[-])(\d+)")


def without_gaps(circuit: stim.Circuit) -> stim.Circuit:
    """A circuit with the same records, detectors and observables, that is safe to simulate or analyse."""
    if circuit.num_qubits <= _HARMLESS_GAPS:
        return circuit
    text = exact_text(circuit.without_tags())
    lines = {targets for _, targets in _INSTRUCTION.findall(text)}
    used = sorted({int(qubit) for targets in lines for qubit in _QUBIT.findall(targets)})
    if circuit.num_qubits <= len(used) + _HARMLESS_GAPS:
        return circuit
    rank = {str(qubit): str(index) for index, qubit in enumerate(used)}
    renumbered = {targets: _QUBIT.sub(lambda qubit: rank[qubit[0]], targets) for targets in lines}
    return stim.Circuit(_INSTRUCTION.sub(lambda line: f"{line[1]} {renumbered[line[2]]}", text))
