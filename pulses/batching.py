"""Evaluate many modules of one type, for many candidates, in one call."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import nullcontext
from copy import deepcopy

import numpy as np
import torch
from torch import Tensor, nn

from ..core.errors import InputError
from .precision import MixedPrecision

Outputs = dict[str, Tensor]
Function = Callable[[nn.Module], Outputs]

_CHILD_TABLES = ("_parameters", "_buffers", "_modules", "specs")


def signature(module: nn.Module) -> tuple[object, ...]:
    """Equal for modules that differ only in the values of their parameters and buffers."""
    tensors = _tensors(module)
    return (
        tuple((name, tensor.shape, tensor.dtype) for name, tensor in tensors.items()),
        tuple(
            (type(part), _frozen({k: v for k, v in vars(part).items() if k not in _CHILD_TABLES}))
            for part in module.modules()
        ),
    )


def _frozen(value: object) -> Hashable:
    if isinstance(value, Tensor | np.ndarray):
        return value.shape, str(value.dtype), _frozen(value.flatten().tolist())
    if isinstance(value, Mapping):
        return tuple((key, _frozen(item)) for key, item in value.items())
    if isinstance(value, list | tuple | set):
        return tuple(map(_frozen, value))
    return value if isinstance(value, Hashable) else id(value)


def _tensors(module: nn.Module) -> dict[str, Tensor]:
    return {
        **dict(module.named_parameters(remove_duplicate=False)),
        **dict(module.named_buffers(remove_duplicate=False)),
    }


class _Caller(nn.Module):
    """Lets `functional_call`, which only knows `forward`, run any function of a module."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module

    def forward(self, function: Function) -> Outputs:
        return function(self.module)


class ModuleBank:
    """G modules with one signature, as they are now. Later changes to them have no effect.

    Args:
        columns: The first column of each learned parameter in a candidate, by `id`.
        function: What to compute from one module.

    Attributes:
        example: A copy of the first module.
        at_rest: The outputs [1, G, ...] with the values that the modules hold.
    """

    def __init__(self, modules: Sequence[nn.Module], columns: Mapping[int, int], function: Function) -> None:
        self.example, self._function, self._count = deepcopy(modules[0]), function, len(modules)
        self._caller = _Caller(self.example)
        self._stored: dict[str, Tensor] = {}
        self._columns: dict[str, Tensor] = {}
        all_tensors = [_tensors(module) for module in modules]
        for name, example in all_tensors[0].items():
            tensors = [named[name] for named in all_tensors]
            self._stored[name] = torch.stack(tensors).detach()
            first = torch.tensor([columns.get(id(tensor), -1) for tensor in tensors])[:, None]
            if (first >= 0).any():
                indices = torch.where(first >= 0, first + torch.arange(example.numel()), -1)
                self._columns[name] = indices.reshape(len(modules), *example.shape)
        with torch.enable_grad():
            self.at_rest = self._evaluate({name: x[None] for name, x in self._stored.items()}, 1, function)
        if any(output.requires_grad for output in self.at_rest.values()):
            raise InputError(
                f"{type(self.example).__name__} uses a tensor that requires a gradient, but that is not one "
                "of its parameters, so it would never be learned; make it an nn.Parameter and an attribute "
                "of the module, or put it in an nn.ParameterList or nn.ModuleList"
            )

    def __call__(self, candidates: Tensor, function: Function | None = None) -> Outputs:
        """Each output [B, G, ...] for candidates [B, P], of the bank's own function or of another."""
        if function is None and not self._columns:
            return {name: x.expand(len(candidates), *x.shape[1:]) for name, x in self.at_rest.items()}
        return self._evaluate(self.tensors(candidates), len(candidates), function or self._function)

    def tensors(self, candidates: Tensor) -> dict[str, Tensor]:
        """The modules' parameters and buffers [B, G, ...], for candidates [B, P]."""
        tensors = {name: x.expand(len(candidates), *x.shape) for name, x in self._stored.items()}
        for name, columns in self._columns.items():
            tensors[name] = torch.where(columns >= 0, candidates[:, columns], tensors[name])
        return tensors

    def _evaluate(self, tensors: dict[str, Tensor], batch: int, function: Function) -> Outputs:
        def one(named: dict[str, Tensor], _index: Tensor) -> Outputs:
            outputs: Outputs = torch.func.functional_call(self._caller, named, (function,), tie_weights=False)
            return outputs

        # The index gives vmap a size where a module has no tensors at all.
        flat = {f"module.{name}": tensor.flatten(0, 1) for name, tensor in tensors.items()}
        is_mixed = any(tensor.dtype == torch.float32 for tensor in self._stored.values())
        try:
            with MixedPrecision() if is_mixed else nullcontext():
                outputs = torch.vmap(one)(flat, torch.arange(batch * self._count))
        except RuntimeError as error:
            raise InputError(
                f"{type(self.example).__name__} failed under torch.vmap, where a module cannot "
                f"branch on a parameter, call .item() or use numpy on it: {error}"
            ) from error
        return {name: x.unflatten(0, (batch, self._count)) for name, x in outputs.items()}
