"""Several correlated matchings with perturbed priors, of which each stretch of time keeps the likeliest."""

import numpy as np
import pymatching

from ...core.arrays import Array, intern, kernel, ragged
from ..decoders.matching import as_graphlike
from ..mechanisms import Mechanisms, Symptom

_PERTURBATION = 0.5
"""The standard deviation of the logarithm of each probability, in all matchings but the first."""
_RAREST = 1e-7
"""The probability of an edge that occurs only as a part of larger errors."""


class Matchings:
    """Matching sees only edges. Its solutions are compared by the weight -ln p of the whole errors in them.

    Attributes:
        edges: In the order of their first detectors.
    """

    def __init__(self, errors: Mechanisms, count: int, period: int) -> None:
        graph = as_graphlike(errors)
        self.edges = sorted({part for parts in graph.parts for part in parts})
        number = {edge: index for index, edge in enumerate(self.edges)}
        # With each edge as an observable of its own, PyMatching predicts the edges.
        rows = [tuple(Symptom(part.detectors, (number[part],)) for part in parts) for parts in graph.parts]
        labels, rng = intern(graph.symptoms)[0], np.random.default_rng(0)
        self._matchings = []
        for member in range(count):
            factors = np.exp((member > 0) * _PERTURBATION * rng.normal(size=labels.max() + 1))[labels]
            capped = np.minimum(graph.probabilities * factors, 0.5)
            model = Mechanisms(rows, capped, graph.detector_count, len(self.edges), []).model()
            self._matchings.append(
                pymatching.Matching.from_detector_error_model(model, enable_correlations=True)
            )
        self.flips = np.zeros((len(self.edges), errors.observable_count), np.bool_)
        for row, edge in zip(self.flips, self.edges, strict=True):
            row[list(edge.observables)] = True
        self._ends = np.array([(edge.detectors[0], edge.detectors[-1]) for edge in self.edges])
        self._weights, self._period = _weights(graph, number), period

    def solve(self, events: Array, steps: Array, step_count: int) -> tuple[Array, Array, Array]:
        """From packed events and each edge's step: the chosen edges, the rivals, and the gaps.

        A *rival* is a matching that differs in an observable. The first two results are boolean
        [shots, edges], and the second marks where a rival differs. The gaps [shots, steps, observables]
        are by how much the lightest rival there is heavier, and are infinite where there is none.
        """
        solutions = np.stack(
            [
                m.decode_batch(events, bit_packed_shots=True, enable_correlations=True)
                for m in self._matchings
            ],
            axis=1,
        ).view(np.bool_)
        chosen, rivals = solutions[:, 0].copy(), np.zeros_like(solutions[:, 0])
        gaps = np.full((len(events), step_count, self.flips.shape[1]), np.inf, np.float32)
        _combine(solutions, chosen, rivals, gaps, self._ends, steps, self.flips, self._period, self._weights)
        return chosen, rivals, gaps


Weights = tuple[Array, Array, Array, Array, Array]


def _weights(graph: Mechanisms, number: dict[Symptom, int]) -> Weights:
    """Each edge's weight alone. Then for the errors of several edges, listed by their first edge: where
    each edge's list starts, the weight that each error saves, and its edges as a ragged array."""
    merged = graph.merged()
    weight = dict(zip(merged.symptoms, (-np.log(merged.probabilities)).tolist(), strict=True))
    alone = np.array([weight.get(edge, -np.log(_RAREST)) for edge in number])
    larger = sorted(
        {
            (tuple(sorted(number[part] for part in parts)), weight[symptom])
            for parts, symptom in zip(graph.parts, graph.symptoms, strict=True)
            if len(parts) > 1
        }
    )
    starts = np.searchsorted([edges[0] for edges, _ in larger], np.arange(len(number) + 1))
    savings = np.array([alone[list(edges)].sum() - whole for edges, whole in larger], np.float64)
    return alone, starts, savings, *ragged([edges for edges, _ in larger])


@kernel
def _weight(solution: Array, first: int, stop: int, weights: Weights, taken: Array) -> float:
    """Of a range of edges, which are joined greedily into the errors that save most."""
    alone, starts, savings, part_starts, parts = weights
    total, present = 0.0, [(0.0, 0) for _ in range(0)]
    for edge in range(first, stop):
        if solution[edge]:
            total += alone[edge]
            for error in range(starts[edge], starts[edge + 1]):
                is_whole = savings[error] > 0
                for index in range(part_starts[error] + 1, part_starts[error + 1]):
                    is_whole = is_whole and solution[parts[index]]
                if is_whole:
                    present.append((-savings[error], error))
    present.sort()
    for cost, error in present:
        own = parts[part_starts[error] : part_starts[error + 1]]
        if not taken[own].any():
            taken[own] = True
            total += cost
    for _, error in present:
        taken[parts[part_starts[error] : part_starts[error + 1]]] = False
    return total


@kernel
def _combine(
    solutions: Array, chosen: Array, rivals: Array, gaps: Array,
    ends: Array, steps: Array, flips: Array, period: int, weights: Weights,
) -> None:  # fmt: skip
    """Two solutions differ by closed paths. Those that overlap in time are swapped in or left together."""
    taken, firsts = np.zeros(len(ends), np.bool_), ends[:, 0].copy()
    members = solutions.shape[1]
    for shot in range(len(solutions)):
        best = chosen[shot]
        # The first pass improves the solution, and the second measures the rivals against the result.
        for turn in range(1, 2 * members):
            differing = np.flatnonzero(best ^ solutions[shot, turn % members])
            start = 0
            while start < len(differing):
                stop, reach = start + 1, ends[differing[start], 1]
                while stop < len(differing) and firsts[differing[stop]] <= reach:
                    stop, reach = stop + 1, max(reach, ends[differing[stop], 1])
                paths, start = differing[start:stop], stop
                flipped = np.flatnonzero(flips[paths].sum(axis=0) % 2)
                if turn >= members and len(flipped) == 0:
                    continue
                first = np.searchsorted(firsts, firsts[paths[0]] - 2 * period)
                last = np.searchsorted(firsts, reach + 2 * period)
                gap = -_weight(best, first, last, weights, taken)
                best[paths] = ~best[paths]
                gap += _weight(best, first, last, weights, taken)
                if turn >= members or gap > -1e-9:
                    best[paths] = ~best[paths]
                if turn >= members:
                    rivals[shot][paths] = True
                    step = steps[paths[len(paths) // 2]]
                    for observable in flipped:
                        gaps[shot, step, observable] = min(gap, gaps[shot, step, observable])
