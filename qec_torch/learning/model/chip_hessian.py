"""The curvature with a prior: H_o = Jᵀ diag(w_o) J, plus a diagonal for what the prior left out."""

from functools import cached_property

import numpy as np
import scipy.sparse

from ...core.arrays import Array
from ..prior import Curvature
from .graph import Graph
from .hessian import WEIGHT_VARIANCE, Hessian
from .modes import blocks_of, normal_modes, patches
from .readings import MODEL_ERROR, SIGNIFICANT, TINY, average
from .regression import MixedRegression, Regression

_WIDEST_PATCH = 512
"""The most parameters in a block of modes. Blocks of a bounded size keep the cost linear."""
_STIFF = 5.0
"""A parameter with this many times the median curvature is counted in a smaller unit than its scale."""
_LEFT_OUT = 0.02
"""The curvature that the prior may have left out, as a share of that which it has."""
_WEAK = 0.1
"""A mode is weak below this share of the typical curvature."""
_CLEAR = SIGNIFICANT + 1
"""Standard errors at which one of hundreds of weak modes is believed to have a gradient."""
_USELESS_MISFIT = 0.25
"""A prior that leaves more misfit than this misleads the steps. Weights that are off by 3 leave 0.1."""
_PROVEN = 0.9
"""The weight of evidence after which a prior is kept, whatever misfit a fault causes later."""


class ChipHessian(Hessian):
    """The terms u are δ itself, and then the prior's error amplitudes J δ. The modes are the prior's.

    A stiff parameter leaves its parabola early, even along a mode in which others cancel its effect. So the
    modes are found in Marquardt's scaling, where no parameter is much stiffer than the rest.

    Attributes:
        prior_eigenvalues, ridge: The prior's curvature along each mode [P], and what keeps it positive.
        is_mistaken: [P]: the weak modes that the data show to matter. They step as if they were typical.
    """

    def __init__(self, mask: scipy.sparse.csr_array, prior: Curvature) -> None:
        size = mask.shape[1]
        super().__init__(Graph(mask, prior.weights), size, WEIGHT_VARIANCE)
        self.prior, self.mean[:size] = prior, 0
        term_weights = self.group_weights[self.graph.group_of]
        weights = scipy.sparse.diags_array((self.mean * term_weights)[size:])
        matrix = prior.jacobian.T @ weights @ prior.jacobian
        diagonal = matrix.diagonal()
        self.units = 1 / np.sqrt(1 + diagonal / (_STIFF * np.median(diagonal[diagonal > 0])))
        units, per_unit = (scipy.sparse.diags_array(x) for x in (self.units, 1 / self.units))
        self._mixing = scipy.sparse.vstack([per_unit, prior.jacobian], "csr")
        self._mixing_in_units, matrix = self._mixing @ units, units @ matrix @ units

        gates = blocks_of(self.graph.group_of[:size], _WIDEST_PATCH).block_of
        self.basis = blocks_of(patches(matrix, gates, _WIDEST_PATCH), _WIDEST_PATCH)
        self.basis, eigenvalues = normal_modes(matrix, self.basis.members)
        left_out = _LEFT_OUT * matrix.diagonal().mean()
        self.variance[:size] = (left_out / np.where(term_weights[:size] > 0, term_weights[:size], 1)) ** 2
        self.prior_eigenvalues, self.ridge = eigenvalues, float(left_out / 2)
        self.is_mistaken = np.zeros(size, np.bool_)

    @property
    def eigenvalues(self) -> Array:
        return self.prior_eigenvalues + self.ridge

    @property
    def known_eigenvalues(self) -> Array:
        return np.where(self.is_mistaken, self._typical, self.prior_eigenvalues)

    @property
    def step_curvatures(self) -> Array:
        return self.known_eigenvalues + self.ridge

    @cached_property
    def misfit(self) -> Array:
        """One figure for all, since a mode spans many gates."""
        return np.full(len(self.units), super().misfit.mean())

    @property
    def gradient_misfit(self) -> Array:
        return np.full(len(self.weights), self.misfit[0])

    @property
    def is_refuted(self) -> bool:
        return bool(self.misfit[0] > _USELESS_MISFIT and self.weights @ self.misfit_weight < _PROVEN)

    def scale(self, factor: float) -> None:
        super().scale(factor)
        self.prior_eigenvalues, self.ridge = self.prior_eigenvalues * factor, float(self.ridge * factor)

    def find_mistakes(self, gradient: Array, variance: Array) -> None:
        """A steep slope along a weak mode shows an error that the prior lacks, and not an optimum far away.

        Such an error may be spread thinly over all of a block's weak modes, so all are suspect if they
        are steep together, or if more than one is.
        """
        scores = gradient**2 / variance
        is_weak, sums = self.prior_eigenvalues < _WEAK * self._typical, self.basis.block_sums
        together = sums(is_weak * (scores - 1)) / np.sqrt(2 * sums(is_weak) + TINY)
        found = self.is_mistaken | is_weak & (scores > _CLEAR**2)
        self.is_mistaken = found | is_weak & ((together > _CLEAR) | (sums(found) > 1))

    def terms(self, offsets: Array) -> Array:
        terms: Array = (self._mixing @ offsets).astype(np.float32)
        return terms

    def times(self, vector: Array) -> Array:
        curvatures = self.curvatures * self.group_weights[self.graph.group_of]
        product: Array = (curvatures * (self._mixing @ vector)) @ self._mixing
        return product

    def reaches(self, components: Array) -> Array:
        reached: Array = self.graph.to_groups(components)[self.graph.group_of] @ abs(self._mixing) > 0
        return reached

    def equipartition(self, levels: Array) -> Array:
        effective_rank = np.sqrt(self.prior_eigenvalues).sum() ** 2 / (self.prior_eigenvalues.sum() + TINY)
        return np.full(len(self.units), self.weights @ levels / max(effective_rank, 1))

    def gradient_regression(self, terms: Array, seed: int) -> Regression:
        plain = Regression(self.graph, self.couplings, terms * self.curvatures[:, None].astype(np.float32))
        return MixedRegression(plain, self._mixing_in_units, self.basis, 1 / self.eigenvalues, seed)

    def step_variance(self, step: Array, mixed: Array) -> Array:
        variance: Array = (MODEL_ERROR + self.misfit) * mixed + self.is_mistaken * step**2
        return variance

    @property
    def _typical(self) -> float:
        """The mean curvature of the modes that have any."""
        return float(self.prior_eigenvalues[self.prior_eigenvalues > self.ridge].mean())

    def _explained_power(self, squares: Regression, predicted: Array, weights: Array) -> Array:
        return average(predicted**2, weights)
