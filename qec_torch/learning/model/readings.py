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
_WILD = 10.0
"""A pair is left out if one of it can be saturated, and its mean is beyond this many medians."""
_MEDIAN_SQUARE = 0.455
"""Of a standard Gaussian variable."""


class Readings(NamedTuple):
    """One epoch in terms of y = -½ ln(1 - 2 · rate), in which independent errors add up.

    Attributes:
        differences: [O, pairs]: half the difference within each pair, which only the gradient causes.
        means: The mean of each pair, which only the curvature makes uneven. An odd candidate adds a column.
        is_read: Like `means`. Where it is false, both are 0.
        shot_noise: [O]: the binomial variance of a difference or a mean.
        weights: [O]: each component's share of the mean detection rate.
    """

    differences: Array
    means: Array
    is_read: Array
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

    @staticmethod
    def of(rates: Array, trials: Array) -> "Readings":
        """From rates [B, O], where candidates 2b and 2b + 1 are a pair and a last odd one is the centre."""
        rates = np.where((rates >= 0) & (rates <= 1) & (trials > 0), rates, np.nan).T
        unsaturated = np.minimum(rates, _SATURATED)
        y = (rates - unsaturated) / (1 - 2 * _SATURATED) - 0.5 * np.log1p(-2 * unsaturated)
        plus, minus = y[:, :-1:2], y[:, 1::2]
        means = np.concatenate([(plus + minus) / 2, y[:, 2 * plus.shape[1] :]], axis=1)
        is_read = ~np.isnan(means)
        if (may_be_saturated := means > -np.log1p(-2 * _SATURATED) / 4).any():
            usual = _median(np.nan_to_num(means), is_read)
            is_read &= ~(may_be_saturated & (means > _WILD * usual[:, None]))
        differences = np.where(is_read[:, : plus.shape[1]], (plus - minus) / 2, 0)
        means = np.where(is_read, means, 0)
        trials = np.maximum(trials, 1e-9 * trials.max() + TINY)
        level = np.minimum(np.maximum(average(means, is_read), 1 / trials), 1)
        shot_noise = np.expm1(4 * level) / (8 * trials)  # r (1 - r) (dy/dr)² / (2 · trials)
        return Readings(differences, means, is_read, shot_noise, trials / trials.sum())


def average(values: Array, weights: Array) -> Array:
    """[O]: the weighted mean over the pairs, and 0 where there is none."""
    means: Array = (values * weights).sum(1) / (weights.sum(1) + TINY)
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
