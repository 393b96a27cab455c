"""Find the distinct situations in which a schedule's gates and waits occur.

Two uses of a gate behave alike if the same flux pulses came as long before. Each such *context* is
simulated once, so an epoch's cost does not grow with the rounds.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ....core.arrays import Array, distinct, hash_columns, offsets
from ....pulses.compiler.z_flow import previous_legs
from ....pulses.schedule import Schedule
from .flux_lines import Echoes


class Uses(NamedTuple):
    """The C contexts of one table's gates."""

    table: int
    numbers: Array
    rows: Array
    """[C]: the gate's row in the table."""
    lines: Array
    """[C, k]: the index of each qubit in the timeline."""
    echoes: Echoes | None
    """For the C·k flux windows. None where flux is left to the neighbouring waits."""


class Waits(NamedTuple):
    """The distinct waits of a qubit between two pulses.

    Flux tails are summed up to the middle of a microwave pulse, so `spans` can exceed `gaps`.
    """

    lines: Array
    gaps: Array
    spans: Array
    echoes: Echoes


def packed_offsets(schedule: Schedule, port: str) -> Array:
    """Where each gate's waveforms start if those of all tables are laid end to end; -1 without any.

    There is one more entry, for the -1 of positions that play nothing.
    """
    starts, packed = np.full(len(schedule.timeline.gates) + 1, -1), 0
    for table in schedule.tables:
        if (waveforms := getattr(table.pulses, port)) is not None:
            starts[table.gates] = packed + np.arange(len(table.gates)) * waveforms[0, 0].numel()
            packed += waveforms[0].numel()
    return starts


def feels_flux(schedule: Schedule) -> Array:
    """Likewise: all but the one-qubit gates without a flux pulse, which leave flux to the waits."""
    is_single = [gate.is_gate and len(gate.qubits) == 1 for gate in schedule.timeline.gates]
    feels: Array = (packed_offsets(schedule, "flux") >= 0) | ~np.array([*is_single, False])
    return feels


class Contexts:
    """Numbers every use of a gate and every wait.

    The *angles* of a candidate are one vector: an entry per wait, then one before and one after each
    qubit of each context, in the order of `uses`.

    Args:
        surroundings: For each position, a hash of whatever else its gate meets.

    Attributes:
        context_at: The context of each position; -1 unless it is a gate.
        examples: A position for each context.
        wait_of: The wait before each leg; -1 for a virtual gate and a qubit's first pulse.
        first_angle_after: For each context, the angle after its first qubit.
    """

    def __init__(self, schedule: Schedule, surroundings: Array | int = 0) -> None:
        self._timeline = timeline = schedule.timeline
        tape = timeline.tape
        self._memory = schedule.filters.shape[-1]
        self._gate = timeline.gate_at[tape.leg_position]
        self._index = (np.arange(len(self._gate)) - tape.leg_start[tape.leg_position]).astype(np.int32)
        self._lengths = np.append(timeline.lengths, 0)
        self._line_of_wire = np.searchsorted(timeline.qubits, tape.qubits)

        self._flux_offset, self._feels_flux = packed_offsets(schedule, "flux"), feels_flux(schedule)
        # One extra entry, for the -1 of positions that play nothing.
        self._table_of, self._row_of = np.full(len(self._lengths), -1), np.zeros_like(self._lengths)
        for number, table in enumerate(schedule.tables):
            self._row_of[table.gates] = np.arange(len(table.gates))
            if timeline.gates[table.gates[0]].is_gate:
                self._table_of[table.gates] = number
        self._earlier_flux = previous_legs(tape, self._flux_offset[self._gate] >= 0)

        self._find_uses(surroundings)
        self._find_waits()
        self._number_angles()

    def _start(self, legs: Array) -> Array:
        starts: Array = self._timeline.start[self._timeline.tape.leg_position[legs]]
        return starts

    def _line(self, legs: Array) -> Array:
        lines: Array = self._line_of_wire[self._timeline.tape.leg_wire[legs]]
        return lines

    def _history(self, pulses: Array, times: Array) -> Iterator[tuple[Array, Array, Array]]:
        """Walk back from flux legs while their tails reach `times`: (which, leg, lag) at each depth."""
        which = np.arange(len(pulses))
        while len(which):
            lags = times[which] - self._start(pulses)
            felt = (pulses >= 0) & (lags < self._lengths[self._gate[pulses]] + self._memory)
            which, pulses = which[felt], pulses[felt]
            yield which, pulses, lags[felt]
            pulses = self._earlier_flux[pulses]

    def _history_hashes(self, pulses: Array, times: Array) -> Array:
        hashes = np.zeros(len(pulses), np.uint64)
        for which, legs, lags in self._history(pulses, times):
            hashes[which] += hash_columns(self._gate[legs], lags)
        return hashes

    def _echoes(self, pulses: Array, times: Array) -> Echoes:
        steps = [(np.zeros(0, np.int64),) * 3, *self._history(pulses, times)]
        which, legs, lags = (np.concatenate(column) for column in zip(*steps, strict=True))
        lengths = self._lengths[self._gate[legs]]
        first = self._flux_offset[self._gate[legs]] + self._index[legs] * lengths
        return Echoes(which, self._line(legs), first, lengths, lags)

    def _latest_flux(self, legs: Array) -> Array:
        return np.where(self._flux_offset[self._gate[legs]] >= 0, legs, self._earlier_flux[legs])

    def _find_uses(self, surroundings: Array | int) -> None:
        timeline, tape = self._timeline, self._timeline.tape
        is_gate = self._table_of[self._gate] >= 0
        legs = np.flatnonzero(is_gate & self._feels_flux[self._gate])
        histories = np.full(len(tape), surroundings, np.uint64)
        hashes = self._history_hashes(self._latest_flux(legs), self._start(legs))
        np.add.at(histories, tape.leg_position[legs], hash_columns(self._index[legs], hashes))
        positions = np.flatnonzero(self._table_of[timeline.gate_at] >= 0)
        labels, first = distinct(hash_columns(timeline.gate_at[positions], histories[positions]))
        self.context_at = np.full(len(tape), -1, np.int32)
        self.context_at[positions] = labels

        self.examples = examples = positions[first]
        tables = self._table_of[timeline.gate_at[examples]]
        self.uses = []
        for table in np.unique(tables).tolist():
            numbers = np.flatnonzero(tables == table)
            gates = timeline.gate_at[examples[numbers]]
            qubit_count = len(timeline.gates[gates[0]].qubits)
            legs = (tape.leg_start[examples[numbers], None] + np.arange(qubit_count)).ravel()
            feels = self._feels_flux[gates[0]]
            echoes = self._echoes(self._latest_flux(legs), self._start(legs)) if feels else None
            lines = self._line(legs).reshape(-1, qubit_count)
            self.uses.append(Uses(table, numbers, self._row_of[gates], lines, echoes))

    def _find_waits(self) -> None:
        lasts = self._lengths[self._gate] > 0
        previous = previous_legs(self._timeline.tape, lasts)
        legs = np.flatnonzero(lasts & (previous >= 0))
        previous = previous[legs]
        reach = np.where(self._feels_flux, 0, self._lengths // 2)
        overhang = np.where(self._feels_flux, 0, self._lengths - reach)
        free_from = self._start(previous) + self._lengths[self._gate[previous]]
        gaps, opens = self._start(legs) - free_from, free_from - overhang[self._gate[previous]]
        spans = self._start(legs) + reach[self._gate[legs]] - opens
        histories = self._history_hashes(self._earlier_flux[legs], opens)
        labels, first = distinct(hash_columns(self._line(legs), gaps, spans, histories))
        self.wait_of = np.full(len(self._gate), -1, np.int32)
        self.wait_of[legs] = labels
        echoes = self._echoes(self._earlier_flux[legs[first]], opens[first])
        self.waits = Waits(self._line(legs[first]), gaps[first], spans[first], echoes)

    def _number_angles(self) -> None:
        starts = offsets([len(self.waits.gaps), *(2 * uses.lines.size for uses in self.uses)])
        self.angle_count = int(starts[-1])
        self._first_angle_before = np.zeros(int(self.context_at.max(initial=-1)) + 2, np.int32)
        self.first_angle_after = self._first_angle_before.copy()
        for uses, start in zip(self.uses, starts[1:], strict=False):
            before = start + np.arange(0, uses.lines.size, uses.lines.shape[1])
            self._first_angle_before[uses.numbers] = before
            self.first_angle_after[uses.numbers] = before + uses.lines.size

    def angle_before(self, legs: Array) -> Array:
        """The angle before each leg; -1 unless it is a gate's."""
        context = self.context_at[self._timeline.tape.leg_position[legs]]
        return np.where(context >= 0, self._first_angle_before[context] + self._index[legs], -1)
