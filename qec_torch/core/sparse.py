"""A constant sparse matrix that autograd can multiply by."""

from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from .arrays import Array, kernel
from .errors import InputError

Dense = TypeVar("Dense", Tensor, Array)


class SparseMap:
    """x ↦ A x for x of shape [columns, B]. Torch's own CSR tensors are still in beta."""

    def __init__(self, matrix: Any) -> None:
        self.matrix = scipy.sparse.csr_array(matrix)
        starts, columns = self.matrix.indptr.astype(np.uint64), self.matrix.indices.astype(np.uint32)
        self._arrays = starts, columns, self.matrix.data.astype(np.float64)

    @cached_property
    def transposed(self) -> "SparseMap":
        other = SparseMap(self.matrix.T)
        other.__dict__["transposed"] = self
        return other

    def __call__(self, x: Dense) -> Dense:
        if not isinstance(x, Tensor):
            return self._multiply_array(x)
        if not x.requires_grad:
            return self._multiply(x)
        result: Tensor = _Product.apply(self, x)  # type: ignore[no-untyped-call]
        return result

    def _multiply(self, x: Tensor) -> Tensor:
        return torch.from_numpy(self._multiply_array(x.numpy(force=True))).to(x.device)

    def _multiply_array(self, values: Array) -> Array:
        if values.ndim != 2 or len(values) != self.matrix.shape[1]:
            raise ValueError(f"cannot multiply a matrix of shape {self.matrix.shape} by {values.shape}")
        return _csr_product(*self._arrays, np.ascontiguousarray(values))


@kernel
def _csr_product(starts: Array, columns: Array, entries: Array, x: Array) -> Array:
    """SciPy's product, without its overhead per call, which exceeds the work on a small code."""
    result = np.zeros((len(starts) - 1, x.shape[1]), x.dtype)
    for row in range(len(result)):
        for i in range(starts[row], starts[row + 1]):
            column, entry = columns[i], x.dtype.type(entries[i])
            for b in range(x.shape[1]):
                result[row, b] += entry * x[column, b]
    return result


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, matrix: SparseMap, x: Tensor) -> Tensor:
        ctx.matrix = matrix
        return matrix._multiply(x)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[None, Tensor]:
        return None, ctx.matrix.transposed(gradients[0])


def as_sparse_mask(mask: Any) -> scipy.sparse.csr_array:
    """A boolean CSR copy of a dense or sparse array or tensor. A sparse one is never made dense."""
    if not scipy.sparse.issparse(mask):
        mask = torch.as_tensor(mask.copy() if hasattr(mask, "strides") else mask).detach().cpu()
    if len(mask.shape) != 2:
        raise InputError(f"the mask must have shape [O, P], not {list(mask.shape)}")
    if isinstance(mask, Tensor):
        entries = mask.to_sparse_coo().coalesce()
        mask = scipy.sparse.coo_array(
            (entries.values().numpy(), tuple(entries.indices().numpy())), mask.shape
        )
    return scipy.sparse.csr_array(scipy.sparse.csr_array(mask, copy=True) != 0)
