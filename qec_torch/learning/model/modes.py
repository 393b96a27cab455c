"""Normal modes: the eigenvectors of the Hessian within blocks of parameters. Blocks keep the cost linear."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse

from ...core.arrays import Array


@dataclass(frozen=True, eq=False)
class Basis:
    """An orthogonal matrix Q [P, P] that is block-diagonal. Modes take their parameters' places.

    Attributes:
        members: [K, W]: the parameters of each block, padded with -1. One that is in none keeps its axis.
        vectors: [K, W, W]: each block's modes, as columns. None stands for the parameters' own axes.
    """

    members: Array
    vectors: Array | None = None

    @cached_property
    def places(self) -> Array:
        """[P]: where each parameter is in `members`, once that is flattened."""
        return np.argsort(self.members, axis=None)[np.count_nonzero(self.members < 0) :]

    @cached_property
    def block_of(self) -> Array:
        """[P]"""
        blocks: Array = self.places // self.members.shape[1]
        return blocks

    @cached_property
    def squared(self) -> "Basis":
        """Q's entries squared, which carry the variances of independent values."""
        return self if self.vectors is None else Basis(self.members, self.vectors**2)

    def to_parameters(self, values: Array) -> Array:
        """Q · values, for values [P] or [P, n]."""
        return values if self.vectors is None else self._times(self.vectors, values)

    def to_modes(self, values: Array) -> Array:
        """Qᵀ · values."""
        return values if self.vectors is None else self._times(self.vectors.swapaxes(1, 2), values)

    def padded(self, values: Array) -> Array:
        """[K, W, ...] from values [P, ...], with zeros for padding."""
        blocks: Array = values.take(self.members, 0)
        blocks[self.members < 0] = 0
        return blocks

    def block_sums(self, values: Array) -> Array:
        """[P]: the sum of the values over each one's block."""
        sums: Array = np.bincount(self.block_of, values)[self.block_of]
        return sums

    def block_means(self, values: Array) -> Array:
        """[P]: the mean of the values over each one's block."""
        means: Array = (np.bincount(self.block_of, values) / np.count_nonzero(self.members >= 0, 1))[
            self.block_of
        ]
        return means

    def _times(self, matrices: Array, values: Array) -> Array:
        blocks = self.padded(values.reshape(len(values), -1).astype(matrices.dtype, copy=False))
        product = (matrices @ blocks).reshape(self.members.size, *values.shape[1:]).take(self.places, 0)
        if len(product) == len(values):
            return np.asarray(product, values.dtype)
        result = values.copy()
        result[self.members.take(self.places)] = product
        return result


def blocks_of(labels: Array, widest: int) -> Basis:
    """The parameters' own axes, in blocks of those that share a label [P]. Larger sets are split."""
    order, sizes = np.argsort(labels, kind="stable"), np.bincount(labels)
    pieces, label = -(-sizes // widest), labels[order]
    rank = np.arange(len(labels)) - (np.cumsum(sizes) - sizes)[label]
    column, piece = np.divmod(rank, pieces[label])
    members = np.full((pieces.sum(), column.max() + 1), -1)
    members[(np.cumsum(pieces) - pieces)[label] + piece, column] = order
    return Basis(members)


def eigenmodes(matrices: Array, members: Array) -> tuple[Array, Array]:
    """The eigenvalues [K, W] and eigenvectors of blocks [K, W, W], with the padding left in its place."""
    ceiling = 2 * abs(matrices).sum((1, 2))[:, None] + 1e-30
    values, vectors = np.linalg.eigh(matrices + np.eye(members.shape[1]) * (ceiling * (members < 0))[:, None])
    return values, vectors.astype(np.float32)


def patches(hessian: scipy.sparse.csr_array, labels: Array, widest: int) -> Array:
    """New labels [P], from merging the most strongly coupled pairs of sets for as long as they fit."""
    inverse = scipy.sparse.diags_array(1 / (hessian.diagonal() + hessian.diagonal().mean()))
    strengths = inverse @ hessian.power(2) @ inverse
    while True:
        sizes, size = np.bincount(labels), len(labels)
        member = scipy.sparse.csr_array((np.ones(size), (np.arange(size), labels)))
        links = scipy.sparse.coo_array(scipy.sparse.triu(member.T @ strengths @ member, 1))
        order = np.argsort(-links.data / (sizes[links.row] * sizes[links.col]), kind="stable")
        merged, is_free = np.arange(len(sizes)), np.ones(len(sizes), np.bool_)
        for first, second in zip(links.row[order].tolist(), links.col[order].tolist(), strict=True):
            if is_free[first] and is_free[second] and sizes[first] + sizes[second] <= widest:
                merged[second], is_free[first], is_free[second] = first, False, False
        if is_free.all():
            return labels
        labels = np.unique(merged, return_inverse=True)[1][labels]


def normal_modes(hessian: scipy.sparse.csr_array, members: Array) -> tuple[Basis, Array]:
    """The basis that makes each block of a sparse Hessian diagonal, and that diagonal [P]."""
    entries, places, width = hessian.tocoo(), Basis(members).places, members.shape[1]
    (block, row), (other, column) = (
        np.divmod(places[entries.row], width),
        np.divmod(places[entries.col], width),
    )
    matrices, inside = np.zeros((len(members), width, width)), block == other
    matrices[block[inside], row[inside], column[inside]] = entries.data[inside]
    values, vectors = eigenmodes(matrices, members)
    return Basis(members, vectors), np.maximum(values.ravel()[places], 0)
