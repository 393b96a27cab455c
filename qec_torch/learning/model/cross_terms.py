"""Learn the off-diagonal entries of each gate's Hessian, where there is no prior to give them.

Entry (i, j), between two of a block's modes, has the prior variance γ h_i h_j. Each epoch tests whether γ is
above 0. Where it is, the entries are fitted to the last few epochs together, and the modes are found anew.
"""

from typing import NamedTuple

import numpy as np

from ...pulses.arrays import Array
from .graph import Graph
from .modes import Basis, eigenmodes
from .readings import MEMORY, MODEL_ERROR, SIGNIFICANT, TINY, average
from .regression import conjugate_gradients

_WINDOW = 6
"""Epochs that are fitted together. One alone has fewer readings than there are entries."""


class Epochs(NamedTuple):
    """Offsets [epochs, P, pairs], and the pairs' means and their weights [epochs, O, pairs]."""

    offsets: Array
    means: Array
    weights: Array


class Blocks(NamedTuple):
    """The blocks of modes, the group [K] that each is in, and the couplings a by edge."""

    basis: Basis
    groups: Array
    graph: Graph
    couplings: Array

    def to_components(self, rows: Array) -> Array:
        return self.graph.rows_to_components(self.graph.sum_rows(rows, self.groups), self.couplings)

    def to_blocks(self, rows: Array) -> Array:
        blocks: Array = self.graph.rows_to_groups(rows, self.couplings)[self.groups].astype(np.float32)
        return blocks


class CrossTerms:
    """The test and the fit.

    Attributes:
        evidence: [2, K]: a sum that is 0 on average if γ = 0, and a quarter of its variance then.
        fits_left: [K]: for how many more epochs each block is fitted.
        recent: The epochs to fit.
    """

    def __init__(self, blocks: int, size: int, components: int) -> None:
        self.evidence, self.fits_left = np.zeros((2, blocks)), np.zeros(blocks, np.int64)
        self.recent = Epochs(*(np.zeros((0, rows, 0), np.float32) for rows in (size, components, components)))

    def test(self, blocks: Blocks, terms: Array, curvatures: Array, residuals: Array, noise: Array) -> None:
        """A score test, of what the diagonal leaves of the pairs' means, against the products u_i u_j."""
        scores = blocks.to_blocks(residuals / np.maximum(np.mean(residuals**2, 1), noise)[:, None])
        u = blocks.basis.padded(terms * np.sqrt(curvatures, dtype=np.float32)[:, None])
        weighted, diagonal = u * (2 * scores[:, None]), np.arange(u.shape[1])
        sums, variances = weighted @ u.swapaxes(1, 2), (weighted * weighted) @ (u * u).swapaxes(1, 2)
        sums[:, diagonal, diagonal] = variances[:, diagonal, diagonal] = 0
        squares = [np.einsum("kij,kij->k", x, x) for x in (sums, variances)]
        evidence = self.evidence + np.stack([squares[0] - np.einsum("kij->k", variances), squares[1]])
        errors = evidence[0] / (2 * np.sqrt(evidence[1]) + TINY)
        together = errors.sum() / np.sqrt(max(int(np.count_nonzero(evidence[1])), 1))
        # One block's sum of a few squares has a long tail, and there are many blocks.
        is_found = (errors > 2 * SIGNIFICANT) | (together > SIGNIFICANT)
        self.evidence = evidence * np.where(is_found, 0, MEMORY)
        self.fits_left = np.where(is_found, 2 * _WINDOW, np.maximum(self.fits_left - 1, 0))

    def keep(self, latest: Epochs) -> bool:
        """Keep an epoch if any block is to be fitted, and say whether."""
        is_fitting = bool(self.fits_left.any())
        if not is_fitting:
            latest = Epochs(*(x[:0].copy() for x in latest))
        elif self.recent.offsets.shape[1:] == latest.offsets.shape[1:]:
            latest = Epochs(
                *(np.concatenate(both)[-_WINDOW:] for both in zip(self.recent, latest, strict=True))
            )
        self.recent = latest
        return is_fitting

    def diagonalise(
        self, blocks: Blocks, mean: Array, curvatures: Array, variance: Array, misfit: Array, noise: Array
    ) -> tuple[Array, Array, Array]:
        """The mean and variance [P] of the curvatures along the new modes, and those modes [K, W, W]."""
        basis, turning = blocks.basis, self.fits_left > 0
        means, h, own = (basis.padded(x) for x in (mean, curvatures, variance))
        # If the entries explained the whole misfit, it would be γ times the number of a mode's partners.
        partners = np.maximum((basis.members >= 0).sum(1) - 1, 1)
        gamma, diagonal = np.minimum(misfit[basis.members[:, 0]] / partners / 2, 1), np.arange(h.shape[1])
        variances = gamma[:, None, None] * h[:, :, None] * h[:, None]
        variances[:, diagonal, diagonal] = np.maximum(variances[:, diagonal, diagonal], own / 2)
        matrices, variances = _fit_entries(
            blocks, self.recent, means, variances * turning[:, None, None], noise
        )
        vectors = np.tile(np.eye(len(diagonal), dtype=np.float32), (len(h), 1, 1))
        means[turning], vectors[turning] = eigenmodes(matrices[turning], basis.members[turning])
        own[turning] = 2 * np.sum(vectors**2 * (variances @ vectors**2), 1)[turning]
        return means.ravel()[basis.places], own.ravel()[basis.places] + TINY**2, vectors


def _fit_entries(
    blocks: Blocks, epochs: Epochs, diagonal: Array, variances: Array, noise: Array
) -> tuple[Array, Array]:
    """The most probable blocks [K, W, W], and their entries' variances.

    Args:
        diagonal: [K, W]: the prior's mean. Its off-diagonal entries are 0.
        variances: [K, W, W]: the prior's, with those on the diagonal halved.
    """
    pairs = epochs.offsets.shape[2]
    u = blocks.basis.padded(blocks.basis.to_modes(np.hstack(list(epochs.offsets))))
    weights = np.hstack(list(epochs.weights))

    def centred(rows: Array) -> Array:
        by_epoch, counts = rows.reshape(-1, pairs), weights.reshape(-1, pairs)
        differences: Array = by_epoch - average(by_epoch, counts)[:, None]
        return differences.reshape(rows.shape)

    def predict(matrices: Array) -> Array:
        return centred(blocks.to_components(np.einsum("kib,kib->kb", matrices.astype(np.float32) @ u, u)))

    def correlate(rows: Array) -> Array:
        sums: Array = (u * blocks.to_blocks(rows)[:, None]) @ u.swapaxes(1, 2)
        return sums

    before = diagonal[:, :, None] * np.eye(diagonal.shape[1])
    residuals = centred(np.hstack(list(epochs.means))) - predict(before)
    powers = np.mean(u * u, 2)
    by_block = 2 * np.einsum("ki,kij,kj->k", powers, variances, powers)
    spread = blocks.graph.to_components(
        np.bincount(blocks.groups, by_block, blocks.graph.group_count), blocks.couplings**2
    )
    power = average(residuals[:, -pairs:] ** 2, weights[:, -pairs:])
    noise = np.maximum(noise + MODEL_ERROR * power, power - spread)
    seen = blocks.graph.to_groups(weights.sum(1) / (noise + spread / 2), blocks.couplings**2)[blocks.groups]
    after = variances / (1 + 2 * variances * seen[:, None, None] * powers[:, :, None] * powers[:, None])
    # Each entry appears twice, and so has half its prior precision in each place.
    inverse, precisions = 1 / (2 * variances + TINY), weights / noise[:, None]
    change = conjugate_gradients(
        lambda x: inverse * x + correlate(precisions * predict(x)), correlate(precisions * residuals), after
    )
    return before + change, after
