"""A constant sparse matrix that autograd can multiply by."""

from functools import cached_property
from typing import Any

import scipy.sparse
import torch
from torch import Tensor

from .pulses.errors import InputError


class SparseMap:
    """x ↦ A x for x of shape [columns, B]. SciPy does the product; torch's CSR is still in beta."""

    def __init__(self, matrix: Any) -> None:
        self.matrix = scipy.sparse.csr_array(matrix)
        self._by_dtype: dict[torch.dtype, scipy.sparse.csr_array] = {}

    @cached_property
    def transposed(self) -> "SparseMap":
        other = SparseMap(self.matrix.T)
        other.__dict__["transposed"] = self
        return other

    def __call__(self, x: Tensor) -> Tensor:
        if not x.requires_grad:
            return self._multiply(x)
        result: Tensor = _Product.apply(self, x)  # type: ignore[no-untyped-call]
        return result

    def _multiply(self, x: Tensor) -> Tensor:
        values = x.detach().cpu().contiguous().numpy()
        if x.dtype not in self._by_dtype:
            self._by_dtype[x.dtype] = self.matrix.astype(values.dtype)
        return torch.from_numpy(self._by_dtype[x.dtype] @ values).to(x.device)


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
