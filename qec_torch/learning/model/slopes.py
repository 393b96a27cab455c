"""Learn the slopes from the differences within mirrored pairs."""

import numpy as np

from ...pulses.arrays import Array
from .curvature import Curvature, positive_factor
from .groups import Groups
from .readings import Readings
from .regression import absorb, power, predict
from .state import ArrayState
from .tracking import Tracker

_RESPONSE_VARIANCE, _RESPONSE_RENEWAL = 1.0, 0.01
_RESPONSE_RANGE = (0.7, 100.0)
_SIGNIFICANT = 1.5
"""Standard errors by which the readings must surprise before the variances are rescaled."""


class Slopes(ArrayState):
    """An offset δ from the centre changes component o by Σ_i a_og(i) g_i δ_i.

    Attributes:
        tracker: Holds g.
        response: κ [P]: moving the centre by Δ changes g by 2κhΔ. It is above 1 for parameters that act
            as a sum, since they move together. The readings after each move correct it.
        dispersion: [O]: shot noise over binomial noise. One error can fire two detectors of a component.
        agreement: For the same reason neighbouring components share noise, and tell less by this factor.
    """

    def __init__(self, groups: Groups) -> None:
        self._groups = groups
        size, components = len(groups.of), len(groups.starts) - 1
        self.tracker = Tracker(size)
        self.response, self.expected_response = np.ones(size), np.ones(size)
        self.response_variance = np.full(size, _RESPONSE_VARIANCE)
        """Relative to κ²."""
        self.response_covariance = np.zeros(size)
        """Of g and ln κ."""
        self.dispersion, self.dispersion_evidence = np.full(components, 1.2), np.full(components, 0.3)
        self.agreement = 1.2

    def expect_response(self, expected: Array) -> None:
        """Change the prior of κ, and keep what the moves have taught relative to it."""
        self.response = (self.response * expected / self.expected_response).clip(*_RESPONSE_RANGE)
        self.expected_response = expected

    def observe(
        self,
        offsets: Array,
        squares: Array,
        move: Array,
        readings: Readings,
        curvature: Curvature,
        drift_unit: Array,
        *,
        is_first: bool,
    ) -> None:
        """Learn from pairs ± offsets [pairs, P] of mean square `squares`, about a centre that has moved."""
        groups, tracker, couplings = self._groups, self.tracker, curvature.couplings
        change = 2 * self.response * curvature.values * move
        mean = tracker.mean + change
        added = change * (2 * self.response_covariance + change * self.response_variance)
        variance = np.maximum(tracker.variance + added, 0.3 * tracker.variance)
        variance += 0.2 * curvature.variances * (change / self.response) ** 2
        self.response_covariance += change * self.response_variance

        predicted, group_powers = predict(groups, offsets, mean, couplings)
        surprise = power(readings.odd - predicted)
        coupling_squares = couplings**2
        # Where the pairs' means do not fit, a group's parameters also differ in which components see them.
        misfit = (1 - 1.3 / curvature.overlap).clip(0, 1)
        known_misfit = misfit * groups.to_components(groups.total(mean**2 * squares), coupling_squares)
        coupling_noise = groups.to_components(group_powers, curvature.coupling_variances)
        shot_noise = readings.noise * self.dispersion

        group_variances = groups.total(variance * squares)
        factors = np.ones(len(group_variances))
        for _ in range(4 if is_first else 1):
            unknown = (1 + misfit) * groups.to_components(group_variances * factors, coupling_squares)
            expected = unknown + known_misfit + coupling_noise + shot_noise
            significant = 0.0 if is_first else _SIGNIFICANT
            factors *= self._rescaling(
                surprise / expected, unknown / expected, readings, couplings, significant
            )
        variance *= factors[groups.of]
        self.response_covariance *= np.minimum(factors, 1)[groups.of]

        unknown = groups.to_components(group_variances * factors, coupling_squares)
        misfit_noise = known_misfit + misfit * unknown
        explained = unknown + misfit_noise + coupling_noise
        self._learn_dispersion(surprise, explained, readings)
        noise = misfit_noise + np.maximum(shot_noise * self.agreement, surprise / 2 - explained)
        after = mean.copy(), variance.copy()
        uncertain_couplings = couplings, curvature.coupling_variances
        agreement = absorb(
            groups, offsets, readings.odd, noise, after, uncertain_couplings, learn_couplings=False
        )
        self.agreement += 0.1 * (max(agreement, 1) - self.agreement)
        self._learn_response(variance, after[0] - mean, after[1] / variance)
        tracker.advance((mean, variance), after, drift_unit)

    def _rescaling(
        self, ratios: Array, shares: Array, readings: Readings, couplings: Array, significant: float
    ) -> Array:
        """[G]: a factor on the variances that brings the errors' expected power nearer to the measured one.

        Args:
            ratios: [O]: measured power over expected.
            shares: [O]: how much of the expected power the variances account for.
        """
        weights = shares * readings.counts / 4
        score = self._groups.to_groups(weights * (ratios - 1), couplings)
        information = self._groups.to_groups(weights * shares, couplings)
        margin = significant * np.sqrt(information)
        factors: Array = (1 + (score - score.clip(-margin, margin)) / (information + 1)).clip(0.3, 30)
        return factors

    def _learn_dispersion(self, surprise: Array, explained: Array, readings: Readings) -> None:
        """Only an epoch in which shot noise is most of the error says much about it."""
        shot_noise = readings.noise * self.dispersion
        evidence = (shot_noise / (explained + shot_noise)) ** 4 * readings.counts / 20
        self.dispersion_evidence = 0.97 * self.dispersion_evidence + evidence
        measured = np.minimum((surprise - explained) / readings.noise, 3 * self.dispersion)
        self.dispersion += evidence / (self.dispersion_evidence + 1) * (measured - self.dispersion)
        self.dispersion = np.maximum(self.dispersion, 0.5)

    def _learn_response(self, variance: Array, correction: Array, kept: Array) -> None:
        """The Kalman update of ln κ, from the correction of g and the share of its variance that is kept."""
        limit = 0.95 * np.sqrt(variance * self.response_variance)
        covariance = np.maximum(np.minimum(self.response_covariance, limit), -limit)
        gain = covariance / variance
        self.response = (self.response * positive_factor(gain * correction)).clip(*_RESPONSE_RANGE)
        self.response_variance -= gain * covariance * (1 - kept)
        self.response_variance += _RESPONSE_RENEWAL * (_RESPONSE_VARIANCE - self.response_variance)
        self.response_covariance = covariance * kept
