"""A lab's own parameters, of which we know only what the lab states."""

import math
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from itertools import pairwise
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse
import torch

from ..core.errors import InputError
from ..pulses.parameters import ParameterSpace

STATED = "stated"
"""The kind of every such parameter."""

Statement: TypeAlias = dict[str, dict[str, Any]]
"""By name, what must stay the same of each parameter while a run lasts."""
_ALL_BOUNDS = "has_all_bounds"
"""The key that a statement lacks if a reader made it that passed over titles such as `lower_limit`."""


@dataclass(frozen=True)
class Parameter:
    """One knob of a lab's own software: a row of a parameter table. All numbers are in its own unit.

    Attributes:
        name: Any text on one line.
        value: Where learning starts.
        scale: The size of a typical miscalibration.
        affects: The gates whose errors it can change, such as `CX(3-7) MR(*)`. A bare qubit, such as `3`,
            stands for all that acts on it and for its idling, and `*` for everything.
        origin: The file and line that it was read from, for messages.
    """

    name: str
    value: float
    scale: float
    affects: str
    _: KW_ONLY
    unit: str = ""
    lower: float = -math.inf
    upper: float = math.inf
    origin: str = field(default="", compare=False, repr=False)

    def __post_init__(self) -> None:
        for column in ("name", "affects", "unit"):
            if not isinstance(text := getattr(self, column), str) or "\0" in text:
                raise self.refusal(f"its {column} must be text, not {text!r}")
        for column in ("value", "scale", "lower", "upper"):
            if not isinstance(number := getattr(self, column), Real) or math.isnan(number):
                raise self.refusal(f"its {column} must be a number, not {number!r}")
        if not self.name.strip() or self.name.splitlines() != [self.name]:
            raise self.refusal("a name must be one line of text")
        if not 0 < self.scale < math.inf:
            raise self.refusal(f"its scale must be positive, not {self.scale:g}")
        if not self.lower < self.upper:
            raise self.refusal(
                f"its bounds [{self.lower:g}, {self.upper:g}] leave no room; leave out what is to stay fixed"
            )
        if not (math.isfinite(self.value) and self.lower <= self.value <= self.upper):
            raise self.refusal(f"{self.value:g} is outside its bounds [{self.lower:g}, {self.upper:g}]")

    @property
    def label(self) -> str:
        return f"{self.origin}: {self.name}" if self.origin else str(self.name)

    def refusal(self, cause: str) -> InputError:
        return InputError(f"{self.label}: {cause}")


def with_stated(
    space: ParameterSpace, parameters: Sequence[Parameter], qubits: Sequence[tuple[int, ...]]
) -> ParameterSpace:
    """The space with these parameters after its own."""
    if not parameters:
        raise InputError("there are no parameters to learn")
    owners = dict.fromkeys(space.names, "one of the controls' own parameters")
    for parameter in parameters:
        if parameter.name in owners:
            raise parameter.refusal(f"{owners[parameter.name]} has the same name")
        owners[parameter.name] = parameter.origin or "another parameter"
    numbers = [[float(x) for x in (each.value, each.scale, each.lower, each.upper)] for each in parameters]
    before = torch.stack([space.values, space.scale, space.lower, space.upper])
    values, scale, lower, upper = torch.cat([before, torch.tensor(numbers, dtype=torch.float64).T], dim=1)
    return replace(
        space,
        names=tuple(owners),
        kinds=space.kinds + (STATED,) * len(parameters),
        units=space.units + tuple(parameter.unit for parameter in parameters),
        qubits=space.qubits + tuple(qubits),
        values=values,
        scale=scale,
        lower=lower,
        upper=upper,
    )


def statement_of(space: ParameterSpace, mask: scipy.sparse.csr_array) -> Statement:
    """A parameter's reach is a checksum of its components. Values and scales matter only at the start."""
    if STATED not in space.kinds:
        return {}
    columns = mask.tocsc().sorted_indices()
    reach = [
        zlib.crc32(columns.indices[a:b].astype(np.dtype("<i8")).tobytes())
        for a, b in pairwise(columns.indptr)
    ]
    bounds = torch.stack([space.lower, space.upper], dim=1).tolist()
    return {
        name: {"reach": reach[i], "unit": space.units[i], "bounds": bounds[i], _ALL_BOUNDS: True}
        for i, name in enumerate(space.names)
        if space.kinds[i] == STATED
    }


def require_statement(now: Statement, saved: Mapping[str, Mapping[str, Any]]) -> None:
    """Refuse to go on from a state that was learned with another table."""
    for name in now | dict(saved):
        if name not in now or name not in saved:
            change = "is new" if name in now else "is missing"
        elif now[name]["reach"] != saved[name]["reach"]:
            change = "affects other detectors now"
        elif key := _changed_key(now[name], saved[name]):
            change = f"has the {key} {now[name][key]!r}, and had {saved[name][key]!r}"
        else:
            continue
        raise InputError(
            f"the run was started with another table of parameters: {name} {change}; resume with the table "
            "that it had, or begin a new run with --start and its calibration.csv"
        )


def _changed_key(now: Mapping[str, Any], saved: Mapping[str, Any]) -> str | None:
    """A bound that was passed over is no change: the run keeps to it from now on."""
    if now["unit"] != saved["unit"]:
        return "unit"
    for new, old in zip(now["bounds"], saved["bounds"], strict=True):
        if new != old and (_ALL_BOUNDS in saved or math.isfinite(old)):
            return "bounds"
    return None
