"""Follow each mode's gradient through time, without knowing how it drifts.

This is an interacting multiple-model filter. Each mode has a Kalman filter for each of several hypotheses
about the drift, weighted by how well it predicts. The hypotheses' prior is learned from all modes.
"""

import numpy as np

from ...core.arrays import Array, kernel, subroutine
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
_MODES_AT_ONCE = 128
_WEIGHT, _MEAN, _VELOCITY, _VARIANCE, _COVARIANCE, _VELOCITY_VARIANCE = range(6)


class DriftFilter:
    """What the readings alone say of P values in the coming epoch.

    Attributes:
        filters: [6, hypotheses, P]: each one's weight, value less `mean`, velocity, and their covariances.
        prior: [hypotheses].
        mean, variance: [P]: over all hypotheses.
        noise: [P]: the part of `variance` that the readings' noise has caused, and not drift.
    """

    def __init__(self, mean: Array, variance: Array, unit: Array) -> None:
        self.mean, self.variance, self.noise = mean, variance, variance.copy()
        self.prior = _FIRST_PRIOR.copy()
        self.filters = np.zeros((6, len(self.prior), len(mean)), np.float32)
        self.filters[_WEIGHT], self.filters[_VARIANCE] = self.prior[:, None], variance
        self.filters[_VELOCITY_VARIANCE] = np.sqrt(_ACCELERATIONS)[:, None] * unit / 6

    @property
    def by_mode(self) -> Array:
        """`filters` as they are saved, [P, 6, hypotheses]."""
        return self.filters.transpose(2, 0, 1)

    @by_mode.setter
    def by_mode(self, filters: Array) -> None:
        self.filters = np.ascontiguousarray(filters.transpose(1, 2, 0))

    def move(self, change: Array, variance: Array) -> None:
        """Add a change that is known to within a variance."""
        self.mean, self.variance = self.mean + change, self.variance + variance
        self.filters[_VARIANCE] += variance.astype(np.float32)

    def rotate(self, turn: Basis) -> None:
        """Go over to other modes. The covariances between them are dropped."""
        self.mean = turn.to_modes(self.mean)
        self.variance, self.noise = (turn.squared.to_modes(x) for x in (self.variance, self.noise))
        for field, values in enumerate(self.filters.swapaxes(1, 2)):
            values[:] = (turn if field in (_MEAN, _VELOCITY) else turn.squared).to_modes(values)

    def update(self, innovation: Array, precision: Array, unit: Array) -> None:
        """Take in a measurement of each value, less `mean`, and let an epoch pass."""
        gain = self.variance * precision / (1 + self.variance * precision)
        self.noise = (1 - gain) ** 2 * self.noise + gain**2 / precision
        change, self.variance, totals = np.zeros(len(unit)), np.zeros(len(unit)), np.zeros(len(self.prior))
        _update(self.filters, innovation, precision, unit, self.prior, change, self.variance, totals)
        self.mean = self.mean + change
        prior = totals / (totals.sum() + TINY) + _SWITCH**2  # No hypothesis is ever ruled out.
        self.filters[_WEIGHT] *= (prior / prior.sum() / self.prior).astype(np.float32)[:, None]
        self.prior = prior / prior.sum()


@kernel
def _update(
    filters: Array, innovations: Array, precisions: Array, units: Array, prior: Array, changes: Array,
    variances: Array, totals: Array,
) -> None:  # fmt: skip
    """In place. Adds up the change and variance of the mixture's mean, and each hypothesis's total weight.

    A filter has the weight w, the value x and its velocity v, and the covariances xx, xv and vv. The modes
    are the inner loop, so that the processor takes several at once.
    """
    f, mixture = np.empty((6, len(prior), _MODES_AT_ONCE)), np.empty((6, _MODES_AT_ONCE))
    total, mean_x, mean_v, all_xx, all_xv, all_vv = (
        mixture[0],
        mixture[1],
        mixture[2],
        mixture[3],
        mixture[4],
        mixture[5],
    )
    for first in range(0, len(units), _MODES_AT_ONCE):
        part, count = slice(first, first + _MODES_AT_ONCE), min(_MODES_AT_ONCE, len(units) - first)
        innovation, precision, unit, change, variance = (
            innovations[part],
            precisions[part],
            units[part],
            changes[part],
            variances[part],
        )
        mixture.fill(0)
        for k in range(len(prior)):  # The Kalman update, and the likelihood.
            w, x, v, xx, xv, vv = _rows(f, k, slice(0, count))
            w0, x0, v0, xx0, xv0, vv0 = _rows(filters, k, part)
            for i in range(count):
                error, kept = innovation[i] - x0[i], 1 / (1 + xx0[i] * precision[i])
                inverse = precision[i] * kept
                tail = 1 / (1 + error * error * inverse * (1 / DEGREES_OF_FREEDOM))
                w[i] = w0[i] * (np.sqrt(kept) * tail ** ((DEGREES_OF_FREEDOM + 1) // 2) + 1e-100)
                x[i], v[i] = x0[i] + xx0[i] * inverse * error, v0[i] + xv0[i] * inverse * error
                xx[i], xv[i] = xx0[i] * kept, xv0[i] * kept
                vv[i] = max(vv0[i] - np.float64(xv0[i]) ** 2 * inverse, 0.0)
            for i in range(count):
                total[i] += w[i]
        for k in range(len(prior)):
            w, x, v, xx, xv, vv = _rows(f, k, slice(0, count))
            weight = 0.0
            for i in range(count):
                w[i] /= total[i]
                weight, mean_x[i], mean_v[i] = weight + w[i], mean_x[i] + w[i] * x[i], mean_v[i] + w[i] * v[i]
            totals[k] += weight
        for k in range(len(prior)):
            w, x, v, xx, xv, vv = _rows(f, k, slice(0, count))
            for i in range(count):
                dx, dv = mean_x[i] - x[i], mean_v[i] - v[i]
                all_xx[i] += w[i] * (xx[i] + dx * dx)
                all_xv[i] += w[i] * (xv[i] + dx * dv)
                all_vv[i] += w[i] * (vv[i] + dv * dv)
        for k in range(len(prior)):  # Some of the mixture switches to each hypothesis, and an epoch passes.
            w, x, v, xx, xv, vv = _rows(f, k, slice(0, count))
            switched, lasting, walk, acceleration = (
                _SWITCH * prior[k],
                _PERSISTENCE[k],
                _WALKS[k],
                _ACCELERATIONS[k],
            )
            for i in range(count):
                w[i] = (1 - _SWITCH) * w[i] + switched
                new, dx, dv = switched / w[i], mean_x[i] - x[i], mean_v[i] - v[i]
                old = 1 - new
                vv[i] = (old * vv[i] + new * (all_vv[i] + old * dv * dv)) * lasting**2 + acceleration * unit[
                    i
                ]
                xv[i] = (old * xv[i] + new * (all_xv[i] + old * dx * dv)) * lasting + vv[i]
                xx[i] = old * xx[i] + new * (all_xx[i] + old * dx * dx) + 2 * xv[i] - vv[i] + walk * unit[i]
                v[i] = (v[i] + new * dv) * lasting
                x[i] += new * dx + v[i]
            for i in range(count):
                change[i] += w[i] * x[i]
        for k in range(len(prior)):
            w, x, v, xx, xv, vv = _rows(f, k, slice(0, count))
            for i in range(count):
                x[i] -= change[i]
                variance[i] += w[i] * (xx[i] + x[i] * x[i])
            for field in range(6):
                stored, updated = filters[field, k, part], f[field, k]
                for i in range(count):
                    stored[i] = updated[i]


@subroutine
def _rows(f: Array, k: int, part: slice) -> tuple[Array, Array, Array, Array, Array, Array]:
    return f[0, k][part], f[1, k][part], f[2, k][part], f[3, k][part], f[4, k][part], f[5, k][part]
