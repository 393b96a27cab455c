"""The curvature without a prior: each gate has one Hessian, which each component sees in some strength."""

from functools import cached_property

import numpy as np
import scipy.sparse

from ...core.arrays import Array
from .cross_terms import Blocks, Epochs, diagonalise
from .graph import Graph
from .hessian import Hessian
from .modes import Basis, blocks_of
from .readings import MODEL_ERROR, SIGNIFICANT, TINY
from .regression import Regression
from .secant import Secant

_WIDEST_GATE = 16
"""The most parameters in a block of modes. Blocks of a bounded size keep the cost linear."""
_OWN_VARIANCE = 0.5
"""The relative variance of each curvature at first, beyond that of their common factor."""
_UNSEEN = 1e-9
"""The weight of a gate that no component sees, which keeps its curvature positive."""
LARGE_MISFIT = 3.0
"""The misfit at which half of a component's gradient is its own, and not the one that its gate shares."""
_OWN_GRADIENT = 1.5
"""In a large sum, the power of what a component's gradient has of its own, over that of the shared part."""
_MISFIT_NOISE = 0.005
"""The process noise of a curvature whose misfit is over 1, in units of its gate's mean curvature squared."""
_MULTIPLICATIONS = 30
_CLEAR_MISFIT = 0.3
"""From this misfit on, a gate's off-diagonal entries are fitted."""


class GateHessian(Hessian):
    """The terms u are δ's normal modes within each gate, which are learned too.

    What couples different gates is not modelled. It shows as misfit, and `secant` shortens the steps for it.

    Attributes:
        recent: The last few epochs, for as long as any gate's off-diagonal entries are being fitted.
    """

    has_own_modes = True

    def __init__(self, mask: scipy.sparse.csr_array) -> None:
        components, size = mask.shape
        super().__init__(Graph(mask), size, _OWN_VARIANCE)
        self.basis = blocks_of(self.graph.group_of, _WIDEST_GATE)
        self.secant, self.recent = Secant.at_first(size), Epochs.none(size, components)

    @cached_property
    def eigenvalues(self) -> Array:
        eigenvalues: Array = self.curvatures * np.maximum(self.group_weights, _UNSEEN)[self.graph.group_of]
        return eigenvalues

    @cached_property
    def step_curvatures(self) -> Array:
        curvatures: Array = self.eigenvalues * self.secant.factors(self.misfit)
        return curvatures

    @property
    def misfit_share(self) -> Array:
        """[P]: from 0 for a mode that acts alone, to 1 for one in a large sum."""
        misfit = self.misfit
        return misfit / (LARGE_MISFIT + misfit)

    @property
    def gradient_misfit(self) -> Array:
        graph, sizes = self.graph, np.bincount(self.graph.group_of)
        own = _OWN_GRADIENT * graph.to_components(graph.total(self.misfit_share))
        misfit: Array = (own + graph.to_components(sizes, self.coupling_variance)) / graph.to_components(
            sizes
        ).clip(1)
        return misfit

    @property
    def relative_variance(self) -> Array:
        """[P]: of each curvature."""
        variance: Array = np.minimum(self.variance / self.curvatures**2, 1)
        return variance

    def may_be_flat(self) -> Array:
        """Only a model that explains most of the data can tell."""
        may_be_flat: Array = (self.mean < SIGNIFICANT * np.sqrt(self.variance)) & (self.misfit < 1)
        return may_be_flat

    def learn_steps(self, predicted: Array, change: Array, variance: Array, gain: Array) -> None:
        self.secant = self.secant.updated(predicted, change, variance, gain, self.misfit_share, self.basis)

    def terms(self, offsets: Array) -> Array:
        return self.basis.to_modes(offsets)

    def times(self, vector: Array) -> Array:
        return self.basis.to_parameters(self.step_curvatures * self.basis.to_modes(vector))

    def reaches(self, components: Array) -> Array:
        reached: Array = self.graph.to_groups(components)[self.graph.group_of] > 0
        return reached

    def equipartition(self, levels: Array) -> Array:
        graph = self.graph
        modes_seen = graph.to_components(np.bincount(graph.group_of), self.couplings)
        shares = self.group_weights**2 / (graph.to_groups(self.weights * modes_seen / levels) + TINY)
        return np.where(self.group_weights > 0, shares, _UNSEEN)[graph.group_of]

    def gradient_regression(self, terms: Array, seed: int) -> Regression:
        return Regression(self.graph, self.couplings / self.group_weights[self.graph.groups], terms)

    def weigh_evenly(self, regression: Regression, disagreement: Array) -> None:
        """Equal couplings weigh the components as the mean rate does, which is less sure but has no bias."""
        couplings = self.couplings + (1 - self.couplings) * disagreement[self.graph.components]
        regression.couplings = couplings / self.group_weights[self.graph.groups]

    def step_variance(self, step: Array, mixed: Array) -> Array:
        variance: Array = MODEL_ERROR**2 * mixed + self.relative_variance * step**2
        return variance

    def learn(self, squares: Regression, measured: Array, weights: Array, noise: Array) -> Array:
        """Misfit can drive a curvature to zero, where only process noise in its gate's units can free it."""
        power, graph = super().learn(squares, measured, weights, noise), self.graph
        typical = (graph.total(self.curvatures) / np.bincount(graph.group_of))[graph.group_of]
        self.variance = self.variance + _MISFIT_NOISE * (self.misfit >= 1) * typical**2
        return power

    def widened(self, errors: Array, variances: Array) -> Array:
        """To second order in the curvature's error; and in a sum, one parameter can be κ times as far off."""
        relative, kappa = self.relative_variance, self.secant.factors(self.misfit).clip(1)
        widened: Array = (variances * (1 + 3 * relative) + relative * errors**2) * kappa**2
        return widened

    def stiffen(self, squares: Array, rises: Array, is_read: Array, is_far: Array) -> None:
        """A Kalman update would take so large a rise for noise. Richardson and Lucy's finds its cause."""
        graph, curvatures = self.graph, self.curvatures
        regression = Regression(graph, self.couplings, squares)
        is_suspect, total = graph.to_groups(is_far)[graph.group_of] > 0, regression.correlate(1.0 * is_read)
        for _ in range(_MULTIPLICATIONS):
            factors = regression.correlate(rises / (regression.predict(curvatures) + TINY)) / (total + TINY)
            curvatures = np.where(is_suspect, curvatures * factors, curvatures)
        is_stiffer = curvatures > 2 * self.curvatures
        self.mean = np.where(is_stiffer, curvatures, self.mean)
        self.variance = np.where(is_stiffer, curvatures**2, self.variance)

    def rotate(
        self, offsets: Array, means: Array, weights: Array, power: Array, noise: Array
    ) -> Basis | None:
        """Find new modes for the gates whose own entries can explain the misfit. Returns them in the old.

        Args:
            power, noise: [O]: of the latest epoch's innovations, and the part that its shots explain.
        """
        members, before = self.basis.members, self.basis.vectors
        if self.misfit.max() <= _CLEAR_MISFIT and not len(self.recent.offsets):
            return None
        misfit, sizes = self.misfit[members[:, 0]], np.count_nonzero(members >= 0, 1)
        groups = self.graph.group_of[members[:, 0]]
        is_visible = self.graph.to_groups(self.weights * (power - 2 * noise))[groups] > 0
        # The misfit of n parameters is at most n - 1, which it is if they act only through their sum.
        is_turning = is_visible & (misfit > _CLEAR_MISFIT) & (misfit < sizes) & (sizes > 1)
        if not is_turning.any():
            self.recent = Epochs.none(len(self.units), len(noise))
            return None
        latest = Epochs(*(x[None].astype(np.float32, copy=False) for x in (offsets, means, weights)))
        self.recent = self.recent.followed_by(latest)
        blocks = Blocks(Basis(members[is_turning]), groups[is_turning], self.graph, self.couplings)
        self.mean, self.variance, turns = diagonalise(
            blocks,
            self.recent,
            self.basis,
            self.mean,
            self.curvatures,
            self.variance,
            misfit[is_turning],
            noise,
        )
        if turns is None:
            return None
        axes = np.eye(members.shape[1], dtype=np.float32)
        vectors = np.tile(axes, (len(members), 1, 1)) if before is None else before.copy()
        vectors[is_turning] = vectors[is_turning] @ turns
        turn = Basis(members[is_turning], turns)
        self.basis, self.secant = Basis(members, vectors), self.secant.rotated(turn)
        return turn

    def _explained_power(self, squares: Regression, predicted: Array, weights: Array) -> Array:
        return squares.spread(self.curvatures**2)
