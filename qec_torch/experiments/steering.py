"""Real-time steering under sinusoidal drift (Fig. 5a, S8)."""

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..adapters.drift import Sinusoid
from ..core.arrays import Array
from .shared.chips import QuadraticChip
from .shared.estimates import Estimate, Finding, mean_of
from .shared.figures import COLOURS, legend, panels, shades
from .shared.plans import LearningPlan, require_distinct
from .shared.study import Study
from .shared.training import Training

_POLICIES = ("fixed", "optimal", "sampled", "learned")
_TRACE_POINTS = 100


@dataclass(frozen=True, kw_only=True)
class Plan(LearningPlan):
    """1,000 epochs of 50 candidates of 36,000 cycles.

    Attributes:
        entropies: Entropy weights, which replace the algorithm's own. The default learner has none: it is
            told that the computation is live, and chooses how far to explore.
    """

    periods: tuple[float, ...] = (1000.0, 500.0, 333.0, 250.0, 167.0, 125.0, 100.0, 50.0)
    entropies: tuple[float, ...] = (0.001, 0.01, 0.1, 0.3, 1.0, 10.0)
    seeds: int = 3
    epochs: int = 1000
    candidates: int = 50
    shots: int = 3600
    rounds: int = 10
    sensitivity: float = 2e-3

    least: ClassVar = {"epochs": 2, "candidates": 2}
    paper_only: ClassVar = ("algorithm", "entropies")

    def __post_init__(self) -> None:
        super().__post_init__()
        require_distinct(self, "periods", "entropies")


QUICK = Plan(periods=(400.0, 10.0), entropies=(0.1, 30.0), seeds=1, epochs=100, candidates=10)


def measure(plan: Plan, study: Study) -> dict[str, Any]:
    periods = sorted(plan.periods, reverse=True)
    entropies: list[float | None] = [*sorted(plan.entropies)] if plan.learner == "paper" else [None]
    shape = (plan.seeds, len(periods), len(entropies))
    trainings = [_training(plan, plan.seed + s, periods[p], entropies[e]) for s, p, e in np.ndindex(shape)]
    # Real shots repeat a point away from the plateau r = 1, where an error in the noise would show.
    confirmed = (0, (len(periods) - 1) // 2, (len(entropies) - 1) // 2)
    twin = trainings[np.ravel_multi_index(confirmed, shape)]
    by_stim, *runs = study.learn([replace(twin, chip=replace(twin.chip, sampler="stim")), *trainings])

    r = {name: np.reshape([advantage(run, name) for run in runs], shape) for name in ("sampled", "learned")}
    best = int(r["sampled"].mean(0)[0].argmax())
    return {
        "parameters": runs[0]["parameters"],
        "cycles": plan.epochs * plan.candidates * plan.shots * plan.rounds,
        "periods": periods,
        "entropies": entropies,
        "r": r,
        "best": best,
        "threshold_periods": {
            name: [threshold_period(periods, each.max(1)) for each in r[name]] for name in r
        },
        "traces": [_trace(runs[e], entropies[e]) for e in sorted({0, best, len(entropies) - 1})],
        "stim": {
            "period": periods[confirmed[1]],
            "entropy": entropies[confirmed[2]],
            "r": advantage(by_stim, "sampled"),
            "r_of_sweep": r["sampled"][:, confirmed[1], confirmed[2]],
        },
    }


def advantage(run: dict[str, Any], policy: str) -> float:
    """r = (N - N_fixed) / (N_optimal - N_fixed), with N the detection events over the whole run."""
    epochs = len(run["sampled"])
    events, fixed, optimal = (sum(run[name][:epochs]) for name in (policy, "fixed", "optimal"))
    return float((events - fixed) / (optimal - fixed))


def threshold_period(periods: list[float], r: Array) -> float:
    """Where r first falls to 0 as the periods shorten, linearly in log period. NaN if not bracketed."""
    lost = int(np.argmax(r <= 0))
    if lost == 0:
        return math.nan
    share = r[lost - 1] / (r[lost - 1] - r[lost])
    return float(periods[lost - 1] * (periods[lost] / periods[lost - 1]) ** share)


def findings(data: dict[str, Any]) -> list[Finding]:
    slowest = {name: r[:, 0] for name, r in data["r"].items()}
    slow = f"at a period of {data['periods'][0]:g} epochs"
    stim = data["stim"]
    rows = [Finding("Size", "41 parameters, 1.8e9 cycles", f"{data['parameters']}, {data['cycles']:.2g}")]
    for name, paper in (("sampled", "about 150 epochs"), ("learned", "shorter")):
        period = mean_of(data["threshold_periods"][name])
        ours = period.show(" epochs") if math.isfinite(period.value) else "outside the scanned periods"
        rows.append(Finding(f"Shortest drift period at which the {name} policy beats the fixed", paper, ours))
    cases = [("best", "close to 1", data["best"])]
    if has_entropy := stim["entropy"] is not None:
        cases = [("least", "lags the drift", 0), *cases, ("most", "spoilt by exploring", -1)]
    for label, paper, index in cases:
        sampled, learned = (mean_of(slowest[name][:, index]).show() for name in ("sampled", "learned"))
        quantity = f"r {slow}" + f", {label} entropy ({_weight(data['entropies'][index])})" * has_entropy
        rows.append(Finding(quantity, paper, f"sampled {sampled}, learned {learned}"))
    spread = mean_of(stim["r_of_sweep"]).error * math.sqrt(len(stim["r_of_sweep"]))
    in_sweep = Estimate(stim["r_of_sweep"][0], spread).show()
    quantity = f"r from real shots, at period {stim['period']:g}"
    quantity += f" and entropy {_weight(stim['entropy'])}" * has_entropy
    return [*rows, Finding(quantity, "-", f"{stim['r']:.3f}; in the sweep {in_sweep} (spread of seeds)")]


def plot(data: dict[str, Any]) -> Figure:
    figure, axes = panels(2, 3)
    for panel, name in zip(axes, data["r"], strict=False):
        _plot_diagram(figure, panel, data, name)
    for trace, colour in zip(data["traces"], shades(len(data["traces"])), strict=True):
        axes[2].plot(
            trace["epoch"], trace["entropy"], color=colour, label=f"weight {_weight(trace['weight'])}"
        )
    axes[2].set(xlabel="epoch", ylabel="entropy per parameter")
    legend(axes[2], loc="upper right", bbox_to_anchor=(1, 0.92))
    for panel, trace in zip(axes[3:], data["traces"], strict=False):
        for name in _POLICIES:
            panel.plot(trace["epoch"], trace[name], color=COLOURS[name], lw=1.2, label=name)
        title = f"period {data['periods'][0]:g}, entropy weight {_weight(trace['weight'])}"
        panel.set(xlabel="epoch", ylabel="detection rate", title=title)
    for panel in axes[3 + len(data["traces"]) :]:
        panel.remove()
    figure.legend(handles=axes[3].lines, loc="outside lower center", ncols=4, frameon=False)
    return figure


def _plot_diagram(figure: Figure, panel: Axes, data: dict[str, Any], name: str) -> None:
    r = data["r"][name].mean(0).T
    image = panel.imshow(r, cmap="RdBu", vmin=-1, vmax=1, origin="lower", aspect="auto")
    for (row, column), value in np.ndenumerate(r):
        colour = "white" if abs(value) > 0.6 else "black"
        panel.text(column, row, f"{value:.2f}", ha="center", va="center", size=6.5, color=colour)
    for row, column in np.argwhere(np.diff(r > 0, axis=1)):
        panel.vlines(column + 0.5, row - 0.5, row + 0.5, color="black")
    for row, column in np.argwhere(np.diff(r > 0, axis=0)):
        panel.hlines(row + 0.5, column - 0.5, column + 0.5, color="black")
    panel.set_xticks(range(r.shape[1]), [f"{period:g}" for period in data["periods"]], size=8)
    panel.set_yticks(range(r.shape[0]), [_weight(entropy) for entropy in data["entropies"]])
    panel.set(xlabel="drift period (epochs)", ylabel="entropy weight", title=f"r of the {name} policy")
    figure.colorbar(image, ax=panel, extend="min", ticks=[-1, 0, 1])


def _training(plan: Plan, seed: int, period: float, entropy: float | None) -> Training:
    chip = QuadraticChip(
        distance=3,
        rounds=plan.rounds,
        miscalibration=0.0,
        sensitivity=plan.sensitivity,
        seed=seed,
        sampler=plan.sampler,
        drifts=(("*", Sinusoid(1.0, period)),),
    )
    if entropy is None:
        return plan.training(chip, plan.epochs, live=True)
    return plan.training(chip, plan.epochs, algorithm=replace(plan.algorithm, entropy=entropy))


def _weight(entropy: float | None) -> str:
    return "none" if entropy is None else f"{entropy:g}"


def _trace(run: dict[str, Any], weight: float | None) -> dict[str, Any]:
    epochs = len(run["sampled"])
    stride = max(1, epochs // _TRACE_POINTS)
    return {"weight": weight} | {key: run[key][:epochs:stride] for key in ("epoch", "entropy", *_POLICIES)}
