"""Apply a sparse matrix to the leading axes of a tensor, wherever they lie in memory."""

import math
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ....core.arrays import Array, kernel

_TILE = 128
"""So many columns are gathered at a time, which stay in the processor's cache."""


def contract(matrix: Tensor, values: Tensor) -> Tensor:
    """matrix [1 or B, m, k] @ values [1 or B, ...].reshape(-1, k, n), without the copy or the zeros' work."""
    result: Tensor = _Contraction.apply(matrix.to(values.dtype), values)  # type: ignore[no-untyped-call]
    return result


class _Contraction(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, matrix: Tensor, values: Tensor) -> Tensor:
        ctx.save_for_backward(matrix, values)
        rows, columns, span = _places(values.shape[1:], values.stride()[1:], matrix.shape[2])
        memory = values.as_strided((len(values), span), (values.stride(0), 1))
        matrices, sources = (x.contiguous().numpy(force=True) for x in (matrix, memory))
        result = np.empty((max(len(matrix), len(values)), matrix.shape[1], len(columns)), sources.dtype)
        _multiply(matrices, sources, rows, columns, result)
        return torch.from_numpy(result)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, Tensor | None]:
        (matrix, values), (gradient,) = ctx.saved_tensors, gradients
        of_matrix = of_values = None
        if ctx.needs_input_grad[0]:
            of_matrix = gradient @ values.reshape(len(values), matrix.shape[2], -1).mT
            of_matrix = of_matrix.sum_to_size(matrix.shape)
        if ctx.needs_input_grad[1]:
            of_values = contract(matrix.mT, gradient).view(-1, *values.shape[1:]).sum_to_size(values.shape)
        return of_matrix, of_values


@cache
def _places(shape: tuple[int, ...], strides: tuple[int, ...], row_count: int) -> tuple[Array, Array, int]:
    """Where each row and each column begins in memory, and the memory's length."""
    split = next(axis for axis in range(len(shape) + 1) if math.prod(shape[:axis]) == row_count)
    rows, columns = _starts(shape[:split], strides[:split]), _starts(shape[split:], strides[split:])
    return rows, columns, int(rows[-1] + columns[-1]) + 1


def _starts(shape: tuple[int, ...], strides: tuple[int, ...]) -> Array:
    indices = np.indices(shape, np.uint64).reshape(len(shape), math.prod(shape))
    return np.array(strides, np.uint64) @ indices


@kernel
def _multiply(matrices: Array, values: Array, rows: Array, columns: Array, result: Array) -> None:
    """Each pass over a tile takes four terms of a row, so that most of its time goes to arithmetic."""
    _, height, width = matrices.shape
    size = min(_TILE, len(columns))
    tile, total = np.zeros((width, size), values.dtype), np.empty(size, values.dtype)
    counts, used = np.empty(height, np.int64), np.zeros((height, width + 4), np.uint64)
    weights = np.zeros((height, width + 4), values.dtype)
    for b in range(len(result)):
        for i in range(height if b < len(matrices) else 0):
            count = 0
            for k in range(width):
                used[i, count], weights[i, count] = k, matrices[b, i, k]
                count += matrices[b, i, k] != 0
            counts[i] = count
            for k in range(count, count + 4):
                used[i, k], weights[i, k] = 0, 0.0
        source = values[min(b, len(values) - 1)]
        for start in range(0, len(columns), _TILE):
            places = columns[start : start + _TILE]
            for k in range(width):
                row = rows[k]
                for t in range(len(places)):
                    tile[k, t] = source[row + places[t]]
            for i in range(height):
                for t in range(size):
                    total[t] = 0.0
                for e in range(0, counts[i], 4):
                    k0, k1, k2, k3 = used[i, e], used[i, e + 1], used[i, e + 2], used[i, e + 3]
                    w0, w1, w2, w3 = weights[i, e], weights[i, e + 1], weights[i, e + 2], weights[i, e + 3]
                    for t in range(size):
                        total[t] += w0 * tile[k0, t] + w1 * tile[k1, t] + w2 * tile[k2, t] + w3 * tile[k3, t]
                out = result[b, i, start : start + _TILE]
                for t in range(len(out)):
                    out[t] = total[t]
