"""Exact expectations of parities of measurement results, from density matrices.

A parity's expectation is the trace of a copy of ρ in which each of its measurements has put a minus sign on
the result 1. A copy lives from the parity's first measurement to its last. Copies stay Hermitian, so in a
basis of Hermitian matrices they, and all channels, are real.
"""

import math
from functools import cache

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ....core.arrays import Array
from ....core.sparse import SparseMap
from .contraction import contract
from .steps import Channel, Measure, Step

_POPULATIONS, _COHERENCES = [0, 4, 8], [1, 2, 3, 5, 6, 7]
_COPIES = -1
"""The label of the copies' axis, beside the qutrits' own."""
_IDENTITY = torch.eye(9, dtype=torch.float64)[None]
_BASES = {9: _IDENTITY, 3: _IDENTITY[..., _POPULATIONS], 1: _IDENTITY[..., :1]}
"""What an axis of each size spans: any state, any mixture of levels, or |0⟩."""
_TRACE = _BASES[3][0].sum(1)
_SIGNS = torch.tensor([1.0, -1.0, -1.0], dtype=torch.float64)


def expected_signs(
    steps: list[Step], parities: Array, qutrit_count: int, batch: int, dtype: torch.dtype = torch.float64
) -> Tensor:
    """⟨(-1)^parity⟩ [B, D] of parities given as booleans [measurements, D]."""
    states, transfer_of = _States(qutrit_count, batch, dtype), cache(_transfer_matrix)
    signs = [torch.ones(batch, dtype=torch.float64)] * parities.shape[1]
    remaining, copies = parities.sum(axis=0), [-1]
    for step in steps:
        if isinstance(step, Channel):
            # Noise that all candidates share comes again and again.
            states.apply(
                step.qutrits, (transfer_of if len(step.kraus) < batch else _transfer_matrix)(step.kraus)
            )
            continue
        if not isinstance(step, Measure):
            states.reset(step.qutrits[0])
            continue
        members = np.flatnonzero(parities[step.record]).tolist()
        opened = [parity for parity in members if parity not in copies]
        sources, copies = [*range(len(copies)), *[0] * len(opened)], copies + opened
        is_signed = torch.tensor([parity in members for parity in copies])
        weights = torch.where(is_signed[:, None], (1 - 2 * step.error[:, None, None]) * _SIGNS, 1.0)
        states.measure(step.qutrits[0], sources, weights)
        remaining[members] -= 1
        if closed := [parity for parity in members if not remaining[parity]]:
            traces = states.traces()
            for parity in closed:
                signs[parity] = traces[:, copies.index(parity)]
            states.keep([index for index, parity in enumerate(copies) if parity not in closed])
            copies = [parity for parity in copies if parity not in closed]
    return torch.stack(signs, dim=1)


class _States:
    """[B, an axis for each qutrit and one for the copies, in any order].

    A pass over them is the main cost, so channels wait as one matrix until they are needed: first those of a
    pair, and after them each qutrit's own.
    """

    def __init__(self, qutrit_count: int, batch: int, dtype: torch.dtype) -> None:
        self._values = torch.ones(batch, 1, *[1] * qutrit_count, dtype=dtype)
        self._axes = [_COPIES, *range(qutrit_count)]
        self._waiting = [_BASES[1]] * qutrit_count
        self._pairs: dict[tuple[int, ...], Tensor] = {}
        """[1 or B, 9, 9, the size of the two axes]."""

    def apply(self, qutrits: tuple[int, ...], channel: Tensor) -> None:
        if len(qutrits) == 1:
            self._waiting[qutrits[0]] = channel @ self._waiting[qutrits[0]]
            return
        if qutrits[0] > qutrits[1]:
            qutrits, channel = (
                qutrits[::-1],
                channel.view(-1, 9, 9, 9, 9).permute(0, 2, 1, 4, 3).reshape(-1, 81, 81),
            )
        for pair in [pair for pair in self._pairs if pair != qutrits and set(pair) & set(qutrits)]:
            self._settle(pair)
        matrix = contract(channel, self._joined(qutrits))
        self._pairs[qutrits] = matrix.view(len(matrix), 9, 9, -1)

    def measure(self, qutrit: int, sources: list[int], weights: Tensor) -> None:
        """Make the copies `sources`, and weigh their levels by [1 or B, copies, 3]."""
        self._reduce(qutrit, _BASES[3].mT)
        self._lead((_COPIES, qutrit))
        self.keep(sources)
        shape = (*weights.shape, *[1] * (len(self._axes) - 2))
        self._values = self._values * weights.to(self._values.dtype).view(shape)

    def reset(self, qutrit: int) -> None:
        self._reduce(qutrit, _TRACE[None, None])

    def keep(self, copies: list[int]) -> None:
        self._values = self._values.index_select(1 + self._axes.index(_COPIES), torch.tensor(copies))

    def traces(self) -> Tensor:
        """[B, copies]. The channels that wait change no trace."""
        self._lead((_COPIES,))
        values = self._values
        for axis in range(2, values.ndim):
            if values.shape[axis] == 9:
                values = values[(slice(None),) * axis + (slice(None, None, 4),)]
        return values.flatten(2).sum(2, dtype=torch.float64)

    def _joined(self, pair: tuple[int, ...]) -> Tensor:
        """Take all that waits on a pair, as [1 or B, rows of the first, rows of the second, columns]."""
        first, second = (self._waiting[q] for q in pair)
        for q in pair:
            self._waiting[q] = _IDENTITY
        if pair not in self._pairs:
            return (first[:, :, None, :, None] * second[:, None, :, None, :]).flatten(3)
        matrix = self._pairs.pop(pair)
        if first is not _IDENTITY:
            matrix = contract(first, matrix).unflatten(2, (9, -1))
        if second is not _IDENTITY:
            matrix = (
                contract(second, matrix.transpose(1, 2)).unflatten(2, (matrix.shape[1], -1)).transpose(1, 2)
            )
        return matrix

    def _settle(self, pair: tuple[int, ...]) -> None:
        """Apply a pair's matrix. ZZ leaves a measured qutrit a mixture of levels, whose axis stays short."""
        matrix = self._pairs.pop(pair)
        for axis, q in enumerate(pair, start=1):
            if not matrix.detach().movedim(axis, 1)[:, _COHERENCES].any():
                matrix = matrix.index_select(axis, torch.tensor(_POPULATIONS))
                self._waiting[q] = self._waiting[q] @ _BASES[3]
        self._contract(pair, matrix)

    def _reduce(self, qutrit: int, rows: Tensor) -> None:
        """Keep only the combinations [1, 1 or 3, 9] of a qutrit's entries."""
        self._waiting[qutrit] = rows @ self._waiting[qutrit]
        if pair := next((pair for pair in self._pairs if qutrit in pair), None):
            self._contract(pair, self._joined(pair))
        else:
            self._contract((qutrit,), self._waiting[qutrit])
        self._waiting[qutrit] = _BASES[rows.shape[1]]

    def _contract(self, qutrits: tuple[int, ...], matrix: Tensor) -> None:
        """Apply a matrix [1 or B, the new size of each qutrit's axis, columns]."""
        self._lead(qutrits)
        others = self._values.shape[1 + len(qutrits) :]
        self._values = contract(matrix.flatten(1, -2), self._values).view(-1, *matrix.shape[1:-1], *others)

    def _lead(self, axes: tuple[int, ...]) -> None:
        """Put these axes first, without a copy."""
        order = [*axes, *(axis for axis in self._axes if axis not in axes)]
        self._values = self._values.permute(0, *(1 + self._axes.index(axis) for axis in order))
        self._axes = order


def _transfer_matrix(kraus: Tensor) -> Tensor:
    """tr(B_μ Σ K B_ν K†) [1 or B, d², d²], from the entries of K that are not zero."""
    size, entries = kraus.shape[-1], kraus.flatten(2)
    used = np.flatnonzero(entries.numpy(force=True).any(axis=(0, 1)))
    entries = entries[..., used]
    products = torch.view_as_real(entries.mT @ entries.conj()).flatten(1)
    return _from_products(size, tuple(used.tolist()))(products.T).T.reshape(-1, size**2, size**2)


@cache
def _from_products(size: int, used: tuple[int, ...]) -> SparseMap:
    """From the real and imaginary parts of K_ij K*_lm, for the entries ij and lm in `used`."""
    basis = np.zeros((3, 3, 3, 3), np.complex128)
    for i, j in np.ndindex(3, 3):
        value = 1 if i == j else (1 if i < j else 1j) / math.sqrt(2)
        basis[i, j, i, j], basis[i, j, j, i] = value, np.conj(value)
    matrices: list[Array] = list(basis.reshape(9, 3, 3))
    if size == 9:
        matrices = [np.kron(first, second) for first in matrices for second in matrices]
    flat = scipy.sparse.csr_array(np.reshape(matrices, (size**2, -1)))
    rows, columns = np.divmod(np.array(used), size)
    places = (rows[:, None] * size + rows) * size**2 + columns[:, None] * size + columns
    weights = scipy.sparse.kron(flat.conj(), flat, format="csc")[:, places.ravel()]
    parts = scipy.sparse.kron(weights.real, [[1, 0]]) - scipy.sparse.kron(weights.imag, [[0, 1]])
    return SparseMap(scipy.sparse.csr_array(parts))
