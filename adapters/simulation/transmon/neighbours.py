"""What ZZ and crosstalk have in common: who hears whose pulses, and the sites that this adds to a circuit."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ....core.arrays import Array, hash_columns, kernel, offsets, ranges
from ....core.tape.operation import Kind
from ....core.tape.tape import Tape
from ....pulses.schedule import Schedule, Timeline
from .contexts import packed_offsets


class StrayKind(NamedTuple):
    """A kind of site that no gate of its qubits accounts for.

    Attributes:
        terms: For each Pauli P of the error exp(-i h P): one of its effect's angles, and h per unit of that.
        is_isolated: Whether its phase is unknown, so that it adds to no other site's errors.
    """

    qubits: tuple[int, ...]
    terms: Mapping[str, tuple[int, float]]
    is_isolated: bool = False


class StraySites(NamedTuple):
    """Site i is of `kinds[kind_of[i]]`, and comes before the pulses that start at `times[i]` or later.

    Attributes:
        sources: For each of the effect's angles, the gates whose pulses it depends on.
    """

    kinds: list[StrayKind]
    kind_of: Array
    times: Array
    sources: list[tuple[int, ...]]


class Legs:
    """The legs of a timeline on which a pulse plays. Pulses overlap only if they start together."""

    def __init__(self, timeline: Timeline) -> None:
        tape = timeline.tape
        gates = timeline.gate_at[tape.leg_position]
        self.number = np.flatnonzero(np.append(timeline.lengths, 0)[gates] > 0)
        self.position, self.gate = tape.leg_position[self.number], gates[self.number]
        self.index = self.number - tape.leg_start[self.position]
        self.line = np.searchsorted(timeline.qubits, tape.qubits)[tape.leg_wire[self.number]]
        self.start, self.length = timeline.start[self.position], timeline.lengths[self.gate]


class Overheard:
    """The pulses of one port that reach other qubits. A *slot* is one victim in one layer of pulses.

    Args:
        lines: [edges, 2]: the victim and the source.

    Attributes:
        start, victim: Of each slot.
        own: The victim's own leg in that layer, or -1.
        makeup: A hash of all that it hears.
        length: Of the longest pulse that it hears.
    """

    def __init__(self, schedule: Schedule, legs: Legs, port: str, lines: Array) -> None:
        offset = packed_offsets(schedule, port)[legs.gate]
        self._legs, self._first_sample = legs, offset + legs.index * legs.length
        sending = np.flatnonzero(offset >= 0)
        which, edges = matches(legs.line[sending], lines[:, 1])
        line_count = len(schedule.timeline.qubits)
        keys = legs.start[sending[which]] * line_count + lines[edges, 0]
        order = np.argsort(keys, kind="stable")
        self._source, self._edge = sending[which][order], edges[order]
        slots, first, self._counts = np.unique(keys[order], return_index=True, return_counts=True)
        self._first = first
        self.start, self.victim = np.divmod(slots, line_count)

        self.own = np.full(len(slots), -1)
        _, busy, own = np.intersect1d(slots, legs.start * line_count + legs.line, return_indices=True)
        self.own[busy] = own
        hashes = hash_columns(self._first_sample[self._source], self._edge)
        self.makeup = np.add.reduceat(hashes, first)
        self.length = np.maximum.reduceat(legs.length[self._source], first)

    def terms(self, slots: Array, length: int) -> tuple[Array, Array, Array]:
        """For each pulse heard in these slots: which slot, its edge, and its indices in `packed`."""
        picks, times = ranges(self._first[slots], self._counts[slots]), np.arange(length)
        sources = self._source[picks, None]
        samples = np.where(times < self._legs.length[sources], self._first_sample[sources] + times, -1)
        return np.repeat(np.arange(len(slots)), self._counts[slots]), self._edge[picks], samples

    def gates(self, slot: int) -> tuple[int, ...]:
        sources = self._source[self._first[slot] : self._first[slot] + self._counts[slot]]
        return tuple(self._legs.gate[sources].tolist())


def packed(schedule: Schedule, port: str) -> Tensor:
    """All waveforms of a port [B, samples], as `packed_offsets` lays them out, and then one zero."""
    waveforms = [getattr(table.pulses, port) for table in schedule.tables]
    empty = torch.zeros(schedule.candidate_count, 0, dtype=torch.float64)
    return nn.functional.pad(
        torch.cat([empty, *(x.flatten(1) for x in waveforms if x is not None)], 1), (0, 1)
    )


def matches(left: Array, right: Array) -> tuple[Array, Array]:
    """All (i, j) with left[i] == right[j], in order of i. Both hold small whole numbers."""
    counts = np.bincount(right, minlength=int(left.max(initial=0)) + 1)
    picks = ranges(offsets(counts)[left], counts[left])
    return np.repeat(np.arange(len(left)), counts[left]), np.argsort(right, kind="stable")[picks]


def in_time_order(timeline: Timeline) -> tuple[Timeline, Array]:
    """The same circuit with its positions sorted by time, and those times.

    A site on two qubits needs one moment for both. Each qubit, and the records, keep their order.
    """
    tape = timeline.tape
    times = _times(
        np.where(timeline.gate_at >= 0, timeline.start, 0),
        tape.each(
            lambda op: op.adds_record or bool(op.records) or (op.kind == Kind.ANNOTATION and not op.is_delay)
        ),
        tape.each(lambda op: op.name == "TICK"),
        tape.leg_start,
        tape.leg_wire,
        len(tape.qubits),
    )
    order = np.argsort(times, kind="stable")
    moved = {name: getattr(timeline, name)[order] for name in ("gate_at", "start", "window")}
    return replace(timeline, tape=Tape(tape.operations, tape.sequence[order]), **moved), times[order]


@kernel
def _times(
    starts: Array, is_classical: Array, is_tick: Array, leg_start: Array, wires: Array, wire_count: int
) -> Array:
    times, reached = starts.copy(), np.zeros(wire_count, np.int64)
    classical = tick = latest = 0
    for t in range(len(times)):
        if is_tick[t]:
            tick = latest
        times[t] = max(times[t], tick, classical if is_classical[t] else 0)
        for leg in range(leg_start[t], leg_start[t + 1]):
            times[t] = max(times[t], reached[wires[leg]])
        for leg in range(leg_start[t], leg_start[t + 1]):
            reached[wires[leg]] = times[t]
        if is_classical[t]:
            classical = times[t]
        latest = max(latest, times[t])
    return times
