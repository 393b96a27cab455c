"""Minimum-weight matching, plain and correlated, by PyMatching."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from functools import cache

import numpy as np
import pymatching

from ...core.arrays import Array
from ...core.bits import pack, unpack
from ..mechanisms import Mechanisms, Symptom, combined
from ..names import NotDecodableError

_MOST_DETECTORS_SPLIT = 8
_SYMPTOMS_TRIED = 2000


def compile_matching(mechanisms: Mechanisms, *, correlated: bool = False) -> Callable[[Array], Array]:
    graph = as_graphlike(mechanisms)
    # A certain error would have an infinite weight, and correlated matching takes no negative one.
    capped = np.minimum(graph.probabilities, 0.5 if correlated else 1 - 1e-12)
    model = graph.with_rows(graph.parts, capped).model()
    matching = pymatching.Matching.from_detector_error_model(model, enable_correlations=correlated)

    def predict(events: Array) -> Array:
        flips: Array = matching.decode_batch(
            events, bit_packed_shots=True, bit_packed_predictions=True, enable_correlations=correlated
        )
        return flips

    return predict


def misjudged_share(mechanisms: Mechanisms) -> float:
    """By probability, the single errors that matching needlessly gets wrong, less those that all must.

    It is told that errors are rare, so that it is never right to prefer two of them to one.
    """
    if mechanisms.observable_count == 0 or not mechanisms.parts:
        return 0.0
    errors = mechanisms.merged()
    predict = compile_matching(
        mechanisms.with_rows(mechanisms.parts, (1e-4 * mechanisms.probabilities).clip(min=1e-30))
    )
    causes: dict[tuple[int, ...], dict[tuple[int, ...], float]] = defaultdict(dict)
    for (detectors, observables), probability in zip(errors.symptoms, errors.probabilities, strict=True):
        causes[detectors][observables] = probability
    tried = list(causes)[:: 1 + len(causes) // _SYMPTOMS_TRIED]
    events = np.zeros((len(tried), errors.detector_count), np.bool_)
    for shot, detectors in zip(events, tried, strict=True):
        shot[list(detectors)] = True
    total = best = chosen = 0.0
    for detectors, flips in zip(tried, unpack(predict(pack(events)), errors.observable_count), strict=True):
        chances = causes[detectors]
        total, best = total + sum(chances.values()), best + max(chances.values())
        chosen += chances.get(tuple(np.flatnonzero(flips).tolist()), 0.0)
    return float((best - chosen) - (total - best)) / (total or 1)


def as_graphlike(mechanisms: Mechanisms) -> Mechanisms:
    """The same errors, in parts of at most two detectors.

    Left to itself, PyMatching drops a larger part, and of parallel edges it keeps the observables of
    the first. Here such a part is split into edges or refused, and the likeliest observables win.
    """
    edges = mechanisms.edges()
    likeliest = {
        edge.detectors: edge
        for edge in (edges.symptoms[row] for row in np.argsort(edges.probabilities, kind="stable").tolist())
        if len(edge.detectors) <= 2
    }
    if len(likeliest) == len(edges.parts):
        return mechanisms

    @cache
    def as_edges(part: Symptom) -> tuple[Symptom, ...]:
        if len(part.detectors) <= 2:
            return (likeliest[part.detectors],)
        ways = _splits(part.detectors, likeliest) if len(part.detectors) <= _MOST_DETECTORS_SPLIT else ()
        if best := min((way for way in ways if combined(way) == part), key=len, default=None):
            return best
        raise NotDecodableError(
            f"matching cannot decode errors such as Stim's `{part}`, which flip more than two detectors "
            "and do not split into ones that flip at most two"
        )

    rows = [tuple(edge for part in parts for edge in as_edges(part)) for parts in mechanisms.parts]
    return mechanisms.with_rows(rows, mechanisms.probabilities)


def _splits(
    detectors: tuple[int, ...], edges: Mapping[tuple[int, ...], Symptom]
) -> Iterator[tuple[Symptom, ...]]:
    """Every way to cover the detectors with edges."""
    if not detectors:
        yield ()
        return
    first, *others = detectors
    for ends in [*((first, other) for other in others), (first,)]:
        if ends in edges:
            for rest in _splits(tuple(d for d in others if d not in ends), edges):
                yield edges[ends], *rest
