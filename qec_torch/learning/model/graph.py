"""Which components see which terms of the model. Terms that the same components see form a group."""

import numpy as np
import scipy.sparse

from ...core.arrays import Array, distinct, hash_columns, kernel
from .readings import TINY


class Graph:
    """A bipartite graph of O components and G groups of R terms. A gate's parameters usually make a group.

    Args:
        mask: [O, P]. Its columns are the first terms.
        extra: [O, R - P]: further terms, each a group of its own.

    Attributes:
        group_of: [R].
        components, groups: The two ends of each edge, [E].
        entries: [E]: 1 for an edge of the mask, and the entry of `extra` for the others.
    """

    def __init__(self, mask: scipy.sparse.csr_array, extra: scipy.sparse.csr_array | None = None) -> None:
        columns = mask.tocsc()
        running = np.concatenate([np.zeros(1, np.uint64), np.cumsum(hash_columns(columns.indices))])
        labels, examples = distinct(np.diff(running[columns.indptr]))
        edges = scipy.sparse.coo_array(columns[:, examples].astype(np.float64))
        if extra is not None:
            labels = np.concatenate([labels, len(examples) + np.arange(extra.shape[1])])
            edges = scipy.sparse.coo_array(scipy.sparse.hstack([edges, extra]))
        self.group_of, self.entries = labels.astype(np.intp), edges.data
        self.components, self.groups = edges.row.astype(np.intp), edges.col.astype(np.intp)
        self.component_count, self.group_count = edges.shape

    def total(self, values: Array) -> Array:
        """[G]: the sum of values [R] over each group."""
        return np.bincount(self.group_of, values, self.group_count)

    def to_components(self, values: Array, on_edges: Array | float = 1.0) -> Array:
        """[O]: the sum of the values [G] of each component's groups, times a factor on each edge."""
        return np.bincount(self.components, values[self.groups] * on_edges, self.component_count)

    def to_groups(self, values: Array, on_edges: Array | float = 1.0) -> Array:
        """[G]: the sum of the values [O] of each group's components, times a factor on each edge."""
        return np.bincount(self.groups, values[self.components] * on_edges, self.group_count)

    def mean_nearby(self, values: Array, weights: Array) -> Array:
        """[O]: the weighted mean of values [O] over the components that share a group with each."""
        total, count = (self.to_components(self.to_groups(x)) for x in (values * weights, weights))
        means: Array = total / (count + TINY)
        return means

    def pooled(self, excess: Array, weights: Array, is_read: Array) -> Array:
        """[O]: noise beyond the shots', shared among neighbours so that it weighs them as the objective does.

        Otherwise a component that objects to the others would be taken for noisy, and ignored.
        """
        pooled: Array = self.mean_nearby(excess * weights, is_read).clip(0) / weights
        return pooled

    def group_sums(self, features: Array, coefficients: Array) -> Array:
        """[G, pairs]: the sum over each group of features [R, pairs] times coefficients [R]."""
        terms = np.arange(len(features))
        return _add_rows(features, terms, coefficients, self.group_of, self.group_count)

    def sum_rows(self, rows: Array, groups: Array) -> Array:
        """[G, pairs]: the sum of the rows that are in each group."""
        return _add_rows(rows, np.arange(len(rows)), np.ones(len(rows)), groups, self.group_count)

    def rows_to_components(self, rows: Array, couplings: Array) -> Array:
        """As `to_components`, for rows [G, pairs]."""
        return _add_rows(rows, self.groups, couplings, self.components, self.component_count)

    def rows_to_groups(self, rows: Array, couplings: Array) -> Array:
        """As `to_groups`, for rows [O, pairs]."""
        return _add_rows(rows, self.components, couplings, self.groups, self.group_count)


@kernel
def _add_rows(rows: Array, sources: Array, factors: Array, targets: Array, count: int) -> Array:
    sums = np.zeros((count, rows.shape[1]))
    for i in range(len(sources)):
        row, factor, total = rows[sources[i]], factors[i], sums[targets[i]]
        for b in range(len(row)):
            total[b] += factor * row[b]
    return sums


@kernel
def row_products(features: Array, rows: Array, row_of: Array) -> Array:
    """[R]: the dot product of each of the features [R, pairs] with its own one of the rows."""
    products = np.empty(len(features))
    for i in range(len(features)):
        feature, row, total = features[i], rows[row_of[i]], 0.0
        for b in range(len(row)):
            total += feature[b] * row[b]
        products[i] = total
    return products
