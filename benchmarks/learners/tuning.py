"""Tune a rival for one problem: a random local search, in which each setting races the best so far."""

import math
import random
from collections.abc import Callable, Iterator
from typing import Any

Settings = dict[str, Any]
Run = Callable[[Settings, int, list[float] | None], dict[str, Any]]

TUNING_SEEDS = (100, 101, 102)
_FINALISTS = 3
_CHANGED_AT_ONCE = 2.5
"""On average. One at a time would miss that more steps want a lower learning rate, and less entropy."""
_CHOICES: dict[str, tuple[Any, ...]] = {
    "steps": (1, 2, 4),
    "replay": (1, 2, 4),
    "clip": (0.05, 0.1, 0.2, 0.5, 1.0),
    "gradient_clip": (0.3, 1.0, 3.0, 10.0),
    "momentum": (0.0, 0.5, 0.9),
    "decay": (0, 1),
}
_WIDE = ("entropy", "damping", "annealing", "walk", "acceleration")
"""These change by up to a factor of 9, and the other numbers by up to 3."""
_FIXED = ("optimizer", "measures_scales")
"""Each changes what all the other settings mean, so only the openers vary them."""
_REUSE = {"steps": 1, "replay": 1, "clip": 0.2, "gradient_clip": 10.0}


def openers(learner: str, known: list[Settings], *, is_pulse_level: bool) -> list[Settings]:
    """Where a search starts: the `known` settings, and the first of them with other ways to reuse batches."""
    if learner not in ("paper", "centred", "mirrored"):
        return known
    known = [each | {name: each.get(name, value) for name, value in _REUSE.items()} for each in known]
    first = known[0]
    rate = first["learning_rate"] * first["steps"] ** 0.5
    variants = [
        first | _REUSE | {"learning_rate": rate / steps**0.5, "steps": steps, "replay": replay} | other
        for steps, replay, other in (
            (2, 1, {}),
            (1, 2, {"gradient_clip": 1.0}),
            (4, 4, {"clip": 0.5}),
            (1, 1, {"optimizer": "sgd" if first["optimizer"] == "adam" else "adam"}),
        )
    ]
    if is_pulse_level:
        variants.append(first | {"measures_scales": not first.get("measures_scales", False)})
    return [_rounded(each) for each in known + variants]


def tune(run: Run, first: list[Settings], size: int, seed: int = 0) -> tuple[Settings, int]:
    """The best of at most `size` settings, and how many were tried. `run(settings, seed, pace)` is a trial.

    The `first` settings are tried, and then random neighbours of the best so far. The finalists are compared
    on the other tuning seeds as well, which weeds out one that was lucky, or is close to diverging.
    """
    tried: list[tuple[float, Settings]] = []
    best: dict[str, Any] = {"cost": math.inf, "curve": None, "settings": first[0]}

    def challengers() -> Iterator[Settings]:
        yield from first
        rng = random.Random(seed)
        for _ in range(10 * size):
            yield _neighbour(best["settings"], rng)

    for settings in challengers():
        if len(tried) < size and all(settings != earlier for _, earlier in tried):
            result = run(settings, TUNING_SEEDS[0], best["curve"])
            tried.append((cost := cost_of(result), settings))
            if cost < best["cost"]:
                best = result | {"settings": settings}

    ranked = sorted(tried, key=lambda entry: entry[0])[:_FINALISTS]
    finalists = [(cost, settings) for cost, settings in ranked if cost <= 1.5 * best["cost"]]
    for chip in TUNING_SEEDS[1:]:
        if len(finalists) > 1:
            finalists = [(cost + cost_of(run(each, chip, None)), each) for cost, each in finalists]
            finalists = sorted(finalists, key=lambda entry: entry[0])[:-1]
    return finalists[0][1], len(tried)


def cost_of(result: dict[str, Any]) -> float:
    return math.inf if result["cost"] is None else result["cost"]


def _neighbour(settings: Settings, rng: random.Random) -> Settings:
    free = [name for name in settings if name not in _FIXED]
    changed = dict(settings)
    for name in (name for name in free if rng.random() < _CHANGED_AT_ONCE / max(len(free), 4)):
        if name in _CHOICES:
            changed[name] = rng.choice([each for each in _CHOICES[name] if each != settings[name]])
        else:
            changed[name] *= (9 if name in _WIDE else 3) ** rng.uniform(-1, 1)
    return _rounded(changed)


def _rounded(settings: Settings) -> Settings:
    return {name: float(f"{x:.2g}") if isinstance(x, float) else x for name, x in settings.items()}
