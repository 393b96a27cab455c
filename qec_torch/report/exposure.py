"""How often an error of each gate flips each component's detectors, from the circuit alone."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import scipy.sparse

from ..core.arrays import Array, intern
from ..core.tape.operation import Kind, Operation
from ..core.tape.tape import Tape
from ..graph.regions import Regions

KINDS = (Kind.GATE_1, Kind.GATE_2, Kind.MEASURE, Kind.RESET)
IDLE = len(KINDS)
_FLIP_CHANCE = np.array([2 / 3, 8 / 15, 1, 1, 2 / 3])
"""By kind: the share of its errors that flip a detector which is sensitive there."""


class Exposure(NamedTuple):
    """With an error probability p_g at each use of gate g, y = -½ ln(1 - 2 · rate) is `flips @ p`.

    Attributes:
        names: Such as `CZ(3-7)`, or `idle(3)` for a qubit's wait while others are measured.
        kinds: [G]: an index into `KINDS`, or `IDLE`.
        flips: Sparse [O, G].
    """

    names: list[str]
    kinds: Array
    flips: scipy.sparse.csr_array


def exposure(tape: Tape, component_of: Array, qubit_names: Mapping[int, str]) -> Exposure:
    """A gate or a wait depolarizes its qubits, a measurement flips its result, and a reset its qubit."""
    regions, first_detectors = Regions.of(tape), np.unique(component_of, return_index=True)[1]
    is_sensitive = (regions.paulis[:, first_detectors] > 0).astype(np.float32)
    kind_at = tape.each(lambda op: KINDS.index(op.kind) if op.is_played else -1, np.int8)
    is_measurement = kind_at == KINDS.index(Kind.MEASURE)

    # Each position is a row, so that a detector on both qubits of a gate counts once.
    leg_rows = np.where(is_measurement[tape.leg_position], -1, tape.leg_position)
    touches = regions.tally(leg_rows, regions.after, len(tape))
    touches += regions.tally(np.arange(len(tape)), regions.record, len(tape))
    numbers, gates = intern((_name(op, qubit_names), op.kind) for op in tape.operations)
    played = np.flatnonzero(kind_at >= 0)
    uses = scipy.sparse.csr_array(
        (np.ones(len(played)), (numbers[tape.sequence[played]], played)), (len(gates), len(tape))
    )
    waits = _legs_after_a_wait(tape, kind_at)
    idles = regions.tally(tape.leg_wire[waits], regions.before[waits], len(tape.qubits))
    counts = scipy.sparse.vstack([uses @ (touches @ is_sensitive > 0), idles @ is_sensitive], "csr")

    names = [name for name, _ in gates] + [f"idle({qubit_names.get(q, q)})" for q in tape.qubits]
    kinds = np.array([KINDS.index(k) if k in KINDS else -1 for _, k in gates] + [IDLE] * len(tape.qubits))
    seen = np.flatnonzero(counts.sum(1))
    flips = counts[seen].T @ scipy.sparse.diags_array(_FLIP_CHANCE[kinds[seen]])
    return Exposure([names[g] for g in seen], kinds[seen], scipy.sparse.csr_array(flips))


def _name(operation: Operation, qubit_names: Mapping[int, str]) -> str:
    if not qubit_names:
        return operation.gate_name
    return f"{operation.name}({'-'.join(qubit_names.get(q, str(q)) for q in operation.qubits)})"


def _legs_after_a_wait(tape: Tape, kind_at: Array) -> Array:
    """The legs of gates whose qubit has waited, since its last gate, while others were measured."""
    legs = np.flatnonzero(kind_at[tape.leg_position] >= 0)
    legs = legs[np.argsort(tape.leg_wire[legs], kind="stable")]
    positions = tape.leg_position[legs]
    measured = np.cumsum(kind_at == KINDS.index(Kind.MEASURE))[positions]
    is_gate = kind_at[positions] <= KINDS.index(Kind.GATE_2)
    has_waited = (np.diff(tape.leg_wire[legs]) == 0) & (np.diff(measured) > 0) & is_gate[:-1] & is_gate[1:]
    waits: Array = legs[1:][has_waited]
    return waits
