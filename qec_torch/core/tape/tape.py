"""A circuit as a table of distinct operations and the order in which they happen."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from ..arrays import Array, intern, kernel, offsets, ragged, ranges
from .operation import Kind, Operation

Stages: TypeAlias = Sequence[Operation | None]


@dataclass(frozen=True, eq=False)
class Tape:
    """An unrolled circuit. Position t holds `operations[sequence[t]]`.

    Python only ever loops over the small table, and arrays carry the long sequence. A *leg* is one
    qubit of one position; legs are numbered in order of position.
    """

    operations: list[Operation]
    sequence: Array

    def __len__(self) -> int:
        return len(self.sequence)

    def equals(self, other: "Tape") -> bool:
        return self.operations == other.operations and np.array_equal(self.sequence, other.sequence)

    def at(self, position: int) -> Operation:
        return self.operations[int(self.sequence[position])]

    def each(self, value_of: Callable[[Operation], object], dtype: type = np.bool_) -> Array:
        """A property of the operation at each position."""
        table: Array = np.array([value_of(operation) for operation in self.operations], dtype)
        values: Array = table[self.sequence]
        return values

    def each_leg(self, values_of: Callable[[Operation], Sequence[int]], dtype: type) -> Array:
        """A property of each leg, given one value per qubit of each operation."""
        starts, values = ragged([values_of(operation) for operation in self.operations])
        return values.astype(dtype)[ranges(starts[self.sequence], np.diff(self.leg_start))]

    @cached_property
    def qubits(self) -> list[int]:
        """The qubits that the circuit mentions, in ascending order."""
        return sorted({qubit for operation in self.operations for qubit in operation.qubits})

    @cached_property
    def wire_of(self) -> dict[int, int]:
        """Each qubit's *wire*: its rank in `qubits`, so that gaps in the indices cost nothing."""
        return {qubit: wire for wire, qubit in enumerate(self.qubits)}

    @cached_property
    def leg_start(self) -> Array:
        """The first leg of each position, and the number of legs."""
        return offsets(self.each(lambda operation: len(operation.qubits), np.int32))

    @cached_property
    def leg_wire(self) -> Array:
        return self.each_leg(lambda op: [self.wire_of[qubit] for qubit in op.qubits], np.int32)

    @cached_property
    def leg_position(self) -> Array:
        return np.repeat(np.arange(len(self), dtype=np.int32), np.diff(self.leg_start))

    @cached_property
    def detector_count(self) -> int:
        return int(self.each(lambda operation: operation.name == "DETECTOR").sum())

    @property
    def is_noisy(self) -> bool:
        return any(op.kind != Kind.ANNOTATION and any(op.args) for op in self.operations)

    def expand(self, rule: Callable[[Operation], Stages]) -> "Tape":
        """Replace each operation by the stages that `rule` gives for it."""
        return self.expand_labelled(self.sequence, [rule(op) for op in self.operations])

    def expand_labelled(self, labels: Array, stages: Sequence[Stages]) -> "Tape":
        """Replace position t by `stages[labels[t]]`.

        Neighbours of one kind on separate qubits go through their stages together, so that a
        layer of gates stays a layer. `None` skips a stage.
        """
        kept = [[(n, op) for n, op in enumerate(row) if op is not None] for row in stages]
        starts, stage = ragged([[n for n, _ in row] for row in kept])
        indices, operations = intern(op for row in kept for _, op in row)
        counts = np.diff(starts)[labels]
        picks = ranges(starts[labels], counts)
        depth = int(stage.max(initial=0)) + 1
        if depth > 1:
            kinds = self.each(lambda operation: operation.kind, np.int8)
            layers = np.empty(len(kinds), np.int64)
            _number_parallel_runs(kinds, self.leg_start, self.leg_wire, np.full(len(self.qubits), -1), layers)
            picks = picks[np.argsort(np.repeat(layers, counts) * depth + stage[picks], kind="stable")]
        return Tape.compact(operations, indices[picks])

    @staticmethod
    def compact(operations: list[Operation], sequence: Array) -> "Tape":
        """A tape whose table holds only what is used, in order of first use."""
        first = np.full(len(operations), len(sequence))
        np.minimum.at(first, sequence, np.arange(len(sequence)))
        order = np.argsort(first, kind="stable")
        used = order[: np.count_nonzero(first < len(sequence))]
        return Tape([operations[i] for i in used], np.argsort(order).astype(np.int32)[sequence])


@kernel
def _number_parallel_runs(
    kinds: Array, leg_start: Array, leg_wire: Array, last_run: Array, runs: Array
) -> None:
    run = 0
    for t in range(len(kinds)):
        clash = t > 0 and kinds[t] != kinds[t - 1]
        for leg in range(leg_start[t], leg_start[t + 1]):
            clash = clash or last_run[leg_wire[leg]] == run
        run += clash
        for leg in range(leg_start[t], leg_start[t + 1]):
            last_run[leg_wire[leg]] = run
        runs[t] = run
