"""Measure a few calibrations side by side, so that drift is the same for all."""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from ..core.arrays import Array
from ..graph.factor_graph import FactorGraph
from ..learning.algorithm import Penalty
from ..learning.model.readings import mean_rates, shot_variance
from .replies import Play

ROUND = 8
"""The candidates of one call to the device."""
_PLACES = {2: [0, 0, 0, 1, 1, 1, 1, 1], 3: [0, 0, 0, 1, 1, 1, 2, 2]}
_ERRATIC = 4.0
"""A variance this many times the shot noise's has another cause."""
_BURST = 6.0
"""Robust standard deviations above its calibration's median, beyond which a reading is a burst."""


class SideBySide:
    """Each round plays two or three calibrations several times, in a random order.

    A reading is the mean detection rate of one candidate, plus its penalty. Errors come from the readings'
    scatter, and are never below the shot noise.

    Attributes:
        rounds: How many have been played.
    """

    def __init__(
        self, calibrations: Mapping[str, Tensor], graph: FactorGraph, shots: int, penalty: Penalty | None
    ) -> None:
        self._names, self._values = list(calibrations), torch.stack(list(calibrations.values()))
        self._counts, self._shots, self.rounds = graph.detector_counts.numpy(), shots, 0
        with torch.no_grad():
            self._penalties = np.array([float(penalty(x.clone())) if penalty else 0.0 for x in self._values])
        self._which, self._rates = np.zeros(0, np.intp), np.zeros((0, len(self._counts)))

    def play_round(self, play: Play, rng: np.random.Generator) -> None:
        which = rng.permutation(_PLACES[len(self._names)])
        rates = play(self._values[which], self._shots).numpy()
        self._which, self.rounds = np.append(self._which, which), self.rounds + 1
        self._rates = np.vstack([self._rates, np.where((rates >= 0) & (rates <= 1), rates, np.nan)])
        self._readings = self._summarised()

    def component_rates(self, name: str) -> Array:
        """[O], with NaN for a component that has no reading."""
        return mean_rates(self._rates[self._which == self._names.index(name)])

    def change(self, name: str, reference: str) -> tuple[float, float]:
        """How far one is above another, and the standard error of that, as shares of the other's rate."""
        means, deviations, which, noise = self._readings
        scatter = max(np.sqrt(noise), 1.5 * float(np.median(abs(deviations))))
        is_sound = deviations < _BURST * scatter
        counts = np.bincount(which, is_sound, len(means))
        shifts = np.bincount(which, deviations * is_sound, len(means)) / np.maximum(counts, 1)
        squares = np.square(deviations - shifts[which])[is_sound]
        variance = max(noise, squares.sum() / max(len(squares) - len(means), 1))
        first, second = (self._names.index(x) for x in (name, reference))
        rates = means + shifts
        if not (counts[first] and counts[second] and np.isfinite(noise)):
            return 0.0, np.inf
        unit, objective = max(rates[second], np.sqrt(noise)), rates + self._penalties
        error = np.sqrt(variance * (1 / counts[first] + 1 / counts[second]))
        return float((objective[first] - objective[second]) / unit), float(error / unit)

    @property
    def is_erratic(self) -> bool:
        """Whether readings of the same calibration differ by far more than shot noise."""
        means, deviations, _, noise = self._readings
        return bool(deviations @ deviations > _ERRATIC * noise * max(len(deviations) - len(means), 1))

    def _summarised(self) -> tuple[Array, Array, Array, float]:
        """Each calibration's median rate; each reading's deviation and calibration; its shot variance."""
        by_name = np.stack([self.component_rates(name) for name in self._names])
        counts = self._counts * np.isfinite(by_name).all(0)
        if not counts.any():
            return np.zeros(len(by_name)), np.zeros(len(self._which)), self._which, np.inf
        weights, is_read = counts / counts.sum(), np.isfinite(self._rates[:, counts > 0]).any(1)
        which = self._which[is_read]
        rates = np.nan_to_num(np.where(np.isnan(self._rates[is_read]), by_name[which], self._rates[is_read]))
        readings = rates @ weights
        medians = np.array([np.median(readings[which == index]) for index in range(len(by_name))])
        # Missing rates make a reading noisier.
        trials = counts * self._shots * np.isfinite(self._rates[is_read]).mean(0)
        return medians, readings - medians[which], which, shot_variance(rates.mean(0), trials, weights)
