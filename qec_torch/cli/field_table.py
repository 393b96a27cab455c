"""The table of a write-back: each field's old value, new value and uncertainty."""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..adapters.shared.chips.draft import Draft
from ..pulses.chip.description import Chip
from ..pulses.controls import Controls

_STEP = 1e-3
"""Of a standard error: short enough that a field follows in proportion, and far above its rounding."""

_Element = tuple[Tensor, tuple[int, ...]]


def field_table(
    draft: Draft, draft_of: Callable[[Chip], Draft], controls: Controls, saved: Mapping[str, Any]
) -> list[str]:
    """`controls` hold the learned values, and `draft` is `draft_of` their chip."""
    if not draft.fields:
        return []
    variances = _variances(draft, draft_of, controls, saved)
    rows = [["field", "old", "new", "uncertainty"]]
    for name, (old, new) in draft.fields.items():
        label = f"{name} (peak)" if isinstance(new, list) else name
        error = f"{math.sqrt(variances[name]):.2g}" if variances[name] else "-"
        rows.append([label, "unset" if old is None else f"{_number(old):.7g}", f"{_number(new):.7g}", error])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [f"  {'  '.join(map(str.ljust, row, widths))}".rstrip() for row in rows]


def _number(value: Any) -> float:
    return float(max(map(abs, value)) if isinstance(value, list) else value)


@torch.no_grad()
def _variances(
    draft: Draft, draft_of: Callable[[Chip], Draft], controls: Controls, saved: Mapping[str, Any]
) -> dict[str, float]:
    """Σ (σ ∂field/∂parameter)², in the field's own unit, as if the parameters' errors were independent.

    No field depends on two parameters of one kind, so all of a kind move at once.
    """
    variances: dict[str, float] = defaultdict(float)
    for members in _errors_by_kind(controls, saved).values():
        values = [float(tensor[index]) for (tensor, index), _ in members]
        for ((tensor, index), error), value in zip(members, values, strict=True):
            tensor[index] = value - math.copysign(_STEP * error, value)  # Away from the output's end.
        moved = draft_of(controls.calibrated_chip()).fields
        for ((tensor, index), _), value in zip(members, values, strict=True):
            tensor[index] = value
        for name in draft.fields.keys() & moved.keys():
            variances[name] += ((_number(moved[name][1]) - _number(draft.fields[name][1])) / _STEP) ** 2
    return variances


def _errors_by_kind(controls: Controls, saved: Mapping[str, Any]) -> dict[str, list[tuple[_Element, float]]]:
    """The standard error of each element of the modules' parameters that the run gives one for."""
    patch, errors = controls.patch, saved["uncertainty"]
    assert patch is not None
    by_name = {} if errors is None else dict(zip(saved["names"].split("\n"), errors.tolist(), strict=True))
    gates = {
        operation.gate_name: operation for operation in controls.native.operations if operation.is_played
    }
    kinds: dict[str, list[tuple[_Element, float]]] = defaultdict(list)
    for key, module in (*controls.gates.items(), *controls.lines.items()):
        labels = patch.labels(gates[key]) if key in gates else {"": patch.label(key)}
        for path, tensor in module.named_parameters():
            for index in np.ndindex(tuple(tensor.shape)):
                kind = path + "".join(f"[{i}]" for i in index)
                if 0 < (error := by_name.pop(f"{labels.get(path, labels[''])}.{kind}", 0)) < math.inf:
                    kinds[kind].append(((tensor, index), error))
    return kinds
