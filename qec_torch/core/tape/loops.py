"""Find the repeated cycles of a sequence, however it was written."""

from typing import NamedTuple

import numpy as np

from ..arrays import Array

_PERIODS_TRIED = 8
_WORTHWHILE_SAVING = 0.05


class Stretch(NamedTuple):
    """Items `start` to `start + length`, `repeats` times in a row."""

    start: int
    length: int
    repeats: int

    @property
    def stop(self) -> int:
        return self.start + self.length * self.repeats


def find_loops(items: Array, offset: int = 0) -> list[Stretch]:
    """Cover a sequence of labels with stretches, looping over what repeats exactly."""
    if len(items) == 0:
        return []
    loops = max((_loops_of(items, period) for period in _likely_periods(items)), key=_saving, default=[])
    if _saving(loops) <= _WORTHWHILE_SAVING * len(items):
        return [Stretch(offset, len(items), 1)]
    stretches, done = [], 0
    for loop in loops:
        stretches += find_loops(items[done : loop.start], offset + done)
        stretches.append(loop._replace(start=offset + loop.start))
        done = loop.stop
    return stretches + find_loops(items[done:], offset + done)


def _saving(loops: list[Stretch]) -> int:
    return sum(loop.length * (loop.repeats - 1) for loop in loops)


def _likely_periods(items: Array) -> list[int]:
    """The commonest distances from an item to its next occurrence."""
    order = np.argsort(items, kind="stable")
    distances, counts = np.unique(np.diff(order)[np.diff(items[order]) == 0], return_counts=True)
    return sorted(distances[np.argsort(-counts, kind="stable")[:_PERIODS_TRIED]].tolist())


def _loops_of(items: Array, period: int) -> list[Stretch]:
    repeats = np.concatenate([[False], items[period:] == items[:-period], [False]])
    edges = np.flatnonzero(np.diff(repeats)).reshape(-1, 2)
    loops, done = [], 0
    for first, last in edges[edges[:, 1] - edges[:, 0] >= period].tolist():
        start = max(first, done)
        if (count := (last - start) // period + 1) > 1:
            loops.append(Stretch(start, period, count))
            done = loops[-1].stop
    return loops
