"""How many QEC cycles a circuit runs."""

from collections import Counter

import numpy as np

from ..pulses.tape.operation import Kind
from ..pulses.tape.tape import Tape

_AGREEING_SHARE = 0.9


def count_cycles(tape: Tape) -> int | None:
    """The number of cycles, or None if the circuit does not repeat one, as in lattice surgery.

    It is how often most checks are measured. Nearly all checks and entangling gates must keep that
    rhythm, give or take one at the ends. Measurements before any entangling operation only prepare.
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
    cycles = int(values[frequencies == frequencies.max()][-1])
    gates = np.array([*counts[Kind.GATE_2].values()] or [cycles])
    in_rhythm = np.mean(abs(repeated - cycles) <= 1), np.mean(gates >= max(2, (cycles - 1) // 2))
    return cycles if min(in_rhythm) >= _AGREEING_SHARE else None
