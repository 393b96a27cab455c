"""Learning after a conventional calibration, at pulse level (Fig. 3, S7a to d)."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from ..core.checks import require_extra
from ..decoding.logical_errors import LogicalErrors
from ..learning.settings import PaperSettings
from .reports.fine_tuning import findings, plot
from .shared.chips import Chip
from .shared.estimates import average, rate_of, rate_series, reduction
from .shared.memory import BASES, carry_over, error_per_cycle, fidelities, sub_patches
from .shared.plans import TuningPlan, require_distinct
from .shared.policies import optimum
from .shared.probes import Probe
from .shared.study import Study

__all__ = ["QUICK", "Plan", "findings", "measure", "plot"]


@dataclass(frozen=True, kw_only=True)
class Plan(TuningPlan):
    """`seeds` runs of each code at `distance`, and one of the surface code at `large_distance`.

    Attributes:
        other_miscalibrations: One more surface-code run at each, to show how the gain depends on it.
        failures: An evaluation takes shots until it has this many failures, or `most_shots`.
    """

    distance: int = 5
    seeds: int = 5
    color_rounds: int = 15
    lengths: tuple[int, ...] = (10, 40, 90, 150)
    color_lengths: tuple[int, ...] = (5, 15, 25, 40)
    other_miscalibrations: tuple[float, ...] = (0.125, 0.5)
    failures: int = 2500
    most_shots: int = 200_000

    least: ClassVar = {"lengths": 2, "color_lengths": 2}

    def __post_init__(self) -> None:
        super().__post_init__()
        require_distinct(self, "lengths", "color_lengths")


QUICK = Plan(
    distance=3,
    large_distance=4,
    seeds=1,
    rounds=4,
    color_rounds=4,
    miscalibration=0.8,
    epochs=12,
    candidates=20,
    lengths=(4, 12),
    color_lengths=(4, 8),
    other_miscalibrations=(0.8,),
    failures=600,
    algorithm=PaperSettings(learning_rate=0.15),
)


def measure(plan: Plan, study: Study) -> dict[str, Any]:
    require_extra("chromobius", "chromobius")
    surface, large = plan.pulse_chip(plan.distance), plan.pulse_chip(plan.large_distance)
    seeds = range(plan.seed, plan.seed + plan.seeds)
    groups = [
        [replace(surface, seed=seed) for seed in seeds],
        *[[large]] * (large != surface),
        [replace(surface, code="color", rounds=plan.color_rounds, seed=seed) for seed in seeds],
    ]
    others = [replace(surface, miscalibration=each) for each in plan.other_miscalibrations]
    chips = [chip for group in (*groups, others) for chip in group]
    runs = dict(zip(chips, study.learn(map(plan.tuning, chips)), strict=True))
    optima = study.map(optimum, [{"chip": group[0]} for group in groups])
    codes = [
        {
            "code": group[0].code,
            "distance": group[0].distance,
            "parameters": runs[group[0]]["parameters"],
            "first_optimal_detection": best["rate"],
            "runs": [
                _curve(plan, study, chip, runs[chip]) | _memory(plan, study, chip, runs[chip])
                for chip in group
            ],
        }
        for group, best in zip(groups, optima, strict=True)
    ]
    return {
        "codes": codes,
        "others": [_memory(plan, study, chip, runs[chip]) for chip in others],
        "patches": _patches(plan, study, large, runs[large]),
    }


def _curve(plan: Plan, study: Study, chip: Chip, run: dict[str, Any]) -> dict[str, Any]:
    counts = study.decode([_probe(plan, chip, policy) for policy in run["policies"]])
    return {"epochs": plan.tuning(chip).keep, "curve": rate_series(counts)}


def _memory(plan: Plan, study: Study, chip: Chip, run: dict[str, Any]) -> dict[str, Any]:
    lengths = plan.color_lengths if chip.code == "color" else plan.lengths
    memories = [replace(chip, basis=basis, rounds=length) for basis in BASES for length in lengths]
    # Both at the first epoch, as the logical errors are, so that no defect tells them apart.
    before, after = study.detection_rates([_probe(plan, chip, x) for x in (None, run["policies"][-1])])
    detection = {"initial": before, "learned": after}
    result: dict[str, Any] = {"miscalibration": chip.miscalibration, "lengths": lengths}
    for name, counts in _before_and_after(plan, study, memories, run).items():
        by_basis = counts[: len(lengths)], counts[len(lengths) :]
        result[name] = {
            "detection": detection[name],
            "fidelity": np.mean([fidelities(each)[0] for each in by_basis], axis=0),
            "by_basis": (per_cycle := [error_per_cycle(each) for each in by_basis]),
            "ler": average(per_cycle),
        }
    return result | {"gain": reduction(result["initial"]["ler"], result["learned"]["ler"])}


def _patches(plan: Plan, study: Study, chip: Chip, run: dict[str, Any]) -> list[dict[str, Any]]:
    """One-point estimates at the trained length, averaged over the bases."""
    patches = [patch for d in range(3, chip.distance, 2) for patch in sub_patches(chip, d)]
    counts = _before_and_after(plan, study, [replace(p, basis=b) for p in patches for b in BASES], run)
    return [
        {"distance": patch.distance, "offset": patch.offset}
        | {name: average([rate_of(x) for x in each[2 * i : 2 * i + 2]]) for name, each in counts.items()}
        for i, patch in enumerate(patches)
    ]


def _before_and_after(
    plan: Plan, study: Study, chips: list[Chip], run: dict[str, Any]
) -> dict[str, list[LogicalErrors]]:
    learned = carry_over(study, [run] * len(chips), chips)
    pairs = zip(chips, learned, strict=True)
    counts = study.decode([_probe(plan, chip, each) for chip, policy in pairs for each in (None, policy)])
    return {"initial": counts[::2], "learned": counts[1::2]}


def _probe(plan: Plan, chip: Chip, policy: list[float] | None) -> Probe:
    return Probe(
        chip=chip,
        policy=policy,
        shots=plan.most_shots,
        decoder="chromobius" if chip.code == "color" else "matching",
        block=plan.failures,
        enough_failures=plan.failures,
    )
