"""One run of either learner on a simulated chip, with a record of its exact detection rates."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...core.arrays import Array
from ...device import Simulation, clock_stopped
from ...learning.learner import Learner
from ...learning.sensitivity import measure_sensitivity
from ...learning.settings import PaperSettings
from ...runs.epoch import run_epoch
from .chips import Chip, QuadraticChip
from .policies import as_policy, mean_rates


@dataclass(frozen=True, kw_only=True)
class Training:
    """One point of a sweep.

    Attributes:
        algorithm: The settings of the paper's learner, or None for the default learner.
        start: The initial policy. Default: the controls' own values.
        scale: Of the paper's learner. Default: on a pulse-level chip, measured at `start`; on a quadratic
            one, the typical scale. The default learner always keeps the typical scale.
        with_prior: Whether the default learner starts from the model of a pulse-level chip.
        live: Whether the default learner counts the detections that exploring causes.
        masked: If not, the mask is all ones.
        watch_every: Epochs between records of the exact detection rates.
        keep: The epochs whose learned policy is returned.
        stop_at_gap: Stop once only this share is left of the detection rate's gap to the optimum.
    """

    chip: Chip
    algorithm: PaperSettings | None
    epochs: int
    candidates: int
    shots: int
    start: Sequence[float] | None = None
    scale: Sequence[float] | None = None
    with_prior: bool = True
    live: bool = False
    masked: bool = True
    watch_every: int = 1
    keep: tuple[int, ...] = ()
    stop_at_gap: float | None = None


def learn(training: Training) -> dict[str, Any]:
    return learn_on(training.chip.build(), training)


def learn_on(device: Simulation, training: Training) -> dict[str, Any]:
    """The learner sees only the mask, sampled rates and any prior, which holds none of the hidden truth.

    Returns:
        At each watched `epoch`, the exact mean detection rates of the `fixed` and `learned` policies, on
        a quadratic chip the `optimal` too, and the policy's `entropy` per parameter. For every epoch,
        the `sampled` candidates' measured rate. And the kept `policies`.
    """
    graph = device.factor_graph
    record: dict[str, list[Any]] = defaultdict(list)
    learner = _learner(training, device)
    start = learner.mean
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
            rates = run_epoch(learner, device, candidates=training.candidates, shots=training.shots).rates
            record["sampled"].append(float(graph.mean_rate(rates).mean()))
    return {"parameters": len(start), "names": graph.space.names if training.keep else (), **record}


def gap_left(record: dict[str, Any]) -> Array:
    """At each watched epoch on a quadratic chip: 1 for the fixed policy's rate, and 0 for the optimal."""
    learned, fixed, optimal = (np.array(record[name]) for name in ("learned", "fixed", "optimal"))
    left: Array = (learned - optimal) / (fixed - optimal)
    return left


def _learner(training: Training, device: Simulation) -> Learner:
    graph, space, seed = device.factor_graph, device.factor_graph.space, training.chip.seed
    start = space.values if training.start is None else as_policy(training.start)
    scale, prior = space.scale, None
    if training.algorithm is None:
        if training.with_prior and hasattr(device, "prior"):
            prior = device.prior(start)
    elif training.scale is not None:
        scale = as_policy(training.scale)
    elif not isinstance(training.chip, QuadraticChip):
        with clock_stopped(device):
            scale = measure_sensitivity(device, values=start, seed=seed)
    mask = graph.mask if training.masked else np.ones(graph.mask.shape, np.bool_)
    return Learner(
        mask, start, scale, training.live, seed, lower=space.lower, upper=space.upper,
        algorithm=training.algorithm, prior=prior,
    )  # fmt: skip
