"""Which parameters each detector can depend on."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse
import stim
import torch
from torch import Tensor

from ..core.arrays import Array, ragged
from ..core.errors import InputError
from ..core.tape.reading import read
from ..core.tape.tape import Tape
from ..pulses.controls import Controls
from ..pulses.parameters import ParameterSpace, as_float64
from ..pulses.program import Program
from .folding import fold
from .patterns import parse_patterns
from .regions import Regions
from .stated import STATED, Parameter, with_stated
from .written import WrittenGates

_logger = logging.getLogger("qec_torch")


@dataclass(frozen=True, eq=False)
class FactorGraph:
    """The paper's bipartite graph of O reward components and P parameters.

    Attributes:
        mask: Sparse boolean [O, P]: the paper's M.
        component_of: The component of each detector.
    """

    space: ParameterSpace
    mask: scipy.sparse.csr_array
    component_of: Array

    @staticmethod
    def from_controls(controls: Controls, program: Program | None = None) -> "FactorGraph":
        """The graph of pulse modules. A flux line's parameters reach every operation on its qubit."""
        program = program or controls.compile()
        component_of = fold(detecting_regions(controls.source))
        regions = Regions.of(program.native)
        return FactorGraph.from_regions(
            regions, component_of, program.space, program.gate_columns, program.line_columns
        )

    @staticmethod
    def from_parameters(circuit: stim.Circuit, parameters: Iterable[Parameter]) -> "FactorGraph":
        """The graph of a lab's own parameters, such as `qec_torch.read_parameters` gives."""
        return FactorGraph.empty(read(circuit)).with_parameters(circuit, parameters)

    @staticmethod
    def empty(source: Tape) -> "FactorGraph":
        """A circuit's components, with no parameters yet."""
        component_of = fold(detecting_regions(source))
        nothing = ParameterSpace((), (), (), (), *torch.zeros(4, 0, dtype=torch.float64))
        mask = scipy.sparse.csr_array((component_of.max() + 1, 0), dtype=np.bool_)
        return FactorGraph(nothing, mask, component_of)

    def with_parameters(self, circuit: stim.Circuit, parameters: Iterable[Parameter]) -> "FactorGraph":
        """This graph of the circuit, with a lab's own parameters after those that it has."""
        parameters, written = list(parameters), WrittenGates(circuit)
        if written.tape.detector_count != len(self.component_of):
            raise InputError("this factor graph is of another circuit")
        gates = [written.affected_by(parameter) for parameter in parameters]
        for parameter in parameters:
            for name in (each.name for each in parse_patterns(parameter.affects) if not each.is_stim_gate):
                _logger.warning("%s: %s is no Stim gate, and matches nothing", parameter.label, name)
        space = with_stated(self.space, parameters, [written.qubits_of(each) for each in gates])
        components = _components_of_gates(
            Regions.of(written.tape), written.gate_at, len(written), self.component_of
        )
        added = (_rows(gates, len(written)) @ components).T
        graph = FactorGraph(
            space, _boolean(scipy.sparse.hstack([self.mask, added], "csr")), self.component_of
        )
        if unseen := graph.unseen_warning():
            _logger.warning("%s", unseen)
        return graph

    def unseen_warning(self) -> str | None:
        """Names those of a lab's own parameters that reach no detector."""
        is_unseen = np.bincount(self.mask.indices, minlength=len(self.space)) == 0
        names = [self.space.names[i] for i in np.flatnonzero(is_unseen) if self.space.kinds[i] == STATED]
        if not names:
            return None
        return f"These parameters reach no detector, and so cannot be learned: {', '.join(names)}."

    @staticmethod
    def from_regions(
        regions: Regions,
        component_of: Array,
        space: ParameterSpace,
        gate_columns: Mapping[str, Sequence[int]],
        line_columns: Mapping[int, Sequence[int]],
    ) -> "FactorGraph":
        """Connect each component to the parameters of the gates and lines inside its regions."""
        if len(space) == 0:
            raise InputError("the circuit has no gate to tune: no parameter is left to learn")
        tape = regions.tape
        number = {name: index for index, name in enumerate(gate_columns)}
        gate_at = tape.each(lambda op: number.get(op.gate_name, -1) if op.is_played else -1, np.int32)
        components_of_gate = _components_of_gates(regions, gate_at, len(number), component_of)

        owned = {name: list(columns) for name, columns in gate_columns.items()}
        for name, qubits in {op.gate_name: op.qubits for op in tape.operations if op.is_played}.items():
            for qubit in qubits if name in owned else ():
                owned[name] += line_columns.get(qubit, ())
        mask = (components_of_gate.T @ _rows(list(owned.values()), len(space))).tocsr()
        return FactorGraph(space, _boolean(mask), component_of)

    @cached_property
    def detector_counts(self) -> Tensor:
        """[O]: the detectors in each component. Times the shots, these are the trials behind a rate."""
        return torch.from_numpy(np.bincount(self.component_of))

    @property
    def components(self) -> list[list[int]]:
        """The detectors of each component."""
        order = np.argsort(self.component_of, kind="stable")
        return [part.tolist() for part in np.split(order, np.cumsum(self.detector_counts.numpy())[:-1])]

    def component_rates(self, detector_rates: Array | Tensor) -> Tensor:
        """Rates [..., O], from the share of shots in which each detector fired, [..., detectors]."""
        rates = as_float64("rates", detector_rates)
        if rates.shape[-1:] != self.component_of.shape:
            raise InputError(
                f"expected rates of {len(self.component_of)} detectors, got shape {list(rates.shape)}"
            )
        sums = rates.new_zeros(*rates.shape[:-1], len(self.detector_counts))
        return sums.index_add_(-1, torch.from_numpy(self.component_of).long(), rates) / self.detector_counts

    def mean_rate(self, rates: Tensor) -> Tensor:
        """The mean over all detectors, from rates [..., O]."""
        return (rates * self.detector_counts).sum(-1) / len(self.component_of)

    def with_crosstalk(
        self, parameters: str, *, qubits: Iterable[int] = (), detectors: Iterable[int] = ()
    ) -> "FactorGraph":
        """A graph with more edges, which can only add variance and never bias.

        Args:
            parameters: A pattern of names, such as `SQRT_X(3).*`.
            qubits: They also reach whatever the parameters of these qubits' gates reach.
            detectors: They also reach these detectors.
        """
        reached = np.zeros(self.mask.shape[0], np.bool_)
        for qubit in qubits:
            on_qubit = np.array([qubit in targets for targets in self.space.qubits])
            if not on_qubit.any():
                raise InputError(f"no parameter belongs to qubit {qubit}; name detectors instead")
            reached |= self.mask @ on_qubit
        for detector in detectors:
            if not 0 <= detector < len(self.component_of):
                raise InputError(f"no detector D{detector}; the circuit has {len(self.component_of)}")
            reached[self.component_of[detector]] = True
        columns = self.space.select(parameters)
        added = _rows([columns if is_reached else [] for is_reached in reached], len(self.space))
        return replace(self, mask=_boolean(self.mask + added))


def detecting_regions(tape: Tape) -> Regions:
    """The regions of a circuit that has something to learn from."""
    if tape.detector_count == 0:
        raise InputError("the circuit has no detectors, so there is nothing to learn from")
    return Regions.of(tape)


def _components_of_gates(
    regions: Regions, gate_at: Array, gates: int, component_of: Array
) -> scipy.sparse.csr_array:
    """[gates, O]: nonzero where some error just before or after a gate flips a detector of the component."""
    leg_gate = gate_at[regions.tape.leg_position]
    touches = regions.tally(leg_gate, regions.before, gates) + regions.tally(leg_gate, regions.after, gates)
    membership = _rows([[component] for component in component_of.tolist()], component_of.max() + 1)
    return touches @ (regions.paulis.astype(np.float32) @ membership)


def _rows(rows: Sequence[Sequence[int]], width: int) -> scipy.sparse.csr_array:
    starts, columns = ragged(rows)
    return scipy.sparse.csr_array((np.ones(len(columns), np.float32), columns, starts), (len(rows), width))


def _boolean(matrix: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
    matrix.sum_duplicates()
    return matrix.astype(np.bool_)
