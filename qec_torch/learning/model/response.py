"""How far a step changes the gradient, where parameters act together in ways that the Hessian lacks."""

import numpy as np

from ...pulses.arrays import Array
from .modes import Basis
from .readings import TINY

_OVERSHOOT = 0.45
"""In a sum of n parameters, the part of the steps that follows the true gradient adds up n-fold. That part is
about this share of the Kalman gain."""
_VARIANCE = 0.6
"""Of ln κ, for a mode that acts in a large sum."""


class Response:
    """A step s along a mode changes its gradient g by 2 κ h s. An extended Kalman filter follows ln κ.

    Attributes:
        gain: [P]: the share of g's variance that the last epoch removed.
        correction: [P]: the factor on κ that the steps have taught.
        covariance: [P]: of ln κ with g.
    """

    def __init__(self, size: int) -> None:
        self.gain, self.correction, self.covariance = np.full(size, 0.2), np.ones(size), np.zeros(size)

    def factors(self, misfit: Array) -> Array:
        """κ [P], given the Hessian's misfit, which is n - 1 in a sum of n."""
        factors: Array = np.maximum((1 + _OVERSHOOT * self.gain * misfit) * self.correction, 0.7)
        return factors

    def learn(self, predicted: Array, change: Array, variance: Array, gain: Array, unmodelled: Array) -> None:
        """From a step's `predicted` change of g, and the readings' `change` to that. All are [P].

        Args:
            variance, gain: g's before the readings, and the share of it that they removed.
            unmodelled: From 0 for a mode that acts alone, to 1 for one in a large sum.
        """
        limit = np.sqrt(variance * _VARIANCE * unmodelled)
        covariance = np.clip(self.covariance + predicted * _VARIANCE * unmodelled, -limit, limit)
        factors = np.clip(1 + covariance / (variance + TINY**2) * change, 0.5, 2)
        self.correction, self.covariance = (
            np.clip(self.correction * factors, 0.1, 10),
            covariance * (1 - gain),
        )

    def rotate(self, turn: Basis) -> None:
        self.covariance, self.correction = (
            turn.to_modes(self.covariance),
            turn.squared.to_modes(self.correction),
        )
