"""The order in which a trellis reads the detectors."""

import numpy as np

from .memory import Memory

_BEAM = 20


def reading_order(memory: Memory, most_bits: int) -> list[int] | None:
    """An order of the detectors that keeps few open, by beam search. Sets are the bits of integers."""
    by_time = np.argsort(memory.layout.places)
    rank = np.argsort(by_time).tolist()
    neighbours = [1 << index for index in range(len(rank))]
    for symptom in memory.errors.symptoms:
        together = sum(1 << rank[d] for d in symptom.detectors)
        for detector in symptom.detectors:
            neighbours[rank[detector]] |= together
    # From each set that has been read: its cost, the detectors met so far, and its order.
    beam: dict[int, tuple[int, int, tuple[int, ...]]] = {0: (0, 0, ())}
    for _ in rank:
        found: dict[int, tuple[int, int, int, int]] = {}
        for done, (cost, met, _) in beam.items():
            first = (~done & (done + 1)).bit_length() - 1
            for index in range(first, min(first + 2 * most_bits, len(rank))):
                now = met | neighbours[index]
                if not done >> index & 1 and (bits := (now & ~done).bit_count()) <= most_bits:
                    way = cost + (1 << bits), now, done, index
                    found[done | 1 << index] = min(way, found.get(done | 1 << index, way))
        if not found:
            return None
        # What is left open will cost again at the next few detectors.
        best = sorted(found, key=lambda done: found[done][0] + (4 << (found[done][1] & ~done).bit_count()))
        beam = {
            done: (found[done][0], found[done][1], (*beam[found[done][2]][2], found[done][3]))
            for done in best[:_BEAM]
        }
    ((_, _, order),) = beam.values()
    return [int(by_time[index]) for index in order]
