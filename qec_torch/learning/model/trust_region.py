"""The trust region: each step is checked against a measurement of where it led. Lengths are in scales."""

import math

import numpy as np

from ...core.arrays import Array
from .readings import SIGNIFICANT, shot_variance

_FIRST_PER_PAIR, _FIRST_PER_PAIR_WITH_PRIOR, _LEAST_FIRST = 0.004, 0.011, 0.025
"""The allowance at a radius of 1. A step that rests on fewer pairs is more likely to be wrong."""
_FACTOR, _RECOVERY, _WIDEST = 3.0, 1.2, 8.0
"""The radius grows or shrinks by the first, and returns towards 1 by the second."""
_CLEAR = 2.0
"""Standard errors at which the comparisons decide."""
_MEMORY = 0.8
"""The weight that an undecided comparison keeps at the next one."""
_PAIRS_BETWEEN = 2
"""The fewest mirrored pairs between two comparisons, so that a small batch is not spent on them."""


class TrustRegion:
    """The mean μ stays where (μ - anchor)ᵀ H (μ - anchor) is at most an allowance, a share of the level y.

    So a step that gains nothing costs about that share of the detection rate. Two neighbouring candidates
    play the mean and the anchor. Drift is the same for both, and so is not taken for a bad step.

    Attributes:
        anchor: [P]: the start, or the last mean that was measured to be better than the anchor before it.
        radius: The allowance, as a multiple of the first.
        is_binding: Whether it shortened the last step.
        evidence: The sums, since the last decision, of the measured fall from the anchor to the mean, of the
            predicted fall, and of the former's variance.
        slope: The same sums of the pairs' slope along a shortened step, and of its variance.
        credit: How far a penalty falls from the anchor to the mean, in y.
        pairs: The mirrored pairs in the last batch that had any.
        unchecked: The mirrored pairs since the last comparison.
    """

    def __init__(self) -> None:
        self.anchor: Array | None = None
        self.radius, self.is_binding, self.evidence = 1.0, False, np.zeros(3)
        self.slope, self.credit = np.zeros(2), 0.0
        self.pairs, self.unchecked = 0, _PAIRS_BETWEEN

    @property
    def is_check_due(self) -> bool:
        return self.unchecked >= _PAIRS_BETWEEN

    def allowance(self, *, has_prior: bool) -> float:
        per_pair = _FIRST_PER_PAIR_WITH_PRIOR if has_prior else _FIRST_PER_PAIR
        return self.radius * min(max(self.pairs * per_pair, _LEAST_FIRST), 20 * per_pair)

    def count(self, pairs: int, mean: Array, *, was_checked: bool) -> None:
        """A batch about this mean [P]. The first one's is the first anchor."""
        self.anchor = mean if self.anchor is None else self.anchor
        self.pairs, self.unchecked = pairs or self.pairs, pairs + self.unchecked * (not was_checked)

    def judge(self, mean: Array, rates: Array, trials: Array, weights: Array, predicted: float) -> None:
        """Move the anchor to a mean that is clearly better, and compare that fall with the `predicted` one.

        Args:
            rates: [2, O]: of the mean and of the anchor, with NaN for what is missing.
            predicted: In y, as `credit` is.
        """
        weights = weights * np.isfinite(rates).all(0)
        if not weights.any():
            return
        rates, weights = np.nan_to_num(rates), weights / weights.sum()
        rate_per_y, is_pulled = max(1 - float(weights @ rates.sum(0)), 0.0), predicted < 0 < self.credit
        fall, variance = weights @ (rates[1] - rates[0]), 2 * shot_variance(rates.mean(0), trials, weights)
        latest = fall + rate_per_y * self.credit, rate_per_y * (predicted + self.credit), variance
        self.evidence = self.evidence * (_MEMORY, _MEMORY, _MEMORY**2) + latest
        fall, predicted, variance = self.evidence.tolist()
        error = math.sqrt(variance)
        # A step that a penalty asks for is meant to raise the rate, and only must not raise it by more.
        is_better = fall > (0 if is_pulled else _CLEAR * error)
        falls_short = fall + _CLEAR * error < max(predicted, 0) / 4
        if falls_short:
            self.radius /= _FACTOR
        elif fall > max(predicted / 2, SIGNIFICANT * error) and self.is_binding:
            self.radius = min(self.radius * _FACTOR, _WIDEST)
        elif self.radius < 1:
            self.radius = min(self.radius * _RECOVERY, 1.0)
        if is_better:
            self.anchor = mean
        if is_better or falls_short:
            self.evidence, self.slope, self.is_binding = np.zeros(3), np.zeros(2), False

    def judge_slope(self, mean: Array, slope: float, variance: float) -> None:
        """Move the anchor to a mean where the pairs find the rate still falling along a shortened step.

        A convex rate has then fallen all the way. This is far surer than one comparison where shots are
        few, but it relies on the model, so the comparisons must not speak against it.
        """
        self.slope = self.slope * (_MEMORY, _MEMORY**2) + (slope, variance)
        (slope, variance), (fall, _, fall_variance) = self.slope.tolist(), self.evidence.tolist()
        if slope < -_CLEAR * math.sqrt(variance) and fall >= -math.sqrt(fall_variance) and self.radius >= 1:
            self.anchor, self.slope = mean, np.zeros(2)
            if slope < -SIGNIFICANT * math.sqrt(variance):
                self.radius = min(self.radius * math.sqrt(_FACTOR), _WIDEST)
