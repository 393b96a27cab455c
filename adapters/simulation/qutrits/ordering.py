"""Reorder a shot's steps so that few qutrits are entangled at a time.

Steps on separate qutrits commute. So an ancilla can be prepared, used, measured and reset before the next
one is touched, and the state needs room for the data qutrits and one more.
"""

from collections import deque

import numpy as np

from .steps import Channel, Measure, Reset, Step


def narrow_order(steps: list[Step], qutrit_count: int) -> list[Step]:
    """Go each time to the measurement or reset that is the fewest two-qutrit steps away."""
    steps = _without_unseen(steps, qutrit_count)
    wires: list[list[int]] = [[] for _ in range(qutrit_count)]
    goals: list[deque[int]] = [deque() for _ in range(qutrit_count)]
    # For each step: how many steps [0], and two-qutrit steps [1], it needs on each qutrit. Row -1 is zeros.
    needs = np.zeros((len(steps) + 1, 2, qutrit_count), np.int64)
    for index, step in enumerate(steps):
        needs[index] = needs[[wires[q][-1] if wires[q] else -1 for q in step.qutrits]].max(axis=0)
        for q in step.qutrits:
            needs[index, :, q] += 1, len(step.qutrits) - 1
            wires[q].append(index)
        if not isinstance(step, Channel):
            goals[step.qutrits[0]].append(index)

    done, order = needs[-1], []
    while waiting := sorted(queue[0] for queue in goals if queue):
        goal = waiting[int((needs[waiting, 1] - done[1]).clip(min=0).sum(axis=1).argmin())]
        goals[steps[goal].qutrits[0]].popleft()
        order += sorted({i for q, wire in enumerate(wires) for i in wire[done[0, q] : needs[goal, 0, q]]})
        done = np.maximum(done, needs[goal])
    return [steps[index] for index in order]


def largest_state(steps: list[Step]) -> int:
    """The most entries that the density matrix has. A measured qutrit keeps only its three populations."""
    sizes: dict[int, int] = {}
    largest = 1
    for step in steps:
        if not isinstance(step, Channel):
            sizes[step.qutrits[0]] = 3 if isinstance(step, Measure) else 1
        elif len(step.qutrits) == 2:
            sizes |= dict.fromkeys(step.qutrits, 9)
        largest = max(largest, int(np.prod(list(sizes.values()))))
    return largest


def _without_unseen(steps: list[Step], qutrit_count: int) -> list[Step]:
    """Drop what no measurement can see, and reset each qutrit after its last use, to free its room."""
    is_seen, kept = [False] * qutrit_count, list[Step]()
    for step in reversed(steps):
        if isinstance(step, Reset):
            is_seen[step.qutrits[0]] = False
        elif isinstance(step, Measure) or any(is_seen[q] for q in step.qutrits):
            kept += [*(Reset((q,)) for q in step.qutrits if not is_seen[q]), step]
            for q in step.qutrits:
                is_seen[q] = True
    return kept[::-1]
