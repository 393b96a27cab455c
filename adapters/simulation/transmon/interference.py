"""Find which small errors of a Clifford circuit add as amplitudes.

Write each measurement as a CNOT onto a fresh qubit, and each reset as a swap with one. The circuit then
takes |0…0⟩ to a pure state, and an error P anywhere equals some Pauli i^k X^x Z^z at the start, which makes
i^k |x⟩. Errors with the same x differ by a stabilizer of the circuit with a definite sign, and their
amplitudes add with the phases i^k. Errors with different x end in orthogonal states, so their probabilities
add.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy.sparse
import stim

from ....core.arrays import Array, distinct, hash_columns, kernel, offsets, ragged, ranges, scramble
from ....core.tape.operation import Kind, Operation, tableau
from ....core.tape.tape import Tape

COHERENT = "COHERENT"
"""The name of a *site*: a place on one or two qubits where errors exp(-i h P) act. Its label is its kind."""

_SKIP, _GATE, _MEASURE, _RESET, _CONTROL, _HERALD, _PARITY, _SITE = range(8)
_BITS = {"I": 0, "X": 1, "Z": 2, "Y": 3}
_ONE = np.uint64(1)


class Terms(NamedTuple):
    """The errors of each kind of site. Those of kind i are the entries from `start[i]` to `start[i + 1]`.

    Attributes:
        paulis: Each as `pauli_bits` gives it.
        is_isolated: Whether its phase is unknown, so that it adds to none but those of its own site.
    """

    start: Array
    paulis: Array
    is_isolated: Array


class Interference(NamedTuple):
    """Sites of one *type* have one kind, meet one ideal state, and stand for the same sums.

    Attributes:
        sums: Complex [sums, terms]: each distinct way in which amplitudes h add up to one error. Errors
            that flip no detector and no observable are left out.
        type_at: The type of each site of the tape, in order.
        kinds: Of each type.
        start: Where each type's entries start in the two arrays below, one entry for each of its terms.
        sum_of: The sum whose probability this term carries, or -1. A sum's first member carries it.
        expectation: ⟨P⟩ in the ideal state, averaged over all measurement results: 1, -1 or 0.
    """

    sums: scipy.sparse.csr_array
    type_at: Array
    kinds: Array
    start: Array
    sum_of: Array
    expectation: Array


def site(qubits: tuple[int, ...], kind: int) -> Operation:
    return Operation(COHERENT, Kind.NOISE, qubits, label=str(kind))


def pauli_bits(letters: str) -> int:
    """Bits 2j and 2j + 1 say whether qubit j has an X and a Z."""
    return sum(_BITS[letter] << 2 * j for j, letter in enumerate(letters))


def find_interference(tape: Tape, terms: Terms) -> Interference:
    """Paulis under classical control are not played, so they only decide what an error flips."""
    kind_at = tape.each(lambda op: int(op.label) if op.name == COHERENT else -1, np.int32)
    kinds = kind_at[kind_at >= 0]
    counts = np.diff(terms.start)[kinds]
    # An *occurrence* is one term at one site.
    bounds, term_of = offsets(counts), ranges(terms.start[kinds], counts)
    states, phases, is_harmful = _follow(tape, bounds, terms.paulis[term_of])
    expectation = np.where(states == 0, 1 - phases, 0).astype(np.int8)
    isolated = np.flatnonzero(terms.is_isolated[term_of])
    states[isolated] ^= hash_columns(np.searchsorted(bounds, isolated, side="right"))

    members = np.flatnonzero(is_harmful)
    error_of, first = distinct(states[members])
    relative = (phases[members] - phases[members[first]][error_of]) % 4
    makeup = np.zeros(len(first), np.uint64)
    np.add.at(makeup, error_of, hash_columns(term_of[members], relative))
    sum_of_error, examples = distinct(makeup)
    shown = examples[sum_of_error[error_of]] == error_of
    entries = (
        np.array([1, 1j, -1, -1j])[relative[shown]],
        (sum_of_error[error_of[shown]], term_of[members[shown]]),
    )
    sums = scipy.sparse.csr_array(entries, (len(examples), len(terms.paulis)))

    sum_of = np.full(len(term_of), -1, np.int32)
    sum_of[members[first]] = sum_of_error
    # Only a site with all Paulis, as a gate's is, can tell its state.
    expectation[np.repeat(counts == 1, counts)] = 0
    hashes = offsets(hash_columns(term_of, sum_of, expectation).view(np.int64))
    type_at, sites = distinct(np.diff(hashes[bounds]))
    picks = ranges(bounds[sites], counts[sites])
    return Interference(
        sums, type_at, kinds[sites], offsets(counts[sites]), sum_of[picks], expectation[picks]
    )


def _follow(tape: Tape, bounds: Array, paulis: Array) -> tuple[Array, Array, Array]:
    """For each occurrence: a hash of x, the k of i^k, and whether it flips any detector or observable."""
    operations = tape.operations
    roles = np.array([_role(operation) for operation in operations], np.int8)
    images = np.array([_images(op.name if op.is_gate else "I") for op in operations], np.int8).reshape(
        -1, 3, 4
    )
    bases = tape.each_leg(_bases, np.int8)
    walk = (
        tape.sequence,
        roles,
        images,
        tape.leg_start,
        tape.leg_wire,
        bases,
        len(tape.qubits),
        bounds,
        paulis,
    )
    observables = np.array(
        [op.args[0] if op.name == "OBSERVABLE_INCLUDE" else -1 for op in operations], np.int64
    )
    records = int(tape.each(lambda operation: operation.adds_record).sum())
    look_backs = ragged([operation.records for operation in operations])
    flips_anything = np.zeros(len(paulis), np.bool_)
    _mark_flips(*walk, *look_backs, observables, records, flips_anything)
    return *_pull_to_start(*walk), flips_anything


def _role(operation: Operation) -> int:
    if operation.kind == Kind.NOISE:
        return _SITE if operation.name == COHERENT else _HERALD if operation.adds_record else _SKIP
    if operation.kind == Kind.ANNOTATION:
        return _PARITY if operation.name in ("DETECTOR", "OBSERVABLE_INCLUDE") else _SKIP
    if operation.kind == Kind.CONTROL:
        return _CONTROL if operation.records else _SKIP
    return _GATE if operation.is_gate else _MEASURE if operation.kind == Kind.MEASURE else _RESET


def _bases(operation: Operation) -> list[int]:
    has_basis = operation.paulis and operation.kind != Kind.NOISE
    return [_BITS[letter] for letter in operation.paulis[0]] if has_basis else [0] * len(operation.qubits)


@cache
def _images(name: str) -> list[list[int]]:
    """For P = X0, Z0, X1, Z1: the bits of U†PU, whether its sign is negative, and the bits of UPU†."""
    action = tableau(name)
    generators = [stim.PauliString(word[: len(action)]) for word in ("XI", "ZI", "IX", "IZ")]
    before, after = ([each(pauli) for pauli in generators] for each in (action.inverse(), action))

    def bits(paulis: list[stim.PauliString]) -> list[int]:
        return [pauli_bits(str(pauli)[1:].replace("_", "I")) for pauli in paulis]

    return [bits(before), [int(pauli.sign == -1) for pauli in before], bits(after)]


@kernel
def _pull_to_start(
    sequence: Array, roles: Array, images: Array, leg_start: Array, wires: Array, bases: Array,
    wire_count: int, bounds: Array, paulis: Array,
) -> tuple[Array, Array]:  # fmt: skip
    """Rows 2q and 2q + 1 are what X and Z on wire q, at this moment, are at the start.

    A row keeps only k and a hash of x. With the bits z_a · x_b of `overlaps`, that is enough to multiply.
    """
    states, phases = np.zeros(len(paulis), np.uint64), np.zeros(len(paulis), np.int8)
    row_states, row_phases = np.zeros(2 * wire_count, np.uint64), np.zeros(2 * wire_count, np.int64)
    words = (2 * wire_count + 63) // 64
    overlaps, changed = np.zeros((2 * wire_count, words), np.uint64), np.zeros((4, words), np.uint64)
    rows, block = np.zeros(4, np.int64), np.zeros(4, np.int64)
    product_states, product_phases = np.zeros(16, np.uint64), np.zeros(16, np.int64)
    done = 0
    # The first steps reset every wire.
    for t in range(-wire_count, len(sequence)):
        role, fresh = _RESET if t < 0 else roles[sequence[t]], scramble(_ONE, np.uint64(t + wire_count))
        if role == _MEASURE:
            for leg in range(leg_start[t], leg_start[t + 1]):
                for z in range(2):
                    if bases[leg] >> (1 - z) & 1:
                        row_states[2 * wires[leg] + z] ^= fresh
        if role != _GATE and role != _RESET and role != _SITE:
            continue
        size = 2 if t < 0 else 2 * (leg_start[t + 1] - leg_start[t])
        for a in range(size):
            rows[a] = 2 * (t + wire_count if t < 0 else wires[leg_start[t] + a // 2]) + a % 2
        for a in range(size):
            block[a] = 0
            for b in range(size):
                block[a] |= np.int64(overlaps[rows[a], rows[b] >> 6] >> np.uint64(rows[b] & 63) & _ONE) << b
        # Each Pauli on these qubits is a product of rows, from the highest down, with Y = -iZX.
        for a in range(size):
            for rest in range(1 << a):
                bits, is_y = 1 << a | rest, a & 1 & rest >> max(a - 1, 0)
                product_states[bits] = row_states[rows[a]] ^ product_states[rest]
                swaps = 0x6996 >> (block[a] & rest) & 1
                product_phases[bits] = row_phases[rows[a]] + product_phases[rest] + 2 * swaps + 3 * is_y & 3

        if role == _SITE:
            for i in range(bounds[done], bounds[done + 1]):
                states[i], phases[i] = product_states[paulis[i]], product_phases[paulis[i]]
            done += 1
            continue
        image = images[sequence[max(t, 0)]]
        for a in range(size):
            for word in range(words):
                changed[a, word] = 0
            for b in range(size if role == _GATE else 0):
                if image[0, a] >> b & 1:
                    for word in range(words):
                        changed[a, word] ^= overlaps[rows[b], word]
        for a in range(size):
            row = rows[a]
            if role == _GATE:
                row_states[row] = product_states[image[0, a]]
                row_phases[row] = product_phases[image[0, a]] + 2 * image[1, a] & 3
            else:
                row_states[row], row_phases[row] = (np.uint64(0) if a else fresh), 0
            # Rows of different qubits commute, so outside this block the matrix is symmetric.
            for word in range(words):
                difference = overlaps[row, word] ^ changed[a, word]
                overlaps[row, word] = changed[a, word]
                while difference:
                    rest_of_word = difference & (difference - _ONE)
                    other = 64 * word + int(math.log2(difference ^ rest_of_word))
                    if other >> 1 != rows[0] >> 1 and other >> 1 != rows[size - 1] >> 1:
                        overlaps[other, row >> 6] ^= _ONE << np.uint64(row & 63)
                    difference = rest_of_word
            for b in range(size):
                bit = int(role == _RESET and a == 1 and b == 0)
                for c in range(size if role == _GATE else 0):
                    bit ^= image[0, a] >> c & 0x6996 >> (block[c] & image[0, b]) & 1
                place = np.uint64(rows[b] & 63)
                overlaps[row, rows[b] >> 6] &= ~(_ONE << place)
                overlaps[row, rows[b] >> 6] |= np.uint64(bit) << place
    return states, phases


@kernel
def _mark_flips(
    sequence: Array, roles: Array, images: Array, leg_start: Array, wires: Array, bases: Array,
    wire_count: int, bounds: Array, paulis: Array, look_start: Array, look_backs: Array, observables: Array,
    records: int, result: Array,
) -> None:  # fmt: skip
    """Walk back. Entries 2q and 2q + 1 of `flipped` are hashes of all that X and Z on wire q would flip."""
    flipped, by_record = np.zeros(2 * wire_count, np.uint64), np.zeros(records, np.uint64)
    products, record, done = np.zeros(16, np.uint64), records, len(bounds) - 1
    for t in range(len(sequence) - 1, -1, -1):
        operation, first, stop = sequence[t], leg_start[t], leg_start[t + 1]
        role, looks = roles[operation], look_backs[look_start[operation] : look_start[operation + 1]]
        record -= role in (_MEASURE, _HERALD)
        if role in (_PARITY, _MEASURE):
            parity = by_record[record] if role == _MEASURE else scramble(np.uint64(2), np.uint64(t))
            if observables[operation] >= 0:
                parity = scramble(np.uint64(3), np.uint64(observables[operation]))
            for look in looks:
                by_record[record + look] ^= parity
            for leg in range(first, stop):
                for z in range(2):
                    if bases[leg] >> (1 - z) & 1:
                        flipped[2 * wires[leg] + z] ^= parity
        elif role == _RESET:
            flipped[2 * wires[first]] = flipped[2 * wires[first] + 1] = 0
        elif role != _SKIP and role != _HERALD:
            for a in range(2 * (stop - first)):
                for rest in range(1 << a):
                    products[1 << a | rest] = flipped[2 * wires[first + a // 2] + a % 2] ^ products[rest]
            if role == _CONTROL:
                by_record[record + looks[0]] ^= products[bases[first]]
            elif role == _GATE:
                for a in range(2 * (stop - first)):
                    flipped[2 * wires[first + a // 2] + a % 2] = products[images[operation, 2, a]]
            else:
                done -= 1
                for i in range(bounds[done], bounds[done + 1]):
                    result[i] = products[paulis[i]] != 0
