"""The 24 one-qubit Cliffords, and how to play each with at most one pulse."""

from itertools import product

import numpy as np
import stim

from ...core.tape.operation import PAULIS, tableau

VIRTUAL_Z = ("I", "S", "Z", "S_DAG")
"""By quarter turns about Z."""

NAMES = sorted(
    (name for name, data in stim.gate_data().items() if data.is_unitary and data.is_single_qubit_gate),
    key=lambda name: (name != "I", name),
)
INDEX = {name: index for index, name in enumerate(NAMES)}

_BY_TABLEAU = {str(tableau(name)): index for index, name in enumerate(NAMES)}

THEN = np.array([[_BY_TABLEAU[str(tableau(a).then(tableau(b)))] for b in NAMES] for a in NAMES], np.int8)
"""`THEN[a, b]` is a followed by b."""
INVERSE = np.argmin(THEN, axis=1).astype(np.int8)


def _decompositions() -> dict[str, tuple[str, str, str]]:
    found: dict[str, tuple[str, str, str]] = {}
    for pulse, before, after in product(("I", "SQRT_X", "X"), VIRTUAL_Z, VIRTUAL_Z):
        name = NAMES[THEN[THEN[INDEX[before], INDEX[pulse]], INDEX[after]]]
        found.setdefault(name, (before, pulse, after))
    return found


DECOMPOSITIONS = _decompositions()
"""Each Clifford as (virtual Z, pulse, virtual Z), in time order."""


def conjugate(pauli: str, clifford: int) -> str:
    """What a Pauli before the Clifford is after it, without the sign."""
    return PAULIS[tableau(NAMES[clifford])(stim.PauliString(pauli))[0]]
