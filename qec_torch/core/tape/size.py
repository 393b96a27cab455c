"""Check a circuit's size before anything is unrolled."""

import stim

from ..errors import InputError
from ..limits import MAX_DETECTORS, MAX_NESTING, MAX_OBSERVABLES, MAX_TARGETS


def refuse_above(limit: int, count: int, what: str) -> None:
    if count > limit:
        raise InputError(f"the circuit has {count:,} {what}; the limit is {limit:,}")


def check_size(circuit: stim.Circuit) -> None:
    """Refuse a circuit past the limits, in a time that does not depend on its repeat counts."""
    refuse_above(MAX_TARGETS, _unrolled_targets(circuit, depth=0), "targets when unrolled")
    refuse_above(MAX_DETECTORS, circuit.num_detectors, "detectors")
    refuse_above(MAX_OBSERVABLES, circuit.num_observables, "observables")


def _unrolled_targets(circuit: stim.Circuit, depth: int) -> int:
    refuse_above(MAX_NESTING, depth, "or more nested REPEAT blocks")
    total = 0
    for item in circuit:
        if isinstance(item, stim.CircuitRepeatBlock):
            total += item.repeat_count * max(1, _unrolled_targets(item.body_copy(), depth + 1))
        else:
            total += max(1, str(item).rpartition(")")[2].replace("*", " ").count(" "))
    return total
