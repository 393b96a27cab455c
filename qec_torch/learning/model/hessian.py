"""Learn the curvature from the means of mirrored pairs. Lengths are in units of the parameters' scales."""

import numpy as np
import scipy.sparse

from ...pulses.arrays import Array
from ..prior import Curvature
from .cross_terms import Blocks, CrossTerms, Epochs
from .graph import Graph, row_products
from .modes import Basis, blocks_of, normal_modes, patches
from .readings import SIGNIFICANT, TINY, average
from .regression import MixedRegression, Regression
from .response import Response

_WIDEST_GATE = 16
_WIDEST_PATCH = 512
"""The most parameters in a block of modes: of one gate, or with a prior of neighbouring gates."""
_COMMON_VARIANCE = 2.5
"""Of the logarithm of a factor by which all curvatures are wrong at first."""
_OWN_VARIANCE = 0.5
_PRIOR_VARIANCE = 0.1
"""Relative variances at first: of a curvature that is guessed; and of one from a prior, or of a coupling."""
_UNMODELLED = 0.02
"""The curvature that a prior may have left out, as a share of that which it has."""
_PROCESS_NOISE = 1e-3
"""The relative variance that every curvature gains in an epoch."""
LARGE_MISFIT, _LARGEST_MISFIT = 3.0, 30.0
"""The misfit at which half of a component's gradient is its own, and the most that is believed."""


class Hessian:
    """An offset δ raises component o by δᵀ H_o δ = Σ_r a[o, r] h_r u_r², where u is linear in δ.

    Without a prior, the terms u are δ's normal modes within each gate, which are learned too. With one, they
    are δ itself and then the prior's error amplitudes, and the modes are those of the prior.

    Attributes:
        mean, variance: [R]: of h.
        couplings, coupling_variance: Of a, by edge. Over a group's components its weighted mean is 1.
        common_variance: Of the logarithm of a factor on all of h.
        misfit_sum, misfit_weight: [O]: their ratio is each component's running mean of `misfit`.
        prior_modes: [P]: the prior's curvature along each mode.
    """

    def __init__(self, mask: scipy.sparse.csr_array, prior: Curvature | None) -> None:
        components, size = mask.shape
        self.graph = graph = Graph(mask, prior and prior.weights)
        self.mixing = prior and scipy.sparse.vstack([scipy.sparse.eye_array(size), prior.jacobian], "csr")
        self.mean, self.variance = np.ones(len(graph.group_of)), np.full(len(graph.group_of), _OWN_VARIANCE)
        self.couplings, self.coupling_variance = graph.entries.copy(), _PRIOR_VARIANCE * graph.entries**2
        self.common_variance, self.prior_modes = _COMMON_VARIANCE, np.zeros(0)
        self.response = Response(size)
        self.misfit_sum, self.misfit_weight = np.zeros(components), np.zeros(components)
        self.basis = Basis(blocks_of(graph.group_of[:size], _WIDEST_GATE))
        self.cross_terms = CrossTerms(len(self.basis.members), size, components)
        self.weigh(np.full(components, 1 / components))

    def weigh(self, weights: Array) -> None:
        """Set each component's share [O] of the objective, and with it each group's `reach`."""
        self.weights, self.reach = weights, self.graph.to_groups(weights)
        means = (self.graph.to_groups(weights, self.couplings) + TINY) / (self.reach + TINY)
        self.couplings = self.couplings / means[self.graph.groups]
        self.coupling_variance = self.coupling_variance / means[self.graph.groups] ** 2
        self.scale_by(means[self.graph.group_of])

    def scale_by(self, factors: Array | float) -> None:
        self.mean, self.variance = self.mean * factors, self.variance * factors**2

    def start_from_prior(self) -> None:
        """Find the prior's modes, and give the parameters' own terms what it may have left out."""
        size, reach = len(self.basis.places), self.reach[self.graph.group_of]
        self.mean[:size], self.variance = 0, _PRIOR_VARIANCE * self.mean**2
        assert self.mixing is not None
        matrix = self.mixing.T @ scipy.sparse.diags_array(self.mean * reach) @ self.mixing
        labels = patches(matrix, self.basis.block_of, _WIDEST_PATCH)
        self.basis, modes = normal_modes(matrix, blocks_of(labels, _WIDEST_PATCH))
        left_out = _UNMODELLED * matrix.diagonal().mean()
        self.variance[:size] = (left_out / np.where(reach[:size] > 0, reach[:size], 1)) ** 2
        self.prior_modes = modes + left_out / 2

    @property
    def values(self) -> Array:
        """h [R], kept positive: it is `mean` where that is well known, and else half its standard error."""
        values: Array = np.maximum(self.mean, np.sqrt(self.variance) / 2 + TINY)
        return values

    @property
    def misfit(self) -> Array:
        """[P]: the power of the second-order terms that the model lacks, over that of those which it has."""
        graph, size = self.graph, len(self.basis.places)
        unexplained, explained = (
            graph.to_groups(self.weights * x) for x in (self.misfit_sum, self.misfit_weight)
        )
        misfit = np.maximum(unexplained / (explained + 1e-3 * self.reach + TINY), 0)[graph.group_of[:size]]
        misfit = np.minimum(misfit, _LARGEST_MISFIT)
        return misfit if self.mixing is None else np.full(size, misfit.mean())

    @property
    def modes(self) -> Array:
        """[P]: the curvature of the mean of y along each mode."""
        if self.mixing is not None:
            return self.prior_modes
        modes: Array = self.values * np.where(self.reach > 0, self.reach, 1e-9)[self.graph.group_of]
        return modes

    @property
    def stiffness(self) -> Array:
        """[P]: the curvature that a mode meets when all of them step, which is larger in a sum."""
        return self.modes * self.response.factors(self.misfit) if self.mixing is None else self.modes

    @property
    def unmodelled(self) -> Array:
        """[P]: the power by which components' gradients differ from a shared one, relative to its own."""
        misfit = self.misfit
        return misfit / (LARGE_MISFIT + misfit)

    @property
    def doubt(self) -> Array:
        """[R]: the relative variance of each curvature."""
        doubt: Array = np.minimum(self.variance / self.values**2, 1)
        return doubt

    @property
    def known_modes(self) -> Array:
        """`modes`, less what a prior is only feared to have left out."""
        return self.modes if self.mixing is None else self.prior_modes - self.prior_modes.min()

    def reaches(self, components: Array) -> Array:
        """[P]: whether each parameter reaches any of these components [O]."""
        terms = self.graph.to_groups(components)[self.graph.group_of]
        reached: Array = (terms if self.mixing is None else terms @ abs(self.mixing)) > 0
        return reached

    def times(self, vector: Array) -> Array:
        """The product of the mean of H_o with a vector [P]."""
        if self.mixing is None:
            return self.basis.to_parameters(self.stiffness * self.basis.to_modes(vector))
        product: Array = (
            self.values * self.reach[self.graph.group_of] * (self.mixing @ vector)
        ) @ self.mixing
        return product

    def rise(self, mean_squares: Array, curvatures: Array) -> Array:
        """[O]: what probes add to y, given the mean of each u² [R]."""
        return self.graph.to_components(self.graph.total(curvatures * mean_squares), self.couplings)

    def terms(self, offsets: Array) -> Array:
        """u [R, pairs] for offsets [P, pairs]."""
        return (
            self.basis.to_modes(offsets)
            if self.mixing is None
            else (self.mixing @ offsets).astype(np.float32)
        )

    def gradient_regression(self, terms: Array, seed: int) -> Regression:
        """Of the pairs' differences, 2 δᵀ H_o (centre - optimum), on each mode's gradient of the mean y."""
        if self.mixing is None:
            return Regression(self.graph, self.couplings / self.reach[self.graph.groups], terms)
        plain = Regression(self.graph, self.couplings, terms * self.values[:, None].astype(np.float32))
        return MixedRegression(plain, self.mixing, self.basis, 1 / self.prior_modes, seed)

    def learn_common_factor(
        self, measured: Array, predicted: Array, weights: Array, noise: Array, least: float
    ) -> None:
        """At first all curvatures can be off a hundredfold, so this uses Bayes' rule on a grid.

        Args:
            least: A lower bound on the factor.
        """
        slope = average(measured * predicted, weights) / (average(predicted**2, weights) + TINY)
        slope = self.graph.mean_nearby(slope, self.weights * weights.any(1))
        scatter = np.maximum(average((measured - slope[:, None] * predicted) ** 2, weights), noise)
        # Neighbouring components share their errors, so each counts for half.
        precisions = weights * predicted / (2 * scatter[:, None])
        grid = np.linspace(-4, 4, 161)
        logs = grid * np.sqrt(self.common_variance)
        factors = np.exp(logs)
        log_posterior = (
            factors * np.sum(precisions * measured) - factors**2 * np.sum(precisions * predicted) / 2
        )
        posterior = np.exp(log_posterior - grid**2 / 2 - np.max(log_posterior - grid**2 / 2))
        mean = posterior @ logs / posterior.sum()
        variance = posterior @ (logs - mean) ** 2 / posterior.sum()
        self.common_variance = min(float(variance) + _PROCESS_NOISE, _COMMON_VARIANCE)
        mean = max(mean, np.log(least + TINY))
        self.scale_by(np.exp(mean))
        self.prior_modes = self.prior_modes * np.exp(mean)

    def learn(self, squares: Regression, terms: Array, measured: Array, weights: Array, noise: Array) -> None:
        """From the pairs' means, less their mean. The features of `squares` are u², less its mean."""
        graph, values, shot_noise = self.graph, self.values, noise
        by_group = graph.group_sums(squares.features, self.mean)
        predicted = graph.rows_to_components(by_group, self.couplings)
        innovations = measured - predicted
        innovations -= average(innovations, weights)[:, None]
        power = average(innovations**2, weights) * weights.shape[1] / (weights.shape[1] - 1)
        group_power = np.mean(by_group**2, 1)
        from_couplings = graph.to_components(group_power, self.coupling_variance)
        excess = power - noise - squares.spread(self.variance) - from_couplings
        explained = squares.spread(values**2) if self.mixing is None else average(predicted**2, weights)
        # Narrow probes and few pairs say little of the misfit.
        evidence = (explained / (explained + SIGNIFICANT**2 * noise)) ** 2 * np.minimum(
            weights.sum(1) / 50, 0.4
        )
        self.misfit_sum += evidence * (excess / (explained + TINY) - self.misfit_sum)
        self.misfit_weight += evidence * (1 - self.misfit_weight)

        pooled = graph.pooled(excess, self.weights, weights.sum(1) > 0)
        noise = noise + 2 * pooled  # Neighbours share it.
        if self.mixing is None:
            share = (pooled / (pooled + shot_noise + explained / 2))[graph.components]
            squares.couplings = self.couplings + (1 - self.couplings) * share
        fit = squares.fit(innovations, weights, noise + from_couplings, self.variance)
        self.mean = self.mean + fit.change
        # A large change shows that the variance was too small.
        self.variance = (
            1 / (1 / self.variance + fit.precision) + _PROCESS_NOISE * values**2 + fit.change**2 / 3
        )

        precisions = weights / np.maximum(power, noise)[:, None]
        precision = (
            1 / self.coupling_variance + group_power[graph.groups] * precisions.sum(1)[graph.components]
        )
        scores = row_products(by_group[graph.groups], precisions * innovations, graph.components)
        self.couplings = np.maximum(self.couplings + scores / precision, self.couplings / 4)
        self.coupling_variance = np.minimum(
            1 / precision + _PROCESS_NOISE, _PRIOR_VARIANCE * np.maximum(self.couplings, 1) ** 2
        )
        if self.mixing is None and self.basis.members.shape[1] > 1:
            residuals = fit.residuals * np.minimum(weights, 1)
            self.cross_terms.test(self._blocks, terms, values, residuals, shot_noise)
        self.weigh(self.weights)

    def rotate(self, latest: Epochs, noise: Array) -> Basis | None:
        """Find new modes if off-diagonal entries have become clear. Returns them, in terms of the old."""
        if self.mixing is not None or not self.cross_terms.keep(latest):
            return None
        self.mean, self.variance, vectors = self.cross_terms.diagonalise(
            self._blocks, self.mean, self.values, self.variance, self.misfit, noise
        )
        members, before = self.basis.members, self.basis.vectors
        self.basis, turn = (
            Basis(members, vectors if before is None else before @ vectors),
            Basis(members, vectors),
        )
        self.response.rotate(turn)
        return turn

    @property
    def _blocks(self) -> Blocks:
        return Blocks(self.basis, self.graph.group_of[self.basis.members[:, 0]], self.graph, self.couplings)
