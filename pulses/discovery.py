"""Find the learned parameters of a set of modules."""

import difflib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
import torch
from torch import nn

from ..core.errors import InputError
from .gates.base import Gate
from .parameters import ParameterSpace, Spec
from .predistortion import LineFilter


class Owner(NamedTuple):
    """A gate or a flux line, with the module that plays or filters it.

    Attributes:
        name: Its key, with the circuit's indices.
        labels: What users see in its place, where they have named the qubits. The entry "" is for the gate,
            and any other for a parameter that belongs to another gate.
    """

    name: str
    qubits: tuple[int, ...]
    module: nn.Module
    labels: Mapping[str, str] = MappingProxyType({})

    def label(self, path: str = "") -> str:
        return self.labels.get(path) or self.labels.get("", self.name)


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
                raise InputError(f"{owner.label()}.{path} must be real; use two real parameters")
            if id(tensor) not in found:
                found[id(tensor)] = Learned(tensor, path, _spec(owner.module, path), width)
                width += tensor.numel()
            found[id(tensor)].owners.append(owner)
    return list(found.values())


def refuse_strays(controls: nn.Module, tables: list[tuple[nn.ModuleDict, Mapping[str, object]]]) -> None:
    """What no gate or line holds would be neither played nor learned.

    Args:
        tables: The controls' gates and their lines, each with the keys that the circuit plays.
    """
    for table, keys in tables:
        for key in sorted(table.keys() - keys.keys()):
            close = "".join(f"; did you mean {x}?" for x in difflib.get_close_matches(key, keys, n=1))
            raise InputError(
                f"the circuit plays no {key}, so its module would be ignored; to play a gate that would "
                f"be lowered, use controls.replace(name, module){close}"
            )
    if len(controls._modules) == len(tables) and not controls._parameters:
        return
    held = {id(part) for table, _ in tables for part in (*table.modules(), *table.parameters())}
    attached = [
        *((name, x) for name, x in controls.named_modules() if isinstance(x, Gate | LineFilter)),
        *((name, x) for name, x in controls.named_parameters() if x.requires_grad),
    ]
    for name in [name for name, part in attached if id(part) not in held][:1]:
        raise InputError(
            f"controls.{name} belongs to no gate or line, so it would be neither played nor learned; "
            "make it an attribute of each module that uses it, as in controls.replace(name, lambda "
            "qubits: MyGate(shared)), or delete it"
        )


def _spec(module: nn.Module, path: str) -> Spec:
    prefix, _, name = path.rpartition(".")
    holder = module.get_submodule(prefix)
    for source in (holder, *type(holder).__mro__):
        if name in (specs := vars(source).get("specs", {})):
            spec: Spec = specs[name]
            return spec
    # Only a guess: the learner finds how much the parameter matters.
    largest = max(map(abs, module.get_parameter(path).flatten().tolist()), default=0.0)
    return Spec(0.02 * largest or 0.02)


def space_of(learned: list[Learned], qubit_names: Mapping[int, str]) -> ParameterSpace:
    names, kinds, units, qubits = [], [], [], []
    numbers: list[list[float]] = []
    for item in learned:
        owner, spec, shape = item.owners[0].label(item.path), item.spec, tuple(item.tensor.shape)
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
    values, scale, lower, upper = torch.tensor(numbers, dtype=torch.float64).reshape(-1, 4).T.contiguous()
    return ParameterSpace(
        tuple(names),
        tuple(kinds),
        tuple(units),
        tuple(qubits),
        values,
        scale,
        lower,
        upper,
        dict(qubit_names),
    )
