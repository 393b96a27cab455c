"""Tune a rival for one problem: a grid, then factors of two about its best, on seeds of its own."""

import math
from collections.abc import Callable
from typing import Any

from qec_torch.sweeps import grid

from .problems import PROBLEMS, Steering

Settings = dict[str, Any]
Run = Callable[..., dict[str, Any]]

TUNING_SEEDS = (100, 101)
_FINALISTS = 3
_MOST_REFINEMENTS = 8
_NOT_REFINED = ("optimizer", "momentum", "decay")


def settings_grid(problem: str, learner: str) -> list[Settings]:
    """Likely settings come first, since they set the pace for the rest."""
    live = isinstance(PROBLEMS[problem], Steering)
    if learner == "informed":
        return (
            grid(width=[0.1], walk=[0.01, 0.001], acceleration=[0.01, 0.0005, 0])
            if live
            else grid(width=[0.7])
        )
    if learner == "spsa":
        return grid(gain=[100.0, 30.0, 300.0], width=[1.0, 2.0], decay=[1, 0])
    if learner == "pgpe":
        return grid(optimizer=["adam", "clipup"], learning_rate=[0.03, 0.01, 0.1], std=[1.0], std_rate=[0.03])
    if learner == "cma":
        return grid(std=[0.5, 1.5], mean_rate=[1.0, 0.3])
    shared = {"entropy": [0.03, 0.003] if live else [0.03, 0.2], "std": [0.4] if live else [1.0, 0.4]}
    if problem == "pulse-d5":
        # Its epochs are costly, so these two start from what is best at distance 3.
        shared = {"entropy": [0.0075], "std": [0.8]}
    adam = grid(optimizer=["adam"], learning_rate=[0.1, 0.03, 0.3], momentum=[0.5, 0.0, 0.9], **shared)
    plain = grid(optimizer=["sgd"], learning_rate=[0.1, 0.03, 0.3], momentum=[0.0], **shared)
    if live:
        # Fast drift needs far more entropy. Without these the search ends at doing nothing, which has r = 0.
        plain += grid(
            optimizer=["sgd"], learning_rate=[0.06, 0.12], momentum=[0.0], entropy=[0.25, 1.0, 4.0], std=[0.2]
        )
    return adam + plain


def tune(run: Run, candidates: list[Settings]) -> tuple[Settings, int]:
    """The best settings, and how many were tried. `run(settings, seed, pace)` does one trial."""
    tried: list[tuple[float, Settings]] = []
    best: dict[str, Any] = {"cost": math.inf, "curve": None}

    def attempt(settings: Settings) -> None:
        nonlocal best
        if all(settings != earlier for _, earlier in tried):
            result = run(settings, TUNING_SEEDS[0], best["curve"])
            tried.append((cost := cost_of(result), settings))
            if cost < best["cost"]:
                best = result | {"settings": settings}

    for settings in candidates:
        attempt(settings)
    for _ in range(_MOST_REFINEMENTS):
        centre = best
        for name in (name for name in centre["settings"] if name not in _NOT_REFINED):
            for factor in (2, 0.5):
                attempt(best["settings"] | {name: best["settings"][name] * factor})
        if best is centre:
            break

    ranked = sorted(tried, key=lambda entry: entry[0])[:_FINALISTS]
    finalists = [(cost, settings) for cost, settings in ranked if cost <= 1.2 * best["cost"]]
    if len(finalists) > 1:
        finalists = [(cost + cost_of(run(each, TUNING_SEEDS[1], None)), each) for cost, each in finalists]
    return min(finalists, key=lambda entry: entry[0])[1], len(tried)


def cost_of(result: dict[str, Any]) -> float:
    return math.inf if result["cost"] is None else result["cost"]
