"""Let autograd differentiate a compiled kernel, through a second kernel that is its adjoint."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ....core.arrays import Array
from ....core.errors import InputError

Forward = Callable[..., Array]
Adjoint = Callable[..., Sequence[Array]]


def with_adjoint(forward: Forward, adjoint: Adjoint, *inputs: Tensor) -> Tensor:
    """`forward(*inputs)`, on contiguous arrays.

    Args:
        adjoint: From (the result's gradient, the result, *inputs) to the gradient of each input. Only a
            backward pass calls it, so only that compiles it.
    """
    if not (torch.is_grad_enabled() and any(x.requires_grad for x in inputs)):
        return torch.from_numpy(forward(*map(_array, inputs)))
    result: Tensor = _Kernel.apply(forward, adjoint, *inputs)  # type: ignore[no-untyped-call]
    return result


def _array(tensor: Tensor) -> Array:
    return tensor.contiguous().numpy(force=True)


class _Kernel(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, forward: Forward, adjoint: Adjoint, *inputs: Tensor) -> Tensor:
        result = torch.from_numpy(forward(*map(_array, inputs)))
        ctx.adjoint = adjoint
        ctx.save_for_backward(result, *inputs)
        return result

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        # Under `once_differentiable`, `autograd.functional.hessian` would drop the kernel's terms silently.
        if torch.is_grad_enabled():
            raise InputError(
                "the simulation has first derivatives only, so create_graph=True cannot work; "
                "for second derivatives, take finite differences of gradients"
            )
        arrays = ctx.adjoint(*map(_array, (*gradients, *ctx.saved_tensors)))
        return None, None, *map(torch.from_numpy, arrays)
