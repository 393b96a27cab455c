"""Learn how each slope answers when the whole policy moves."""

import numpy as np

from ...pulses.arrays import Array
from .state import ArrayState

_VARIANCE_APART, _VARIANCE_TOGETHER, _RENEWAL = 0.1, 1.5, 0.01
"""Of ln κ before any move: for parameters that act apart, and for those that act in large sums."""
_OVERSHOOT = 0.7
_RANGE = (0.7, 100.0)


class Response(ArrayState):
    """Moving the centre by Δ changes a slope g by 2κhΔ. An extended Kalman filter follows ln κ beside g.

    κ is above 1 for parameters that act as a sum, since they all step the same way.

    Attributes:
        values: κ [P].
        variance, covariance: Of ln κ, and of ln κ with g.
    """

    def __init__(self, size: int) -> None:
        self.values, self.variance, self.covariance = np.ones(size), np.ones(size), np.zeros(size)
        self.prior_values, self.prior_variance = np.ones(size), np.ones(size)

    def move(self, alone: Array) -> tuple[Array, Array]:
        """What a move adds to the slopes' means and variances, given the change 2hΔ of each moved alone."""
        change = self.values * alone
        added = change * (2 * self.covariance + change * self.variance)
        self.covariance += change * self.variance
        return change, added

    def learn(self, slope_variance: Array, correction: Array, gain: Array) -> None:
        """From an epoch that corrected the slopes, and removed the share `gain` of their variance."""
        limit = 0.95 * np.sqrt(slope_variance * self.variance)
        covariance = np.maximum(np.minimum(self.covariance, limit), -limit)
        ratio = covariance / slope_variance
        self.values *= (1 + ratio * correction).clip(0.3, 4)
        self.variance -= ratio * covariance * gain
        self.variance += _RENEWAL * (self.prior_variance - self.variance)
        self.covariance = covariance * (1 - gain)

    def expect(self, overlap: Array, gain: Array, group_of: Array) -> None:
        """Renew the prior from each group's overlap and gain [G], and keep what the moves have taught.

        In a sum of n parameters, only the part of the steps that follows the true slope adds up n-fold,
        and that part is the gain.
        """
        values = (1 + _OVERSHOOT * gain * (overlap - 1))[group_of]
        variance = np.minimum(_VARIANCE_APART + np.log(overlap) / 2, _VARIANCE_TOGETHER)[group_of]
        self.values = (self.values * values / self.prior_values).clip(*_RANGE)
        self.variance *= variance / self.prior_variance
        self.prior_values, self.prior_variance = values, variance
