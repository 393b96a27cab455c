"""Follow each mode's gradient through time, without knowing how it drifts.

This is an interacting multiple-model filter. Each mode has a Kalman filter for each of several hypotheses
about the drift, weighted by how well it predicts. The hypotheses' prior is learned from all modes.
"""

import numpy as np

from ...core.arrays import Array, kernel
from .modes import Basis
from .readings import DEGREES_OF_FREEDOM, TINY

_WALKS, _ACCELERATIONS, _FIRST_PRIOR = np.array([
    # process noise of the value, and of its velocity; prior weight
    (0, 0, 0.46),
    (4e-5, 0, 0.14), (1.2e-3, 0, 0.14), (2e-2, 0, 0.04), (4e-1, 0, 0.01),
    (0, 4e-8, 0.09), (0, 4e-6, 0.09), (0, 4e-4, 0.025), (0, 1.6e-2, 0.005),
]).T.copy()  # fmt: skip
"""Variances per epoch, in units of the prior's variance."""
_PERSISTENCE = np.where(_ACCELERATIONS > 0, 1 - np.sqrt(_ACCELERATIONS) / 4, 0)
"""The share of its velocity that each hypothesis keeps from one epoch to the next."""
_SWITCH = 0.01
"""The chance per epoch that a mode's hypothesis is drawn afresh from the prior."""
_WEIGHT, _MEAN, _VELOCITY, _VARIANCE, _COVARIANCE, _VELOCITY_VARIANCE = range(6)


class DriftFilter:
    """What the readings alone say of P values in the coming epoch.

    Attributes:
        filters: [P, 6, hypotheses]: each one's weight, value less `mean`, velocity, and their covariances.
        prior: [hypotheses].
        mean, variance: [P]: over all hypotheses.
        noise: [P]: the part of `variance` that the readings' noise has caused, and not drift.
    """

    def __init__(self, mean: Array, variance: Array, unit: Array) -> None:
        self.mean, self.variance, self.noise = mean, variance, variance.copy()
        self.prior = _FIRST_PRIOR.copy()
        self.filters = np.zeros((len(mean), 6, len(self.prior)), np.float32)
        self.filters[:, _WEIGHT], self.filters[:, _VARIANCE] = self.prior, variance[:, None]
        self.filters[:, _VELOCITY_VARIANCE] = np.sqrt(_ACCELERATIONS) * unit[:, None] / 6

    def move(self, change: Array, variance: Array) -> None:
        """Add a change that is known to within a variance."""
        self.mean, self.variance = self.mean + change, self.variance + variance
        self.filters[:, _VARIANCE] += variance.astype(np.float32)[:, None]

    def rotate(self, turn: Basis) -> None:
        """Go over to other modes. The covariances between them are dropped."""
        self.mean = turn.to_modes(self.mean)
        self.variance, self.noise = (turn.squared.to_modes(x) for x in (self.variance, self.noise))
        for field, values in enumerate(self.filters.swapaxes(0, 1)):
            values[:] = (turn if field in (_MEAN, _VELOCITY) else turn.squared).to_modes(values)

    def update(self, innovation: Array, precision: Array, unit: Array) -> None:
        """Take in a measurement of each value, less `mean`, and let an epoch pass."""
        gain = self.variance * precision / (1 + self.variance * precision)
        self.noise = (1 - gain) ** 2 * self.noise + gain**2 / precision
        change, self.variance, totals = _update(self.filters, innovation, precision, unit, self.prior)
        self.mean = self.mean + change
        prior = totals / (totals.sum() + TINY) + _SWITCH**2  # No hypothesis is ever ruled out.
        self.filters[:, _WEIGHT] *= (prior / prior.sum() / self.prior).astype(np.float32)
        self.prior = prior / prior.sum()


@kernel
def _update(
    filters: Array, innovations: Array, precisions: Array, units: Array, prior: Array
) -> tuple[Array, Array, Array]:
    """In place. Returns the change and variance of the mixture's mean, and each hypothesis's total weight.

    A filter has the weight w, the value x and its velocity v, and the covariances xx, xv and vv.
    """
    changes, variances, totals = np.empty(len(units)), np.empty(len(units)), np.zeros(len(prior))
    f = np.empty((6, len(prior)))
    w, x, v, xx, xv, vv = f[0], f[1], f[2], f[3], f[4], f[5]
    for i in range(len(units)):
        stored, precision, total = filters[i], precisions[i], 0.0
        for k in range(len(prior)):  # The Kalman update, and the likelihood.
            error, kept = innovations[i] - stored[1, k], 1 / (1 + stored[3, k] * precision)
            inverse = precision * kept
            tail = 1 / (1 + error * error * inverse * (1 / DEGREES_OF_FREEDOM))
            w[k] = stored[0, k] * (np.sqrt(kept) * tail ** ((DEGREES_OF_FREEDOM + 1) // 2) + 1e-100)
            x[k], v[k] = (
                stored[1, k] + stored[3, k] * inverse * error,
                stored[2, k] + stored[4, k] * inverse * error,
            )
            xx[k], xv[k] = stored[3, k] * kept, stored[4, k] * kept
            vv[k] = max(stored[5, k] - np.float64(stored[4, k]) ** 2 * inverse, 0.0)
            total += w[k]
        mean_x = mean_v = all_xx = all_xv = all_vv = change = variance = 0.0
        for k in range(len(prior)):
            w[k] *= 1 / total
            totals[k] += w[k]
            mean_x, mean_v = mean_x + w[k] * x[k], mean_v + w[k] * v[k]
        for k in range(len(prior)):
            dx, dv = mean_x - x[k], mean_v - v[k]
            all_xx += w[k] * (xx[k] + dx * dx)
            all_xv += w[k] * (xv[k] + dx * dv)
            all_vv += w[k] * (vv[k] + dv * dv)
        for k in range(len(prior)):  # Some of the mixture switches to each hypothesis, and an epoch passes.
            w[k] = (1 - _SWITCH) * w[k] + _SWITCH * prior[k]
            new, dx, dv = _SWITCH * prior[k] / w[k], mean_x - x[k], mean_v - v[k]
            old, lasting = 1 - new, _PERSISTENCE[k]
            vv[k] = (old * vv[k] + new * (all_vv + old * dv * dv)) * lasting**2 + _ACCELERATIONS[k] * units[i]
            xv[k] = (old * xv[k] + new * (all_xv + old * dx * dv)) * lasting + vv[k]
            xx[k] = old * xx[k] + new * (all_xx + old * dx * dx) + 2 * xv[k] - vv[k] + _WALKS[k] * units[i]
            v[k] = (v[k] + new * dv) * lasting
            x[k] += new * dx + v[k]
            change += w[k] * x[k]
        for k in range(len(prior)):
            x[k] -= change
            variance += w[k] * (xx[k] + x[k] * x[k])
        for field in range(6):
            for k in range(len(prior)):
                stored[field, k] = f[field, k]
        changes[i], variances[i] = change, variance
    return changes, variances, totals
