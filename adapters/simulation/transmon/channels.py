"""The Stim channels of a chip: its coherent errors as probabilities, on a floor of incoherent ones."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor, nn

from ....core.arrays import Array, distinct, hash_columns, offsets
from ....core.sparse import SparseMap
from ....core.tape.channels import ERRORS
from ....core.tape.operation import OWN_IDENTITIES, PARKING, Kind, Operation
from ....core.tape.tape import Stages
from ....pulses.schedule import Timeline
from ..sampling.noisy_tape import NoisyTape, variable_flip, variable_noise
from .amplitudes import Amplitudes
from .coherent import CoherentErrors, GateGroup, Transmons
from .interference import COHERENT
from .leakage import Leakage
from .leakiness import Leakiness


class _Block(NamedTuple):
    """The channels of T types of site, on one number of qubits. An index of -1 stands for none.

    Attributes:
        sums: [T, Paulis]: the sum of amplitudes that each error carries.
        leaks: Adds up each type's ways to leak.
        floors: [T]: the qubit or the pair whose floor it has.
    """

    sums: Array
    leaks: SparseMap
    floors: Array


class Channels:
    """Lays out the probabilities [B, V]: the sites on one qubit and on two, then decay, readout and reset.

    A circuit with noise of its own keeps that as its floor, and gets only the sites.

    Attributes:
        leakage: None unless leakage lasts. Its probabilities then come last.
    """

    def __init__(self, transmons: Transmons, timeline: Timeline, leakiness: Leakiness | None = None) -> None:
        self._contexts, self._timeline = transmons.contexts, timeline
        self.amplitudes = Amplitudes(transmons, timeline)
        self._has_floor = not timeline.tape.is_noisy
        self._line_of = {qubit: line for line, qubit in enumerate(timeline.qubits)}

        self._site_column = np.full(len(self.amplitudes.found.kinds), -1)
        self._blocks, width = [], 0
        for qubit_count in (1, 2):
            types, block = self._sites_on(qubit_count)
            self._site_column[types] = width + block.sums.shape[1] * np.arange(len(types))
            self._blocks.append(block)
            width += block.sums.size
        self._decay_of, self._decay_lines, self._decay_times = self._exposures()
        readouts = [gate for gate in timeline.gates if gate.kind == Kind.MEASURE]
        self._readout_of = {gate.gate_name: index for index, gate in enumerate(readouts)}
        self._readout_sum = SparseMap(self._membership(readouts))
        sizes = [width, 3 * len(self._decay_lines), len(readouts), len(self._line_of)]
        _, self._decay_column, self._readout_column, self._reset_column, end = offsets(sizes).tolist()
        self.noisy_tape = self._with_noise(end if self._has_floor else self._decay_column)
        self.leakage = leakiness and Leakage(leakiness, timeline, self.amplitudes, self.noisy_tape)
        if self.leakage:
            self.noisy_tape = self.leakage.pauli_tape

    def residuals(self, errors: CoherentErrors) -> Tensor:
        """[B, R]: numbers whose squares the probabilities follow from, and are nearly linear in."""
        return self.amplitudes.residuals(self.amplitudes.generators(errors))

    def probabilities(self, squares: Tensor, hidden: Mapping[str, Tensor]) -> Tensor:
        """From squared residuals. A gate's floor, and leakage that does not last, depolarize its qubits."""
        sums, leaks = self.amplitudes.probabilities(squares)
        sums, parts = nn.functional.pad(sums, (0, 1)), []
        for block, floor_kind in zip(self._blocks, ("gate_error", "pair_error"), strict=True):
            paulis = block.sums.shape[1]
            errors = sums[:, block.sums]
            if not self.leakage:
                errors = errors + block.leaks(leaks.T).T[..., None] / (paulis + 1)
            errors = errors / errors.sum(-1, keepdim=True).clamp(min=1)
            if self._has_floor:
                floors = nn.functional.pad(hidden[floor_kind], (0, 1))[:, block.floors, None]
                floors = floors.clamp(0, paulis / (paulis + 1))
                errors = errors * (1 - floors * (paulis + 1) / paulis) + floors / paulis
            parts.append(errors.flatten(1))
        if self._has_floor:
            readout = self._readout_sum(hidden["readout_error"].T).T
            floor = torch.cat([self._decay(hidden), readout, hidden["reset_error"]], dim=1)
            parts.append(floor.clamp(0, 0.5).expand(len(squares), -1))
        if self.leakage:
            parts.append(self.leakage.probabilities(leaks, hidden))
        return torch.cat(parts, dim=1)

    def slopes(self) -> scipy.sparse.csr_array:
        """Sparse [V, R]: how the probabilities grow with the squared residuals, while those are small."""
        count, parts = self.amplitudes.found.sums.shape[0], []
        for block in self._blocks:
            rows, paulis = np.flatnonzero(block.sums.ravel() >= 0), block.sums.shape[1]
            carried = scipy.sparse.csr_array(
                (np.ones(len(rows)), (rows, block.sums.ravel()[rows])), (block.sums.size, count)
            )
            parts.append(
                [carried, scipy.sparse.kron(block.leaks.matrix, np.full((paulis, 1), 1 / (paulis + 1)))]
            )
        slopes = scipy.sparse.csr_array(scipy.sparse.kron(scipy.sparse.block_array(parts), np.ones((1, 2))))
        slopes.resize(self.noisy_tape.width, slopes.shape[1])
        return slopes

    def _sites_on(self, qubit_count: int) -> tuple[list[int], _Block]:
        """The types of site that need a channel: those of pulses, and any other that carries a sum."""
        found, paulis = self.amplitudes.found, ERRORS[qubit_count]
        types, sums, floors = [], [], []
        for number, kind in enumerate(self.amplitudes.kinds[kind] for kind in found.kinds):
            carried = dict(
                zip(
                    kind.paulis,
                    found.sum_of[found.start[number] : found.start[number + 1]].tolist(),
                    strict=True,
                )
            )
            if len(kind.angles) == qubit_count and (kind.gate or max(carried.values()) >= 0):
                types.append(number)
                sums.append([carried.get(pauli, -1) for pauli in paulis])
                floors.append(_floor_index(*kind.gate) if kind.gate else -1)
        leak_types = self.amplitudes.leak_types
        leaks = scipy.sparse.csr_array(
            (np.ones(len(leak_types)), (leak_types, np.arange(len(leak_types)))),
            (len(found.kinds), len(leak_types)),
        )
        table = np.array(sums, np.int64).reshape(-1, len(paulis))
        return types, _Block(table, SparseMap(leaks[np.array(types, np.int64)]), np.array(floors, np.int64))

    def _decay(self, hidden: Mapping[str, Tensor]) -> Tensor:
        """The Pauli twirl of amplitude and phase damping."""
        t1 = hidden["t1"][:, self._decay_lines].clamp(min=1e-12)
        t2 = torch.minimum(hidden["t2"][:, self._decay_lines].clamp(min=1e-12), 2 * t1)
        flip = -torch.expm1(-self._decay_times / t1) / 4
        return torch.stack([flip, flip, -torch.expm1(-self._decay_times / t2) / 2 - flip], dim=-1).flatten(1)

    def _exposures(self) -> tuple[Array, Array, Tensor]:
        """Each leg decays over its wait, and a gate's also over the gate. A reset forgets both."""
        timeline, tape = self._timeline, self._timeline.tape
        kinds = tape.each(lambda operation: operation.kind, np.int8)
        lengths = np.append(timeline.lengths, 0)[timeline.gate_at] * (kinds <= Kind.GATE_2)
        samples = np.append(self._contexts.waits.gaps, 0)[self._contexts.wait_of] + lengths[tape.leg_position]
        legs = np.flatnonzero((samples > 0) & (kinds != Kind.RESET)[tape.leg_position] & self._has_floor)
        labels, first = distinct(hash_columns(tape.leg_wire[legs], samples[legs]))
        decay_of = np.full(len(samples), -1, np.int32)
        decay_of[legs] = labels
        lines = np.searchsorted(timeline.qubits, tape.qubits)[tape.leg_wire[legs[first]]]
        return decay_of, lines, torch.from_numpy(samples[legs[first]] * timeline.dt)

    def _membership(self, gates: list[Operation]) -> scipy.sparse.csr_array:
        lines = np.array([self._line_of[qubit] for gate in gates for qubit in gate.qubits], np.int64)
        starts = offsets([len(gate.qubits) for gate in gates])
        return scipy.sparse.csr_array((np.ones(len(lines)), lines, starts), (len(gates), len(self._line_of)))

    def _with_noise(self, width: int) -> NoisyTape:
        tape = self.amplitudes.tape
        is_site = tape.each(lambda operation: operation.name == COHERENT)
        columns, decays = np.full(len(tape), -1), np.full(len(tape.leg_wire), -1)
        columns[is_site] = self._site_column[self.amplitudes.found.type_at]
        decays[~is_site[tape.leg_position]] = self._decay_of
        surroundings = np.diff(offsets(hash_columns(tape.leg_wire, decays).view(np.int64))[tape.leg_start])
        labels, first = distinct(hash_columns(tape.sequence, columns, surroundings))
        widest = max(len(operation.qubits) for operation in tape.operations if operation.is_played)
        stages = [
            self._stages(tape.at(t), columns[t], decays[tape.leg_start[t] : tape.leg_start[t + 1]], widest)
            for t in first
        ]
        return NoisyTape(tape.expand_labelled(labels, stages), width)

    def _stages(self, op: Operation, column: int, decays: Array, widest: int) -> Stages:
        if op.name == COHERENT:
            return (
                (variable_noise(f"PAULI_CHANNEL_{len(op.qubits)}", op.qubits, column),) if column >= 0 else ()
            )
        before: list[Operation | None] = [None] * widest
        for index, qubit in enumerate(op.qubits if op.is_played else ()):
            if decays[index] >= 0:
                before[index] = variable_noise(
                    "PAULI_CHANNEL_1", (qubit,), self._decay_column + 3 * decays[index]
                )
        after = None
        if self._has_floor and op.is_played and op.kind == Kind.MEASURE:
            op = variable_flip(op, self._readout_column + self._readout_of[op.gate_name])
        elif self._has_floor and op.kind == Kind.RESET:
            after = variable_noise("X_ERROR", op.qubits, self._reset_column + self._line_of[op.qubits[0]])
        return *before, None if op.name in OWN_IDENTITIES else op, after


def _floor_index(group: GateGroup, row: int) -> int:
    if group.gates[0].name == PARKING:
        return -1
    return int(group.uses.lines[row, 0] if group.uses.lines.shape[1] == 1 else group.truth_index[row])
