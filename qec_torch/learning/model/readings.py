"""What mirrored pairs of candidates measure, and the likelihood of each reading."""

from typing import NamedTuple

import numpy as np

from ...core.arrays import Array

TINY = 1e-30
"""Keeps a ratio of two zeros finite."""
SIGNIFICANT = 3.0
"""Standard errors at which a departure from the simplest explanation is believed."""
DEGREES_OF_FREEDOM = 15
"""Of Student's t distribution, the likelihood of every reading."""
MODEL_ERROR = 0.1
"""The share of a prediction's power that is taken to be wrong, since no device is quite quadratic."""
CORRELATED_NOISE = 2.0
"""The variance, in shot noises, that errors which flip two detectors can give to a steady rate."""
_SATURATED = 0.45
"""Past this rate the logarithm goes on as a straight line, so that it stays finite."""
_OVERDRIVEN = 0.4
"""The y, at a rate of 0.28, beyond which probes have left the parabola, unless the centre is as high."""
_WILD = 20.0
"""A saturated reading is left out if its y is beyond this many medians of its component."""
_MEDIAN_SQUARE = 0.455
"""Of a standard Gaussian variable."""


class Readings(NamedTuple):
    """One epoch in terms of y = -½ ln(1 - 2 · rate), in which independent errors add up.

    Attributes:
        differences: [O, pairs]: half the difference within each pair, which only the gradient causes.
        means: The mean of each pair, which only the curvature makes uneven.
        is_read: Like `means`. Where it is false, both are 0.
        centre, centre_count: [O]: the mean of the candidates that played the centre itself, and their number.
        shot_noise: [O]: the binomial variance of a difference or a mean.
        weights: [O]: each component's share of the mean detection rate.
    """

    differences: Array
    means: Array
    is_read: Array
    centre: Array
    centre_count: Array
    shot_noise: Array
    weights: Array

    @property
    def components_read(self) -> Array:
        """[O]: whether each has any reading."""
        is_read: Array = np.count_nonzero(self.is_read, 1) > 0
        return is_read

    @property
    def levels(self) -> Array:
        """[O]: the mean of y, but no less than its shot noise."""
        levels: Array = np.maximum(average(self.means, self.is_read), np.sqrt(self.shot_noise))
        return levels

    @property
    def relative_noise(self) -> float:
        """The shot noise of a component's mean over the epoch, as a share of that mean."""
        return float(
            self.weights @ np.sqrt(self.shot_noise / self.means.shape[1]) / (self.weights @ self.levels)
        )

    def unsaturated(self, at_centre: Array) -> "Readings":
        """Without the components that the probes drove so near 1/2 that their pairs mislead."""
        is_saturated = self.levels > np.fmax(_OVERDRIVEN, 2 * at_centre)
        return self._replace(is_read=self.is_read & ~is_saturated[:, None]) if is_saturated.any() else self

    @staticmethod
    def of(rates: Array, pairs: int, trials: Array, weights: Array) -> "Readings":
        """From rates [B, O], NaN if missing. The pairs come first, and any others are the centre."""
        y = _additive(np.ascontiguousarray(rates.T))
        plus, minus = y[:, : 2 * pairs : 2], y[:, 1 : 2 * pairs : 2]
        means, centres = (plus + minus) / 2, y[:, 2 * pairs :]
        is_read, count = ~np.isnan(means), np.count_nonzero(~np.isnan(centres), 1)
        centre = np.nansum(centres, 1) / np.maximum(count, 1)
        differences = np.where(is_read, (plus - minus) / 2, 0)
        means = np.where(is_read, means, 0)
        trials = np.maximum(trials, 1e-9 * trials.max() + TINY)
        level = np.minimum(np.maximum(average(means, is_read), 1 / trials), 1)
        shot_noise = np.expm1(4 * level) / (8 * trials)  # r (1 - r) (dy/dr)² / (2 · trials)
        return Readings(
            differences, means, is_read, centre, count, shot_noise, np.maximum(weights, 1e-9 * weights.max())
        )


def _additive(rates: Array) -> Array:
    unsaturated = np.minimum(rates, _SATURATED)
    y: Array = (rates - unsaturated) / (1 - 2 * _SATURATED) - 0.5 * np.log1p(-2 * unsaturated)
    return y


def without_wild(rates: Array) -> Array:
    """Rates [B, O], with NaN for one that is saturated though its component's others are far from that."""
    if not (is_saturated := rates > _SATURATED).any():
        return rates
    y = _additive(rates)
    usual = _median(np.nan_to_num(y.T), ~np.isnan(y.T))
    return np.where(is_saturated & (y > _WILD * usual), np.nan, rates)


def mean_rates(rates: Array) -> Array:
    """[O]: the mean of the rates [B, O] that are not NaN, and NaN for a component that has none."""
    counts = np.count_nonzero(~np.isnan(rates), 0)
    return np.where(counts > 0, np.nansum(rates, 0) / np.maximum(counts, 1), np.nan)


def shot_variance(rates: Array, trials: Array, weights: Array) -> float:
    """Of the mean of rates [O] with these weights, allowing for errors that flip two detectors."""
    trials = np.maximum(trials, 1)
    rates = np.clip(rates, 1 / (2 * trials), 1 - 1 / (2 * trials))
    return float(CORRELATED_NOISE * weights**2 @ (rates * (1 - rates) / trials))


def average(values: Array, weights: Array) -> Array:
    """[O]: the weighted mean over the pairs, and 0 where there is none."""
    means: Array = np.vecdot(values, weights) / (np.add.reduce(weights, 1) + TINY)
    return means


def centred(values: Array, weights: Array) -> Array:
    """[O, pairs]: the values less their `average`."""
    differences: Array = values - average(values, weights)[:, None]
    return differences


def student_weights(residuals: Array, is_read: Array, noise: Array) -> Array:
    """[O, pairs]: the weight (ν + 1) / (ν + t²) that Student's t gives a residual of t standard deviations.

    A component's variance is found from its median residual, and is at least `noise` [O].
    """
    squares = residuals**2 * is_read
    variance = np.maximum(_median(squares, is_read) / _MEDIAN_SQUARE, noise)[:, None]
    weights: Array = is_read * (DEGREES_OF_FREEDOM + 1) / (DEGREES_OF_FREEDOM + squares / variance)
    return weights


def _median(values: Array, is_read: Array) -> Array:
    """[O]: over the pairs that were read, of values that are never negative, and 0 where they were not."""
    middle = is_read.shape[1] - (is_read.sum(1) + 1) // 2  # What is missing sorts first.
    medians: Array = np.sort(values)[np.arange(len(values)), np.minimum(middle, is_read.shape[1] - 1)]
    return medians
