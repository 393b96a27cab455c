"""The Kalman update of many unknowns by one epoch's readings, at a cost that is linear in the unknowns."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array
from .graph import Graph, row_products
from .modes import Basis
from .readings import TINY

_TOLERANCE, _MOST_ITERATIONS = 0.02, 40
"""Of conjugate gradients. The tolerance is on the residual's norm, relative to the first."""
_SETTLED = 0.8
"""The variances are iterated until a pass leaves this share of them."""


class Fit(NamedTuple):
    """What one epoch says of the unknowns.

    Attributes:
        change: Of each one's mean.
        precision, measured: The epoch amounts to one measurement of each change, with this precision.
    """

    change: Array
    precision: Array
    measured: Array


class Regression:
    """Readings[o, b] = Σ_r couplings[o, group of r] · features[r, b] · unknowns[r], plus noise."""

    def __init__(self, graph: Graph, couplings: Array, features: Array) -> None:
        self.graph, self.couplings, self.features = graph, couplings, features
        self.powers = np.einsum("rb,rb->r", features, features).astype(np.float64) / features.shape[1]

    def predict(self, unknowns: Array) -> Array:
        return self.graph.rows_to_components(self.graph.group_sums(self.features, unknowns), self.couplings)

    def correlate(self, readings: Array) -> Array:
        """The transpose of `predict`."""
        return row_products(
            self.features, self.graph.rows_to_groups(readings, self.couplings), self.graph.group_of
        )

    def spread(self, variances: Array) -> Array:
        """[O]: the variance of a prediction, if the unknowns are independent."""
        return self.graph.to_components(self.graph.total(self.powers * variances), self.couplings**2)

    def precision(self, weights: Array, noise: Array, variances: Array) -> Array:
        """What the readings tell of each unknown, while the others keep these variances."""
        graph = self.graph
        # Its own variance is no noise to it.
        own = graph.total(self.powers * variances) / np.bincount(graph.group_of)
        others = (noise + self.spread(variances))[graph.components] - self.couplings**2 * own[graph.groups]
        on_edges = self.couplings**2 / np.maximum(others, noise[graph.components])
        precision: Array = self.powers * graph.to_groups(weights.sum(1), on_edges)[graph.group_of]
        return precision

    def fit(self, innovations: Array, weights: Array, noise: Array, variances: Array) -> Fit:
        """The mean is exact. The variances are of a mean field, in which the other unknowns count as noise.

        Args:
            innovations: [O, pairs]: readings less their predictions. Each has the variance noise[o] / weight.
            variances: Of the unknowns, before the epoch.
        """
        after, precisions = variances, weights / noise[:, None]
        for _ in range(3):
            precision = self.precision(weights, noise, after) + TINY
            before, after = after, 1 / (1 / variances + precision)
            if min(after.sum() / before.sum(), np.mean(after / before)) > _SETTLED:
                break
        change = conjugate_gradients(
            lambda x: x / variances + self.correlate(precisions * self.predict(x)),
            self.correlate(precisions * innovations),
            after,
        )
        return Fit(change, precision, change / (after * precision))


class MixedRegression(Regression):
    """A regression whose coefficients are `mixing` · `basis` · (`gains` ∘ unknowns), as under a prior.

    The sums of squares that the variances need are estimated with random signs, by Hutchinson's method.
    """

    def __init__(self, plain: Regression, mixing: Array, basis: Basis, gains: Array, seed: int) -> None:
        super().__init__(plain.graph, plain.couplings, np.tile(plain.features, 2))
        self._plain, self._mixing, self._basis, self._gains = plain, mixing, basis, gains
        rng, pairs = np.random.default_rng(seed), self.features.shape[1]
        self._signs = [
            rng.choice([-1.0, 1.0], (size, pairs)) for size in (len(gains), plain.graph.component_count)
        ]

    def predict(self, unknowns: Array) -> Array:
        return self._plain.predict(self._mixing @ self._basis.to_parameters(self._gains * unknowns))

    def correlate(self, readings: Array) -> Array:
        correlations: Array = self._gains * self._basis.to_modes(
            self._plain.correlate(readings) @ self._mixing
        )
        return correlations

    def spread(self, variances: Array) -> Array:
        draws = self._mixing @ self._basis.to_parameters(
            (self._gains * np.sqrt(variances))[:, None] * self._signs[0]
        )
        sums = self.graph.group_sums(self.features * draws, np.ones(len(draws)))
        spread: Array = np.mean(self.graph.rows_to_components(sums, self.couplings) ** 2, 1)
        return spread

    def precision(self, weights: Array, noise: Array, variances: Array) -> Array:
        draws = np.sqrt(weights.sum(1) / (noise + self.spread(variances)))[:, None] * self._signs[1]
        by_term = self.features * self.graph.rows_to_groups(draws, self.couplings)[self.graph.group_of]
        precision: Array = self._gains**2 * np.mean(self._basis.to_modes(self._mixing.T @ by_term) ** 2, 1)
        return precision


def conjugate_gradients(
    product: Callable[[Array], Array], target: Array, preconditioner: Array, tolerance: float = _TOLERANCE
) -> Array:
    """The x for which product(x) = target, with a diagonal preconditioner. Where that is zero, so is x.

    SciPy's own spends longer on its wrappers than on the products of a small code.
    """
    solution, residual = np.zeros_like(target), target.copy()
    direction = preconditioner * residual
    size = np.vdot(residual, direction)
    enough = tolerance**2 * size
    for _ in range(_MOST_ITERATIONS):
        if not size > enough:
            break
        image = product(direction)
        length = size / np.vdot(direction, image)
        solution += length * direction
        residual -= length * image
        scaled, before = preconditioner * residual, size
        size = np.vdot(residual, scaled)
        direction = scaled + size / before * direction
    return solution
