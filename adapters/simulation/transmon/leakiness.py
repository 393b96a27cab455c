"""What a chip's description says of leakage that lasts."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from ....core.arrays import Array
from ....core.errors import InputError
from ....pulses.chip.patch import Patch

_LINEWIDTH = 20e6
"""About how near two levels must come for a CZ to mix them, in hertz."""


class Leakiness(NamedTuple):
    """Per line: a lifetime, which is 0 where none is stated, heating and removal. The rest is per pair.

    Attributes:
        leaker: Which of the pair's two qubits its CZ takes to |2⟩.
    """

    lifetime: Array
    heating: Array
    removal: Array
    pairs: list[tuple[int, ...]]
    leakage: Array
    transport: Array
    leaker: Array


def leakiness_of(patch: Patch, qubits: list[int], leakers: dict[tuple[int, ...], int]) -> Leakiness | None:
    """None if leakage lasts on none of these qubits. `leakers` has the pairs, in the model's order."""
    described = {patch.names[qubit]: patch.chip.qubits[patch.names[qubit]] for qubit in qubits}
    pairs = {patch.pair(pair): patch.chip.pairs[patch.pair(pair)] for pair in leakers}
    stated: list[tuple[str, list[str], object, tuple[str, str]]]
    stated = [(f"qubit {name}", [name], x, ("heating", "leakage_removal")) for name, x in described.items()]
    stated += [(f"pair {a}-{b}", [a, b], x, ("leakage", "leakage_transport")) for (a, b), x in pairs.items()]
    for owner, names, record, fields in stated:
        for field in (field for field in fields if getattr(record, field)):
            for name in (name for name in names if described[name].leakage_lifetime is None):
                raise InputError(
                    f"{owner} has {field}, but qubit {name} has no leakage_lifetime, without which leakage "
                    f'does not last; give it one, such as "4.4 us", or leave {field} out'
                )
    if all(qubit.leakage_lifetime is None for qubit in described.values()):
        return None
    return Leakiness(
        np.array([qubit.leakage_lifetime or 0.0 for qubit in described.values()]),
        np.array([qubit.heating for qubit in described.values()], np.float64),
        np.array([qubit.leakage_removal for qubit in described.values()], np.float64),
        list(leakers),
        np.array([pair.leakage for pair in pairs.values()], np.float64),
        np.array([pair.leakage_transport for pair in pairs.values()], np.float64),
        np.array(list(leakers.values()), np.int64),
    )


def leaker_of(gaps: Tensor, couplings: Tensor, anharmonicities: list[float]) -> int:
    """0 if |11⟩ meets |20⟩, and 1 if |02⟩, given the first qubit's lead in frequency at each sample."""
    first, second = (
        (couplings**2 / ((sign * gaps + anharmonicity) ** 2 + _LINEWIDTH**2)).sum()
        for sign, anharmonicity in zip((1, -1), anharmonicities, strict=True)
    )
    return int(second > first)
