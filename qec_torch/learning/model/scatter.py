"""Learn how far to trust each component."""

import numpy as np

from ...pulses.arrays import Array
from .groups import Groups
from .readings import Readings
from .state import ArrayState

_TYPICAL = 1.2
_DISAGREEMENT = 2.0
"""A dispersion that correlated shots do not explain."""


class Scatter(ArrayState):
    """The noise of the readings, relative to that of independent trials.

    Attributes:
        dispersion: [O]: variance over binomial variance. One error can fire two detectors of a component.
        agreement: For the same reason neighbouring components share noise, and tell less by this factor.
    """

    def __init__(self, groups: Groups) -> None:
        self._groups, size = groups, len(groups.starts) - 1
        self.dispersion, self.evidence, self.agreement = np.full(size, _TYPICAL), np.full(size, 0.3), _TYPICAL

    def learn_dispersion(self, surprise: Array, explained: Array, readings: Readings) -> None:
        """From the errors' power [O] and the part that the unknowns explain: the less, the more it tells."""
        noise = readings.noise * self.dispersion
        evidence = (noise / (explained + noise)) ** 2 * readings.counts / 20
        self.evidence = 0.97 * self.evidence + evidence
        measured = np.minimum((surprise - explained) / readings.noise, 3 * self.dispersion)
        self.dispersion += evidence / (self.evidence + 1) * (measured - self.dispersion)
        self.dispersion = np.maximum(self.dispersion, 0.5)

    def learn_agreement(self, measured: float) -> None:
        self.agreement += 0.1 * (max(measured, 1) - self.agreement)

    def arbitrate(self, noise: Array, couplings: Array, readings: Readings) -> tuple[Array, Array]:
        """Noise [O] and couplings that weigh the components as the objective does, wherever they disagree.

        Weighing by precision is best if all want the same optimum. If not, it would take the losing side's
        objection for noise, and end up ignoring it. Far more scatter than shots explain is the sign of that.
        """
        if self.dispersion.max() < _DISAGREEMENT:
            return noise, couplings
        groups, weights = self._groups, readings.weights * (readings.counts > 0)

        def sum_nearby(values: Array) -> Array:
            return groups.to_components(groups.to_groups(values, groups.ones), groups.ones) + 1e-100

        total, weighted = sum_nearby(weights), noise * readings.weights
        dispersion = np.maximum(sum_nearby(weights * self.dispersion) / total, _DISAGREEMENT)
        share = 1 - (_DISAGREEMENT / dispersion) ** 2
        noise = noise * (sum_nearby(weights * weighted) / total / weighted) ** share
        return noise, couplings + (1 - couplings) * np.repeat(share, np.diff(groups.starts).astype(np.intp))
