"""Fit a prior to detection events alone, by their correlations."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import scipy.sparse
import stim
from numpy.typing import ArrayLike

from ...core.arrays import Array, intern, ragged
from ...core.bits import as_events
from ...core.checks import require_whole
from ...core.errors import InputError
from ..mechanisms import to_probability, to_strength
from .defaults import start_of_fit
from .parities import joint_strengths
from .shrinkage import shrink
from .tying import class_means, tie

MOST_DETECTORS = 10
"""An error on k detectors takes 2^k parities. Larger ones only follow the overall error rate."""

_MOST_LIKELY = 0.49


@dataclass(frozen=True, eq=False)
class FittedPrior:
    """A prior, and for each set of detectors that one of its errors flips, what the fit found.

    Attributes:
        probabilities: Of an error that flips just these detectors.
        errors: One standard deviation of each probability.
        clipped: Where the correlations alone gave no probability between 0 and 1/2, so that the value
            rests on the starting prior.
        classes: Sets of one class are copies in time, and were fitted as one.
    """

    prior: stim.DetectorErrorModel
    shots: int
    detectors: list[tuple[int, ...]]
    probabilities: Array
    errors: Array
    clipped: Array
    classes: Array


class CorrelationFitter:
    """Refits the probabilities of a prior's errors, hyperedges included, to the latest shots.

    Args:
        prior: The errors to look for, and a first guess at them. Default: the circuit's noise, or SI1000.
        window: Fit only this many of the latest shots, so as to follow drift. Default: all.
        tied: Whether copies of an error in different cycles share one probability.
    """

    def __init__(
        self,
        circuit: stim.Circuit,
        *,
        prior: stim.DetectorErrorModel | None = None,
        window: int | None = None,
        tied: bool = True,
    ) -> None:
        if window is not None:
            require_whole("window", window, 1)
        self._start, self._window = start_of_fit(circuit, prior), window
        self._support_of, self._supports = intern(symptom.detectors for symptom in self._start.symptoms)
        self._classes = tie(circuit, self._supports) if tied else np.arange(len(self._supports))
        self._members = np.bincount(self._classes)
        self._orders = np.zeros(len(self._members), np.int64)
        self._orders[self._classes] = [len(support) for support in self._supports]
        strengths = np.bincount(self._support_of, to_strength(self._start.probabilities))
        self._guess = class_means(self._classes, strengths)
        self._measured_sets = ragged([s if len(s) <= MOST_DETECTORS else () for s in self._supports])
        self._supersets = _supersets(self._supports, self._classes)
        self._batches: list[Array] = []

    def add(self, events: ArrayLike) -> None:
        """Take in detection events [shots, detectors], in the order in which they were measured."""
        packed = as_events(events, self._start.detector_count, self._start.observable_count)
        self._batches.append(packed.copy())
        if self._window:
            self._batches = [np.concatenate(self._batches)[-self._window :]]

    def fit(self) -> FittedPrior:
        if not any(map(len, self._batches)):
            raise InputError("there are no shots to fit")
        events = np.concatenate(self._batches)
        strengths, variances, clipped = self._peel(events)
        probabilities = np.minimum(to_probability(strengths), _MOST_LIKELY)
        errors = np.minimum(np.sqrt(variances) * (1 - 2 * probabilities), 0.5)
        clipped |= probabilities == _MOST_LIKELY
        each = self._classes
        prior = self._start.rescaled(self._support_of, probabilities[each]).model()
        return FittedPrior(
            prior, len(events), self._supports, probabilities[each], errors[each], clipped[each], each
        )

    def _peel(self, events: Array) -> tuple[Array, Array, Array]:
        """θ_e = c_e - Σ_{f ⊃ e} θ_f, from the largest sets down: each class's mean, variance and clipping.

        What is subtracted is already shrunk, so the noise of rare hyperedges does not pile up on the
        edges. Its uncertainty has a part that moves with the shots, and a part that they left open.
        """
        joint, deviations = joint_strengths(
            events, self._start.detector_count, *self._measured_sets, self._classes
        )
        chances = len(events) * self._members
        expected = self._guess * self._overall_factor(joint, chances)
        strengths, clipped = expected.copy(), np.zeros(len(joint), np.bool_)
        variances, left_open = expected**2, expected**2
        for order in np.unique(self._orders[self._orders <= MOST_DETECTORS])[::-1]:
            rows = np.flatnonzero(self._orders == order)
            above = self._supersets[rows]
            measured = joint[rows] - above @ strengths
            moves = deviations[rows] - above @ deviations
            # An error that is too rare to be seen shows no scatter, but is not known any the better.
            counting = np.maximum(np.maximum(measured, expected[rows]), 1 / chances[rows]) / chances[rows]
            scatter = (moves**2).sum(axis=1)
            noise = np.maximum(scatter, counting) + above.power(2) @ left_open
            strengths[rows], variances[rows] = shrink(measured, np.sqrt(noise), expected[rows])
            slopes = np.minimum(variances[rows] / noise, 1)
            deviations[rows] = slopes[:, None] * moves
            left_open[rows] = np.maximum(variances[rows] - slopes**2 * scatter, 0)
            clipped[rows] = measured <= 0
        return strengths, variances, clipped

    def _overall_factor(self, joint: Array, chances: Array) -> float:
        """How much commoner errors are than the guess has them, by the sets with the fewest detectors."""
        rows = self._orders == self._orders.min()
        if self._orders.min() > MOST_DETECTORS:
            raise InputError(f"every error of the prior flips more than {MOST_DETECTORS} detectors")
        guessed = (self._guess + self._supersets @ self._guess)[rows] @ chances[rows]
        return float((max(joint[rows] @ chances[rows], 0) + 1) / (guessed + 1))


def fit_prior(
    circuit: stim.Circuit,
    events: ArrayLike,
    *,
    prior: stim.DetectorErrorModel | None = None,
    tied: bool = True,
) -> FittedPrior:
    """Fit a prior to detection events [shots, detectors]. The arguments are `CorrelationFitter`'s."""
    fitter = CorrelationFitter(circuit, prior=prior, tied=tied)
    fitter.add(events)
    return fitter.fit()


def _supersets(supports: list[tuple[int, ...]], classes: Array) -> scipy.sparse.csr_array:
    """[classes, classes]: how many sets of the second class strictly contain one of the first, on average."""
    containing = defaultdict(set)
    for index, support in enumerate(supports):
        for detector in support:
            containing[detector].add(index)
    starts, larger = ragged(
        [list(set.intersection(*(containing[d] for d in s)) - {index}) for index, s in enumerate(supports)]
    )
    rows, members = np.repeat(classes, np.diff(starts)), np.bincount(classes)
    return scipy.sparse.csr_array((1 / members[rows], (rows, classes[larger])), (len(members),) * 2)
