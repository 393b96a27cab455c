"""Where leakage arises in a circuit, how long it survives, and which qubits it depolarizes.

A leaked qubit only matters at its *stops*: its two-qubit gates and its measurements. One-qubit gates commute
with complete depolarization, so all that happens to a qubit between two stops is put before the later one.
"""

import heapq
from typing import NamedTuple

import numpy as np
import scipy.sparse

from ....core.arrays import Array, kernel, ranges
from ....core.tape.operation import Kind, Operation
from ....core.tape.tape import Tape
from ....pulses.compiler.z_flow import previous_legs
from ....pulses.schedule import Timeline
from .leakiness import Leakiness


class PulseLeaks(NamedTuple):
    """Leg `legs[i]` of the timeline leaks by source `sources[i]`, of which there are `source_count`."""

    legs: Array
    sources: Array
    source_count: int


def is_stop(operation: Operation) -> bool:
    return operation.is_played and operation.kind in (Kind.GATE_2, Kind.MEASURE)


def matching_legs(tape: Tape, marked: Array, other: Tape, others: Array) -> Array:
    """For each marked leg, the marked leg of the other tape that is as far along the same qubit; else -1."""
    mine, theirs = np.flatnonzero(marked), np.flatnonzero(others)
    matches = np.full(len(marked), -1)
    matches[mine[np.argsort(tape.leg_wire[mine], kind="stable")]] = theirs[
        np.argsort(other.leg_wire[theirs], kind="stable")
    ]
    return matches


class LeakFlow:
    """The *sources* are the pulses' ways to leak, then each pair's floor, then each line's heating.

    Each is a mean number of leaks, or for heating a rate. All that follows is linear in them.

    Attributes:
        legs: Each stop's leg in the timeline.
        survival: The chance that a qubit that left its previous stop leaked still is, at this one.
        transport: The chance that it then leaks its partner too.
        lasting: [stops, sources]: the leaks since the previous stop that last until this one.
        passing: The same for those that do not, and so only depolarize their own qubit.
        victims: [stops, stops]: whether a qubit leaked at the first depolarizes one before the second.
    """

    def __init__(self, timeline: Timeline, chip: Leakiness, pulses: PulseLeaks) -> None:
        tape = timeline.tape
        self._chip, self._dt = chip, timeline.dt
        kinds = tape.each(lambda operation: operation.kind * operation.is_played, np.int8)
        starts = timeline.start.astype(np.int64)
        ends = starts + np.append(timeline.lengths, 0)[timeline.gate_at]
        self._removals = _removal_times(kinds, starts, ends)

        stops = tape.each(is_stop)[tape.leg_position]
        self.legs = legs = np.flatnonzero(stops)
        stop_of = np.full(len(stops) + 1, -1)
        stop_of[legs] = np.arange(len(legs))
        positions = tape.leg_position[legs]
        self._lines = np.searchsorted(timeline.qubits, tape.qubits)[tape.leg_wire[legs]]
        self._times = starts[positions]

        # A qubit's past reaches back to its previous stop, its last reset or the start of the shot.
        earlier = previous_legs(tape, stops | (kinds == Kind.RESET)[tape.leg_position])
        self._previous = stop_of[earlier[legs]]
        since = np.where(earlier[legs] >= 0, ends[tape.leg_position[earlier[legs]]], 0)
        since = np.where(self._previous >= 0, self._times[self._previous], since)
        self.survival = self._surviving(np.arange(len(legs)), since) * (self._previous >= 0)

        gates = np.flatnonzero(kinds[positions] == Kind.GATE_2).reshape(-1, 2)
        index_of = {pair: index for index, pair in enumerate(chip.pairs)}
        pairs = tape.each(lambda op: index_of.get(tuple(sorted(op.qubits)), -1), np.int64)
        pairs = pairs[positions[gates[:, 0]]]
        self._partner, self.transport = np.arange(len(legs)), np.zeros(len(legs))
        self._partner[gates], self.transport[gates] = gates[:, ::-1], chip.transport[pairs, None]
        later = np.flatnonzero((self._previous >= 0) & (kinds[positions[self._previous]] == Kind.GATE_2))
        meetings = np.ones(len(later)), (self._partner[self._previous[later]], later)
        self.victims = scipy.sparse.csr_array(meetings, (len(legs), len(legs)))

        # A two-qubit gate leaks as it starts, so that it depolarizes the partner too.
        stop_after = np.full(len(stops) + 1, -1)
        stop_after[earlier[legs]] = np.arange(len(legs))
        first_stops = np.full(len(tape.qubits), -1)
        first_stops[tape.leg_wire[legs[earlier[legs] < 0]]] = np.flatnonzero(earlier[legs] < 0)
        before = earlier[pulses.legs]
        reached = np.where(before >= 0, stop_after[before], first_stops[tape.leg_wire[pulses.legs]])
        reached = np.where(stops[pulses.legs], stop_of[pulses.legs], reached)
        sources, played = pulses.sources[reached >= 0], tape.leg_position[pulses.legs[reached >= 0]]
        reached = reached[reached >= 0]
        is_reversed = self._lines[gates[:, 0]] > self._lines[gates[:, 1]]
        leakers = gates[np.arange(len(gates)), chip.leaker[pairs] ^ is_reversed]
        heated, seconds, staying = self._heating(since)

        entries = (
            np.concatenate([reached, leakers, heated]),
            pulses.source_count
            + np.concatenate([sources - pulses.source_count, pairs, len(chip.pairs) + self._lines[heated]]),
        )
        born = np.concatenate([np.ones(len(reached) + len(leakers)), seconds])
        lasting = np.concatenate([self._surviving(reached, starts[played]), np.ones(len(leakers)), staying])
        shape = (len(legs), pulses.source_count + len(chip.pairs) + len(chip.lifetime))
        self.lasting = scipy.sparse.csr_array((lasting, entries), shape)
        self.passing = scipy.sparse.csr_array(((born - lasting).clip(min=0), entries), shape)

    def populations(self, sources: Array) -> Array:
        """The chance that each stop finds its qubit leaked, while that is small."""
        return _populations(
            self.lasting @ sources, self._previous, self._partner, self.survival, self.transport
        )

    def exposure(self, groups: scipy.sparse.csr_array, negligible: float) -> scipy.sparse.csr_array:
        """[groups, sources]: the lasting leaks that depolarize a qubit before any stop of a group.

        A leak counts once, however many of them it reaches. Its chance is followed until it is negligible.
        """
        culprits = scipy.sparse.csr_array(groups @ self.victims.T)
        rows = *_rows(groups), *_rows(culprits), *_rows(self.lasting)
        links = self._previous, self._partner, self.survival, self.transport
        found = _trace_back(*rows, self.lasting.data, self.lasting.shape[1], *links, negligible)
        return scipy.sparse.csr_array(found, (groups.shape[0], self.lasting.shape[1]))

    def _surviving(self, stops: Array, since: Array) -> Array:
        """The chance that leakage lasts from these times until these stops."""
        lines, until = self._lines[stops], self._times[stops]
        steps = np.searchsorted(self._removals, until, "right") - np.searchsorted(
            self._removals, since, "right"
        )
        chances: Array = (
            np.exp(-self._lifetimes(lines, until - since)) * (1 - self._chip.removal[lines]) ** steps
        )
        return chances

    def _lifetimes(self, lines: Array, samples: Array) -> Array:
        lifetimes: Array = samples * self._dt / self._chip.lifetime[lines].clip(min=1e-30)
        return lifetimes

    def _heating(self, since: Array) -> tuple[Array, Array, Array]:
        """Cut the waits at the removals. Each piece's stop, its seconds, and those whose leaks last."""
        first, last = (np.searchsorted(self._removals, times, "right") for times in (since, self._times))
        stops, cuts = np.repeat(np.arange(len(since)), last - first + 1), ranges(first, last - first + 1)
        bounds = np.concatenate([[0], self._removals, [self._times.max(initial=0)]])
        opens, closes = (
            np.maximum(bounds[cuts], since[stops]),
            np.minimum(bounds[cuts + 1], self._times[stops]),
        )
        lines = self._lines[stops]
        staying = -self._chip.lifetime[lines] * np.expm1(-self._lifetimes(lines, closes - opens))
        staying *= np.where(cuts < last[stops], 1 - self._chip.removal[lines], 1)
        return stops, (closes - opens) * self._dt, staying * self._surviving(stops, closes)


def _rows(matrix: scipy.sparse.csr_array) -> tuple[Array, Array]:
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64)


def _removal_times(kinds: Array, starts: Array, ends: Array) -> Array:
    """The end of each layer of resets after the first measurement; without any, of each of measurements."""
    measures = kinds == Kind.MEASURE
    resets = (kinds == Kind.RESET) & (starts > starts[measures].min(initial=starts.max()))
    steps = resets if resets.any() else measures
    layers, layer_of = np.unique(starts[steps], return_inverse=True)
    np.maximum.at(layers, layer_of, ends[steps])
    return layers


@kernel
def _populations(
    arrivals: Array, previous: Array, partner: Array, survival: Array, transport: Array
) -> Array:
    leaked = np.zeros(len(arrivals))
    for stop in range(len(arrivals)):
        last = previous[stop]
        kept = survival[stop] * (leaked[last] + transport[last] * leaked[partner[last]])
        leaked[stop] = min(arrivals[stop] + kept, 1.0)
    return leaked


@kernel
def _trace_back(
    group_start: Array, members: Array, culprit_start: Array, culprits: Array, source_start: Array,
    sources: Array, shares: Array, source_count: int, previous: Array, partner: Array, survival: Array,
    transport: Array, negligible: float,
) -> tuple[Array, Array, Array]:  # fmt: skip
    """Walk back in time from each group, with the chance that a qubit leaked at each stop reaches it."""
    starts = np.zeros(len(group_start), np.int64)
    columns, values = [0][:0], [0.0][:0]
    onward, totals = np.zeros(len(previous)), np.zeros(source_count)
    member_of, culprit_of = np.full(len(previous), -1), np.full(len(previous), -1)
    for group in range(len(group_start) - 1):
        own = members[group_start[group] : group_start[group + 1]]
        direct = culprits[culprit_start[group] : culprit_start[group + 1]]
        member_of[own], culprit_of[direct] = group, group
        queue, visited = [-stop for stop in np.concatenate((own, direct))], [-1]
        heapq.heapify(queue)
        while queue:
            stop = -heapq.heappop(queue)
            if stop == visited[-1]:
                continue
            visited.append(stop)
            chance = 1 - (1 - onward[stop]) * (1 - transport[stop] * onward[partner[stop]])
            chance = 1.0 if culprit_of[stop] == group else chance
            for i in range(source_start[stop], source_start[stop + 1]):
                share = shares[i] * (1.0 if member_of[stop] == group else chance)
                if share > 0 and totals[sources[i]] == 0:
                    columns.append(sources[i])
                totals[sources[i]] += share
            if chance * survival[stop] > negligible:
                last = previous[stop]
                onward[last] = chance * survival[stop]
                heapq.heappush(queue, -last)
                if transport[last] > 0:
                    heapq.heappush(queue, -partner[last])
        for stop in visited:
            onward[stop] = 0
        for source in columns[starts[group] :]:
            values.append(totals[source])
            totals[source] = 0
        starts[group + 1] = len(columns)
    return np.array(values), np.array(columns), starts
