"""Follow each parameter's slope through time, without knowing how it drifts.

Each parameter has a Kalman filter for each of several kinds of drift, weighted by how well it has been
predicting: an interacting multiple-model filter. The kinds' prior weights are learned from all parameters.
"""

from typing import Any

import numpy as np

from ...pulses.arrays import Array, kernel
from .state import ArrayState

_KINDS = np.array([
    # random walk, change of velocity, prior weight
    (0, 0, 1),
    (1e-5, 0, 0.3),
    (3e-4, 0, 0.3),
    (5e-3, 0, 0.1),
    (1e-1, 0, 0.02),
    (0, 1e-8, 0.2),
    (0, 1e-6, 0.2),
    (0, 1e-4, 0.05),
    (0, 4e-3, 0.01),
])  # fmt: skip
"""Variances per epoch. In their unit, a miscalibration of 1 in all parameters doubles the detection rate."""
_WALKS, _ACCELERATIONS, _PRIOR = _KINDS.T.copy()
_PERSISTENCE = np.where(_ACCELERATIONS > 0, 1 - np.sqrt(_ACCELERATIONS) / 2, 0)
"""The share of a velocity that is left an epoch later."""
_SWITCH = 0.01
"""The chance per epoch that a parameter's kind of drift is drawn afresh."""
_RAREST = 1e-4
_NO_GAIN = 1e-12

_LANES = 64
"""Parameters are kept in blocks of this many, whose fixed layout lets the kernels use vector instructions."""


def _block(*names: str) -> np.dtype[np.void]:
    return np.dtype([(name, np.float64, (_LANES,)) for name in names])


_FILTER = _block("weight", "slope", "velocity", "slope_variance", "velocity_variance", "covariance")
_NEWS = _block("shift", "kept", "growth", "measured", "precision", "seen", "unit")


class Tracker(ArrayState):
    """The filters of all parameters.

    Attributes:
        mean, variance: [P]: of each slope in the coming epoch, over all kinds of drift.
    """

    def __init__(self, size: int) -> None:
        self.mean, self.variance = np.zeros(size), np.zeros(size)
        self.prior, self.prior_change = _PRIOR / _PRIOR.sum(), np.ones(len(_KINDS))
        self.filters = np.zeros((-(-size // _LANES), len(_KINDS), _FILTER.itemsize // 8))

    def start(self, variance: Array, unit: Array) -> None:
        filters, self.variance = self._blocks, variance.copy()
        filters["weight"] = self.prior[:, None]
        padded = len(filters), 1, _LANES
        filters["slope_variance"] = np.resize(variance, padded)
        filters["velocity_variance"] = 0.3 * np.resize(unit, padded) * np.sqrt(_ACCELERATIONS)[:, None]

    def advance(self, before: tuple[Array, Array], after: tuple[Array, Array], unit: Array) -> None:
        """Take in an epoch, and predict the next.

        Args:
            before: `mean` and `variance`, corrected for what has happened since they were predicted.
            after: The same once the epoch's readings were absorbed.
            unit: [P]: of the kinds' variances.
        """
        predicted = self.mean, self.variance
        # Made here, because inside a kernel a record does not keep its array alive.
        scratch = np.zeros(1, _NEWS), np.zeros(1, _FILTER)
        totals = _advance(
            self._blocks, predicted, before, after, unit, self.prior, self.prior_change, scratch
        )
        prior = totals + _RAREST * totals.sum() + 1e-9 * self.prior
        prior /= prior.sum()
        self.prior, self.prior_change = prior, prior / self.prior

    @property
    def _blocks(self) -> Array:
        """[blocks, kinds]"""
        return self.filters.view(_FILTER)[..., 0]


@kernel
def _advance(
    blocks: Array,
    predicted: tuple[Array, Array],
    before: tuple[Array, Array],
    after: tuple[Array, Array],
    units: Array,
    prior: Array,
    prior_change: Array,
    scratch: tuple[Array, Array],
) -> Array:
    """Overwrites `predicted`, and returns each kind's total weight among the parameters that were read."""
    totals, news, mixture = np.zeros(len(prior)), scratch[0][0], scratch[1][0]
    for block in range(len(blocks)):
        first, filters = block * _LANES, blocks[block]
        used = min(_LANES, len(units) - first)
        for j in range(used):
            i = first + j
            mean, variance = before[0][i], before[1][i]
            # The regression amounts to one measurement of this slope.
            gain = max(1 - after[1][i] / variance, _NO_GAIN)
            news.measured[j], news.precision[j] = mean + (after[0][i] - mean) / gain, gain / after[1][i]
            news.shift[j], news.growth[j] = mean - predicted[0][i], max(variance - predicted[1][i], 0.0)
            news.kept[j] = min(variance / predicted[1][i], 1.0)
            news.seen[j], news.unit[j] = gain > _NO_GAIN, units[i]
        for kind in range(len(filters)):
            _correct(filters[kind], news, prior_change[kind], used)
        _mix(filters, mixture, used)
        for kind in range(len(filters)):
            totals[kind] += _predict(filters[kind], mixture, news, kind, prior[kind], used)
        _mix(filters, mixture, used)
        for j in range(used):
            predicted[0][first + j], predicted[1][first + j] = mixture.slope[j], mixture.slope_variance[j]
    return totals


@kernel
def _correct(f: Any, news: Any, prior_change: float, used: int) -> None:
    """The Kalman update of one kind's filters, and of their weights by the likelihood."""
    for j in range(min(used, _LANES)):
        variance = f.slope_variance[j] * news.kept[j] + news.growth[j]
        covariance = f.covariance[j] * news.kept[j]
        error = news.measured[j] - f.slope[j] - news.shift[j]
        left = np.divide(1.0, 1 + variance * news.precision[j])
        inverse = news.precision[j] * left
        # Student's t with 15 degrees of freedom, so that one wild reading cannot settle the kind.
        likelihood = np.sqrt(left) * np.divide(1.0, 1 + error * error * inverse * (1 / 15)) ** 8
        f.weight[j] *= prior_change * (likelihood + 1e-100)
        f.slope[j] += news.shift[j] + variance * inverse * error
        f.velocity[j] += covariance * inverse * error
        f.velocity_variance[j] -= covariance * covariance * inverse
        f.slope_variance[j], f.covariance[j] = variance * left, covariance * left


@kernel
def _mix(filters: Array, mixture: Any, used: int) -> None:
    """Normalise the weights, and find the moments over all kinds."""
    used = min(used, _LANES)
    for j in range(used):
        mixture.weight[j] = mixture.slope[j] = mixture.velocity[j] = 0.0
        mixture.slope_variance[j] = mixture.velocity_variance[j] = mixture.covariance[j] = 0.0
    for f in filters:
        for j in range(used):
            mixture.weight[j] += f.weight[j]
            mixture.slope[j] += f.weight[j] * f.slope[j]
            mixture.velocity[j] += f.weight[j] * f.velocity[j]
    for j in range(used):
        mixture.weight[j] = np.divide(1.0, mixture.weight[j])
        mixture.slope[j] *= mixture.weight[j]
        mixture.velocity[j] *= mixture.weight[j]
    for f in filters:
        for j in range(used):
            f.weight[j] *= mixture.weight[j]
            ds, dv = mixture.slope[j] - f.slope[j], mixture.velocity[j] - f.velocity[j]
            mixture.slope_variance[j] += f.weight[j] * (f.slope_variance[j] + ds * ds)
            mixture.velocity_variance[j] += f.weight[j] * (f.velocity_variance[j] + dv * dv)
            mixture.covariance[j] += f.weight[j] * (f.covariance[j] + ds * dv)


@kernel
def _predict(f: Any, mixture: Any, news: Any, kind: int, prior: float, used: int) -> float:
    """Let some of the mixture switch to this kind, and let an epoch pass. Returns its weight before that."""
    total, persistence, walk, acceleration = 0.0, _PERSISTENCE[kind], _WALKS[kind], _ACCELERATIONS[kind]
    for j in range(min(used, _LANES)):
        total += f.weight[j] * news.seen[j]
        f.weight[j] = (1 - _SWITCH) * f.weight[j] + _SWITCH * prior
        fresh = _SWITCH * prior * np.divide(1.0, f.weight[j])
        old, ds, dv = 1 - fresh, mixture.slope[j] - f.slope[j], mixture.velocity[j] - f.velocity[j]
        # A velocity that nothing confirms must not carry the parameter away.
        lasting = persistence * (0.8 + 0.2 * news.seen[j])
        ss = old * f.slope_variance[j] + fresh * (mixture.slope_variance[j] + old * ds * ds)
        sv = old * f.covariance[j] + fresh * (mixture.covariance[j] + old * ds * dv)
        vv = old * f.velocity_variance[j] + fresh * (mixture.velocity_variance[j] + old * dv * dv)
        sv, vv = sv * lasting, vv * lasting**2 + acceleration * news.unit[j]
        f.velocity[j] = (f.velocity[j] + fresh * dv) * lasting
        f.slope[j] += fresh * ds + f.velocity[j]
        f.slope_variance[j] = ss + 2 * sv + vv + walk * news.unit[j]
        f.velocity_variance[j], f.covariance[j] = vv, sv + vv
    return total
