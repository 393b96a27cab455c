"""What a control parameter is: a name, a unit, bounds and a typical scale."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase

import numpy as np
import torch
from torch import Tensor, nn

from ..core.aliases import Values
from ..core.errors import InputError


@dataclass(frozen=True)
class Spec:
    """Describes one `nn.Parameter` of a module, through the module's `specs` dictionary.

    Attributes:
        scale: The size of a typical miscalibration. For a vector, it may be one value per element.
    """

    scale: float | Sequence[float]
    unit: str = ""
    lower: float | Sequence[float] = -math.inf
    upper: float | Sequence[float] = math.inf


PHASE = Spec(0.06, "rad", -math.pi, math.pi)


def parameter(value: float | Sequence[float]) -> nn.Parameter:
    """A float64 parameter, whatever torch's default dtype is."""
    return nn.Parameter(torch.as_tensor(value, dtype=torch.float64).detach().clone())


def as_float64(name: str, values: Values) -> Tensor:
    """A tensor of any real array, list or tensor. What a NumPy array has masked becomes NaN."""
    try:
        if isinstance(values, list | tuple) and values and isinstance(values[0], Tensor):
            values = torch.stack(list(values))
        if values.is_complex() if isinstance(values, Tensor) else np.iscomplexobj(values):
            raise ValueError("they are complex")
        if isinstance(values, Tensor):
            return values.double()
        return torch.from_numpy(np.ma.array(values, np.float64, copy=True, order="C").filled(np.nan))
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{name} must be an array of real numbers: {error}") from None


@dataclass(frozen=True, eq=False)
class ParameterSpace:
    """The P learned scalars, in the order of a candidate's columns. Tensors are float64 [P].

    Attributes:
        kinds: The parameter's type, such as `CZ.coupler_detuning`. Sensitivity is measured per kind.
        values: The values when the space was read, which is where learning starts.
        qubit_names: The lab's name for each of the circuit's qubits, where a chip gave any.
    """

    names: tuple[str, ...]
    kinds: tuple[str, ...]
    units: tuple[str, ...]
    qubits: tuple[tuple[int, ...], ...]
    values: Tensor
    scale: Tensor
    lower: Tensor
    upper: Tensor
    qubit_names: Mapping[int, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        inside = self.values.isfinite() & (self.lower <= self.values) & (self.values <= self.upper)
        for i in (~inside).nonzero().flatten()[:1].tolist():
            raise InputError(
                f"{self.names[i]} is {self.values[i]:g}, outside its bounds "
                f"[{self.lower[i]:g}, {self.upper[i]:g}]"
            )
        for i in (~(self.scale.isfinite() & (self.scale > 0))).nonzero().flatten()[:1].tolist():
            raise InputError(f"the scale of {self.names[i]} must be positive, not {self.scale[i]:g}")

    def __len__(self) -> int:
        return len(self.names)

    def select(self, pattern: str) -> list[int]:
        """The indices of the parameters whose names match a pattern such as `CZ(3-*).*`."""
        return matching(self.names, pattern)

    def as_candidates(self, values: Values) -> Tensor:
        """Check that values, [P] or [B, P], belong to this space, and return them as float64 [B, P]."""
        candidates = self.as_rows(values)
        self.require_finite(candidates)
        return candidates

    def as_rows(self, values: Values) -> Tensor:
        """The same with only the shape checked, which spares a pass over a large batch."""
        candidates = as_float64("candidates", values)
        if candidates.ndim not in (1, 2) or candidates.shape[-1] != len(self):
            raise InputError(
                f"expected candidates of shape [B, {len(self)}], got {list(candidates.shape)}; "
                "replace, freeze and share gates before making the device and the policy"
            )
        return candidates if candidates.ndim == 2 else candidates[None]

    def require_finite(self, candidates: Tensor) -> None:
        if not np.isfinite(candidates.numpy(force=True)).all():
            column = int((~candidates.isfinite()).nonzero()[0, -1])
            raise InputError(f"a candidate's {self.names[column]} is not finite")


def matches(name: str, pattern: str) -> bool:
    """`*` and `?` are the only wildcards."""
    return fnmatchcase(name, pattern.replace("[", "[[]"))


def matching(names: Sequence[str], pattern: str) -> list[int]:
    """The indices of the names that match a pattern. There must be some."""
    found = [index for index, name in enumerate(names) if matches(name, pattern)]
    if not found:
        raise InputError(f"no parameter matches {pattern!r}; names look like {', '.join(names[:3])}")
    return found
