"""The findings and the figure of the scaling study."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..shared.estimates import Estimate, Finding, fit, mean_of
from ..shared.figures import COLOURS, legend, panels, plot_rates, shades


def findings(data: dict[str, Any]) -> list[Finding]:
    runs = [run for family in data["families"] for run in family["runs"]]
    starts = [run["physical"][0] * 1e3 for run in runs]
    rows = [
        Finding("Most parameters", "38,670", f"{max(run['parameters'] for run in runs):,}"),
        Finding(
            "Threshold, as a mean error-model probability",
            "1.79e-3",
            f"{mean_of(data['thresholds']).show('e-3', 1e3)}; runs start at {min(starts):.1f} to "
            f"{max(starts):.1f}e-3, and the floor is {data['floor']['physical'].mean() * 1e3:.2f}e-3",
        ),
        Finding("Λ* at the floor", "not given", data["lambda_at_floor"].show()),
    ]
    for family in data["families"]:
        label, runs = f"{family['params_per_gate']} per gate", family["runs"]
        ends = [run["lambda_ratio"][-1] for run in runs]
        gammas, gap_rates = (np.array([run[key] for run in runs]) for key in ("gamma", "gap_rate"))
        (common,) = fit(lambda d, rate: rate + 0 * d, data["distances"], gammas[:, 0], (0.01,), gammas[:, 1])
        each = ", ".join(Estimate(*gamma).show(times=1e3) for gamma in gammas)
        rows += [
            Finding(f"{label}: Λ/Λ* after {family['epochs'][-1]:,} epochs", "near 1", mean_of(ends).show()),
            Finding(
                f"{label}: γ of Λ, per 1,000 epochs",
                "independent of d",
                f"{common.show(times=1e3)}; by distance {each}",
            ),
            Finding(
                f"{label}: the same rate of the detection gap, by distance",
                "-",
                ", ".join(f"{rate * 1e3:.1f}" for rate in gap_rates[:, 0]),
            ),
        ]
    stim = data["stim"]
    rows.append(
        Finding(
            f"That rate from real shots, at d={stim['distance']} and {stim['params_per_gate']} per gate",
            "-",
            f"{stim['gap_rate'].show(times=1e3)}; in the sweep {stim['gap_rate_in_sweep'].show(times=1e3)}",
        )
    )
    return rows


def plot(data: dict[str, Any]) -> Figure:
    families, distances = data["families"], data["distances"]
    figure, axes = panels(3, len(families), (4.0, 2.9))
    for column, family in enumerate(families):
        logical, suppression, gap = axes[column :: len(families)]
        epochs = family["epochs"]
        for index, (run, colour) in enumerate(zip(family["runs"], shades(len(distances)), strict=True)):
            plot_rates(logical, epochs, run, color=colour, label=f"d={distances[index]}")
            floor_mark = "v" if data["floor"]["is_bound"][index] else "_"
            logical.plot(1.06 * epochs[-1], data["floor"]["rate"][index], floor_mark, ms=12, color="red")
            left, errors = 1 - run["lambda_ratio"], run["lambda_ratio_error"]
            suppression.errorbar(epochs, left, errors, fmt=".-", lw=0.7, color=colour)
            gap.plot(epochs, run["gap"], ".-", lw=0.7, color=colour, label=f"d={distances[index]}")
        if (data["stim"]["params_per_gate"]) == family["params_per_gate"]:
            label = f"d={data['stim']['distance']}, real shots"
            gap.plot(epochs, data["stim"]["gap"], "x", color="red", ms=5, label=label)
        for panel in (suppression, gap) if family["fitted"].any() else ():
            panel.axvspan(*epochs[family["fitted"]][[0, -1]], color=COLOURS["guide"], alpha=0.12, lw=0)
        title = f"{family['params_per_gate']} per gate (red: floors)"
        logical.set(yscale="log", ylabel="logical error per cycle", title=title)
        suppression.set(yscale="log", ylim=(5e-3, 1.1), ylabel="1 - Λ/Λ* (shaded: fitted)")
        gap.set(yscale="log", ylabel="detection-rate gap left", xlabel="epoch")
        legend(gap, ncols=2, fontsize="x-small")
    return figure
