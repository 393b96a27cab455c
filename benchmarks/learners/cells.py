"""Which learners run on which problem, with which settings, and the measuring of one such cell."""

import math
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from qec_torch.sweeps import sweep

from .problems import HELD_OUT, PROBLEMS, is_live, is_pulse_level
from .storage import code_fingerprint
from .trial import DEFAULTS, trial
from .tuning import Settings, cost_of, openers, tune

Results = dict[str, dict[str, dict[str, Any]]]
"""By problem, and then by learner."""

SEEDS = range(10, 15)
NEAREST = {
    "surface-10": "surface-3",
    "surface-30": "surface-10",
    "uneven-3": "surface-3",
    "colour-3": "surface-3",
    "repetition-10": "surface-10",
    "unrotated": "uneven-3",
    "coupled": "unrotated",
    "coupled-colour": "coupled",
    "period-1000": "period-200",
    "period-50": "period-200",
    "period-25": "period-50",
    "one-over-f": "random-walk",
    "telegraph": "period-200",
    "independent": "period-200",
    "stroboscopic": "telegraph",
    "pulse-d3": "surface-10",
    "pulse-d5": "pulse-d3",
    "realistic-d3": "pulse-d3",
    "realistic-colour": "realistic-d3",
    "realistic-repetition": "realistic-d3",
    "exact": "realistic-repetition",
    "bacon-shor": "pulse-d3",
    "pulse-live": "random-walk",
}
"""A search also starts from the settings of this other problem, and an untuned rival takes them."""
UNTUNED = (*HELD_OUT, "exact")
_EXACT_SEEDS = SEEDS[:3]
"""An epoch of exact qutrits takes seconds."""
_UNMASKED = ("spsa", "pgpe", "cma")
_UNMASKED_EPOCHS = 0.25
"""Of a problem's limit. That is many times what the default learner needs, and spares their long runs."""


def entrants(problem: str) -> list[str]:
    if problem == "exact":
        return ["default", "paper", "preconditioned"]
    if is_pulse_level(problem):
        return [*DEFAULTS, "paper", *([] if is_live(problem) else ["mirrored", "preconditioned"])]
    if problem.startswith("no-drift"):
        return ["default"]
    if is_live(problem):
        return ["default", "paper", "informed"]
    if PROBLEMS[problem].spectrum > 1:
        return ["default", "paper", "mirrored"]
    return ["default", "paper", "centred", "mirrored", *_UNMASKED, "informed"]


def measure_row(
    problem: str, learners: list[str], known: Results, search: int, folder: Path
) -> dict[str, dict[str, Any]]:
    """In one process, since a problem's learners share its devices, which are costly to make."""
    return {learner: measure(problem, learner, known, search, folder) for learner in learners}


def measure(problem: str, learner: str, known: Results, search: int, folder: Path) -> dict[str, Any]:
    """Each seed's cost, with the `known` settings, or with the best of `search` more that start from them."""
    epochs = round(PROBLEMS[problem].epochs * (_UNMASKED_EPOCHS if learner in _UNMASKED else 1))
    fixed = {"problem": problem, "learner": learner, "epochs": epochs, "folder": str(folder)}
    own, nearest = (known.get(name, {}).get(learner) for name in (problem, NEAREST.get(problem, "")))
    starts = [cell["settings"] for cell in (None if problem in UNTUNED else own, nearest) if cell]
    tried = own["settings_tried"] if own else 0

    # One thread, since each trial sets the pace of the next, and they share their devices.
    with ThreadPoolExecutor(1) as executor:

        def run(settings: Settings, seed: int, pace: list[float] | None) -> dict[str, Any]:
            point = fixed | {"settings": settings, "seed": seed, "pace": pace}
            return sweep(trial, [point], executor=executor, folder=folder / code_fingerprint())[0]

        settings = {} if learner in DEFAULTS else starts[0]
        if search and learner not in DEFAULTS and problem not in UNTUNED:
            if learner in ("centred", "mirrored") and "paper" in known.get(problem, {}):
                starts.append(known[problem]["paper"]["settings"])
            first = openers(learner, starts, is_pulse_level=is_pulse_level(problem))
            settings, more = tune(run, first, search, seed=tried)
            tried += more
        costs = [
            cost_of(run(settings, seed, None)) for seed in (_EXACT_SEEDS if problem == "exact" else SEEDS)
        ]
    costs = [round(cost, 4) if math.isfinite(cost) else None for cost in costs]
    return {"settings": settings, "settings_tried": tried, "epochs": epochs, "costs": costs}
