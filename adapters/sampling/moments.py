"""The exact means and covariances of detection rates.

For independent Pauli channels c, ⟨(-1)^D⟩ = Π (1 - 2 q_c), where q_c is the chance that c flips D. The
same formula on the XOR of two detectors gives their covariance. Tensors here are [..., B], which suits
sparse products.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ...pulses.arrays import Array, distinct, hash_columns
from ...sparse import SparseMap
from .incidence import Classes, Factors, Incidence
from .noisy_tape import NoisyTape

_SMALLEST_FACTOR = 1e-15
"""Keeps the logarithm finite where a channel randomises a detector completely."""


class SignedLog(NamedTuple):
    """Numbers as log|x|, and their signs where any is negative."""

    log: Tensor
    sign: Tensor | None

    def exp(self) -> Tensor:
        return self.log.exp() if self.sign is None else self.sign * self.log.exp()

    def rows(self, indices: Tensor) -> "SignedLog":
        return SignedLog(self.log.index_select(0, indices), None if self.sign is None else self.sign[indices])

    def times(self, other: "SignedLog") -> "SignedLog":
        if self.sign is None or other.sign is None:
            return SignedLog(self.log + other.log, other.sign if self.sign is None else self.sign)
        return SignedLog(self.log + other.log, self.sign * other.sign)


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
        self._constant = _log_product(SparseMap(exponents[:, ~varies]), torch.from_numpy(constants))
        self._exponents = SparseMap(exponents[:, varies])
        factor, bit = np.nonzero(bits[varies])
        channel = channels[varies][factor]
        uniform = share[channel] > 0
        weights, columns = np.where(uniform, share[channel], 1), first_column[channel] + bit * ~uniform
        self._flip_chance = SparseMap(
            scipy.sparse.csr_array((weights, (factor, columns)), (varies.sum(), width))
        )

    def __call__(self, probabilities: Tensor) -> SignedLog:
        return _log_product(self._exponents, 1 - 2 * self._flip_chance(probabilities)).times(self._constant)


def _log_product(exponents: SparseMap, factors: Tensor) -> SignedLog:
    if factors.numel() == 0 or factors.min() > _SMALLEST_FACTOR:
        return SignedLog(exponents(factors.log()), None)
    negatives = exponents((factors < 0).double())
    return SignedLog(exponents(factors.abs().clamp(min=_SMALLEST_FACTOR).log()), 1 - 2 * (negatives % 2))


class Covariance(NamedTuple):
    """Of the components' rates in one shot. `values[e]` belongs at `rows[e] < columns[e]`."""

    variances: Tensor
    rows: Array
    columns: Array
    values: Tensor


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
        return self._average((1 - self._parities(probabilities).exp()) / 2)

    def rates_and_covariance(self, probabilities: Tensor) -> tuple[Tensor, Covariance]:
        pairs = self._pairs
        singles = self._parities(probabilities)
        parities, apart = singles.exp(), singles.rows(pairs.first).times(singles.rows(pairs.second))
        covariances = pairs.total((apart.times(pairs.excess(probabilities)).exp() - apart.exp()) / 4)
        own = self._average((1 - parities**2) / 4) / torch.from_numpy(self._sizes)[:, None]
        variances, values = covariances.split([len(own), len(pairs.rows)])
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
        return _Pairs(
            torch.from_numpy(first), torch.from_numpy(second), excess, total, edges // size, edges % size
        )


class _Pairs(NamedTuple):
    first: Tensor
    second: Tensor
    excess: Products
    total: SparseMap
    """Sums pair classes into the O variances, followed by the covariances."""
    rows: Array
    columns: Array
