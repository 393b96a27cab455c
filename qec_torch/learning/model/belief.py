"""All that the learner believes of a device, and how one epoch changes it. Lengths are in scales."""

import numpy as np
import scipy.sparse

from ...core.arrays import Array
from ..prior import Curvature
from .chip_hessian import ChipHessian
from .cross_terms import Epochs
from .gate_hessian import GateHessian
from .optimum import Gaussian, Optimum, prior_variances
from .readings import SIGNIFICANT, TINY, Readings, average, centred, student_weights
from .regression import Regression
from .silence import Silence, is_far_too_flat

_USUAL_LEVEL = 0.1
"""The y that is assumed until one is measured. Probes that add more gain less in signal than in noise."""
_FIRST_CURVATURE = 0.4
"""A guess at the share by which one scale in all parameters raises the rate. One epoch corrects it."""
_ROUGH_EPOCHS = 3
"""For so long the curvatures are rough, and are checked against the lowest pair."""
_BEYOND_THE_MODEL = 3.0
"""On pulses, correlations between modes and higher orders leave about this many times the expected excess."""
_LEAST_FLOOR = 0.25
"""No more than the rest of a measured rate is ever put down to probes, or to miscalibration."""


class Belief:
    """y_o(x) = floor_o + (x - θ)ᵀ H_o (x - θ), with a belief over the curvature H and one over the optimum θ.

    Attributes:
        levels: [O]: y at the last centre.
        probe_cost: The share of the last epoch's detection rate that the offsets caused.
        is_read, was_read: The components [O] read in the last epoch, and the parameters [P] ever reached.
    """

    is_read: Array
    was_read: Array

    def __init__(self, mask: scipy.sparse.csr_array, prior: Curvature | None, live: bool) -> None:
        self._mask, self.live = mask, live
        self._restart(prior)

    def observe(self, centre: Array, offsets: Array, readings: Readings) -> None:
        """Learn from the pairs centre ± offsets [P, pairs]: first the curvature, and then the optimum."""
        self.is_read, self.probe_cost = readings.components_read, 0.0
        if not self.is_read.any():
            return
        self.hessian.weigh(readings.weights)
        if self.epochs == 0:
            self._begin(centre, readings)
        basis, terms = self.hessian.basis, self.hessian.terms(offsets)
        if not self._learn_curvature(offsets, terms, readings):
            self._restart(None if self._is_prior_useless else self.prior)
            self.observe(centre, offsets, readings)
        elif not self.silence.epochs:
            if self.hessian.basis is not basis:
                terms = self.hessian.terms(offsets)
            variances = self.prior_variances
            self.optimum.learn(self.hessian, variances, centre, terms, readings, self.epochs, self.live)
            self.was_read = self.was_read | self.hessian.reaches(self.is_read)
            self.epochs += 1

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

    def error(self) -> Gaussian:
        """centre - θ along each mode, [P]."""
        if self.epochs == 0:
            return Gaussian(np.zeros(len(self.was_read)), np.ones(len(self.was_read)))
        gradient, variance = self.optimum.gradient(self.hessian, self.prior_variances)
        twice = 2 * self.hessian.step_curvatures
        return Gaussian(gradient / twice, variance / twice**2)

    def best(self, error: Gaussian) -> Array:
        """θ's mean [P]. A parameter that no reading has reached stays at its start."""
        best = self.optimum.centre - self.hessian.to_parameters(error.mean)
        return np.where(self.was_read, best, self.optimum.start)

    def parameter_variances(self, error: Gaussian) -> Array:
        """θ's variance [P]. A parameter that no reading has reached keeps its scale."""
        hessian, variances = self.hessian, error.variance
        if isinstance(hessian, GateHessian):
            # To second order in the curvature's error; and in a sum, one parameter can be κ times as far off.
            relative, kappa = hessian.relative_variance, hessian.secant.factors(hessian.misfit).clip(1)
            variances = (variances * (1 + 3 * relative) + relative * error.mean**2) * kappa**2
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

    def _restart(self, prior: Curvature | None) -> None:
        components, size = self._mask.shape
        self.prior, self.hessian = prior, ChipHessian(self._mask, prior) if prior else GateHessian(self._mask)
        self.optimum, self.silence = Optimum(np.zeros(size), components), Silence()
        self.levels, self.epochs, self.probe_cost = np.full(components, _USUAL_LEVEL), 0, 0.0
        self.is_read, self.was_read = np.ones(components, np.bool_), np.zeros(size, np.bool_)

    def _begin(self, centre: Array, readings: Readings) -> None:
        self.optimum = Optimum(centre, len(self.levels))
        self.levels = np.where(self.is_read, readings.levels, _USUAL_LEVEL)
        if not self.prior:
            self.hessian.scale_terms(_FIRST_CURVATURE * self.equipartition / self.hessian.eigenvalues)

    @property
    def _is_prior_useless(self) -> bool:
        return isinstance(self.hessian, ChipHessian) and self.hessian.is_refuted

    def _learn_curvature(self, offsets: Array, terms: Array, readings: Readings) -> bool:
        """From the pairs' means. Returns False if they refute the model so far that it must start afresh."""
        hessian, means, is_read = self.hessian, readings.means, readings.is_read
        if means.shape[1] == 1 and self.epochs:  # A single pair is compared with the last epoch's centre.
            means, is_read = np.column_stack([means, self.levels]), np.tile(is_read, 2)
        if means.shape[1] > offsets.shape[1]:
            offsets, terms = (np.pad(x, ((0, 0), (0, 1))) for x in (offsets, terms))
        features = np.square(terms)
        mean_squares = features @ np.full(features.shape[1], 1 / features.shape[1], np.float32)
        features -= mean_squares[:, None]
        if means.shape[1] > 1:
            squares = Regression(hessian.graph, hessian.couplings, features)
            predicted, noise = (
                squares.predict(hessian.curvatures),
                readings.shot_noise * self.optimum.dispersion,
            )
            measured, expected = centred(means, is_read), centred(predicted, is_read)
            if self.silence.observe(measured, expected, is_read, readings):
                return True
            weights = student_weights(measured - expected, is_read, noise)
            measured, expected = centred(means, weights), centred(predicted, weights)
            if self.epochs and is_far_too_flat(measured, expected, weights * readings.weights[:, None]):
                return False
            least = self._least_factor(np.where(weights > 1 / 2, measured, 0), noise, mean_squares)
            hessian.learn_common_factor(measured, expected, weights, noise, least)
            power = hessian.learn(squares, measured, weights, noise)
            if self._is_prior_useless:
                return False
        rises = hessian.rise(mean_squares, hessian.mean.clip(0)) * means.shape[1] / readings.means.shape[1]
        self._measure_levels(readings, rises)
        if means.shape[1] > 1 and isinstance(hessian, GateHessian):
            latest = Epochs(*(x[None].astype(np.float32, copy=False) for x in (offsets, means, weights)))
            if turn := hessian.rotate(latest, power, noise):
                self.optimum.readings.rotate(turn)
        return True

    def _least_factor(self, measured: Array, noise: Array, mean_squares: Array) -> float:
        """On all curvatures. No probe lowers a pair's mean, so they add at least the lowest one's depth."""
        if self.epochs >= (1 if self.live else _ROUGH_EPOCHS):
            return 0.0
        hessian, depth = self.hessian, -measured.min(1) - SIGNIFICANT * np.sqrt(noise)
        rise = hessian.weights @ hessian.rise(mean_squares, hessian.curvatures)
        return float(hessian.weights @ depth / (rise + TINY))

    def _measure_levels(self, readings: Readings, rises: Array) -> None:
        """Take from the epoch's mean y what its probes have added [O]."""
        levels = np.maximum(readings.levels - rises, _LEAST_FLOOR * readings.levels)
        self.levels = np.where(self.is_read, levels, self.levels)
        played = average(np.expm1(-2 * readings.means), readings.is_read) @ readings.weights
        at_centre = np.expm1(-2 * self.levels) @ (readings.weights * self.is_read)
        self.probe_cost = float(1 - at_centre / played) if played < at_centre else 0.0
