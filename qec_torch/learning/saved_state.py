"""Check saved state against a template before any of it is loaded."""

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from ..core.errors import InputError


@dataclass(frozen=True)
class Shaped:
    """In a template: a tensor of this shape, in which None is any length. By default, of any dtype."""

    shape: tuple[int | None, ...]
    dtype: torch.dtype | None = None


@dataclass(frozen=True)
class ListOf:
    """In a template: a list of any length."""

    item: object


@dataclass(frozen=True)
class NoneOr:
    """In a template: a part that may be None."""

    template: object


def require_like(saved: object, template: object, name: str) -> None:
    """Raise an InputError that names the first part of `saved` that is missing, unknown or misshapen.

    Args:
        template: A state of the same kind. A type in it stands for any instance of that type.
        name: Of `saved`, such as `learner`. Its parts are then called `learner.policy` and so on.
    """
    if isinstance(template, Tensor):
        template = Shaped(tuple(template.shape), template.dtype)
    match template:
        case NoneOr(inner):
            if saved is not None:
                require_like(saved, inner, name)
        case Mapping() if isinstance(saved, Mapping):
            for key in template:
                require_like(part_of(saved, key, name), template[key], _joined(name, key))
            for key in saved.keys() - template.keys():
                raise InputError(
                    f"the saved state has {_joined(name, key)}, which this release does not know"
                )
        case ListOf(item) if isinstance(saved, list | tuple):
            require_like(saved, [item] * len(saved), name)
        case list() | tuple() if isinstance(saved, list | tuple) and len(saved) == len(template):
            for index, (part, wanted) in enumerate(zip(saved, template, strict=True)):
                require_like(part, wanted, f"{name}[{index}]")
        case _ if not _fits(saved, template):
            raise InputError(f"the saved state's {name} is {_described(saved)}, not {_described(template)}")


def part_of(saved: object, key: object, name: str) -> object:
    """`saved[key]`, or an InputError that names it."""
    require_like(saved, Mapping, name or "whole")
    assert isinstance(saved, Mapping)
    if key not in saved:
        raise InputError(f"the saved state lacks {_joined(name, key)}")
    return saved[key]


def basis_template(saved: object, size: int, name: str) -> dict[str, Shaped]:
    """For the `members` and `vectors` of saved normal modes, whose blocks must hold each parameter once."""
    require_like(
        members := part_of(saved, "members", name), Shaped((None, None), torch.int64), f"{name}.members"
    )
    assert isinstance(members, Tensor)
    if not torch.equal(members[members >= 0].sort().values, torch.arange(size)):
        raise InputError(f"the saved state's {name}.members does not hold each of {size} parameters once")
    blocks, width = members.shape
    return {"members": Shaped((blocks, width)), "vectors": Shaped((blocks, width, width), torch.float32)}


def _joined(name: str, key: object) -> str:
    return f"{name}.{key}" if name else str(key)


def _fits(saved: object, template: object) -> bool:
    match template:
        case Shaped(shape, dtype):
            return (
                isinstance(saved, Tensor)
                and dtype in (None, saved.dtype)
                and saved.ndim == len(shape)
                and all(wanted in (None, size) for wanted, size in zip(shape, saved.shape, strict=True))
            )
        case type():
            return isinstance(saved, template)
        case int() | float():
            return isinstance(saved, int | float)
        case str() | None:
            return type(saved) is type(template)
    return False


def _described(value: object) -> str:
    match value:
        case Tensor() | Shaped():
            sizes = ", ".join("any" if size is None else str(size) for size in value.shape)
            return f"a {str(value.dtype or '').removeprefix('torch.')} tensor [{sizes}]".replace("  ", " ")
        case list() | tuple():
            return f"a list of {len(value)}"
        case ListOf():
            return "a list"
        case int() | float():
            return "a number"
        case None:
            return "None"
    return f"of type {(value if isinstance(value, type) else type(value)).__name__}"
