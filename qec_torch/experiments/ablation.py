"""What the mask is worth: the epochs to close most of the gap, with it and with all ones in its place."""

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from matplotlib.figure import Figure

from ..core.errors import InputError
from .shared.chips import QuadraticChip
from .shared.estimates import Finding, fit_line, mean_of
from .shared.figures import COLOURS, legend, panels
from .shared.plans import LearningPlan, require_distinct
from .shared.study import Study
from .shared.training import Training, gap_left

_ARMS = {"with the mask": True, "without": False}


@dataclass(frozen=True, kw_only=True)
class Plan(LearningPlan):
    """Each arm, at each distance, takes the best of `learning_rates` on a chip that is then set aside."""

    distances: tuple[int, ...] = (3, 5, 7, 11, 15)
    learning_rates: tuple[float, ...] = (0.03, 0.06, 0.12, 0.25, 0.5, 1.0)
    seeds: int = 3
    epochs: int = 400
    gap: float = 0.2
    params_per_gate: int = 1
    rounds: int = 10

    least: ClassVar = {"distances": 2, "candidates": 2}

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.learner != "paper":
            raise InputError(
                "ablation takes the mask out of the paper's gradient and tunes its learning rate, "
                "so it runs only with the paper's learner"
            )
        require_distinct(self, "distances", "learning_rates")
        if self.gap >= 1:
            raise InputError(f"gap is the share that is left, so it must be below 1, not {self.gap}")


QUICK = Plan(distances=(3, 7), learning_rates=(0.15,), seeds=1, epochs=150, gap=0.4)


def measure(plan: Plan, study: Study) -> dict[str, Any]:
    distances, rates = sorted(plan.distances), plan.learning_rates
    cases = [(masked, d) for masked in _ARMS.values() for d in distances]
    trial_chip = plan.seed + plan.seeds
    trials = iter(study.learn(_training(plan, *case, rate, trial_chip) for case in cases for rate in rates))
    best = {}
    for case in cases:
        scores = [(_epochs_to(plan.gap, run := next(trials)), gap_left(run).min()) for _ in rates]
        best[case] = rates[scores.index(min(scores))]
    seeds = range(plan.seed, plan.seed + plan.seeds)
    runs = study.learn(_training(plan, *case, best[case], seed) for case in cases for seed in seeds)
    epochs = np.reshape([_epochs_to(plan.gap, run) for run in runs], (len(_ARMS), len(distances), plan.seeds))
    arms = {}
    for (name, masked), each in zip(_ARMS.items(), epochs, strict=True):
        arms[name] = {
            "learning_rates": [best[masked, d] for d in distances],
            "epochs": each,
            "exponent": fit_line(np.log(distances).repeat(plan.seeds), np.log(each).ravel())[0],
        }
    return {"distances": distances, "gap": plan.gap, "most_epochs": plan.epochs, "arms": arms}


def findings(data: dict[str, Any]) -> list[Finding]:
    rows, distances = [], ", ".join(map(str, data["distances"]))
    for (name, arm), paper in zip(data["arms"].items(), ("independent of d", "implied to grow"), strict=True):
        each = (
            mean_of(seeds).show() if np.isfinite(seeds).all() else f"over {data['most_epochs']} on a chip"
            for seeds in arm["epochs"]
        )
        rows += [
            Finding(
                f"Epochs to close {1 - data['gap']:.0%} at d={distances}, {name}", paper, ", ".join(each)
            ),
            Finding(f"Their power of d, {name}", "-", arm["exponent"].show()),
        ]
    return rows


def plot(data: dict[str, Any]) -> Figure:
    figure, (panel,) = panels(1, 1, (4.6, 3.4))
    distances = np.array(data["distances"])
    for (name, arm), colour in zip(data["arms"].items(), (COLOURS["learned"], COLOURS["fixed"]), strict=True):
        panel.plot(distances, arm["epochs"].mean(1), color=colour, label=name)
        panel.plot(distances, arm["epochs"], ".", color=colour)
        if (unfinished := distances[np.isinf(arm["epochs"]).any(1)]).size:
            bound = np.full(len(unfinished), data["most_epochs"])
            panel.plot(unfinished, bound, "^", mfc="none", color=colour, label="not by then")
    panel.set(xlabel="distance", xticks=distances, ylim=(0, None))
    panel.set_ylabel(f"epochs to close {1 - data['gap']:.0%} of the gap")
    legend(panel)
    return figure


def _epochs_to(target: float, run: dict[str, Any]) -> float:
    """Interpolated between epochs; infinite if the run ended first."""
    gaps = gap_left(run)
    return float(np.interp(target, gaps[:-3:-1], run["epoch"][:-3:-1])) if gaps[-1] <= target else math.inf


def _training(plan: Plan, masked: bool, distance: int, learning_rate: float, seed: int) -> Training:
    chip = QuadraticChip(
        distance=distance,
        rounds=plan.rounds,
        params_per_gate=plan.params_per_gate,
        miscalibration=1.0,
        seed=seed,
        sampler=plan.sampler,
    )
    algorithm = replace(plan.algorithm, learning_rate=learning_rate)
    return plan.training(chip, plan.epochs, algorithm=algorithm, masked=masked, stop_at_gap=plan.gap)
