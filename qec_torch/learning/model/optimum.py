"""The Gaussian belief over the optimum θ, and its Kalman update from the pairs' differences."""

from typing import NamedTuple

import numpy as np

from ...core.arrays import Array
from .drift import DriftFilter
from .hessian import Hessian
from .modes import Basis
from .readings import CORRELATED_NOISE, MODEL_ERROR, SIGNIFICANT, TINY, Readings, average, student_weights
from .skew import Skew

_PRIOR_STD = 1.5
"""Of θ along a mode that is too weak for the detection rate to limit it, in scales."""
_WEAK = 0.97
"""A mode is too weak to matter if the detection rate leaves it this share of that variance."""
_VAGUE = 1e3
"""The drift filter holds only the readings, so it starts from this many times the prior's variance."""
_LEAST_MISCALIBRATION = 1e-6
_MISCALIBRATION_KEPT = 0.9
"""The least share of it that is kept from one epoch to the next."""
_DISPERSION_STEPS = (0.6, 1.2)
"""The most that the dispersion falls and rises in an epoch. A jump of θ must not be taken for noise."""
_DISAGREEMENT = 2 * CORRELATED_NOISE


class Gaussian(NamedTuple):
    mean: Array
    variance: Array


class Optimum:
    """θ is kept as the gradient g = 2 λ (centre - θ) along each normal mode, with independent errors.

    That is what the pairs measure, and it stays right when the curvature is corrected.

    Attributes:
        start, centre: [P]: the centres of the first pairs, and of the last.
        readings: What the readings alone say of g, without the prior.
        miscalibration: The factor on the prior's variance that fits them best (empirical Bayes).
        miscalibration_error: Its standard error.
        skew: Of each mode, which `readings` still has in it.
        dispersion: [O]: the variance of a reading, in shot noises.
    """

    def __init__(self, start: Array, components: int) -> None:
        self.start = self.centre = start
        self.readings = DriftFilter(np.zeros(len(start)), np.ones(len(start)), np.ones(len(start)))
        self.skew, self.miscalibration_error = Skew(len(start)), 1.0
        self.miscalibration, self.dispersion = 1.0, np.full(components, CORRELATED_NOISE)

    def gradient(self, hessian: Hessian, prior_variances: Array, errors_more: float = 0.0) -> Gaussian:
        """The posterior of g [P]: the readings, shrunk towards θ = start.

        Args:
            errors_more: Raises the miscalibration by so many of its standard errors.
        """
        readings, twice = self.readings, 2 * hessian.step_curvatures
        at_start, unit = (
            twice * hessian.to_modes(self.centre - self.start),
            twice**2 * prior_variances + TINY**2,
        )
        # The prior has heavy tails. A mode that is clearly far off is let go, and a weak one must be clearer.
        threshold = SIGNIFICANT**2 * (1 + np.log1p(readings.noise / unit))
        measured = readings.mean - self.skew.bias - at_start
        tail = measured**2 - threshold * readings.noise
        prior = np.maximum((self.miscalibration + errors_more * self.miscalibration_error) * unit, tail)
        variance = np.minimum(prior / (prior + readings.noise) * readings.variance, prior)
        # A mode that no detector sees, as far as is known, stays at its start until its gradient is clear.
        seen = prior * hessian.is_seen
        if (is_weak := prior_variances > _WEAK * _PRIOR_STD**2).any():
            seen = np.where(is_weak & hessian.may_be_flat(), tail.clip(0), seen)
        return Gaussian(at_start + seen / (seen + readings.noise) * measured, variance)

    def learn(
        self,
        hessian: Hessian,
        prior_variances: Array,
        centre: Array,
        terms: Array,
        readings: Readings,
        epoch: int,
        live: bool,
    ) -> None:
        """From pairs about a new centre [P], whose offsets have the Hessian's `terms` [R, pairs]."""
        graph, shot_noise = hessian.graph, readings.shot_noise
        is_read, is_seen = readings.is_read, readings.components_read
        regression, model_error = hessian.gradient_regression(terms, epoch), hessian.gradient_misfit
        unit, shares = (2 * hessian.step_curvatures) ** 2 * prior_variances, readings.weights * is_seen
        if epoch == 0:
            self.readings = DriftFilter(np.zeros(len(unit)), _VAGUE * unit, unit)
            # A miscalibration must be beyond what correlated shots could explain.
            chance = CORRELATED_NOISE * shot_noise
            signal = shares @ (average(readings.differences**2, is_read) - chance)
            expected = shares @ (regression.spread(unit) * (1 + model_error))
            # Nor can it amount to more than the rate that there is.
            most = readings.weights @ readings.levels / (hessian.step_curvatures @ prior_variances)
            self.miscalibration = max(float(min(signal / (expected + TINY), most)), _LEAST_MISCALIBRATION)

        predicted_change = self._move_to(centre, hessian, prior_variances)
        gradient, variance = self.gradient(hessian, prior_variances)
        innovations = readings.differences - regression.predict(gradient)
        weights = student_weights(innovations, is_read, shot_noise * self.dispersion)
        power, spread = average(innovations**2, weights), regression.spread(variance)
        noise = shot_noise * np.minimum(self.dispersion, CORRELATED_NOISE) + (
            MODEL_ERROR + model_error
        ) * np.minimum(spread, power)
        noise += graph.pooled(power - spread - noise, readings.weights, is_seen)
        ratio = graph.mean_nearby(np.maximum(power - spread, 0) / shot_noise, shares)
        self.dispersion = np.maximum(ratio.clip(*np.outer(_DISPERSION_STEPS, self.dispersion)), 1)

        # Noise that stays well above the shots' comes of components that disagree.
        if (lasting := np.minimum(self.dispersion, ratio)).max() > _DISAGREEMENT:
            hessian.weigh_evenly(regression, np.sqrt(1 - _DISAGREEMENT / np.maximum(lasting, _DISAGREEMENT)))
        fit = regression.fit(innovations, weights, noise, variance + TINY**2)
        # Readings that the prior holds back now can all be acted on later.
        unknown = np.maximum(variance, np.minimum(self.readings.variance, unit)) if live else variance
        hessian.learn_steps(predicted_change, fit.change, variance, 1 - 1 / (1 + unknown * fit.precision))
        if hessian.has_own_modes:
            share = 1 - 1 / (1 + self.readings.variance * fit.precision)
            before = self.skew.believed
            precisions = is_read / np.maximum(power, noise)[:, None]
            self.skew.learn(regression, innovations, precisions, share, hessian.misfit)
            # Earlier readings had the bias too, and a cubic tells only roughly how much.
            if (change := (self.skew.believed - before) * self.skew.moment).any():
                self.readings.move(0 * change, change**2)
        self.readings.update(gradient + fit.measured - self.readings.mean, fit.precision, unit)
        self._fit_miscalibration(hessian, unit, live)
        hessian.find_mistakes(self.readings.mean, self.readings.variance + self.miscalibration * unit)

    def rotate(self, turn: Basis) -> None:
        """Go over to other modes."""
        self.readings.rotate(turn)
        self.skew.forget(turn.members[turn.members >= 0])

    def _move_to(self, centre: Array, hessian: Hessian, prior_variances: Array) -> Array:
        """Predict the gradient's change [P]. What the curvature may have wrong adds to its variance."""
        twice, sums = 2 * hessian.step_curvatures, hessian.basis.block_sums
        step, self.centre = hessian.to_modes(centre - self.centre), centre
        mixed = prior_variances * sums(twice * step**2) / sums(twice * prior_variances)
        change: Array = twice * step
        self.readings.move(change, twice**2 * hessian.step_variance(step, mixed))
        return change

    def _fit_miscalibration(self, hessian: Hessian, unit: Array, live: bool) -> None:
        """By Fisher scoring. The gradient at the start has the variance miscalibration · unit [P]."""
        travelled = 2 * hessian.step_curvatures * hessian.to_modes(self.centre - self.start)
        squares, last = (self.readings.mean - travelled) ** 2 / unit, self.miscalibration

        def fitted(noise: Array) -> float:
            best = last
            for _ in range(2):
                weights = 1 / (best + noise) ** 2
                best = max(float(weights @ (squares - noise) / weights.sum()), _LEAST_MISCALIBRATION)
            return best

        best = fitted(noise := self.readings.noise / unit)
        self.miscalibration_error = float(np.sqrt(2 / np.sum((best + CORRELATED_NOISE * noise) ** -2.0)))
        if live and best > last:  # A rise, too, must be beyond correlated shots.
            best = max(fitted(CORRELATED_NOISE * noise), last)
        self.miscalibration = max(best, _MISCALIBRATION_KEPT * last)


def prior_variances(hessian: Hessian, equipartition: Array) -> Array:
    """[P]: of θ along each mode, for a miscalibration of 1. A strong mode far off would show in the rate."""
    variances: Array = 1 / (hessian.step_curvatures / equipartition + 1 / _PRIOR_STD**2)
    return variances
