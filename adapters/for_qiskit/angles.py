"""What a backend without pulses leaves open: virtual Z and rotation angles."""

import math
from collections.abc import Collection
from typing import Any, NamedTuple

import stim
import torch
from qiskit.circuit import Parameter

from ...core.errors import InputError
from ...core.tape.operation import PHASE_CORRECTION, Operation
from ...core.tape.reading import read
from ...graph.factor_graph import FactorGraph, detecting_regions
from ...graph.folding import fold
from ...graph.regions import Regions
from ...pulses.compiler.corrections import add_phase_corrections
from ...pulses.compiler.lowering import lower_tape
from ...pulses.parameters import ParameterSpace


class _Rotation(NamedTuple):
    method: str
    nominal: float


_ROTATIONS = {
    "SQRT_X": _Rotation("rx", math.pi / 2),
    "X": _Rotation("rx", math.pi),
    PHASE_CORRECTION: _Rotation("rz", 0.0),
    "CZ": _Rotation("cp", math.pi),
}
TUNABLE = tuple(_ROTATIONS)
DEFAULT_TUNED = ("SQRT_X", "X", PHASE_CORRECTION)


class Angles:
    """One angle for each physical gate of the lowered circuit, such as `SQRT_X(3).angle`, in radians.

    Args:
        rzz_pulses: Write a tuned CZ as this many `rzz`, each within IBM's range [0, π/2], or with 0 as `cp`.
            A CZ takes the whole range of one, so with one its angle can move only one way.
    """

    def __init__(
        self, circuit: stim.Circuit, tune: Collection[str], scale: float, *, rzz_pulses: int = 0
    ) -> None:
        if not set(tune) <= set(_ROTATIONS):
            raise InputError(f'tune must list some of {", ".join(_ROTATIONS)}, or be "native", not {tune!r}')
        self._rzz_pulses = rzz_pulses
        self.source = read(circuit)
        component_of = fold(detecting_regions(self.source))
        self.native = add_phase_corrections(lower_tape(self.source, lambda operation: False))
        gates = sorted({op for op in self.native.operations if op.name in tune and op.is_gate})
        self._parameters = {gate: Parameter(f"{gate.gate_name}.angle") for gate in gates}
        nominal = torch.tensor([_ROTATIONS[gate.name].nominal for gate in gates], dtype=torch.float64)
        is_one_sided = torch.tensor(
            [gate.name == "CZ" and rzz_pulses == 1 for gate in gates], dtype=torch.bool
        )
        space = ParameterSpace(
            names=tuple(parameter.name for parameter in self._parameters.values()),
            kinds=tuple(f"{gate.name}.angle" for gate in gates),
            units=("rad",) * len(gates),
            qubits=tuple(gate.qubits for gate in gates),
            values=nominal,
            scale=torch.full_like(nominal, scale),
            lower=torch.where(is_one_sided, nominal, nominal - math.pi / 2),
            upper=nominal + math.pi / 2,
        )
        columns = {gate.gate_name: [column] for column, gate in enumerate(gates)}
        self.factor_graph = FactorGraph.from_regions(
            Regions.of(self.native), component_of, space, columns, {}
        )

    def write_gate(self, circuit: Any, gate: Operation) -> bool:
        """Append a gate that is tuned, and leave out a phase correction that is not."""
        if gate in self._parameters and gate.name == "CZ" and self._rzz_pulses:
            self._write_as_rzz(circuit, self._parameters[gate], gate.qubits)
        elif gate in self._parameters:
            getattr(circuit, _ROTATIONS[gate.name].method)(self._parameters[gate], *gate.qubits)
        return gate in self._parameters or gate.name == PHASE_CORRECTION

    def _write_as_rzz(self, circuit: Any, angle: Parameter, qubits: tuple[int, ...]) -> None:
        """cp(θ) = cp(θ − 2π), which is rzz(π − θ/2) with rz(θ/2 − π) on both qubits, up to a global phase."""
        for pulse in range(self._rzz_pulses):
            if pulse:
                circuit.barrier(qubits)  # Or a transpiler would merge them into one that is out of range.
            circuit.rzz((math.pi - angle / 2) / self._rzz_pulses, *qubits)
        circuit.rz(angle / 2 - math.pi, qubits)
