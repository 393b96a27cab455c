"""All that the learner believes of a device, and how one epoch changes it. Lengths are in scales."""

import numpy as np
import scipy.sparse

from ...core.arrays import Array
from ..prior import Curvature
from .chip_hessian import ChipHessian
from .gate_hessian import GateHessian
from .optimum import Gaussian, Optimum, prior_variances
from .readings import (
    CORRELATED_NOISE,
    MODEL_ERROR,
    SIGNIFICANT,
    TINY,
    Readings,
    average,
    centred,
    student_weights,
)
from .regression import Regression
from .silence import Silence
from .trust_region import TrustRegion

_USUAL_LEVEL = 0.1
"""The y that is assumed until one is measured. Probes that add more gain less in signal than in noise."""
_FIRST_CURVATURE = 0.4
"""A guess at the share by which one scale in all parameters raises the rate. One epoch corrects it."""
_BEYOND_THE_MODEL = 3.0
"""On pulses, correlations between modes and higher orders leave about this many times the expected excess."""
_FAR_TOO_FLAT = 6.0
"""Probes that add this many times their prediction, and treble the rate, show a curvature far too small."""
_BOUND = 2.0
"""Standard errors of an upper bound."""
_LEAST_FLOOR = 0.25
"""No more than the rest of a measured rate is ever put down to probes, or to miscalibration."""


class Belief:
    """y_o(x) = floor_o + (x - θ)ᵀ H_o (x - θ), with a belief over the curvature H and one over the optimum θ.

    Attributes:
        levels: [O]: y at the last centre.
        probe_cost: The share of the last epoch's detection rate that the offsets caused.
        region: The trust region, which outlasts a prior that is given up.
        has_level: Whether `levels` has been measured.
        relative_noise: That of the last readings.
        is_read, was_read: The components [O] read in the last epoch, and the parameters [P] ever reached.
    """

    epochs: int
    levels: Array
    has_level: bool
    is_read: Array
    was_read: Array

    def __init__(self, mask: scipy.sparse.csr_array, prior: Curvature | None, live: bool) -> None:
        self._mask, self.live, self.region = mask, live, TrustRegion()
        self._restart(prior)

    def observe(self, centre: Array, offsets: Array, readings: Readings) -> None:
        """Learn from the pairs centre ± offsets [P, pairs]: first the curvature, and then the optimum."""
        self.probe_cost, is_centre_read = 0.0, readings.centre_count > 0
        last = np.where(is_centre_read, readings.centre, self.levels if self.has_level else np.nan)
        if not offsets.size:
            # Few shots can see no event at all, which shows only that the level is below their noise.
            self.levels = np.where(is_centre_read, np.maximum(last, readings.levels), self.levels)
            self.has_level = True
            return
        self.is_read = readings.components_read
        if not self.is_read.any():
            return
        if not np.array_equal(readings.weights, self.hessian.weights) or self.epochs == 0:
            self.hessian.weigh(readings.weights)
        if self.epochs == 0:
            self._begin(centre, readings, last)
        basis, terms = self.hessian.basis, self.hessian.terms(offsets)
        sound = readings.unsaturated(last)
        self._learn_curvature(offsets, terms, readings, sound.is_read, last)
        if self.hessian.is_refuted:
            self._restart(None)
            self.observe(centre, offsets, readings)
        elif not self.silence.epochs:
            if self.hessian.basis is not basis:
                terms = self.hessian.terms(offsets)
            self.optimum.learn(
                self.hessian, self.prior_variances, centre, terms, sound, self.epochs, self.live
            )
            self.was_read = self.was_read | self.hessian.reaches(sound.components_read)
            self.epochs, self.has_level, self.relative_noise = self.epochs + 1, True, readings.relative_noise

    def slope(self, step: Array, offsets: Array, readings: Readings) -> tuple[float, float]:
        """The slope along a step [P] by these pairs alone, up to a positive factor, and its variance."""
        hessian, pairs = self.hessian, offsets.shape[1]
        regression = hessian.gradient_regression(hessian.terms(offsets), self.epochs)
        pattern = regression.predict(hessian.eigenvalues * hessian.to_modes(step)) * readings.is_read
        weighted = (readings.weights / self.levels)[:, None] * pattern
        slopes, sizes = (weighted * readings.differences).sum(0), (weighted * pattern).sum(0)
        shot_noise = CORRELATED_NOISE * readings.shot_noise @ np.square(weighted).sum(1)
        if pairs <= 2:  # Too few to tell their scatter from the slope.
            return float(slopes.sum()), float(max(slopes @ slopes, shot_noise))
        scatter = slopes - sizes * slopes.sum() / (sizes.sum() + TINY)
        return float(slopes.sum()), float(max(scatter @ scatter * pairs / (pairs - 2), shot_noise))

    @property
    def level(self) -> float:
        """The mean of y at the centre."""
        return float(self.hessian.weights @ self.levels)

    @property
    def equipartition(self) -> Array:
        """[P]: if each mode added this much to the mean of y, the detection rate would double."""
        return self.hessian.equipartition(np.minimum(self.levels, _USUAL_LEVEL))

    @property
    def prior_variances(self) -> Array:
        return prior_variances(self.hessian, self.equipartition)

    def error(self, errors_more: float = 0.0) -> Gaussian:
        """centre - θ along each mode, [P]."""
        if self.epochs == 0:
            return Gaussian(np.zeros(len(self.was_read)), np.ones(len(self.was_read)))
        gradient, variance = self.optimum.gradient(self.hessian, self.prior_variances, errors_more)
        twice = 2 * self.hessian.step_curvatures
        return Gaussian(gradient / twice, variance / twice**2)

    def best(self, error: Gaussian) -> Array:
        """θ's mean [P]. A parameter that no reading has reached stays at its start."""
        best = self.optimum.centre - self.hessian.to_parameters(error.mean)
        return np.where(self.was_read, best, self.optimum.start)

    def parameter_variances(self, error: Gaussian) -> Array:
        """θ's variance [P]. A parameter that no reading has reached keeps its scale."""
        hessian = self.hessian
        variances = hessian.widened(error.mean, self._with_skew(error.variance))
        return np.where(self.was_read, hessian.marginal(variances), 1)

    def excess_share(self, distance: Array, error: Gaussian) -> float:
        """The share of y that is expected to be above the optimum's, at a distance [P] from θ's mean."""
        if self.epochs == 0:
            return 1.0
        hessian, to_centre = self.hessian, self.hessian.to_parameters(error.mean)
        unknown = hessian.known_eigenvalues @ error.variance * (_BEYOND_THE_MODEL if self.prior else 1)
        promised = to_centre @ hessian.times(to_centre)
        # Where the model does not fit, a step is only credited once the next epoch has confirmed it.
        excess = distance @ hessian.times(distance) + unknown + promised * min(hessian.misfit.mean(), 1)
        floor = max(self.level - promised - unknown, _LEAST_FLOOR * self.level)
        return float(excess / (floor + excess))

    def most_excess_share(self, shift: Array) -> float:
        """An upper bound on `excess_share` at a policy's mean [P]."""
        hessian, error = self.hessian, self.error(_BOUND)
        distance, costs = (
            shift - self.best(error),
            hessian.known_eigenvalues * self._with_skew(error.variance),
        )
        # The costs are those of squared Gaussian errors, which the model's own errors may double.
        excess = distance @ hessian.times(distance) + 2 * costs.sum() + _BOUND * np.sqrt(2 * costs @ costs)
        return min(float(excess) / self.level, 1.0)

    def _with_skew(self, variances: Array) -> Array:
        """θ's variance along each mode [P], with what the probes' width may have shifted it by."""
        shifts: Array = self.optimum.skew.bias_variance() / (2 * self.hessian.step_curvatures) ** 2
        return np.asarray(variances + shifts)

    def _restart(self, prior: Curvature | None) -> None:
        components, size = self._mask.shape
        self.prior, self.hessian = prior, ChipHessian(self._mask, prior) if prior else GateHessian(self._mask)
        self.optimum, self.silence = Optimum(np.zeros(size), components), Silence()
        self.levels, self.epochs, self.probe_cost = np.full(components, _USUAL_LEVEL), 0, 0.0
        self.has_level, self.relative_noise = False, 0.0
        self.is_read, self.was_read = np.ones(components, np.bool_), np.zeros(size, np.bool_)

    def _begin(self, centre: Array, readings: Readings, at_centre: Array) -> None:
        self.optimum = Optimum(centre, len(self.levels))
        levels = np.fmin(readings.levels, at_centre).clip(_LEAST_FLOOR * readings.levels)
        self.levels = np.where(self.is_read, levels, _USUAL_LEVEL)
        if not self.prior:
            self.hessian.scale_terms(_FIRST_CURVATURE * self.equipartition / self.hessian.eigenvalues)

    def _learn_curvature(
        self, offsets: Array, terms: Array, readings: Readings, is_sound: Array, at_centre: Array
    ) -> None:
        """From the pairs' means. The centre's y [O], NaN where unknown, shows what the probes add in all."""
        hessian, means, has_centre = self.hessian, readings.means, ~np.isnan(at_centre)
        noise, is_known = readings.shot_noise * self.optimum.dispersion, has_centre & is_sound.any(1)
        features = np.square(terms)
        mean_squares = features @ np.full(features.shape[1], 1 / features.shape[1], np.float32)
        rises = Regression(hessian.graph, hessian.couplings, features).predict(hessian.curvatures)
        measured, expected = centred(means, is_sound), centred(rises, is_sound)
        if self.silence.observe(means, rises, at_centre, is_sound, readings):
            return
        weights = student_weights(measured - expected, is_sound, noise)

        # The centre is one candidate, and so has half the weight of a pair.
        with_centre = np.column_stack([weights, is_known / 2])
        all_means = np.column_stack([means, np.nan_to_num(at_centre)])
        all_rises = np.column_stack([rises, np.zeros(len(rises))])
        measured, expected = centred(all_means, with_centre), centred(all_rises, with_centre)
        hessian.learn_common_factor(measured, expected, with_centre, noise)

        is_read = readings.is_read & has_centre[:, None]
        added = np.where(is_read, means - at_centre[:, None], 0).clip(0)
        limit = _FAR_TOO_FLAT * hessian.rise(mean_squares, hessian.curvatures) + 2 * at_centre
        is_far = average(added, is_read) > limit + SIGNIFICANT * np.sqrt(noise)
        if (is_far := is_far | (is_read & ~is_sound).any(1)).any():
            hessian.stiffen(features, added, is_read, is_far)

        if offsets.shape[1] == 1:  # A single pair can only be compared with the centre.
            offsets, features = (np.pad(x, ((0, 0), (0, 1))) for x in (offsets, features))
            means, weights = all_means, with_centre * is_known[:, None]
        features -= mean_squares[:, None] * (readings.means.shape[1] / features.shape[1])
        squares = Regression(hessian.graph, hessian.couplings, features)
        power = hessian.learn(squares, centred(means, weights), weights, noise)
        self._measure_levels(readings, hessian.rise(mean_squares, hessian.mean.clip(0)))
        if turn := hessian.rotate(offsets, means, weights, power, noise):
            self.optimum.rotate(turn)

    def _measure_levels(self, readings: Readings, rises: Array) -> None:
        """Take from the epoch's mean y what its probes have added [O], and weigh that against the centre."""
        played, count, pairs = readings.levels, readings.centre_count, readings.means.shape[1]
        levels = np.maximum(played - rises, _LEAST_FLOOR * played)
        direct = np.maximum(readings.centre, _LEAST_FLOOR * levels)
        inferred_variance = MODEL_ERROR * (played - levels) ** 2 + readings.shot_noise / pairs
        direct_variance = 2 * readings.shot_noise * levels / played
        gain = count * inferred_variance / (count * inferred_variance + direct_variance)
        self.levels = np.where(self.is_read, levels + gain * (direct - levels), self.levels)
        # Each of these is -2 · rate.
        paired, at_centre = 2 * readings.is_read.sum(1), np.expm1(-2 * self.levels) * self.is_read
        of_pairs = average(np.expm1(-2 * readings.means), readings.is_read)
        overall = readings.weights @ ((of_pairs * paired + at_centre * count) / (paired + count + TINY))
        self.probe_cost = float(max(1 - readings.weights @ at_centre / (overall - TINY), 0))
