"""Convergence from above the threshold to the floor, at every distance (Fig. 5b, c)."""

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from ..core.arrays import Array
from ..core.errors import InputError
from ..learning.settings import PaperSettings
from .reports.scaling import findings, plot
from .shared.chips import QuadraticChip
from .shared.estimates import UNKNOWN, Estimate, fit, fit_line, rate_of, rate_series, sampled
from .shared.plans import LearningPlan, require_distinct
from .shared.probes import Probe, noisy_circuit
from .shared.study import Study
from .shared.training import Training, gap_left

__all__ = ["QUICK", "Plan", "findings", "measure", "plot"]

FLOORS = (1.5e-3, 6e-3)
"""High enough that distance 15 still fails about once in a thousand shots."""
_DESCENT = PaperSettings(optimizer="sgd", learning_rate=0.03, momentum=0.0, std=1.0)
"""Plain descent, whose steps shrink with the gradient, as the exponential law assumes."""
_FITTED_GAPS = (0.05, 0.5)
"""Rates are fitted over the epochs in which this share of the detection rate's gap is left."""


@dataclass(frozen=True, kw_only=True)
class Plan(LearningPlan):
    """The paper gives no batch sizes for this study, so these are its hardware's.

    Attributes:
        epochs: For each of `params_per_gate`.
        precision: Each evaluation takes shots until Λ/Λ* has this relative error, or up to `most_shots`.
    """

    distances: tuple[int, ...] = (3, 5, 7, 9, 11, 13, 15)
    params_per_gate: tuple[int, ...] = (1, 10, 30)
    epochs: tuple[int, ...] = (250, 700, 1400)
    rounds: int = 10
    miscalibration: float = 1.5
    evaluations: int = 14
    precision: float = 0.015
    most_shots: int = 500_000
    algorithm: PaperSettings = _DESCENT

    least: ClassVar = {"evaluations": 4, "candidates": 2, "distances": 2}

    def __post_init__(self) -> None:
        super().__post_init__()
        require_distinct(self, "distances", "params_per_gate")
        if len(self.epochs) != len(self.params_per_gate):
            raise InputError(f"epochs needs one value for each of params_per_gate {self.params_per_gate}")


QUICK = Plan(
    distances=(3, 5), params_per_gate=(1,), epochs=(80,), candidates=20, evaluations=7, precision=0.03
)


def measure(plan: Plan, study: Study) -> dict[str, Any]:
    distances, sizes = sorted(plan.distances), plan.params_per_gate
    trainings = {(p, d): _training(plan, p, d) for d in distances[::-1] for p in sizes}
    confirmed = (sizes[(len(sizes) - 1) // 2], distances[min(1, len(distances) - 2)])
    twin = replace(trainings[confirmed], chip=replace(trainings[confirmed].chip, sampler="stim"), keep=())
    *learned, by_stim = study.learn([*trainings.values(), twin])
    runs = dict(zip(trainings, learned, strict=True))

    # At the optimum only the floors are left, whatever the number of parameters.
    ideal = [replace(trainings[sizes[0], d].chip, miscalibration=0.0) for d in distances]
    at_floor = [_probe(plan, Probe(chip=chip, shots=plan.most_shots), plan.precision / 2) for chip in ideal]
    probes = [
        _probe(plan, Probe(chip=trainings[key].chip, shots=plan.most_shots, policy=policy), plan.precision)
        for key in trainings
        for policy in runs[key]["policies"]
    ]
    counts = iter(study.decode(at_floor + probes))
    physical = iter(study.map(mean_error_probability, [{"probe": probe} for probe in at_floor + probes]))
    floor_counts = [next(counts) for _ in distances]
    floor = rate_series(floor_counts) | {"physical": np.array([next(physical) for _ in distances])}
    curves = {}
    for (p, d), run in runs.items():
        kept = trainings[p, d].keep
        curves[p, d] = rate_series([next(counts) for _ in kept]) | {
            "physical": np.array([next(physical) for _ in kept]),
            "gap": np.interp(kept, run["epoch"], gap_left(run)),
        }

    families: list[dict[str, Any]] = []
    for p in sizes:
        epochs = np.array(trainings[p, distances[0]].keep)
        window = _window(np.mean([curves[p, d]["gap"] for d in distances], axis=0))
        members = [
            {"parameters": runs[p, d]["parameters"], **curves[p, d]}
            | convergence(d, epochs, curves[p, d], rate_of(best), window)
            for d, best in zip(distances, floor_counts, strict=True)
        ]
        families.append({"params_per_gate": p, "epochs": epochs, "fitted": window, "runs": members})
    family = families[sizes.index(confirmed[0])]
    stim_gap = np.interp(family["epochs"], by_stim["epoch"], gap_left(by_stim))
    return {
        "distances": distances,
        "floor": floor,
        "lambda_at_floor": _suppression(distances, sampled(floor), floor["error"]),
        "thresholds": [_threshold(distances, family["runs"]) for family in families],
        "families": families,
        "stim": {
            "params_per_gate": confirmed[0],
            "distance": confirmed[1],
            "gap": stim_gap,
            "gap_in_sweep": curves[confirmed]["gap"],
            "gap_rate": _decay_rate(family["epochs"], stim_gap, family["fitted"]),
            "gap_rate_in_sweep": _decay_rate(family["epochs"], curves[confirmed]["gap"], family["fitted"]),
        },
    }


def mean_error_probability(probe: Probe) -> float:
    """The paper's physical error rate: the mean probability in the model that matching would be given."""
    model = noisy_circuit(probe).detector_error_model(decompose_errors=True, flatten_loops=True)
    lines = str(model).splitlines()
    return float(np.mean([float(line[6 : line.index(")")]) for line in lines if line.startswith("error(")]))


def convergence(
    distance: int, epochs: Array, curve: dict[str, Array], floor: Estimate, window: Array
) -> dict[str, Any]:
    """Λ/Λ* = (ε*/ε)^(2/(d+1)) from this distance's own shots, and γ of 1 - Λ/Λ* = A exp(-γt).

    The floor enters the fit as one more point, at t = ∞, so that its error reaches γ's.
    """
    power, rates = 2 / (distance + 1), sampled(curve)
    ratio = (floor.value / rates) ** power
    errors = ratio * power * curve["error"] / rates
    gap_rate, gamma = _decay_rate(epochs, curve["gap"], window), UNKNOWN
    if window.sum() >= 2 and gap_rate.value > 0:
        _, gamma, _ = fit(
            lambda t, start, rate, top: top * (1 - start * np.exp(-rate * t)),
            [*(epochs[window] - epochs[window][0]), 1e3 / gap_rate.value],
            [*ratio[window], 1.0],
            (0.5, gap_rate.value, 1.0),
            [*errors[window], power * floor.error / floor.value],
        )
    return {"lambda_ratio": ratio, "lambda_ratio_error": errors, "gamma": gamma, "gap_rate": gap_rate}


def _window(gaps: Array) -> Array:
    return (_FITTED_GAPS[0] <= gaps) & (gaps <= _FITTED_GAPS[1])


def _decay_rate(epochs: Array, gaps: Array, window: Array) -> Estimate:
    slope, _ = fit_line(epochs[window], np.log(gaps[window]))
    return Estimate(-slope.value, slope.error)


def _suppression(distances: list[int], rates: Array, errors: Array) -> Estimate:
    """Λ of ε = C Λ^(-(d+1)/2), over the distances that were sampled."""
    slope, _ = fit_line((np.array(distances) + 1) / 2, np.log(rates), errors / rates)
    return Estimate(math.exp(-slope.value), math.exp(-slope.value) * slope.error)


def _threshold(distances: list[int], runs: list[dict[str, Any]]) -> float:
    """The physical error rate at which the trend of the logical error with distance changes sign."""
    known = [np.isfinite(sampled(run)) for run in runs]
    lowest = max(run["physical"][ok].min(initial=math.inf) for run, ok in zip(runs, known, strict=True))
    highest = min(run["physical"].max() for run in runs)
    if not lowest < highest:
        return math.nan
    physical, logs = np.geomspace(lowest, highest, 400), []
    for run, ok in zip(runs, known, strict=True):
        order = np.argsort(run["physical"][ok])
        logs.append(
            np.interp(np.log(physical), *(np.log(run[key][ok][order]) for key in ("physical", "rate")))
        )
    above = np.polyfit(distances, logs, 1)[0] > 0
    return float(physical[above.argmax()]) if above.any() and not above[0] else math.nan


def _training(plan: Plan, params_per_gate: int, distance: int) -> Training:
    epochs = plan.epochs[plan.params_per_gate.index(params_per_gate)]
    chip = QuadraticChip(
        distance=distance,
        rounds=plan.rounds,
        params_per_gate=params_per_gate,
        miscalibration=plan.miscalibration,
        floors=FLOORS,
        seed=plan.seed,
        sampler=plan.sampler,
    )
    # Closer together early on, when the policy moves and failures are cheap to sample.
    kept = 2 * np.rint(epochs * np.linspace(0, 1, plan.evaluations) ** 2 / 2).astype(int)
    return plan.training(chip, epochs, watch_every=2, keep=tuple(np.unique(kept.clip(max=epochs)).tolist()))


def _probe(plan: Plan, probe: Probe, precision: float) -> Probe:
    distance = probe.chip.distance
    enough = math.ceil((2 / (distance + 1) / precision) ** 2)
    return replace(
        probe, enough_failures=enough, block=max(100, round(100 / (distance * plan.precision) ** 2))
    )
