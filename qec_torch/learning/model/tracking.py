"""Follow each parameter's slope through time, without knowing how it drifts.

Each parameter has a Kalman filter for each of several kinds of drift, weighted by how well it has been
predicting: an interacting multiple-model filter. The kinds' prior weights are learned from all parameters.
"""

import numpy as np

from ...pulses.arrays import Array, kernel
from .state import ArrayState

_KINDS = np.array([
    # random walk, change of velocity, prior weight
    (0, 0, 1),
    (1e-5, 0, 0.1),
    (3e-4, 0, 0.03),
    (5e-3, 0, 0.01),
    (1e-1, 0, 0.003),
    (0, 1e-8, 0.1),
    (0, 1e-6, 0.03),
    (0, 1e-4, 0.01),
    (0, 4e-3, 0.003),
])  # fmt: skip
"""Variances per epoch. In their unit, a miscalibration of 1 in all parameters doubles the detection rate."""
_WALKS, _ACCELERATIONS, _PRIOR = _KINDS.T.copy()
_PERSISTENCE = np.where(_ACCELERATIONS > 0, 1 - np.sqrt(_ACCELERATIONS) / 2, 0)
"""The share of a velocity that is left an epoch later."""
_SWITCH = 0.01
"""The chance per epoch that a parameter's kind of drift is drawn afresh."""
_RAREST = 1e-4
_WEIGHT, _SLOPE, _VELOCITY, _SLOPE_VARIANCE, _VELOCITY_VARIANCE, _COVARIANCE = range(6)


class Tracker(ArrayState):
    """Attributes:
    mean, variance: [P]: of each slope in the coming epoch, over all kinds of drift.
    """

    def __init__(self, size: int) -> None:
        self.mean, self.variance = np.zeros(size), np.zeros(size)
        self.prior, self.prior_change = _PRIOR / _PRIOR.sum(), np.ones(len(_KINDS))
        self.filters = np.zeros((size, 6, len(_KINDS)))

    def start(self, variance: Array, unit: Array) -> None:
        self.variance = variance.copy()
        self.filters[:, _WEIGHT] = self.prior
        self.filters[:, _SLOPE_VARIANCE] = variance[:, None]
        self.filters[:, _VELOCITY_VARIANCE] = 0.3 * unit[:, None] * np.sqrt(_ACCELERATIONS)

    def advance(self, before: tuple[Array, Array], after: tuple[Array, Array], unit: Array) -> None:
        """Take in an epoch, and predict the next.

        Args:
            before: `mean` and `variance`, corrected for what has happened since they were predicted.
            after: The same once the epoch's readings were absorbed.
            unit: [P]: of the kinds' variances.
        """
        totals = _advance(
            self.filters, self.mean, self.variance, *before, *after, unit, self.prior, self.prior_change
        )
        prior = totals + _RAREST * totals.sum() + 1e-9 * self.prior
        prior /= prior.sum()
        self.prior, self.prior_change = prior, prior / self.prior


@kernel
def _advance(
    filters: Array,
    means: Array,
    variances: Array,
    means_before: Array,
    variances_before: Array,
    means_after: Array,
    variances_after: Array,
    units: Array,
    prior: Array,
    prior_change: Array,
) -> Array:
    """Returns the sum of each kind's weights."""
    totals = np.zeros(len(_WALKS))
    for i in range(len(filters)):
        f = filters[i]
        # The regression amounts to one measurement of this slope, with this precision.
        gain = max(1 - variances_after[i] / variances_before[i], 1e-12)
        precision = gain / variances_after[i]
        measured = means_before[i] + (means_after[i] - means_before[i]) / gain
        shift, growth = means_before[i] - means[i], variances_before[i] - variances[i]
        kept = min(variances_before[i] / variances[i], 1.0)
        is_seen = gain > 1e-12

        total = slope = velocity = 0.0
        for m in range(len(_WALKS)):
            variance = f[_SLOPE_VARIANCE, m] * kept + max(growth, 0.0)
            covariance = f[_COVARIANCE, m] * kept
            error = measured - f[_SLOPE, m] - shift
            left = 1 / (1 + variance * precision)
            inverse = precision * left
            # Student's t with 15 degrees of freedom, so that one wild reading cannot settle the kind.
            likelihood = np.sqrt(left) / (1 + error * error * inverse / 15) ** 8
            f[_WEIGHT, m] *= prior_change[m] * (likelihood + 1e-100)
            f[_SLOPE, m] += shift + variance * inverse * error
            f[_VELOCITY, m] += covariance * inverse * error
            f[_VELOCITY_VARIANCE, m] -= covariance * covariance * inverse
            f[_SLOPE_VARIANCE, m], f[_COVARIANCE, m] = variance * left, covariance * left
            total += f[_WEIGHT, m]
            slope += f[_WEIGHT, m] * f[_SLOPE, m]
            velocity += f[_WEIGHT, m] * f[_VELOCITY, m]
        share = 1 / total
        slope, velocity = slope * share, velocity * share

        slope_variance = velocity_variance = covariance = 0.0
        for m in range(len(_WALKS)):
            f[_WEIGHT, m] *= share
            weight, ds, dv = f[_WEIGHT, m], slope - f[_SLOPE, m], velocity - f[_VELOCITY, m]
            totals[m] += weight * is_seen
            slope_variance += weight * (f[_SLOPE_VARIANCE, m] + ds * ds)
            velocity_variance += weight * (f[_VELOCITY_VARIANCE, m] + dv * dv)
            covariance += weight * (f[_COVARIANCE, m] + ds * dv)

        mean_change = square = 0.0
        for m in range(len(_WALKS)):
            weight = (1 - _SWITCH) * f[_WEIGHT, m] + _SWITCH * prior[m]
            fresh = _SWITCH * prior[m] / weight
            old, ds, dv = 1 - fresh, slope - f[_SLOPE, m], velocity - f[_VELOCITY, m]
            # A velocity that nothing confirms must not carry the parameter away.
            lasting = _PERSISTENCE[m] * (1.0 if is_seen else 0.8)
            ss = old * f[_SLOPE_VARIANCE, m] + fresh * (slope_variance + old * ds * ds)
            sv = (old * f[_COVARIANCE, m] + fresh * (covariance + old * ds * dv)) * lasting
            vv = (old * f[_VELOCITY_VARIANCE, m] + fresh * (velocity_variance + old * dv * dv)) * lasting**2
            vv += _ACCELERATIONS[m] * units[i]
            f[_WEIGHT, m] = weight
            f[_VELOCITY, m] = (f[_VELOCITY, m] + fresh * dv) * lasting
            f[_SLOPE, m] += fresh * ds + f[_VELOCITY, m]
            f[_SLOPE_VARIANCE, m] = ss + 2 * sv + vv + _WALKS[m] * units[i]
            f[_VELOCITY_VARIANCE, m], f[_COVARIANCE, m] = vv, sv + vv
            mean_change += weight * (f[_SLOPE, m] - slope)
            square += weight * (f[_SLOPE_VARIANCE, m] + (f[_SLOPE, m] - slope) ** 2)
        means[i], variances[i] = slope + mean_change, square - mean_change**2
    return totals
