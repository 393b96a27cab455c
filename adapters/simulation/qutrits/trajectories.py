"""Real shots, as state vectors that take one Kraus operator of each step at random.

Shots share one state vector for as long as they have chosen alike: at each step a binomial draw splits them.
Most have few errors, so that saves most of the work, and every shot is still independent of the others.
"""

import numpy as np

from ....core.arrays import Array, kernel, offsets
from .steps import Channel, Measure, Step

# A step's row: its qutrits (-1 for no second), its Kraus operators (-1 for a collapse), its record.
_FIRST, _SECOND, _BEGIN, _END, _RECORD = range(5)
# A branch's row: its next step and choice there, its shots, and the size of its state.
_STEP, _CHOICE, _SHOTS, _SIZE = range(4)


def sample_bits(
    steps: list[Step], qutrit_count: int, batch: int, shots: int, rng: np.random.Generator
) -> Array:
    """Measurement results [B, shots, measurements]."""
    errors = np.zeros((batch, sum(isinstance(step, Measure) for step in steps)))
    table, ranges, inside, widest = np.full((len(steps), 5), -1), dict[int, tuple[int, int]](), set[int](), 0
    counts, places, values = list[int](), [np.zeros((0, 2), np.int64)], [np.zeros((batch, 0), np.complex128)]
    for row, step in zip(table, steps, strict=True):
        row[: len(step.qutrits)] = step.qutrits
        inside.update(step.qutrits)
        widest = max(widest, len(inside))
        if isinstance(step, Channel):
            if id(step.kraus) not in ranges:
                kraus = step.kraus.numpy(force=True)
                is_used = np.asarray(kraus.any(axis=0))
                ranges[id(step.kraus)] = len(counts), len(counts) + len(is_used)
                counts += is_used.sum(axis=(1, 2)).tolist()
                places.append(np.argwhere(is_used)[:, 1:])
                values.append(np.broadcast_to(kraus[:, is_used], (batch, len(places[-1]))))
            row[_BEGIN : _END + 1] = ranges[id(step.kraus)]
            continue
        inside.remove(step.qutrits[0])
        if isinstance(step, Measure):
            row[_RECORD], errors[:, step.record] = step.record, step.error.numpy(force=True)

    bits = np.zeros((batch, shots, errors.shape[1]), np.bool_)
    layout = offsets(counts), np.ascontiguousarray(np.concatenate(places))
    for own, entries, error in zip(bits, np.concatenate(values, axis=1), errors, strict=True):
        _branch(table, *layout, np.ascontiguousarray(entries), qutrit_count, 3**widest, rng, own)
        own[:] = own[rng.permutation(shots)] ^ (rng.random(own.shape) < error)
    return bits


@kernel
def _branch(
    table: Array, starts: Array, places: Array, entries: Array, qutrit_count: int, room: int,
    rng: np.random.Generator, bits: Array,
) -> None:  # fmt: skip
    """Fill `bits` depth first. The smaller part of a split goes first, which keeps the stack short."""
    depth = 2 + int(np.log2(len(bits)))
    states, branches = np.zeros((depth, room), np.complex128), np.zeros((depth, 4), np.int64)
    # A qutrit is in the state with a stride above 0, or else outside it, in level -stride.
    strides, records = np.zeros((depth, qutrit_count), np.int64), np.zeros((depth, bits.shape[1]), np.bool_)
    untried = np.ones(depth)
    out, bases = np.empty(room, np.complex128), np.empty(room, np.int64)
    states[0, 0], branches[0, _SHOTS], branches[0, _SIZE] = 1, len(bits), 1
    top = written = 0
    while top >= 0:
        index, choice, shots = branches[top, _STEP], branches[top, _CHOICE], branches[top, _SHOTS]
        if index == len(table):
            for shot in range(written, written + shots):
                for record in range(bits.shape[1]):
                    bits[shot, record] = records[top, record]
            top, written = top - 1, written + shots
            continue
        first, second, begin = table[index, _FIRST], table[index, _SECOND], table[index, _BEGIN]
        size = branches[top, _SIZE]
        for qutrit in (first, second):
            if qutrit >= 0 and strides[top, qutrit] <= 0:
                _take_in(states, top, size, -strides[top, qutrit])
                strides[top, qutrit], size = size, 3 * size
        branches[top, _SIZE] = size
        major, minor = strides[top, first], strides[top, second] if second >= 0 else 0
        count = _bases(size, major, minor, bases)
        if begin < 0:
            choices, size = 3, count
            for i in range(count):
                out[i] = states[top, bases[i] + choice * major]
        else:
            choices = table[index, _END] - begin
            for i in range(size):
                out[i] = 0
            for e in range(starts[begin + choice], starts[begin + choice + 1]):
                to, source = _offset(places[e, 0], major, minor), _offset(places[e, 1], major, minor)
                entry = entries[e]
                for i in range(count):
                    out[np.uint64(bases[i] + to)] += entry * states[top, np.uint64(bases[i] + source)]
        weight = 0.0
        for i in range(size):
            weight += out[i].real ** 2 + out[i].imag ** 2

        # Rounding must leave no shot for a choice that cannot happen.
        if choice == choices - 1 or weight > untried[top] - 1e-13:
            taken = shots if weight > 0 else 0
        elif shots == 1:
            taken = int(rng.random() * untried[top] < weight)
        else:
            taken = rng.binomial(shots, weight / untried[top])
        taker = decliner = top
        if 0 < taken < shots:
            for i in range(branches[top, _SIZE]):
                states[top + 1, i] = states[top, i]
            _copy_row(branches, top)
            _copy_row(strides, top)
            _copy_row(records, top)
            untried[top + 1] = untried[top]
            top += 1
            if 2 * taken < shots:
                taker = top
            else:
                decliner = top
        if taken < shots:
            branches[decliner, _CHOICE], branches[decliner, _SHOTS] = (choice + 1) % choices, shots - taken
            untried[decliner] = untried[decliner] - weight if choice + 1 < choices else 1.0
        if taken:
            scale = 1 / np.sqrt(weight)
            for i in range(size):
                states[taker, i] = complex(scale * out[i].real, scale * out[i].imag)
            branches[taker, _STEP], branches[taker, _CHOICE] = index + 1, 0
            branches[taker, _SHOTS], branches[taker, _SIZE], untried[taker] = taken, size, 1.0
            if begin < 0:
                _take_out(strides[taker], records[taker], first, choice, table[index, _RECORD])


@kernel
def _copy_row(rows: Array, row: int) -> None:
    for i in range(rows.shape[1]):
        rows[row + 1, i] = rows[row, i]


@kernel
def _take_in(states: Array, row: int, size: int, level: int) -> None:
    """Add a qutrit in a level, as the most significant digit."""
    for block in range(2, -1, -1):
        for i in range(size):
            states[row, block * size + i] = states[row, i] if block == level else 0


@kernel
def _take_out(strides: Array, records: Array, qutrit: int, level: int, record: int) -> None:
    """A qutrit was found in a level. It stays there if that is recorded, and is otherwise reset."""
    for other in range(len(strides)):
        if strides[other] > strides[qutrit]:
            strides[other] //= 3
    strides[qutrit] = 0
    if record >= 0:
        strides[qutrit], records[record] = -level, level > 0


@kernel
def _offset(level: int, major: int, minor: int) -> int:
    return level // 3 * major + level % 3 * minor if minor else level * major


@kernel
def _bases(size: int, major: int, minor: int, bases: Array) -> int:
    """List the indices, in ascending order, whose digits of these strides are 0. A stride of 0 is none."""
    high, low, count = max(major, minor), min(major, minor), 0
    for outer in range(0, size, 3 * high):
        middle = outer
        while middle < outer + high:
            for inner in range(middle, middle + (low or high)):
                bases[count] = inner
                count += 1
            middle += 3 * (low or high)
    return count
