"""How far a step changes the gradient, where parameters act together in ways that the Hessian lacks."""

from typing import NamedTuple

import numpy as np

from ...core.arrays import Array
from .modes import Basis
from .readings import TINY

_OVERSHOOT = 0.45
"""In a sum of n parameters, the part of the steps that follows the true gradient adds up n-fold. That part is
about this share of the Kalman gain."""
_VARIANCE = 0.6
"""Of ln κ, for a mode that acts in a large sum."""
_LEAST_FACTOR, _MOST_CORRECTION = 0.7, 10.0
"""Bounds on κ, and on what the steps can teach of it."""


class Secant(NamedTuple):
    """A step s along a mode changes its gradient g by 2 κ λ s. An extended Kalman filter follows ln κ.

    Attributes:
        gain: [P]: the share of g's variance that the last epoch removed, averaged over each gate.
        correction: [P]: the factor on κ that the steps have taught.
        covariance: [P]: of ln κ with g.
    """

    gain: Array
    correction: Array
    covariance: Array

    @staticmethod
    def at_first(size: int) -> "Secant":
        return Secant(np.full(size, 0.2), np.ones(size), np.zeros(size))

    def factors(self, misfit: Array) -> Array:
        """κ [P], given the Hessian's misfit, which is n - 1 in a sum of n."""
        factors: Array = np.maximum((1 + _OVERSHOOT * self.gain * misfit) * self.correction, _LEAST_FACTOR)
        return factors

    def updated(
        self, predicted: Array, change: Array, variance: Array, gain: Array, misfit_share: Array, basis: Basis
    ) -> "Secant":
        """From a step's `predicted` change of g, and the readings' `change` to that. All are [P].

        Args:
            variance, gain: g's before the readings, and the share of it that they removed.
        """
        limit = np.sqrt(variance * _VARIANCE * misfit_share)
        covariance = np.clip(self.covariance + predicted * _VARIANCE * misfit_share, -limit, limit)
        factors = np.clip(1 + covariance / (variance + TINY**2) * change, 1 / 2, 2)
        correction = np.clip(self.correction * factors, 1 / _MOST_CORRECTION, _MOST_CORRECTION)
        return Secant(basis.block_means(gain), correction, covariance * (1 - gain))

    def rotated(self, turn: Basis) -> "Secant":
        return Secant(self.gain, turn.squared.to_modes(self.correction), turn.to_modes(self.covariance))
