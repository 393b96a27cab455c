"""The detection rate about the policy, as far as the readings tell. Lengths are in rescaled units."""

import numpy as np

from ...pulses.arrays import Array
from .curvature import Curvature
from .groups import Groups
from .readings import Readings
from .slopes import Slopes
from .state import ArrayState

_FIRST_CURVATURE = 0.2
"""A guess at the share by which one scale in all parameters raises the rate. One epoch corrects it."""
_FLATTEST = 1e-5
_HIGHEST_LEVEL = 0.1
"""Probes that add more than this to y gain less in signal than they add in noise."""
_RESPONSE_EXPONENT = 0.55
"""Steps in a sum of n parameters are part noise, which adds as √n, and part signal, which adds as n."""


class Landscape(ArrayState):
    """Near the centre c, parameter i adds reach_i · (g_i (x_i - c_i) + h_i (x_i - c_i)²) to the mean y.

    Attributes:
        centre: Of the last pairs, [P].
        reach: [P]: the share of all detectors that each parameter reaches.
        share: [P]: if every h δ² were this large, the detection rate would double.
        is_read: [P]: whether any of the parameter's components had a reading in the last epoch.
        probing_cost: The share of the last epoch's detection rate that the offsets caused.
    """

    def __init__(self, groups: Groups) -> None:
        self._groups = groups
        size = len(groups.of)
        self.curvature, self.slopes = Curvature(groups), Slopes(groups)
        self.centre, self.reach, self.share = np.zeros(size), np.ones(size), np.ones(size)
        self.is_read, self.was_ever_read = np.zeros(size, np.bool_), np.zeros(size, np.bool_)
        self.probing_cost = 0.0

    @property
    def stiffness(self) -> Array:
        """κh [P]: the curvature that a parameter meets when all of them step."""
        stiffness: Array = self.slopes.response * self.curvature.values
        return stiffness

    def distance_from_best(self, position: Array) -> Array:
        """[P]: the root mean square distance to each parameter's best value, with the others held."""
        tracker, curvature = self.slopes.tracker, self.curvature
        slope = tracker.mean + 2 * self.stiffness * (position - self.centre)
        distance = np.sqrt((tracker.variance + slope**2) * (1 + 2 * curvature.variances)) / (
            2 * curvature.values
        )
        return np.where(self.was_ever_read, distance, 1.0)

    def observe(self, centre: Array, offsets: Array, readings: Readings) -> None:
        """Learn from the pairs centre ± offsets [pairs, P]."""
        groups, curvature, slopes = self._groups, self.curvature, self.slopes
        is_first = not self.was_ever_read.any()
        self.is_read = (groups.to_groups(readings.counts, groups.ones) > 0)[groups.of]
        self.probing_cost = 0.0
        if not self.is_read.any():
            return
        self.was_ever_read |= self.is_read
        weights = readings.weights * np.where(readings.counts > 0, 1, 1e-6)
        reach = groups.to_groups(weights, groups.ones) + 1e-30
        if is_first:
            curvature.values, self.centre = (
                _FIRST_CURVATURE * self._shares(readings.level, weights, reach),
                centre,
            )

        squares = curvature.observe(offsets, readings, readings.noise * slopes.dispersion, slopes.agreement)
        rises = groups.to_components(groups.total(curvature.values * squares), curvature.couplings)
        levels = np.maximum(readings.level - rises, 0.3 * readings.level)
        self.probing_cost = 1 - float(
            (weights * np.expm1(-2 * levels)).sum() / (weights * np.expm1(-2 * readings.level)).sum()
        )
        self.share = self._shares(np.minimum(levels, _HIGHEST_LEVEL), weights, reach)
        curvature.values = np.maximum(curvature.values, _FLATTEST * self.share)
        overlap = groups.to_groups(weights * curvature.overlap, curvature.couplings) / reach
        slopes.expect_response((np.maximum(overlap, 1) ** _RESPONSE_EXPONENT)[groups.of])

        drift_unit = 4 * curvature.values * self.share
        if is_first:
            slopes.tracker.start((2 * curvature.values) ** 2, drift_unit)
        slopes.observe(
            offsets, squares, centre - self.centre, readings, curvature, drift_unit, is_first=is_first
        )
        self.centre, self.reach = centre, np.maximum(reach, 1e-9)[groups.of]

    def _shares(self, levels: Array, weights: Array, reach: Array) -> Array:
        """[P]: each component's level, shared among its parameters; a harmonic mean over components."""
        groups = self._groups
        crowds = groups.to_components(groups.sizes, self.curvature.couplings)
        shares: Array = reach / (groups.to_groups(weights * crowds / levels, groups.ones) + 1e-27)
        return shares[groups.of]
