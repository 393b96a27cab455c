"""What a fine-tuned policy does in other memory experiments on the same chip."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...decoding.logical_errors import LogicalErrors
from .chips import Chip
from .estimates import Estimate, fit_line
from .probes import device_at
from .study import Study

BASES = ("X", "Z")


def carry_over(study: Study, runs: Sequence[dict[str, Any]], chips: Sequence[Chip]) -> list[list[float]]:
    """Each run's last policy, for the circuit of the chip beside it."""
    points = [
        {"chip": chip, "calibration": dict(zip(run["names"], run["policies"][-1], strict=True))}
        for run, chip in zip(runs, chips, strict=True)
    ]
    return study.map(transfer, points)


def transfer(chip: Chip, calibration: dict[str, float]) -> list[float]:
    """By name. A parameter that the trained circuit lacks keeps its own value."""
    space = device_at(chip).factor_graph.space
    return [calibration.get(name, own) for name, own in zip(space.names, space.values.tolist(), strict=True)]


def sub_patches(chip: Chip, distance: int) -> list[Chip]:
    corners = range(0, chip.distance - distance + 1, 2)
    return [
        replace(chip, distance=distance, within=chip.distance, offset=(x, y))
        for x in corners
        for y in corners
    ]


def fidelities(counts: Sequence[LogicalErrors]) -> tuple[Any, Any]:
    """1 - 2p of each memory length, and its error."""
    shots, failures = np.array([(each.shots, each.failures) for each in counts]).T
    p = failures / shots
    return 1 - 2 * p, 2 * np.sqrt(p * (1 - p) / shots)


def error_per_cycle(counts: Sequence[LogicalErrors]) -> Estimate:
    """ε of 1 - 2p = A (1 - 2ε)^T over memory lengths T, where A takes up the first and last cycles."""
    fidelity, errors = fidelities(counts)
    fidelity = np.where(fidelity > 0, fidelity, np.nan)
    slope, _ = fit_line([each.cycles for each in counts], np.log(fidelity), errors / fidelity)
    return Estimate(-math.expm1(slope.value) / 2, math.exp(slope.value) * slope.error / 2)
