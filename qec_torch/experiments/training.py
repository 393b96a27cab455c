"""One run of the paper's algorithm, watched by someone who knows the truth."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..adapters.simulation.base import PauliDevice
from ..device import clock_stopped
from ..learning.learner import Learner
from ..learning.sensitivity import measure_sensitivity
from ..learning.settings import PaperSettings
from .chips import Chip, QuadraticChip


@dataclass(frozen=True, kw_only=True)
class Training:
    """One point of a sweep.

    Attributes:
        start: The initial policy. Default: the controls' own values.
        scale: Default: on a pulse-level chip, measured at `start`; on a quadratic one, the typical scale.
        masked: If not, the mask is all ones.
        keep: The epochs whose learned policy is returned.
        stop_at_gap: Stop once only this share is left of the detection rate's gap to the optimum.
    """

    chip: Chip
    algorithm: PaperSettings
    epochs: int
    candidates: int
    shots: int
    start: Sequence[float] | None = None
    scale: Sequence[float] | None = None
    masked: bool = True
    watch_every: int = 1
    keep: tuple[int, ...] = ()
    stop_at_gap: float | None = None


def learn(training: Training) -> dict[str, Any]:
    """The learner sees only the mask and sampled rates.

    Returns:
        At each watched `epoch`, the exact mean detection rates of the `fixed` and `learned` policies, on
        a quadratic chip the `optimal` too, and the policy's `entropy` per parameter. For every epoch,
        the `sampled` candidates' measured rate. And the kept `policies`.
    """
    device = training.chip.build()
    graph = device.factor_graph
    record: dict[str, list[Any]] = defaultdict(list)
    learner = _learner(training, device)
    start, trials = learner.mean, graph.detector_counts * training.shots
    for epoch in range(training.epochs + 1):
        if epoch in training.keep:
            record["policies"].append(learner.mean)
        if epoch % training.watch_every == 0 or epoch == training.epochs:
            watched = {"fixed": start, "learned": learner.mean}
            if isinstance(training.chip, QuadraticChip):
                watched["optimal"] = device.optimal_values()
            for name, rate in zip(watched, mean_rates(device, list(watched.values())), strict=True):
                record[name].append(rate)
            record["epoch"].append(epoch)
            record["entropy"].append(float(learner.policy.entropy().detach()) / len(start))
            if training.stop_at_gap is not None and gap_left(record)[-1] <= training.stop_at_gap:
                break
        if epoch < training.epochs:
            rates = device.run(learner.ask(training.candidates), training.shots)
            learner.tell(rates, trials)
            record["sampled"].append(float(graph.mean_rate(rates).mean()))
    return {"parameters": len(start), "names": graph.space.names if training.keep else (), **record}


def gap_left(record: dict[str, Any]) -> Any:
    """At each watched epoch on a quadratic chip: 1 for the fixed policy's rate, and 0 for the optimal."""
    learned, fixed, optimal = (np.array(record[name]) for name in ("learned", "fixed", "optimal"))
    return (learned - optimal) / (fixed - optimal)


def mean_rates(device: PauliDevice, policies: Sequence[Any]) -> list[float]:
    """The exact mean detection rate of each policy, at the device's present time."""
    stacked = torch.stack([as_policy(policy) for policy in policies])
    return device.factor_graph.mean_rate(device.exact_rates(stacked)).tolist()


def as_policy(values: Any) -> Tensor:
    return torch.as_tensor(values, dtype=torch.float64)


def optimum(chip: Chip) -> dict[str, Any]:
    """The best `policy` given the hidden truth, and its exact detection `rate`."""
    device = chip.build()
    policy = device.optimal_values()
    return {"policy": policy, "rate": mean_rates(device, [policy])[0]}


def _learner(training: Training, device: PauliDevice) -> Learner:
    graph, space, seed = device.factor_graph, device.factor_graph.space, training.chip.seed
    start = space.values if training.start is None else as_policy(training.start)
    scale = space.scale if training.scale is None else as_policy(training.scale)
    if training.scale is None and not isinstance(training.chip, QuadraticChip):
        with clock_stopped(device):
            scale = measure_sensitivity(device, values=start, seed=seed)
    mask = graph.mask if training.masked else np.ones(graph.mask.shape, np.bool_)
    return Learner(
        mask, start, scale, seed=seed, lower=space.lower, upper=space.upper, algorithm=training.algorithm
    )
