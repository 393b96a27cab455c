"""How many QEC cycles a circuit runs."""

from collections import Counter

import numpy as np

from ..pulses.tape.operation import Kind
from ..pulses.tape.tape import Tape

_AGREEING_SHARE = 0.9


def count_cycles(tape: Tape) -> int | None:
    """The number of cycles, or None if the circuit does not repeat one, as in lattice surgery.

    It is how often nearly all checks are measured, give or take one at the ends, or how often nearly all
    entangling gates play, if that is less.
    Measurements before any entangling operation only prepare.
    """
    entangles = tape.each(lambda operation: operation.is_played and len(operation.qubits) > 1)
    uses = np.bincount(tape.sequence[int(np.argmax(entangles)) :], minlength=len(tape.operations))
    counts: dict[Kind, Counter[str]] = {Kind.MEASURE: Counter(), Kind.GATE_2: Counter()}
    for operation, count in zip(tape.operations, uses.tolist(), strict=True):
        if operation.is_played and operation.kind in counts:
            counts[operation.kind][operation.gate_name] += count
    repeated = np.array([count for count in counts[Kind.MEASURE].values() if count > 1])
    if len(repeated) == 0:
        return None
    values, frequencies = np.unique(repeated, return_counts=True)
    measured = int(values[frequencies == frequencies.max()][-1])
    if np.mean(abs(repeated - measured) <= 1) < _AGREEING_SHARE:
        return None
    gates = [*counts[Kind.GATE_2].values()] or [measured]
    entangled = int(np.quantile(gates, 1 - _AGREEING_SHARE, method="higher"))
    if entangled < 2:
        return None
    # A check that is measured twice a cycle, to repeat it or to herald its reset, has its gates once.
    return measured if entangled >= measured - 1 else entangled
