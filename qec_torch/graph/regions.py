"""Detecting regions: the Pauli that each detector measures on each qubit at each moment.

Stim's own `detecting_regions` reports only at TICKs. This walks the tape backwards instead, so it
needs none, and it sees between the gates of one instruction.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy.sparse
import stim

from ..core.arrays import Array, kernel, ragged
from ..core.errors import InputError
from ..core.limits import MAX_REGION_ENTRIES
from ..core.tape.operation import PAULIS, Kind, Operation, tableau
from ..core.tape.tape import Tape

"""The sizes of all detecting regions, added up. Local regions stay far below it."""

_SKIP, _GATE, _MEASURE, _RESET, _CONTROL, _HERALD, _DETECTOR = range(7)
_DONE, _OUT_OF_ROOM = -1, -2
_Z = PAULIS.index("Z")


@dataclass(frozen=True, eq=False)
class Regions:
    """A *segment* is a stretch of one qubit between operations, or one measurement record.

    Attributes:
        paulis: [segments, detectors], each entry an index into "IXYZ". An error on a segment flips
            the detectors with which it anticommutes. A record counts as Z.
        before: The segment that enters each leg.
        after: The segment that leaves each leg.
        record: The segment of each position's record. Segment 0 is empty.
    """

    tape: Tape
    paulis: scipy.sparse.csr_array
    before: Array
    after: Array
    record: Array

    @staticmethod
    def of(tape: Tape) -> "Regions":
        """Raises InputError for a detector that is random even without noise."""
        operations = tape.operations
        roles = np.array([_role(operation) for operation in operations], np.int8)
        actions = np.array([_backward_action(op.name if op.is_gate else "I") for op in operations])
        look_start, look_backs = ragged([op.records for op in operations])
        bases = tape.each_leg(_bases, np.int8)
        records = int(tape.each(lambda operation: operation.adds_record).sum())
        room = 8 * (len(bases) + len(tape)) + 64
        while True:
            room = min(room, MAX_REGION_ENTRIES)
            status, starts, entries, before, after, record = _walk_back(
                tape.sequence, roles, actions.reshape(-1, 16).astype(np.int8), look_start, look_backs,
                tape.leg_start, tape.leg_wire, bases, len(tape.qubits), records, tape.detector_count, room,
            )  # fmt: skip
            if status == _DONE:
                break
            if status >= 0:
                raise InputError(
                    f"detector D{status} is not deterministic: it is random even without noise, "
                    "so its rate says nothing about the gates"
                )
            if room == MAX_REGION_ENTRIES:
                raise InputError(
                    f"the detecting regions have over {MAX_REGION_ENTRIES:,} entries; "
                    "compare each measurement with the one before it, and not with the first"
                )
            room *= 4
        shape = (len(starts) - 1, tape.detector_count)
        paulis = scipy.sparse.csr_array(((entries & 3).astype(np.int8), entries >> 2, starts), shape)
        paulis.sort_indices()
        return Regions(tape, paulis, before, after, record)

    def tally(self, rows: Array, segments: Array, row_count: int) -> scipy.sparse.csr_array:
        """[row_count, segments]: how often each pair occurs. Pairs with row -1 are left out."""
        kept = (rows >= 0) & (segments > 0)
        ones = np.ones(np.count_nonzero(kept), np.float32)
        return scipy.sparse.csr_array((ones, (rows[kept], segments[kept])), (row_count, self.paulis.shape[0]))


def _role(operation: Operation) -> int:
    if operation.is_gate:
        return _GATE
    if operation.kind == Kind.NOISE:
        return _HERALD if operation.adds_record else _SKIP
    if operation.kind == Kind.CONTROL:
        return _CONTROL if operation.records else _SKIP
    if operation.kind == Kind.ANNOTATION:
        return _DETECTOR if operation.name == "DETECTOR" else _SKIP
    return _MEASURE if operation.kind == Kind.MEASURE else _RESET


def _bases(operation: Operation) -> list[int]:
    has_basis = operation.kind in (Kind.MEASURE, Kind.RESET, Kind.CONTROL)
    return [PAULIS.index(p) for p in operation.paulis[0]] if has_basis else [0] * len(operation.qubits)


@cache
def _backward_action(name: str) -> list[int]:
    """What each Pauli after a gate was before it, with qubit k in bits 2k and 2k + 1."""
    inverse = tableau(name).inverse()
    size = len(inverse)
    images = [inverse(stim.PauliString([code & 3, code >> 2][:size])) for code in range(16)]
    return [sum(image[k] << 2 * k for k in range(size)) for image in images]


@kernel
def _walk_back(
    sequence: Array, roles: Array, actions: Array, look_start: Array, look_backs: Array,
    leg_start: Array, wires: Array, bases: Array, wire_count: int, records: int, detectors: int, room: int,
) -> tuple[int, Array, Array, Array, Array, Array]:  # fmt: skip
    """The status is _DONE, _OUT_OF_ROOM, or a random detector. An entry is 4 · detector + Pauli."""
    starts = np.zeros(len(wires) + records + 2, np.int32)
    entries = np.empty(room, np.int32)
    before, after = np.zeros(len(wires), np.int32), np.zeros(len(wires), np.int32)
    record_at = np.zeros(len(sequence), np.int32)
    current = np.zeros(wire_count, np.int32)
    # Each record has a linked list of the detectors that it toggles.
    heads = np.full(records, -1, np.int32)
    links, toggled = np.empty(room, np.int32), np.empty(room, np.int32)
    pattern, touched = np.zeros(detectors, np.int8), np.empty(2 * detectors + 1, np.int32)
    segments, used, linked, status = 1, 0, 0, _DONE
    record, detector = records, detectors

    for t in range(len(sequence) - 1, -1, -1):
        operation, first, stop = sequence[t], leg_start[t], leg_start[t + 1]
        role, looks = roles[operation], look_backs[look_start[operation] : look_start[operation + 1]]
        needed = len(looks)
        for leg in range(first, stop):
            after[leg] = before[leg] = current[wires[leg]]
            needed += 2 * (starts[after[leg] + 1] - starts[after[leg]])
        if role in (_MEASURE, _HERALD):
            record -= 1
            link = heads[record]
            while link >= 0:
                needed += 1 + stop - first
                link = links[link]
        if max(used, linked) + needed > room:
            status = _OUT_OF_ROOM
            break

        if role == _DETECTOR:
            detector -= 1
            for look in looks:
                links[linked], toggled[linked] = heads[record + look], detector
                heads[record + look] = linked
                linked += 1

        if role in (_MEASURE, _RESET, _CONTROL):
            # A detector that anticommutes is flipped by a control, and made random by the other two.
            for parity_pass in range(2):
                for leg in range(first, stop):
                    for entry in entries[starts[after[leg]] : starts[after[leg] + 1]]:
                        if parity_pass == 0:
                            pattern[entry >> 2] ^= (entry & 3) != bases[leg]
                        elif pattern[entry >> 2]:
                            pattern[entry >> 2] = 0
                            if role == _CONTROL:
                                links[linked], toggled[linked] = heads[record + looks[0]], entry >> 2
                                heads[record + looks[0]] = linked
                                linked += 1
                            elif status == _DONE or entry >> 2 < status:
                                status = entry >> 2
            if status != _DONE:
                break
            if role == _RESET:
                before[first] = current[wires[first]] = 0

        if role in (_MEASURE, _HERALD):
            for parity_pass in range(2):
                link = heads[record]
                while link >= 0:
                    if parity_pass == 0:
                        pattern[toggled[link]] ^= 1
                    elif pattern[toggled[link]]:
                        pattern[toggled[link]], entries[used] = 0, 4 * toggled[link] + _Z
                        used += 1
                    link = links[link]
            record_at[t], starts[segments + 1] = segments, used
            segments += 1

        if role in (_MEASURE, _GATE):
            for leg in range(first, stop):
                count = 0
                for source in range(first, stop) if role == _GATE else range(leg, leg + 1):
                    shift = 2 * (source - first) if role == _GATE else 0
                    for entry in entries[starts[after[source]] : starts[after[source] + 1]]:
                        pattern[entry >> 2] ^= (entry & 3) << shift
                        touched[count] = entry >> 2
                        count += 1
                for entry in entries[starts[record_at[t]] : starts[record_at[t] + 1]]:
                    pattern[entry >> 2] ^= bases[leg]
                    touched[count] = entry >> 2
                    count += 1
                for index in touched[:count]:
                    pauli = actions[operation, pattern[index]] >> 2 * (leg - first) * (role == _GATE) & 3
                    pattern[index] = 0
                    if pauli:
                        entries[used] = 4 * index + pauli
                        used += 1
                before[leg], current[wires[leg]], starts[segments + 1] = segments, segments, used
                segments += 1

    # Every qubit starts in |0⟩.
    for segment in current if status == _DONE else current[:0]:
        for entry in entries[starts[segment] : starts[segment + 1]]:
            if entry & 3 != _Z and (status == _DONE or entry >> 2 < status):
                status = entry >> 2
    return status, starts[: segments + 1], entries[:used], before, after, record_at
