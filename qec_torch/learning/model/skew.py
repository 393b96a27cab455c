"""The skew of each mode: a cubic term, by which wide probes shift the optimum that they find."""

import numpy as np

from ...core.arrays import Array, kernel
from .readings import MODEL_ERROR, TINY
from .regression import Regression

_CLEAR = 4.0
"""Standard errors from which a skew is believed. It is tested for every mode, in every epoch."""
_TOLERATED, _TOLERATED_SCALES = 0.15, 0.05
"""The most that probes may shift the optimum, in their widths and in scales. The fit removes most of it."""


class Skew:
    """With a term c u³, probes u measure the gradient g + c m in place of g, where m = Σ u⁴ / Σ u².

    c is fitted to u³ - m u, which no gradient can explain.

    Attributes:
        score, precision: [P]: c is their ratio.
        moment: [P]: m, averaged over the epochs as the gradient is.
        believed: [P]: c, where it is clear, and else 0.
    """

    def __init__(self, size: int) -> None:
        self.score, self.moment, self.believed = np.zeros((3, size))
        self.precision = np.full(size, TINY)

    @property
    def bias(self) -> Array:
        """c m [P]."""
        bias: Array = self.believed * self.moment
        return bias

    def bias_variance(self) -> Array:
        """[P]: of what is left once `bias` is removed. It counts a skew that is not clear yet."""
        fitted, noise = self.score / self.precision, 1 / self.precision
        left = np.where(self.believed != 0, noise + MODEL_ERROR * fitted**2, np.maximum(fitted**2 - noise, 0))
        variance: Array = left * self.moment**2
        return variance

    def widest(self, curvatures: Array) -> Array:
        """The σ² [P] of Gaussian probes, for which m = 3 σ², at which the shift c m / 2 λ is tolerated."""
        per_shift = 2 * curvatures / (3 * abs(self.believed) + TINY)
        widest: Array = np.minimum(np.square(_TOLERATED * per_shift), _TOLERATED_SCALES * per_shift)
        return widest

    def learn(
        self, regression: Regression, innovations: Array, precisions: Array, gain: Array, misfit: Array
    ) -> None:
        """From the pairs' differences less their prediction. `gain` [P] is this epoch's weight in g."""
        graph, couplings = regression.graph, regression.couplings
        rows = graph.rows_to_groups(precisions * innovations, couplings)
        information = graph.rows_to_groups(precisions, couplings**2)
        # A gate's components share their errors, which shows as more power than independent ones would have.
        share = 1 / np.maximum(np.square(rows).sum(1) / (information.sum(1) + TINY), 1)
        moment, score, precision = np.empty((3, len(self.score)))
        _cubic_sums(regression.features, rows, information, graph.group_of, moment, score, precision)
        self.score = self.score + share[graph.group_of] * score
        self.precision = self.precision + share[graph.group_of] * precision
        self.moment = self.moment + gain * (moment - self.moment)
        # A skew corrects a parabola that nearly fits. Where none does, it would be other modes' doing.
        is_clear = (self.score**2 > _CLEAR**2 * self.precision) & (misfit < 1)
        self.believed = self.score / self.precision * is_clear

    def forget(self, modes: Array) -> None:
        self.score[modes], self.believed[modes], self.precision[modes] = 0, 0, TINY


@kernel
def _cubic_sums(
    terms: Array, rows: Array, weights: Array, row_of: Array, moment: Array, score: Array, precision: Array
) -> None:
    """Fill in each mode's m, the product of u³ - m u with its row, and its weighted square."""
    for i in range(len(terms)):
        u, row, weight = terms[i], rows[row_of[i]], weights[row_of[i]]
        second = fourth = sixth = linear = cubic = 0.0
        for b in range(len(u)):
            square = np.float64(u[b]) ** 2
            power = weight[b] * square
            second, fourth, sixth = second + power, fourth + power * square, sixth + power * square**2
            linear, cubic = linear + u[b] * row[b], cubic + square * u[b] * row[b]
        moment[i] = fourth / (second + TINY)
        own = sixth - moment[i] * fourth
        is_told = own > 1e-4 * sixth  # Probes of one size cannot tell u³ from u.
        score[i], precision[i] = is_told * (cubic - moment[i] * linear), is_told * own
