"""Fit the off-diagonal entries of each gate's Hessian, where there is no prior to give them.

Entry (i, j), between two of a block's modes, has the prior variance γ h_i h_j, and γ follows from the misfit.
"""

from typing import NamedTuple

import numpy as np

from ...core.arrays import Array
from .graph import Graph
from .modes import Basis, eigenmodes
from .readings import TINY, average, centred
from .regression import conjugate_gradients

_WINDOW = 4
"""Epochs that are fitted together. One alone has fewer readings than there are entries."""
_MISFIT_PER_FIT = 1 / 6
"""The share of the misfit that one fit may explain. It is small, since each epoch enters several fits."""
_LEAST_KEPT = 0.6
"""The share of a mode's curvature that one fit must leave. One that is too small makes the steps diverge."""
_FIRST_SCORE = 2.0
"""What a few gates must show to leave the parameters' own axes, since that slows every later epoch."""


class Epochs(NamedTuple):
    """Float32 offsets [epochs, P, pairs], and the pairs' means and their weights [epochs, O, pairs]."""

    offsets: Array
    means: Array
    weights: Array

    @staticmethod
    def none(size: int, components: int) -> "Epochs":
        return Epochs(*(np.zeros((0, rows, 0), np.float32) for rows in (size, components, components)))

    def followed_by(self, latest: "Epochs") -> "Epochs":
        if self.offsets.shape[1:] != latest.offsets.shape[1:]:
            return latest
        return Epochs(*(np.concatenate(both)[-_WINDOW:] for both in zip(self, latest, strict=True)))


class Blocks(NamedTuple):
    """Some blocks of modes, the group [K] that each is in, and the couplings a by edge."""

    basis: Basis
    groups: Array
    graph: Graph
    couplings: Array

    def to_components(self, rows: Array) -> Array:
        return self.graph.rows_to_components(self.graph.sum_rows(rows, self.groups), self.couplings)

    def to_blocks(self, rows: Array) -> Array:
        blocks: Array = self.graph.rows_to_groups(rows, self.couplings)[self.groups].astype(np.float32)
        return blocks


def diagonalise(
    blocks: Blocks,
    epochs: Epochs,
    modes: Basis,
    mean: Array,
    curvatures: Array,
    variance: Array,
    misfit: Array,
    noise: Array,
) -> tuple[Array, Array, Array | None]:
    """The mean and variance [P] of the curvatures along the new modes, and those of the blocks [K, W, W].

    The modes are None if the data show no off-diagonal entries, so that they stay as they are.

    Args:
        blocks: Those to fit. All others keep their modes.
        modes: The old ones, of all parameters.
        mean, curvatures, variance: [P]: along them, as a `Hessian` has them.
        misfit: [K].
    """
    basis, diagonal = blocks.basis, np.arange(blocks.basis.members.shape[1])
    means, h, own = (basis.padded(x) for x in (mean, curvatures, variance))
    # If the entries explained the whole misfit, it would be γ times the number of a mode's partners.
    gamma = _MISFIT_PER_FIT * misfit / np.maximum(np.count_nonzero(basis.members >= 0, 1) - 1, 1)
    variances = gamma[:, None, None] * h[:, :, None] * h[:, None]
    variances[:, diagonal, diagonal] = np.maximum(variances[:, diagonal, diagonal], own / 2)
    entries, variances, is_coupled = _fit_entries(blocks, epochs, modes, mean, variances, noise)
    entries[:, diagonal, diagonal] += means

    eigenvalues, vectors = (
        entries[:, diagonal, diagonal],
        np.broadcast_to(np.eye(len(diagonal)), entries.shape),
    )
    if is_coupled:
        eigenvalues, vectors = eigenmodes(entries, basis.members)
    squares, fitted = vectors**2, basis.members.take(basis.places)
    means = np.maximum(eigenvalues, _LEAST_KEPT * np.einsum("kij,ki->kj", squares, h))
    own = 2 * np.sum(squares * (variances @ squares), 1)
    mean, variance = mean.copy(), variance.copy()
    mean[fitted], variance[fitted] = means.take(basis.places), own.take(basis.places)
    return mean, variance + TINY**2, vectors if is_coupled else None


def _fit_entries(
    blocks: Blocks, epochs: Epochs, modes: Basis, mean: Array, variances: Array, noise: Array
) -> tuple[Array, Array, bool]:
    """The most probable changes [K, W, W] of the entries, their variances, and whether the modes turn.

    Args:
        mean: [P]: the prior's, on the diagonal. Its off-diagonal entries are 0.
        variances: [K, W, W]: the prior's, with those on the diagonal halved.
    """
    pairs, graph = epochs.offsets.shape[2], blocks.graph
    means, weights = np.hstack(list(epochs.means)), np.hstack(list(epochs.weights))
    terms = [modes.to_modes(offsets) for offsets in epochs.offsets]
    u = np.concatenate([blocks.basis.padded(each) for each in terms], 2)

    def centred_by_epoch(rows: Array) -> Array:
        return centred(rows.reshape(-1, pairs), weights.reshape(-1, pairs)).reshape(rows.shape)

    def predict(matrices: Array) -> Array:
        rises = np.einsum("kib,kib->kb", matrices.astype(np.float32) @ u, u)
        return centred_by_epoch(blocks.to_components(rises))

    def correlate(rows: Array) -> Array:
        sums: Array = (u * blocks.to_blocks(rows)[:, None]) @ u.swapaxes(1, 2)
        return sums

    by_group = np.hstack([graph.group_sums(each * each, mean) for each in terms])
    residuals = centred_by_epoch(means - graph.rows_to_components(by_group, blocks.couplings))
    # All that the newest epoch leaves unexplained counts as noise, since other gates may have caused it.
    noise = np.maximum(noise, average(residuals[:, -pairs:] ** 2, weights[:, -pairs:]))
    precisions, off_diagonal = weights / noise[:, None], variances * (1 - np.eye(u.shape[1]))
    score = _score(u, blocks.to_blocks(precisions * residuals), off_diagonal)
    may_be_chance = modes.vectors is None and 10 * len(u) < len(modes.members)
    if not (is_coupled := score > _FIRST_SCORE * may_be_chance):
        variances = variances - off_diagonal
    information = graph.to_groups(weights.sum(1) / noise, blocks.couplings**2)[blocks.groups]
    powers = np.einsum("kib,kib->ki", u, u) / u.shape[2]
    after = variances / (
        1 + 2 * variances * information[:, None, None] * powers[:, :, None] * powers[:, None]
    )
    # Each entry appears twice, and so has half its prior precision in each place.
    inverse = 1 / (2 * variances + TINY)
    change = conjugate_gradients(
        lambda x: inverse * x + correlate(precisions * predict(x)), correlate(precisions * residuals), after
    )
    return change, after, is_coupled


def _score(u: Array, residuals: Array, variances: Array) -> float:
    """A score test, in standard errors, of whether residuals [K, n] follow the products u_i u_j."""
    weighted = u * residuals[:, None]
    scores, by_chance = weighted @ u.swapaxes(1, 2), weighted**2 @ (u * u).swapaxes(1, 2)
    error = 2 * np.sqrt(np.sum(np.square(variances * by_chance))) + TINY
    return float(np.sum(variances * (scores**2 - by_chance)) / error)
