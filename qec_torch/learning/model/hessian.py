"""The curvature of the rates, and its Kalman update from the pairs' means. Lengths are in scales."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from ...core.arrays import Array
from .graph import Graph, row_products
from .modes import Basis
from .readings import SIGNIFICANT, TINY, average, centred
from .regression import Regression

WEIGHT_VARIANCE = 0.2
"""The relative variance, at first, of a coupling and of a curvature that a prior gives."""
_COMMON_VARIANCE = 2.5
"""The variance, at first, of the logarithm of a factor by which all curvatures are wrong."""
_PROCESS_NOISE = 1e-3
"""The relative variance that every curvature gains in an epoch."""
_MISFIT_PAIRS = 50
"""The misfit is a running mean over about this many pairs."""
_LARGEST_MISFIT = 20.0
"""The most that is believed. It is that of 21 parameters which act only through their sum."""
_DERIVED = frozenset(("curvatures", "misfit", "eigenvalues", "step_curvatures"))


class Hessian(ABC):
    """An offset δ raises component o by δᵀ H_o δ = Σ_r a[o, r] h_r u_r², where the terms u are linear in δ.

    The normal modes are the eigenvectors of the mean of H_o within each block of parameters.

    Attributes:
        graph: Which components see which terms.
        basis, units: The normal modes, of the parameters divided by `units` [P].
        mean, variance: [R]: of the curvatures h.
        couplings, coupling_variance: Of a, by edge. Over a group's components its weighted mean is 1.
        common_variance: Of the logarithm of a factor on all of h.
        weights, group_weights: The share of the mean rate of each component [O], and of all that see a group.
        misfit_sum, misfit_weight: [O]: their ratio is each component's running mean of `misfit`.
    """

    basis: Basis
    has_own_modes = False
    """Whether the terms are the modes themselves, so that each can have a skew."""

    def __init__(self, graph: Graph, size: int, variance: float) -> None:
        self.graph, self.units, components = graph, np.ones(size), graph.component_count
        self.mean, self.variance = np.ones(len(graph.group_of)), np.full(len(graph.group_of), variance)
        self.couplings: Array = graph.entries.copy()
        self.coupling_variance = WEIGHT_VARIANCE * graph.entries**2
        self.common_variance = _COMMON_VARIANCE
        self.misfit_sum, self.misfit_weight = np.zeros(components), np.zeros(components)
        self.weigh(np.full(components, 1 / components))

    def __setattr__(self, name: str, value: object) -> None:
        """An epoch asks for what is derived some forty times, so it is kept until a change."""
        super().__setattr__(name, value)
        for derived in vars(self).keys() & _DERIVED:
            del vars(self)[derived]

    @property
    @abstractmethod
    def eigenvalues(self) -> Array:
        """λ [P]: the curvature of the mean of y along each mode."""

    @property
    def step_curvatures(self) -> Array:
        """[P]: the curvature that a mode meets when all of them step."""
        return self.eigenvalues

    @property
    def known_eigenvalues(self) -> Array:
        """`eigenvalues`, less what only keeps them positive."""
        return self.eigenvalues

    @property
    def is_seen(self) -> Array:
        """[P]: whether any detector sees each mode, as far as is known."""
        is_seen: Array = self.known_eigenvalues > self.eigenvalues / 2
        return is_seen

    @property
    @abstractmethod
    def gradient_misfit(self) -> Array:
        """[O]: the power of what the model lacks of a component's gradient, over that which it has."""

    @abstractmethod
    def terms(self, offsets: Array) -> Array:
        """u [R, pairs] for offsets [P, pairs]."""

    @abstractmethod
    def times(self, vector: Array) -> Array:
        """The product of the mean of H_o with a vector [P]."""

    @abstractmethod
    def reaches(self, components: Array) -> Array:
        """[P]: whether each parameter reaches any of these components [O]."""

    @abstractmethod
    def equipartition(self, levels: Array) -> Array:
        """[P]: if each mode added this much to the mean of y, the components' levels [O] would double."""

    @abstractmethod
    def gradient_regression(self, terms: Array, seed: int) -> Regression:
        """Of the pairs' differences, 2 δᵀ H_o (centre - θ), on each mode's gradient of the mean of y."""

    @abstractmethod
    def step_variance(self, step: Array, mixed: Array) -> Array:
        """[P]: the variance, as a length squared, that a step [P] along the modes adds to the gradient.

        Args:
            mixed: [P]: the step's square, if it were spread over each block as errors are.
        """

    @abstractmethod
    def _explained_power(self, squares: Regression, predicted: Array, weights: Array) -> Array:
        """[O]: the variance that the model expects of the pairs' means."""

    @property
    def is_refuted(self) -> bool:
        """Whether the data contradict the prior that it was made from."""
        return False

    def weigh_evenly(self, regression: Regression, disagreement: Array) -> None:  # noqa: B027
        """Adapt the gradient's regression to components [O] that disagree, by a share from 0 to 1."""

    def may_be_flat(self) -> Array:
        """[P]: whether a mode's curvature may be zero, beyond what `is_seen` says."""
        return np.zeros(len(self.units), np.bool_)

    def learn_steps(self, predicted: Array, change: Array, variance: Array, gain: Array) -> None:  # noqa: B027
        """From a step's `predicted` change of the gradient, and the readings' `change` to that."""

    def find_mistakes(self, gradient: Array, variance: Array) -> None:  # noqa: B027
        """From each mode's measured gradient [P], and the variance that the prior and the noise give it."""

    def widened(self, errors: Array, variances: Array) -> Array:
        """θ's variances [P] along the modes, with what the curvature's own error adds at these errors."""
        return variances

    def stiffen(self, squares: Array, rises: Array, is_read: Array, is_far: Array) -> None:  # noqa: B027
        """Raise curvatures that are far too small, as when a scale is far too large. A prior needs none.

        Args:
            squares, rises: u² [R, pairs], and what those probes added to y [O, pairs].
            is_far: [O]: the components where that was far more than predicted.
        """

    def rotate(
        self, offsets: Array, means: Array, weights: Array, power: Array, noise: Array
    ) -> Basis | None:
        """Find new modes from an epoch's pairs, and return them in the old. A prior's stay as they are."""
        return None

    def to_modes(self, vector: Array) -> Array:
        return self.basis.to_modes(vector / self.units)

    def to_parameters(self, vector: Array) -> Array:
        parameters: Array = self.units * self.basis.to_parameters(vector)
        return parameters

    def marginal(self, variances: Array) -> Array:
        """Each parameter's variance [P], from independent ones along the modes."""
        marginal: Array = self.units**2 * self.basis.squared.to_parameters(variances)
        return marginal

    @property
    def diagonal(self) -> Array:
        """[P]: of the mean of H_o."""
        diagonal: Array = self.basis.squared.to_parameters(self.eigenvalues) / self.units**2
        return diagonal

    @cached_property
    def curvatures(self) -> Array:
        """h [R], kept positive: it is `mean` where that is well known, and else half its standard error."""
        curvatures: Array = np.maximum(self.mean, np.sqrt(self.variance) / 2 + TINY)
        return curvatures

    @cached_property
    def misfit(self) -> Array:
        """[P]: the power of the second-order terms that the model lacks, over that of those which it has."""
        graph = self.graph
        total, weight = (graph.to_groups(self.weights * x) for x in (self.misfit_sum, self.misfit_weight))
        misfit = np.clip(total / (weight + _PROCESS_NOISE * self.group_weights + TINY), 0, _LARGEST_MISFIT)
        by_parameter: Array = misfit[graph.group_of[: len(self.units)]]
        return by_parameter

    def weigh(self, weights: Array) -> None:
        """Set each component's share [O] of the mean rate."""
        self.weights, self.group_weights = weights, self.graph.to_groups(weights)
        means = (self.graph.to_groups(weights, self.couplings) + TINY) / (self.group_weights + TINY)
        self.couplings = self.couplings / means[self.graph.groups]
        self.coupling_variance = self.coupling_variance / means[self.graph.groups] ** 2
        self.scale_terms(means[self.graph.group_of])

    def scale_terms(self, factors: Array | float) -> None:
        self.mean, self.variance = self.mean * factors, self.variance * factors**2

    def scale(self, factor: float) -> None:
        """Multiply the whole Hessian."""
        self.scale_terms(factor)

    def rise(self, mean_squares: Array, curvatures: Array) -> Array:
        """[O]: what probes add to y, given the mean of each u² [R]."""
        return self.graph.to_components(self.graph.total(curvatures * mean_squares), self.couplings)

    def learn_common_factor(self, measured: Array, predicted: Array, weights: Array, noise: Array) -> None:
        """At first all curvatures can be off a hundredfold, so this applies Bayes' rule on a grid.

        Args:
            measured, predicted: [O, pairs]: the pairs' means, centred.
        """
        local = average(measured * predicted, weights) / (average(predicted**2, weights) + TINY)
        local = self.graph.mean_nearby(local, self.weights * weights.any(1))
        scatter = np.maximum(average((measured - local[:, None] * predicted) ** 2, weights), noise)
        # Neighbouring components share their errors, so each counts for half.
        precisions = weights * predicted / (2 * scatter[:, None])
        score, information = np.sum(precisions * measured), np.sum(precisions * predicted)
        grid = np.linspace(-4, 4, 161)
        logs = grid * np.sqrt(self.common_variance)
        log_posterior = np.exp(logs) * score - np.exp(2 * logs) * information / 2 - grid**2 / 2
        posterior = np.exp(log_posterior - log_posterior.max())
        mean = posterior @ logs / posterior.sum()
        variance = posterior @ (logs - mean) ** 2 / posterior.sum()
        self.common_variance = min(float(variance) + _PROCESS_NOISE, _COMMON_VARIANCE)
        self.scale(np.exp(mean))

    def learn(self, squares: Regression, measured: Array, weights: Array, noise: Array) -> Array:
        """Update h, and then a, from the pairs' centred means. The features of `squares` are u², centred.

        Returns:
            [O]: the power of the innovations.
        """
        graph, before = self.graph, self.curvatures
        by_group = graph.group_sums(squares.features, self.mean)
        predicted = graph.rows_to_components(by_group, self.couplings)
        innovations = centred(measured - predicted, weights)
        power: Array = average(innovations**2, weights) * weights.shape[1] / (weights.shape[1] - 1)
        group_power = np.mean(by_group**2, 1)
        from_couplings = graph.to_components(group_power, self.coupling_variance)
        excess = power - noise - squares.spread(self.variance) - from_couplings
        explained = self._explained_power(squares, predicted, weights)

        # Narrow probes and few pairs say little of the misfit.
        pairs = np.minimum(weights.sum(1), _MISFIT_PAIRS / 2) / _MISFIT_PAIRS
        gain = pairs * (explained / (explained + SIGNIFICANT**2 * noise)) ** 2
        self.misfit_sum += gain * (excess / (explained + TINY) - self.misfit_sum)
        self.misfit_weight += gain * (1 - self.misfit_weight)

        pooled = graph.pooled(excess, self.weights, weights.sum(1) > 0)
        noise = noise + 2 * pooled  # Neighbours share it.
        fit = squares.fit(innovations, weights, noise + from_couplings, self.variance)
        self.mean = self.mean + fit.change
        # A large change shows that the variance was too small.
        process_noise = _PROCESS_NOISE * before**2 + fit.change**2 / SIGNIFICANT
        self.variance = 1 / (1 / self.variance + fit.precision) + process_noise

        precisions = weights / np.maximum(power, noise)[:, None]
        information = group_power[graph.groups] * precisions.sum(1)[graph.components]
        scores = row_products(by_group[graph.groups], precisions * innovations, graph.components)
        variance = 1 / (1 / self.coupling_variance + information)
        self.couplings = np.maximum(self.couplings + variance * scores, self.couplings / 4)
        ceiling = WEIGHT_VARIANCE * np.maximum(self.couplings, 1) ** 2
        self.coupling_variance = np.minimum(variance + _PROCESS_NOISE, ceiling)
        self.weigh(self.weights)
        return power
