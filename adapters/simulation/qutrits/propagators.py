"""The propagator of a Hamiltonian whose samples are held."""

import math
from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ....core.arrays import Array, kernel

_TOLERANCE = 1e-11


def propagator(angles: Tensor, blocks: Sequence[Sequence[int]]) -> Tensor:
    """Π exp(-i A_t) [B, d, d], later samples on the left, of Hermitian A = 2π H dt [B, n, d, d].

    Args:
        blocks: The levels, in sets between which A is zero.
    """
    result: Tensor = _Propagator.apply(angles, blocks)  # type: ignore[no-untyped-call]
    return result


class _Propagator(torch.autograd.Function):
    """A kernel and a closed form of the gradient are several times faster than torch's exponential."""

    @staticmethod
    def forward(ctx: Any, angles: Tensor, blocks: Sequence[Sequence[int]]) -> Tensor:
        ctx.save_for_backward(angles)
        samples = angles.contiguous().numpy(force=True)
        result = np.zeros_like(samples[:, 0])
        for levels in blocks:
            _evolve(samples, np.array(levels), result)
        return torch.from_numpy(result)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None]:
        """With A = V λ V†, d exp(-iA) = V (F ∘ V† dA V) V†, for the divided differences F of exp(-iλ)."""
        (angles,) = ctx.saved_tensors
        levels, vectors = torch.linalg.eigh(angles)
        factors = vectors * torch.exp(-1j * levels)[..., None, :] @ vectors.mH
        products = torch.stack(list(accumulate(factors.unbind(1), lambda past, now: now @ past)), dim=1)
        # Each sample's share of the gradient, in its own eigenbasis.
        seen = vectors.mH @ products
        outer = seen @ (products[:, -1].mH @ gradients[0])[:, None] @ seen.mH
        gaps = levels[..., None] - levels[..., None, :]
        weights = 1j * torch.exp(0.5j * gaps) * torch.sinc(gaps / math.tau)
        return vectors @ (weights * outer) @ vectors.mH, None


@kernel
def _evolve(angles: Array, levels: Array, result: Array) -> None:
    """One block, by each sample's Taylor series. Candidates run along the last axis, for SIMD."""
    batch, size = len(angles), len(levels)
    shape = (2, size, size, batch)  # Real and imaginary parts.
    a, state, term, product = np.empty(shape), np.zeros(shape), np.empty(shape), np.empty(shape)
    phases, is_used = np.zeros(batch), np.empty((size, size), np.bool_)
    for i in range(size):
        state[0, i, i] = 1.0
    for t in range(angles.shape[1]):
        norm = 0.0
        is_used[:] = False
        for b in range(batch):
            # Taking out the mean energy shortens the series, and costs only a phase.
            mean = 0.0
            for level in levels:
                mean += angles[b, t, level, level].real / size
            phases[b] += mean
            for i in range(size):
                row = 0.0
                for j in range(size):
                    entry = angles[b, t, levels[i], levels[j]] - mean * (i == j)
                    a[0, i, j, b], a[1, i, j, b] = entry.real, entry.imag
                    is_used[i, j] |= entry != 0
                    row += abs(entry.real) + abs(entry.imag)
                norm = max(norm, row)
        pieces = 1 + int(norm / 3)
        for _ in range(pieces):
            order, remainder = 1, norm / pieces
            while remainder > _TOLERANCE:
                _next_term(a, is_used, state if order == 1 else term, 1 / (pieces * order), product)
                term, product = product, term
                total, addend = state.reshape(-1), term.reshape(-1)
                for k in range(len(total)):
                    total[k] += addend[k]
                order += 1
                remainder *= norm / (pieces * order)
    for b in range(batch):
        phase = np.exp(-1j * phases[b])
        for i in range(size):
            for j in range(size):
                result[b, levels[i], levels[j]] = phase * complex(state[0, i, j, b], state[1, i, j, b])


@kernel
def _next_term(a: Array, is_used: Array, term: Array, factor: float, out: Array) -> None:
    """out = -i · factor · A · term."""
    _, size, _, batch = a.shape
    out.reshape(-1)[:] = 0.0
    for i in range(size):
        for k in range(size):
            for j in range(size if is_used[i, k] else 0):
                for b in range(batch):
                    out[0, i, j, b] += factor * (
                        a[0, i, k, b] * term[1, k, j, b] + a[1, i, k, b] * term[0, k, j, b]
                    )
                for b in range(batch):
                    out[1, i, j, b] += factor * (
                        a[1, i, k, b] * term[1, k, j, b] - a[0, i, k, b] * term[0, k, j, b]
                    )
