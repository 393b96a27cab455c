"""Fold detectors that are the same up to a shift in time."""

import numpy as np

from ..core.arrays import Array, distinct, hash_columns, intern
from ..core.tape.operation import Operation
from .regions import Regions

_COUNTED_UP_TO = 2
"""A region that grows with every round still folds with its successors."""


def fold(regions: Regions) -> Array:
    """The component of each detector, numbered by first appearance.

    Two detectors fold when their regions meet the same physical operations, in the same Paulis, as
    often. Coordinates, TICKs, REPEAT blocks, identity gates and noise play no part.
    """
    tape = regions.tape
    numbers, names = intern(_identity(operation) for operation in tape.operations)
    number_at = np.where(tape.each(lambda op: bool(_identity(op))), numbers[tape.sequence], -1)
    leg_number = number_at[tape.leg_position]
    played = tape.each(lambda operation: operation.is_played)[tape.leg_position]
    features, first = distinct(leg_number.astype(np.int64) * len(tape.qubits) + tape.leg_wire)
    features[~played] = -1

    hashes = np.zeros(tape.detector_count, np.uint64)
    tallies = [
        regions.tally(features, regions.before, len(first)),
        regions.tally(features, regions.after, len(first)),
        regions.tally(number_at, regions.record, len(names)),
    ]
    for pauli in (1, 2, 3):
        sensitive = (regions.paulis == pauli).astype(np.float32)
        for side, tally in enumerate(tallies):
            met = (tally @ sensitive).tocoo()
            counts = np.minimum(met.data, _COUNTED_UP_TO)
            np.add.at(hashes, met.col, hash_columns(side * 4 + pauli, met.row, counts))
    return distinct(hashes)[0]


def _identity(operation: Operation) -> str:
    return operation.gate_name if operation.is_played or operation.adds_record else ""
