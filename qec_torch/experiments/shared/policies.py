"""Policies that are not learned, and the exact detection rate of any policy."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...core.aliases import Values
from ...device import Simulation
from .chips import Chip


def as_policy(values: Values) -> Tensor:
    return torch.as_tensor(values, dtype=torch.float64)


def mean_rates(device: Simulation, policies: Sequence[Values]) -> list[float]:
    """The exact mean detection rate of each policy, at the device's present time."""
    stacked = torch.stack([as_policy(policy) for policy in policies])
    return device.factor_graph.mean_rate(device.exact_rates(stacked)).tolist()


def optimum(chip: Chip) -> dict[str, Any]:
    """The best `policy` given the hidden truth, and its exact detection `rate`."""
    device = chip.build()
    policy = device.optimal_values()
    return {"policy": policy, "rate": mean_rates(device, [policy])[0]}


def perturb(chip: Chip, widths: Sequence[float]) -> dict[str, Any]:
    """A policy for each width, in typical scales, and its exact mean detection rate."""
    device = chip.build()
    space = device.factor_graph.space
    noise = np.random.default_rng(chip.seed).standard_normal((len(widths), len(space)))
    offsets = space.scale * space.scale.new_tensor(np.array(widths)[:, None] * noise)
    policies = (space.values + offsets).clamp(space.lower, space.upper)
    return {"policies": policies, "rates": mean_rates(device, list(policies))}
