"""The belief over the optimum, and how one epoch changes it. Lengths are in the parameters' scales."""

import numpy as np
import scipy.sparse

from ...pulses.arrays import Array
from ..prior import Curvature
from .cross_terms import Epochs
from .drift import DriftFilter
from .hessian import Hessian
from .readings import MEMORY, MODEL_ERROR, SIGNIFICANT, TINY, Readings, average, shared_trend, student_weights
from .regression import Regression
from .silence import Silence, is_far_too_flat

_USUAL_LEVEL = 0.1
"""The y that is assumed until one is measured. Probes that add more gain less in signal than in noise."""
_FIRST_CURVATURE = 0.4
"""A guess at the share by which one scale in all parameters raises the rate. One epoch corrects it."""
_PLAUSIBLE = 1.5
"""The prior's standard deviation for a mode that is too weak for the rate to limit it."""
_VAGUE = 1e3
"""The drift filter holds only the readings, so it starts from this many times the prior's variance."""
_USELESS_MISFIT = 0.5
"""A prior on the curvature that leaves more misfit than this is given up."""
_CALM = 0.02
"""Live, drift is taken to be this much weaker until a miscalibration has shown itself."""


class Belief:
    """y_o(x) = floor_o + (x - θ)ᵀ H_o (x - θ), with a Gaussian belief over the optimum θ.

    It is kept as the gradient g = 2 H (centre - θ) along each normal mode, since that is what was measured,
    and stays right when H is corrected.

    Attributes:
        start, centre: [P]: the centres of the first pairs, and of the last.
        levels: [O]: y at the centre.
        dispersion: [O]: the variance of a reading, in shot noises.
        miscalibration: The factor on the prior's variance that fits the readings best.
        probe_cost: The share of the last epoch's detection rate that the offsets caused.
        is_read, was_read: The components [O] read in the last epoch, and the parameters [P] ever reached.
    """

    def __init__(self, mask: scipy.sparse.csr_array, prior: Curvature | None, live: bool) -> None:
        self._mask, self.live = mask, live
        self.restart(prior)

    def restart(self, prior: Curvature | None) -> None:
        components, size = self._mask.shape
        self.prior, self.hessian = prior, Hessian(self._mask, prior)
        self.start, self.centre = np.zeros(size), np.zeros(size)
        self.levels, self.dispersion = np.full(components, _USUAL_LEVEL), np.ones(components)
        self.is_read, self.was_read = np.ones(components, np.bool_), np.zeros(size, np.bool_)
        self.miscalibration, self.probe_cost = 1.0, 0.0
        self.epochs, self.silence = 0, Silence()
        if prior:
            self.hessian.start_from_prior()
        self.drift = DriftFilter(np.zeros(size), np.ones(size), np.ones(size))

    def observe(self, centre: Array, offsets: Array, readings: Readings) -> None:
        """Learn from the pairs centre ± offsets [P, pairs]."""
        self.is_read, self.probe_cost = readings.is_read.sum(1) > 0, 0.0
        if not self.is_read.any():
            return
        if self.epochs == 0:
            self._guess_curvature(centre, readings)
        if not self._learn_curvature(offsets, readings):
            self.restart(None if self._is_prior_useless else self.prior)
            self.observe(centre, offsets, readings)
        elif not self.silence.epochs:
            self._learn_gradient(centre, offsets, readings)
            self.was_read = self.was_read | self.parameters_read
            self.epochs += 1

    @property
    def shares(self) -> Array:
        """[P]: if each mode added this much to the mean of y, the detection rate would double."""
        hessian, size = self.hessian, len(self.centre)
        graph, levels = hessian.graph, np.minimum(self.levels, _USUAL_LEVEL)
        if self.prior:
            effective_count = np.sqrt(hessian.known_modes).sum() ** 2 / (hessian.known_modes.sum() + TINY)
            return np.full(size, hessian.weights @ levels / max(effective_count, 1))
        crowds = graph.to_components(np.bincount(graph.group_of), hessian.couplings)
        shares = hessian.reach**2 / (graph.to_groups(hessian.weights * crowds / levels) + TINY)
        return np.where(hessian.reach > 0, shares, 1e-9)[graph.group_of]

    @property
    def plausible(self) -> Array:
        """[P]: the prior variance's shape. A strong mode cannot be far off, or the rate would show it."""
        variance: Array = 1 / (self.hessian.stiffness / self.shares + 1 / _PLAUSIBLE**2)
        return variance

    def posterior(self) -> tuple[Array, Array]:
        """The mean and variance [P] of each mode's gradient: the readings', shrunk towards θ = start."""
        slope = 2 * self.hessian.stiffness
        at_start, drift = slope * self.hessian.basis.to_modes(self.centre - self.start), self.drift
        unit = slope**2 * self.plausible + TINY**2
        prior, hessian = self.miscalibration * unit, self.hessian
        if not self.prior:
            # A misfit hides weak combinations of modes, along which θ is further than the gradient says.
            # A mode whose curvature may well be 0 is held more firmly, or noise would carry it away.
            prior *= np.cbrt(1 + hessian.misfit) / np.maximum(hessian.variance / hessian.values**2, 1)
        # The prior has heavy tails: a mode that is clearly far off is let go.
        threshold = SIGNIFICANT**2 * (1 + np.log1p(drift.noise / unit))
        prior = np.maximum(prior, (drift.mean - at_start) ** 2 - threshold * drift.noise)
        kept = prior / (prior + drift.noise)
        return at_start + kept * (drift.mean - at_start), np.minimum(kept * drift.variance, prior)

    def optimum(self) -> tuple[Array, Array]:
        """θ's mean [P], and its variance [P] along each mode."""
        if self.epochs == 0:
            return self.centre, np.ones(len(self.centre))
        (gradient, variance), slope = self.posterior(), 2 * self.hessian.stiffness
        optimum = self.centre - self.hessian.basis.to_parameters(gradient / slope)
        return np.where(self.was_read, optimum, self.start), variance / slope**2

    @property
    def level(self) -> float:
        """The mean of y at the centre."""
        return float(self.hessian.weights @ self.levels)

    @property
    def parameters_read(self) -> Array:
        """[P]: whether any component that a parameter reaches had a reading in the last epoch."""
        return self.hessian.reaches(self.is_read)

    def parameter_variances(self, variances: Array) -> Array:
        """[P]: of θ, from those along the modes. A parameter that no reading has reached keeps its scale."""
        hessian = self.hessian
        if not self.prior:
            step, doubt = self.posterior()[0] / (2 * hessian.stiffness), hessian.doubt
            overlap = np.maximum(hessian.stiffness / hessian.modes, 1)
            variances = (variances * (1 + 3 * doubt) + doubt * step**2) * overlap**2
        return np.where(self.was_read, self.hessian.basis.squared.to_parameters(variances), 1)

    def excess_share(self, error: Array, variances: Array) -> float:
        """The share of y that is expected to be above the optimum's, `error` [P] from θ's mean."""
        if self.epochs == 0:
            return 1.0
        excess = error @ self.hessian.times(error) + self.hessian.known_modes @ variances
        to_centre = self.hessian.basis.to_parameters(self.posterior()[0] / (2 * self.hessian.stiffness))
        floor = max(self.level - to_centre @ self.hessian.times(to_centre) - excess, self.level / 4)
        return float(excess / (floor + excess))

    @property
    def _is_prior_useless(self) -> bool:
        return bool(self.prior and self.hessian.misfit[0] > _USELESS_MISFIT)

    def _guess_curvature(self, centre: Array, readings: Readings) -> None:
        self.start = self.centre = centre
        self.levels = np.where(self.is_read, readings.levels, _USUAL_LEVEL)
        self.hessian.weigh(readings.weights)
        if not self.prior:
            self.hessian.scale_by(_FIRST_CURVATURE * self.shares / self.hessian.modes)

    def _learn_curvature(self, offsets: Array, readings: Readings) -> bool:
        """From the pairs' means. Returns False if they refute the model so far that it must start afresh."""
        hessian, means, is_read = self.hessian, readings.means, readings.is_read
        hessian.weigh(readings.weights)
        if means.shape[1] == 1 and self.epochs:  # A single pair is compared with the last epoch's centre.
            means, is_read = np.column_stack([means, self.levels]), np.tile(is_read, 2)
        if means.shape[1] > offsets.shape[1]:
            offsets = np.pad(offsets, ((0, 0), (0, 1)))
        terms, noise = hessian.terms(offsets), readings.shot_noise * self.dispersion
        features = terms * terms
        mean_squares = features @ np.full(terms.shape[1], 1 / terms.shape[1], np.float32)
        features -= mean_squares[:, None]
        squares, weights = Regression(hessian.graph, hessian.couplings, features), is_read * 1.0
        if means.shape[1] > 1:
            predicted = squares.predict(hessian.values)
            measured, expected = (x - average(x, is_read)[:, None] for x in (means, predicted))
            if self.silence.observe(measured, expected, is_read, readings):
                return True
            trend = shared_trend(measured - expected, is_read, noise)
            means = means - trend
            weights = student_weights(measured - trend - expected, is_read, noise)
            measured, expected = (x - average(x, weights)[:, None] for x in (means, predicted))
            if self.epochs and is_far_too_flat(measured, expected, weights * readings.weights[:, None]):
                return False
            least = 0.0
            if self.epochs < (1 if self.live else 3):
                # No probe lowers a pair's mean, so the lowest pair bounds the first, rough, curvatures.
                depth = -np.where(weights > 0.5, measured, 0).min(1) - SIGNIFICANT * np.sqrt(noise)
                rise = readings.weights @ hessian.rise(mean_squares, hessian.values)
                least = max(readings.weights @ depth / (rise + TINY), 0)
            hessian.learn_common_factor(measured, expected, weights, noise, least)
            hessian.learn(squares, terms, measured, weights, noise)
            if self._is_prior_useless:
                return False
        rises = hessian.rise(mean_squares, hessian.mean.clip(0)) * means.shape[1] / readings.means.shape[1]
        self.levels = np.where(
            self.is_read, np.maximum(readings.levels - rises, readings.levels / 4), self.levels
        )
        played = average(np.expm1(-2 * readings.means), readings.is_read) @ readings.weights
        at_centre = np.expm1(-2 * self.levels) @ (readings.weights * self.is_read)
        self.probe_cost = float(1 - at_centre / played) if played < at_centre else 0.0
        latest = Epochs(*(x[None].astype(np.float32, copy=False) for x in (offsets, means, weights)))
        if turn := hessian.rotate(latest, noise):
            self.drift.rotate(turn)
        return True

    def _move_to(self, centre: Array, slope: Array, plausible: Array) -> Array:
        """Predict the gradient's change [P]. What the curvature may have wrong adds to its variance."""
        hessian, basis = self.hessian, self.hessian.basis
        step, self.centre = basis.to_modes(centre - self.centre), centre
        shared = plausible * basis.block_sums(slope * step**2) / basis.block_sums(slope * plausible)
        if self.prior:
            variance = (MODEL_ERROR + hessian.unmodelled) * shared
        else:
            variance = MODEL_ERROR**2 * shared + hessian.doubt * step**2
        self.drift.move(change := slope * step, slope**2 * variance)
        return change

    def _learn_gradient(self, centre: Array, offsets: Array, readings: Readings) -> None:
        """From the pairs' differences."""
        hessian, graph, shot_noise = self.hessian, self.hessian.graph, readings.shot_noise
        is_read, shares = readings.is_read[:, : offsets.shape[1]], readings.weights * self.is_read
        regression = hessian.gradient_regression(hessian.terms(offsets), self.epochs)
        slope, plausible, unmodelled = 2 * hessian.stiffness, self.plausible, hessian.unmodelled
        unit, model_error = slope**2 * plausible, np.full(len(shares), MODEL_ERROR)
        if not self.prior:
            counts = graph.to_components(np.bincount(graph.group_of)).clip(1)
            model_error += 1.5 * graph.to_components(graph.total(unmodelled)) / counts
        if self.epochs == 0:
            self.drift = DriftFilter(np.zeros(len(unit)), _VAGUE * unit, unit * (_CALM if self.live else 1))
            # Live, a miscalibration must be beyond what correlated shots could explain.
            signal = shares @ (average(readings.differences**2, is_read) - shot_noise * (1 + self.live))
            expected = shares @ (regression.spread(unit) * (1 + model_error - MODEL_ERROR))
            self.miscalibration = max(float(signal / (expected + TINY)), 1e-6)
        predicted_change = self._move_to(centre, slope, plausible)
        gradient, variance = self.posterior()
        innovations = readings.differences - regression.predict(gradient)
        weights = student_weights(innovations, is_read, shot_noise * self.dispersion)

        power, spread = average(innovations**2, weights), regression.spread(variance)
        noise = shot_noise + model_error * np.minimum(spread, power)
        noise += graph.pooled(power - spread - noise, readings.weights, self.is_read)
        ratio = graph.mean_nearby(np.maximum(power - spread, 0) / shot_noise, shares)
        self.dispersion = np.maximum(np.clip(ratio, 0.6 * self.dispersion, 1.2 * self.dispersion), 1)
        if not self.prior:
            # Where components go on disagreeing, they are weighed as the mean rate weighs them.
            disagreement = np.sqrt(1 - 2 / np.maximum(np.minimum(self.dispersion, ratio), 2))
            couplings = hessian.couplings + (1 - hessian.couplings) * disagreement[graph.components]
            regression.couplings = couplings / hessian.reach[graph.groups]
        fit = regression.fit(innovations, weights, noise, variance + TINY**2)
        if not self.prior:
            # Readings that the prior holds back now can all be acted on later.
            unknown = np.maximum(variance, np.minimum(self.drift.variance, unit) * self.live)
            gain = unknown * fit.precision / (1 + unknown * fit.precision)
            hessian.response.learn(predicted_change, fit.change, variance, gain, unmodelled)
            hessian.response.gain = hessian.basis.block_sums(gain) / hessian.basis.block_sums(
                np.ones(len(gain))
            )
        # Drift can be as large as twice the plausible miscalibration.
        calm = min(_CALM + self.miscalibration / (2 * _CALM), 1) if self.live else 1
        self.drift.update(gradient + fit.measured - self.drift.mean, fit.precision, 4 * unit * calm)
        self._fit_miscalibration(unit)

    def _fit_miscalibration(self, unit: Array) -> None:
        """Empirical Bayes: the prior's variance that makes the gradients at the start most likely."""
        at_start = self.drift.mean - 2 * self.hessian.stiffness * self.hessian.basis.to_modes(
            self.centre - self.start
        )
        noise, best = self.drift.noise / unit, self.miscalibration
        surplus = at_start**2 / unit - noise
        for _ in range(2):
            weights = 1 / (best + noise) ** 2
            best = max(float(weights @ surplus / weights.sum()), 1e-6)
        if self.live:  # A live computation pays for every needless move and probe.
            best = max(best - SIGNIFICANT * np.sqrt(2 / weights.sum()), 1e-6)
        self.miscalibration = max(best, MEMORY * self.miscalibration)
