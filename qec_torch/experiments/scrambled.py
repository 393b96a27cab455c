"""Recovery from a policy so spoilt that the logical outcome is random (Fig. S6)."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from matplotlib.figure import Figure

from ..core.errors import InputError
from ..learning.sensitivity import measure_sensitivity
from ..learning.settings import PaperSettings
from .shared.chips import Chip
from .shared.estimates import Estimate, Finding
from .shared.figures import COLOURS, legend, panels
from .shared.plans import LearningPlan, PulsePlan
from .shared.policies import mean_rates
from .shared.probes import SET_ASIDE, Probe, component_rates, count_failures
from .shared.study import Study

_WIDTHS = tuple(0.25 * step for step in range(2, 41))
"""In typical scales. The narrowest that scrambles the outcome is taken."""
_TRIAL_SHOTS = 10_000


@dataclass(frozen=True, kw_only=True)
class Plan(PulsePlan, LearningPlan):
    """Gaussian noise on all parameters is widened until a shot fails with the chance `scrambled`."""

    distance: int = 5
    scrambled: float = 0.495
    seeds: int = 2
    epochs: int = 1200
    evaluations: int = 13
    eval_shots: int = 40_000

    least: ClassVar = {"evaluations": 2}


QUICK = Plan(
    distance=3,
    rounds=6,
    scrambled=0.25,
    seeds=1,
    epochs=25,
    candidates=20,
    evaluations=3,
    eval_shots=5000,
    algorithm=PaperSettings(learning_rate=0.3, std=1.5),
)


def measure(plan: Plan, study: Study) -> dict[str, Any]:
    chips = [plan.pulse_chip(plan.distance, seed=plan.seed + index) for index in range(plan.seeds)]
    starts = study.map(scramble, [{"chip": chip, "target": plan.scrambled} for chip in chips])
    kept = tuple(np.unique(np.linspace(0, plan.epochs, plan.evaluations).round().astype(int)).tolist())
    trainings = [
        plan.training(
            chip, plan.epochs, start=start["policy"], scale=start["scale"], watch_every=10, keep=kept
        )
        for chip, start in zip(chips, starts, strict=True)
    ]
    runs = []
    for chip, start, run in zip(chips, starts, study.learn(trainings), strict=True):
        probes = [
            Probe(chip=chip, policy=policy, shots=plan.eval_shots) for policy in (None, *run["policies"])
        ]
        failing = [Estimate(*_per_shot(each.failures, each.shots)) for each in study.decode(probes)]
        spread = study.map(component_rates, [{"probe": probe} for probe in probes])
        quartiles = [
            np.quantile(np.repeat(each["rates"], each["detectors"]), (0.25, 0.5, 0.75)) for each in spread
        ]
        is_back = np.array(run["learned"]) <= start["calibrated_rate"]
        runs.append(
            {
                "width": start["width"],
                "calibrated": failing[0],
                "learned": failing[1:],
                "calibrated_quartiles": quartiles[0],
                "quartiles": quartiles[1:],
                "detection_back_at": run["epoch"][is_back.argmax()] if is_back.any() else math.nan,
                "detection_over_calibrated": run["learned"][-1] / start["calibrated_rate"],
            }
        )
    return {"epochs": kept, "runs": runs}


def scramble(chip: Chip, target: float) -> dict[str, Any]:
    """As in the paper, the device is calibrated first. Its sensitivities are measured then too."""
    device = chip.build()
    space = device.factor_graph.space
    noise = space.scale * space.scale.new_tensor(np.random.default_rng(chip.seed).standard_normal(len(space)))
    for width in _WIDTHS:
        policy = (space.values + width * noise).clamp(space.lower, space.upper).tolist()
        counts = count_failures(
            Probe(chip=chip, policy=policy, shots=_TRIAL_SHOTS), [(SET_ASIDE, _TRIAL_SHOTS)]
        )
        if counts["failures"] >= target * _TRIAL_SHOTS:
            return {
                "width": width,
                "policy": policy,
                "scale": measure_sensitivity(device, seed=chip.seed),
                "calibrated_rate": mean_rates(device, [space.values])[0],
            }
    raise InputError(f"no scrambling makes a shot fail with the chance {target}; the most is one half")


def _per_shot(failures: int, shots: int) -> tuple[float, float]:
    return failures / shots, math.sqrt(max(failures, 1) * (1 - failures / shots)) / shots


def findings(data: dict[str, Any]) -> list[Finding]:
    def each(text: Any) -> str:
        return "; ".join(text(run) for run in data["runs"])

    def back(epoch: float) -> str:
        return f"{epoch:,}" if math.isfinite(epoch) else f"not within {data['epochs'][-1]:,}"

    def logical_back_at(run: dict[str, Any]) -> float:
        pairs = zip(data["epochs"], run["learned"], strict=True)
        return next((epoch for epoch, failing in pairs if failing.value <= run["calibrated"].value), math.nan)

    return [
        Finding(
            "Logical error probability at the start, by chip",
            "50%",
            each(lambda run: run["learned"][0].percent()),
        ),
        Finding(
            "First evaluation at or below the calibrated policy's",
            "about 1,000",
            each(lambda run: back(logical_back_at(run))),
        ),
        Finding(
            "Epochs until the detection rate is back", "-", each(lambda run: back(run["detection_back_at"]))
        ),
        Finding(
            f"Logical error probability after {data['epochs'][-1]:,} epochs",
            "the calibrated policy's",
            each(lambda run: f"{run['learned'][-1].percent()} against {run['calibrated'].percent()}"),
        ),
    ]


def plot(data: dict[str, Any]) -> Figure:
    figure, (logical, detection) = panels(1, 2)
    for index, run in enumerate(data["runs"]):
        labels = ("learned", "calibrated") if index == 0 else (None, None)
        values, errors = np.array(run["learned"]).T
        logical.errorbar(
            data["epochs"], values, errors, fmt=".-", lw=1, color=COLOURS["learned"], label=labels[0]
        )
        logical.axhline(run["calibrated"].value, color="black", lw=0.7, label=labels[1])
    logical.axhline(0.5, color=COLOURS["fixed"], lw=1, label="random")
    logical.set(xlabel="epoch", ylabel="logical error probability", ylim=(0, 0.53))
    first = data["runs"][0]
    for quartiles, colour in (
        (first["quartiles"], COLOURS["learned"]),
        (first["calibrated_quartiles"], "black"),
    ):
        low, median, high = np.broadcast_to(quartiles, (len(data["epochs"]), 3)).T
        detection.fill_between(data["epochs"], low, high, color=colour, alpha=0.2, lw=0)
        detection.plot(data["epochs"], median, color=colour, lw=1)
    detection.set(xlabel="epoch", ylabel="detection rate: quartiles, first chip", ylim=(0, None))
    legend(logical, loc="center right")
    return figure
