"""The exact means and covariances of detection rates.

For independent Pauli channels c, ⟨(-1)^D⟩ = Π (1 - 2 q_c), where q_c is the chance that c flips D. The
same formula on the XOR of two detectors gives their covariance. Values here are [..., B], which suits
sparse products.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ....core.arrays import Array, distinct, hash_columns, kernel
from ....core.sparse import SparseMap
from .incidence import Classes, Factors, Incidence
from .noisy_tape import NoisyTape

_SMALLEST_FACTOR = 1e-15
"""Keeps the logarithm finite where a channel randomises a detector completely."""


def _library(values: Any) -> Any:
    """Torch where a gradient is wanted. Otherwise NumPy, as torch's threads cost more than they save here."""
    return torch if isinstance(values, Tensor) else np


class SignedLog(NamedTuple):
    """Arrays or tensors as log|x|, and their signs where any is negative."""

    log: Any
    sign: Any

    def exp(self) -> Any:
        sizes = _library(self.log).exp(self.log)
        return sizes if self.sign is None else self.sign * sizes

    def times(self, other: "SignedLog") -> "SignedLog":
        log, sign = (x if x is None else _library(self.log).asarray(x) for x in other)
        if self.sign is None or sign is None:
            return SignedLog(self.log + log, sign if self.sign is None else self.sign)
        return SignedLog(self.log + log, self.sign * sign)


class Products:
    """Products of powers of (1 - 2q), as one sparse product in log space."""

    def __init__(
        self, incidence: Incidence, width: int, count: int, parts: Sequence[tuple[Factors, int]]
    ) -> None:
        rows, channels, masks = (np.concatenate(x) for x in zip(*(f for f, _ in parts), strict=True))
        powers = np.concatenate([np.full(len(factors.row), float(power)) for factors, power in parts])
        size = max((len(channel.errors) for channel, _ in incidence.channels), default=1)
        stated = np.zeros((len(incidence.channels), size))
        first_column, share = np.full(len(stated), -1), np.zeros(len(stated))
        for number, (channel, label) in enumerate(incidence.channels):
            stated[number, : len(channel.errors)] = channel.probabilities
            if label:
                first_column[number] = int(label)
                share[number] = 1 / len(channel.errors) if channel.is_uniform else 0

        # In a depolarizing channel only the number of errors matters, which merges many factors.
        keys = np.where(share[channels] > 0, np.bitwise_count(masks), masks)
        factor_of, first = distinct(hash_columns(channels, keys))
        channels = channels[first]
        bits = (masks[first, None] >> np.arange(size, dtype=np.uint64) & np.uint64(1)).astype(np.bool_)
        exponents = scipy.sparse.csr_array((powers, (rows, factor_of)), (count, len(first)))

        varies = first_column[channels] >= 0
        constants = 1 - 2 * (stated[channels[~varies]] * bits[~varies]).sum(1, keepdims=True)
        self._constant = _log_product(SparseMap(exponents[:, ~varies]), constants)
        self._exponents = SparseMap(exponents[:, varies])
        factor, bit = np.nonzero(bits[varies])
        channel = channels[varies][factor]
        uniform = share[channel] > 0
        weights, columns = np.where(uniform, share[channel], 1), first_column[channel] + bit * ~uniform
        self._flip_chance = SparseMap(
            scipy.sparse.csr_array((weights, (factor, columns)), (varies.sum(), width))
        )

    def __call__(self, probabilities: Any) -> SignedLog:
        return _log_product(self._exponents, 1 - 2 * self._flip_chance(probabilities)).times(self._constant)


def _log_product(exponents: SparseMap, factors: Any) -> SignedLog:
    library = _library(factors)
    if 0 in factors.shape or factors.min() > _SMALLEST_FACTOR:
        return SignedLog(exponents(library.log(factors)), None)
    negatives = exponents(library.asarray(factors < 0, dtype=library.float64))
    # Neither `abs` nor `clip` has a slope at 0, but a product has one in a factor of 0.
    sizes = library.where(factors < 0, -factors, factors)
    fixed = sizes.detach() if isinstance(sizes, Tensor) else sizes
    sizes = sizes + (_SMALLEST_FACTOR - fixed).clip(min=0)
    return SignedLog(exponents(library.log(sizes)), 1 - 2 * (negatives % 2))


class Covariance(NamedTuple):
    """Of the components' rates in one shot. `values[e]` belongs at `rows[e] < columns[e]`."""

    variances: Array
    rows: Array
    columns: Array
    values: Array


class Moments:
    """Analyses a circuit once, and then takes probabilities [V, B] for any batch."""

    def __init__(self, noisy: NoisyTape, component_of: Array) -> None:
        self._incidence, self._width = Incidence.of(noisy.tape), noisy.width
        self._component_of, self._sizes = component_of, np.bincount(component_of)
        self._classes = Classes(self._incidence, component_of)
        count = len(self._classes.examples)
        self._parities = Products(
            self._incidence, noisy.width, count, [(self._classes.detector_factors(), 1)]
        )
        components = component_of[self._classes.examples]
        shares = np.bincount(self._classes.class_of) / self._sizes[components]
        self._average = SparseMap(scipy.sparse.csr_array((shares, (components, np.arange(count)))))

    def rates(self, probabilities: Tensor) -> Tensor:
        """Each component's mean detection rate, [O, B]. Differentiable."""
        values = probabilities if probabilities.requires_grad else probabilities.numpy()
        return torch.as_tensor(self._average((1 - self._parities(values).exp()) / 2))

    def flip_chances(self) -> scipy.sparse.csr_array:
        """Sparse [O, V]: how many times each probability counts, on average, towards a detector's flips."""
        parities = self._parities
        return self._average.matrix @ parities._exponents.matrix @ parities._flip_chance.matrix

    def rates_and_covariance(self, probabilities: Array) -> tuple[Array, Covariance]:
        pairs = self._pairs
        parities = self._parities(probabilities).exp()
        covariances = pairs.total(
            _pair_covariances(parities, pairs.first, pairs.second, pairs.excess(probabilities).exp())
        )
        own = self._average((1 - parities**2) / 4) / self._sizes[:, None]
        variances, values = covariances[: len(own)], covariances[len(own) :]
        return self._average((1 - parities) / 2), Covariance(
            own + variances, pairs.rows, pairs.columns, values
        )

    @cached_property
    def _pairs(self) -> "_Pairs":
        first, second, counts, together, apart = self._classes.pairs()
        excess = Products(self._incidence, self._width, len(counts), [(together, 1), (apart, -1)])
        size = len(self._sizes)
        a, b = np.sort(self._component_of[np.stack([first, second])], axis=0).astype(np.int64)
        edges, edge_of = np.unique((a * size + b)[a != b], return_inverse=True)
        targets = a.copy()
        targets[a != b] = size + edge_of
        weights = counts * np.where(a == b, 2, 1) / (self._sizes[a] * self._sizes[b])
        shape = (size + len(edges), len(counts))
        total = SparseMap(scipy.sparse.csr_array((weights, (targets, np.arange(len(counts)))), shape))
        first, second = (self._classes.class_of[detectors] for detectors in (first, second))
        return _Pairs(first, second, excess, total, edges // size, edges % size)


@kernel
def _pair_covariances(parities: Array, first: Array, second: Array, excess: Array) -> Array:
    """cov(a, b) = ⟨(-1)^a⟩ ⟨(-1)^b⟩ (excess - 1) / 4, in place of `excess` [pairs, B]."""
    for pair in range(len(first)):
        a, b, row = parities[first[pair]], parities[second[pair]], excess[pair]
        for i in range(len(row)):
            row[i] = a[i] * b[i] * (row[i] - 1) / 4
    return excess


class _Pairs(NamedTuple):
    first: Array
    second: Array
    excess: Products
    total: SparseMap
    """Sums pair classes into the O variances, followed by the covariances."""
    rows: Array
    columns: Array
