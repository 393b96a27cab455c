"""Find, in a run's own candidates and rates, dependences that the mask lacks.

Take the difference d between two candidates that were played one after the other, and the difference y
between their rates. Slow drift cancels in y, which is about g · d for the gradient g. Over a block of
epochs, least squares removes from a component's y all that its own parameters explain, and so also what
another parameter seems to do only because it moves with them. With the residuals e, epoch t gives another
parameter p the score s_t = Σ e d_p. Without a dependence its mean is 0, and z = Σ s_t / √(Σ s_t²) is normal,
or has lighter tails. Parameters that are suspected of a dependence join the fit, so that they do not lend it
to those that move with them.

Benjamini and Yekutieli's rule then bounds the false-discovery rate however the tests are correlated, as they
are by shot noise that components share.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.special
import torch
from torch import Tensor

from ..core.arrays import Array
from .saved_state import Shaped, require_like

FALSE_DISCOVERY_RATE = 0.05

_MOST_PARAMETERS = 400
"""A component with more in the mask is not tested, since the fit's cost grows as their square."""
_ROWS_PER_PARAMETER, _FEWEST_ROWS = 3, 200
"""Of a block. The fit uses up one difference for each parameter."""
_SUSPECT, _MOST_SUSPECTS = 2.5, 16
"""Parameters whose |z| has passed this join the fit, the clearest first."""
_RIDGE = 1e-6


class Edges(NamedTuple):
    """The pairs that were found, the clearest first, among so many `tested`.

    Attributes:
        scores: The z of each. It is positive where raising the parameter raised the rate.
    """

    components: Array
    parameters: Array
    scores: Array
    tested: int


class EdgeFinder:
    """Its work is linear in the components, and nearly all of it comes once in a block.

    Args:
        mask: [O, P].
        nearby: [O, M]: the parameters outside the mask to test with each component, padded with -1.
        scale: [P]: the rough size of each parameter's probes.
        candidates: Per epoch.
    """

    def __init__(self, mask: scipy.sparse.csr_array, nearby: Array, scale: Tensor, candidates: int) -> None:
        self._mask, self._scale, self._pairs = mask, scale.numpy(), candidates // 2
        counts = np.diff(mask.indptr)
        self._nearby = np.where(counts[:, None] <= _MOST_PARAMETERS, nearby, -1).astype(np.int32)
        widest = int(counts[(self._nearby >= 0).any(1)].max(initial=0))
        self._block = -(-max(_ROWS_PER_PARAMETER * widest, _FEWEST_ROWS) // self._pairs)
        self._sums = np.zeros((2, *nearby.shape))
        self._moves: list[Tensor] = []
        self._changes: list[Tensor] = []

    @property
    def has_tests(self) -> bool:
        return bool(self._nearby.size and (self._nearby >= 0).any())

    def observe(self, candidates: Tensor, rates: Tensor) -> None:
        """One epoch's candidates [B, P] and rates [B, O], in the order of play. NaN marks a missing rate."""
        values, readings = candidates.numpy()[: 2 * self._pairs], rates.numpy()[: 2 * self._pairs]
        # Half precision keeps the checkpoint small.
        self._moves.append(torch.from_numpy((values[::2] - values[1::2]) / self._scale).half())
        self._changes.append(torch.from_numpy(readings[::2] - readings[1::2]).float())
        if len(self._moves) >= self._block:
            self._sums += self._block_sums()
            self._moves, self._changes = [], []

    def edges(self) -> Edges:
        """From all epochs so far. On average, at most `FALSE_DISCOVERY_RATE` of them are false."""
        totals, squares = self._sums + self._block_sums()
        components, columns = np.nonzero(squares)
        scores = totals[components, columns] / np.sqrt(squares[components, columns])
        order, ranks = np.argsort(-abs(scores), kind="stable"), np.arange(1, len(scores) + 1)
        chances = 2 * scipy.special.ndtr(-abs(scores[order]))
        passes = chances * len(ranks) * (1 / ranks).sum() <= FALSE_DISCOVERY_RATE * ranks
        found = order[: ranks[passes].max(initial=0)]
        parameters = self._nearby[components[found], columns[found]]
        return Edges(components[found], parameters, scores[found], len(scores))

    def state_dict(self) -> dict[str, Tensor]:
        components, parameters = self._mask.shape
        return {
            "nearby": torch.tensor(self._nearby),
            "sums": torch.tensor(self._sums),
            "moves": torch.cat([torch.zeros(0, parameters, dtype=torch.float16), *self._moves]),
            "changes": torch.cat([torch.zeros(0, components, dtype=torch.float32), *self._changes]),
        }

    def load_state_dict(self, state: dict[str, Tensor]) -> None:
        components, parameters = self._mask.shape
        template = {
            "nearby": Shaped(self._nearby.shape, torch.int32),
            "sums": Shaped(self._sums.shape, torch.float64),
            "moves": Shaped((None, parameters), torch.float16),
            "changes": Shaped((None, components), torch.float32),
        }
        require_like(state, template, "edges")
        epochs = len(state["moves"]) // self._pairs
        shapes = {"moves": (epochs, self._pairs, parameters), "changes": (epochs, self._pairs, components)}
        for name, shape in shapes.items():
            require_like(state[name], Shaped((epochs * self._pairs, shape[2])), f"edges.{name}")
        self._moves, self._changes = (list(state[name].reshape(shape)) for name, shape in shapes.items())
        self._nearby, self._sums = state["nearby"].numpy().copy(), state["sums"].numpy().copy()

    def _block_sums(self) -> Array:
        """[2, O, M]: Σ s_t and Σ s_t² over the epochs that wait."""
        sums, mask = np.zeros_like(self._sums), self._mask
        if not self._moves:
            return sums
        moves = torch.cat(self._moves).T.contiguous().float().numpy()
        changes = torch.stack(self._changes).permute(2, 0, 1).double().numpy()
        for component in np.flatnonzero((self._nearby >= 0).any(1)):
            own = mask.indices[mask.indptr[component] : mask.indptr[component + 1]]
            others = self._nearby[component][self._nearby[component] >= 0]
            earlier = self._sums[:, component, : len(others)]
            sums[:, component, : len(others)] = _score(moves[own], moves[others], changes[component], earlier)
        return sums


def _score(own: Array, others: Array, changes: Array, earlier: Array) -> Array:
    """Σ s_t and Σ s_t² [2, M] of one component in one block; 0 if it has too few readings.

    Args:
        own, others: The moves [K, T·b] of its parameters, and [M, T·b] of those that are tested.
        changes: [T, b], of its rate.
        earlier: The sums of the blocks before.
    """
    weights = _weights(changes).ravel()
    freedom = np.count_nonzero(weights) - len(own)
    if freedom < max(len(own), _FEWEST_ROWS) / 4:
        return np.zeros_like(earlier)
    design = own * weights
    factor = scipy.linalg.cho_factor(_gram(design), check_finite=False)

    def unexplained(rows: Array) -> Array:
        left: Array = rows - scipy.linalg.cho_solve(factor, design @ rows.T, check_finite=False).T @ design
        return left

    residuals = unexplained(np.nan_to_num(changes).ravel() * weights)
    # A block counts by the inverse of its variance.
    importance = weights / max(residuals @ residuals / freedom, np.finfo(np.float32).tiny)

    def summed(moves: Array, left: Array) -> Array:
        scores = (moves * (left * importance)).reshape(-1, *changes.shape).sum(2)
        return np.stack([scores.sum(1), np.square(scores).sum(1)])

    sums = summed(others, residuals)
    totals, squares = earlier + sums
    sizes = abs(totals) / np.sqrt(np.where(squares > 0, squares, np.inf))
    suspects = np.argsort(-sizes, kind="stable")[: min(_MOST_SUSPECTS, np.count_nonzero(sizes > _SUSPECT))]
    if not len(suspects):
        return sums
    moves = unexplained(others[suspects] * weights)
    inverse = np.linalg.inv(_gram(moves))
    duals = inverse @ moves
    slopes = duals @ residuals
    residuals = residuals - slopes @ moves
    sums = summed(others, residuals)
    # Each suspect is judged by the fit without it.
    sums[:, suspects] = summed(others[suspects], residuals + (slopes / inverse.diagonal())[:, None] * duals)
    return sums


def _weights(changes: Array) -> Array:
    """By each epoch's own spread, so that the wide early ones do not drown the rest; 0 where unread."""
    is_read = np.isfinite(changes)
    squares = np.nansum(np.square(changes), axis=1, keepdims=True)
    weights: Array = is_read * np.sqrt(is_read.sum(1, keepdims=True) / np.where(squares > 0, squares, np.inf))
    return weights


def _gram(rows: Array) -> Array:
    """With a ridge, since parameters that never move, or only together, would make it singular."""
    gram: Array = rows @ rows.T
    gram[np.diag_indices_from(gram)] += _RIDGE * gram.diagonal() + np.finfo(np.float32).tiny
    return gram
