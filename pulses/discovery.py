"""Find the learned parameters of a set of modules."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from torch import nn

from .errors import InputError
from .parameters import ParameterSpace, Spec


class Owner(NamedTuple):
    """A gate or a flux line, with the module that plays or filters it."""

    name: str
    qubits: tuple[int, ...]
    module: nn.Module


@dataclass
class Learned:
    """One `nn.Parameter` that requires a gradient. It has several owners if it is shared."""

    tensor: nn.Parameter
    path: str
    spec: Spec
    first_column: int
    owners: list[Owner] = field(default_factory=list)

    @property
    def columns(self) -> range:
        return range(self.first_column, self.first_column + self.tensor.numel())


def find_learned(owners: Iterable[Owner]) -> list[Learned]:
    found: dict[int, Learned] = {}
    width = 0
    for owner in owners:
        for path, tensor in owner.module.named_parameters():
            if not tensor.requires_grad:
                continue
            if not tensor.is_floating_point():
                raise InputError(f"{owner.name}.{path} must be real; use two real parameters")
            if id(tensor) not in found:
                found[id(tensor)] = Learned(tensor, path, _spec(owner.module, path), width)
                width += tensor.numel()
            found[id(tensor)].owners.append(owner)
    return list(found.values())


def _spec(module: nn.Module, path: str) -> Spec:
    prefix, _, name = path.rpartition(".")
    holder = module.get_submodule(prefix)
    for source in (holder, *type(holder).__mro__):
        if name in (specs := vars(source).get("specs", {})):
            spec: Spec = specs[name]
            return spec
    # Only a starting point: sensitivity calibration widens or narrows it.
    largest = max(map(abs, module.get_parameter(path).flatten().tolist()), default=0.0)
    return Spec(0.02 * largest or 0.02)


def space_of(learned: list[Learned]) -> ParameterSpace:
    names, kinds, units, qubits = [], [], [], []
    numbers: list[list[float]] = []
    for item in learned:
        owner, spec, shape = item.owners[0].name, item.spec, tuple(item.tensor.shape)
        reach = tuple(sorted({qubit for each in item.owners for qubit in each.qubits}))
        try:
            columns = [np.broadcast_to(x, shape).flat for x in (spec.scale, spec.lower, spec.upper)]
        except ValueError:
            raise InputError(f"the spec of {owner}.{item.path} does not fit its shape {shape}") from None
        numbers += map(list, zip(item.tensor.flatten().tolist(), *columns, strict=True))
        for index in np.ndindex(shape):
            element = item.path + "".join(f"[{i}]" for i in index)
            names.append(f"{owner}.{element}")
            kinds.append(f"{owner.partition('(')[0]}.{element}")
            units.append(spec.unit)
            qubits.append(reach)
    table = torch.tensor(numbers, dtype=torch.float64).reshape(-1, 4).T.contiguous()
    return ParameterSpace(tuple(names), tuple(kinds), tuple(units), tuple(qubits), *table)
