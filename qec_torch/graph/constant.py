"""Detectors that are constant by construction."""

from collections import Counter

import numpy as np

from ..core.arrays import Array, ragged, ranges
from ..core.tape.tape import Tape


def constant_detectors(tape: Tape) -> Array:
    """Whether each detector depends on no qubit's measurement, so that no error of a chip can flip it.

    Such a detector is empty, or has only padding, heralds, and results that it names twice.
    """
    adds_record = tape.each(lambda operation: operation.adds_record)
    is_measured = tape.each(lambda operation: operation.is_played)[adds_record]
    positions = np.flatnonzero(tape.each(lambda operation: operation.name == "DETECTOR"))
    starts, look_backs = ragged([_named_oddly(operation.records) for operation in tape.operations])
    operations = tape.sequence[positions]
    counts = np.diff(starts)[operations]
    records = (
        np.repeat(np.cumsum(adds_record)[positions], counts) + look_backs[ranges(starts[operations], counts)]
    )
    detectors = np.repeat(np.arange(len(positions)), counts)
    constant: Array = np.bincount(detectors, is_measured[records], len(positions)) == 0
    return constant


def _named_oddly(records: tuple[int, ...]) -> list[int]:
    return [record for record, count in Counter(records).items() if count % 2]
