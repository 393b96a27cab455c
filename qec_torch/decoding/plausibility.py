"""Notice shots that do not look like their circuit's, since their bits are inverted or in another order."""

import math
from collections.abc import Callable, Iterator
from itertools import pairwise

import numpy as np

from ..core.arrays import Array, ragged
from ..core.bits import count_ones, pack, unpack
from ..files.shots import Measurements
from .mechanisms import Mechanisms, to_probability, to_strength
from .unexplained import detector_names

_BITS_COMPARED = 2**22
"""Orders are compared on the first shots that have so many bits together."""
_USUAL_RATE = 0.35
"""Hardware's detectors stay below this, even where the code is far above its threshold."""
_RATE_SIGMAS, _ORDER_SIGMAS = 4.0, 6.0


def doubts(
    prior: Mechanisms, events: Array, flips: Array | None, measured: Measurements | None, *, is_appended: bool
) -> Iterator[str]:
    """What seems wrong with packed shots, in sentences.

    Args:
        measured: What the events came from, if the file held that.
        is_appended: Whether the flips stood in the same rows as the events.
    """
    yield from _rate_doubts(prior, events)
    detectors = prior.detector_count
    first = slice(max(1, _BITS_COMPARED // detectors))
    if measured:
        few = measured.take(first)
        yield from _order_doubts(
            unpack(few.bits, few.circuit.num_measurements),
            lambda bits: _quietness(few._replace(bits=pack(bits))),
            "fewer detectors fire",
        )
        return
    bits = unpack(events[first], detectors)
    apart = bits[:, :0] if flips is None else unpack(flips[first], prior.observable_count)
    pairs = _linked_pairs(prior, detectors + apart.shape[1])
    if is_appended:
        bits, apart = np.hstack([bits, apart]), bits[:, :0]
    for doubt in _order_doubts(
        bits,
        lambda bits: _coincidences(np.hstack([bits, apart]), pairs),
        "they fit the prior's errors better",
    ):
        gaps = np.abs(bits[:, :detectors].mean(axis=0) - _expected_rates(prior))
        furthest = detector_names(np.argsort(-gaps)[:3])
        yield f"{doubt} As they are, the rates furthest from the prior's are on {furthest}."


def _rate_doubts(prior: Mechanisms, events: Array) -> Iterator[str]:
    """Name the detectors that fire in about half the shots or more, where the prior has them quiet."""
    rates = count_ones(events, prior.detector_count) / len(events)
    margin = _RATE_SIGMAS * 0.5 / math.sqrt(len(events))
    is_loud = rates > _USUAL_RATE + margin
    if is_loud.any():
        is_loud &= _expected_rates(prior) < _USUAL_RATE
    is_inverted = rates > 0.5 + margin
    for found, advice in (
        (is_loud & is_inverted, "Check the polarity of their bits, in which 0 and 1 may be swapped"),
        (is_loud & ~is_inverted, "Check the order and the polarity of the bits, and the circuit"),
    ):
        if (count := int(found.sum())) > 0:
            yield (
                f"{count:,} of {len(rates):,} detectors fire in {rates[found].mean():.0%} of shots on "
                f"average ({detector_names(np.flatnonzero(found))}). {advice}."
            )


def _order_doubts(bits: Array, fit: Callable[[Array], Array], evidence: str) -> Iterator[str]:
    """Suggest another order of the bits [shots, width], if it clearly fits better.

    Args:
        fit: Of bits in some order, how well each shot fits the circuit.
        evidence: What a better fit means, in words.
    """
    width, given = bits.shape[1], fit(bits)
    orders = {"in reverse order, as Qiskit's bit strings are": np.arange(width)[::-1]}
    if width % 8 == 0:  # Otherwise that order sets bits in a shot's padding, and the file is refused.
        orders["in reverse order within each byte; Stim packs the first bit lowest"] = np.arange(width) ^ 7
    # Many codes look the same backwards, and then only rounding differs.
    gains = {name: (fit(bits[:, order]) - given).round(9) for name, order in orders.items()}
    name, gain = max(gains.items(), key=lambda item: float(item[1].mean()))
    # Few shots can all gain alike, so their scatter alone would not do.
    if gain.sum() > _ORDER_SIGMAS * math.sqrt(np.square(gain).sum()):
        yield f"the bits of each shot seem to be {name}. Read that way, {evidence}."


def _quietness(measured: Measurements) -> Array:
    """Minus each shot's detection events."""
    counts: Array = -np.bitwise_count(measured.converted()[0]).sum(axis=1, dtype=np.float64)
    return counts


def _linked_pairs(prior: Mechanisms, width: int) -> Array:
    """[2, pairs] of bits that one error sets, among the first `width` of the detectors and observables."""
    pairs: set[tuple[int, int]] = set()
    for detectors, observables in {part for parts in prior.parts for part in parts}:
        columns = (*detectors, *(prior.detector_count + k for k in observables))
        pairs.update(pairwise(column for column in columns if column < width))
    return np.array(sorted(pairs), np.int64).reshape(-1, 2).T


def _coincidences(bits: Array, pairs: Array) -> Array:
    """Each shot's term in the summed covariance of those pairs."""
    centred = np.ascontiguousarray(bits.T, np.float64)
    centred -= centred.mean(axis=1, keepdims=True)
    terms: Array = np.einsum("ps,ps->s", centred[pairs[0]], centred[pairs[1]])
    return terms


def _expected_rates(prior: Mechanisms) -> Array:
    starts, detectors = ragged([symptom.detectors for symptom in prior.symptoms])
    strengths = np.repeat(to_strength(prior.probabilities), np.diff(starts))
    return to_probability(np.bincount(detectors, strengths, prior.detector_count))
