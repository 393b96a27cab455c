"""The findings and the figure of the fine-tuning experiment."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..shared.estimates import Estimate, Finding, average, mean_of, reduction, sampled
from ..shared.figures import COLOURS, legend, panels, shades

_PAPER = {
    ("surface", 5): ("1,582", "2.46e-3"),
    ("surface", 7): ("2,657", "1.42e-3"),
    ("color", 5): ("1,489", "9.2e-3, by Tesseract"),
}


def findings(data: dict[str, Any]) -> list[Finding]:
    rows = []
    for code in data["codes"]:
        runs, first = code["runs"], code["runs"][0]
        parameters, learned = _PAPER.get((code["code"], code["distance"]), ("-", "-"))
        before, after = (_over([run[name]["ler"] for run in runs]) for name in ("initial", "learned"))
        start, end = first["initial"]["detection"], first["learned"]["detection"]
        rows += [
            Finding(f"{_title(code)}: parameters", parameters, f"{code['parameters']:,}"),
            Finding(
                f"{_title(code)}: LER lower by", "about 20%", _over([run["gain"] for run in runs]).percent()
            ),
            Finding(
                f"{_title(code)}: LER per cycle",
                learned,
                f"{after.show('e-3', 1e3)}, from {before.show('e-3', 1e3)}",
            ),
            Finding(
                f"{_title(code)}: detection rate lower by, on the first chip",
                "-",
                f"{1 - end / start:.1%}, of a possible {1 - code['first_optimal_detection'] / start:.1%}",
            ),
        ]
    for distance in sorted({patch["distance"] for patch in data["patches"]}):
        gains = [reduction(p["initial"], p["learned"]) for p in data["patches"] if p["distance"] == distance]
        improved = sum(gain.value > 2 * gain.error for gain in gains)
        ours = f"{_over(gains).percent()}; {improved} of {len(gains)} by more than two errors"
        rows.append(Finding(f"Sub-patches of distance {distance}: LER lower by", "all improve", ours))
    for run in data["others"]:
        quantity = f"{_title(data['codes'][0])}: LER lower by, at miscalibration {run['miscalibration']:g}"
        rows.append(Finding(quantity, "-", run["gain"].percent()))
    return rows


def plot(data: dict[str, Any]) -> Figure:
    figure, (curves, decays, patches) = panels(1, 3, (4.2, 3.4))
    for code, colour in zip(data["codes"], shades(len(data["codes"])), strict=True):
        first = code["runs"][0]
        ratios = np.array([sampled(run["curve"]) / run["curve"]["rate"][0] for run in code["runs"]])
        curves.plot(first["epochs"], ratios.T, color=colour, lw=0.5, alpha=0.4)
        curves.plot(first["epochs"], ratios.mean(0), ".-", color=colour, label=_title(code))
        for name, style in (("initial", "o--"), ("learned", "o-")):
            fidelity = np.mean([run[name]["fidelity"] for run in code["runs"]], axis=0)
            label = name if code is data["codes"][0] else None
            decays.semilogy(first["lengths"], fidelity, style, color=colour, ms=3, lw=1, label=label)
    curves.set(xlabel="epoch", ylabel="LER / initial LER")
    decays.set(xlabel="cycles", ylabel="1 - 2p, mean of both bases")
    legend(curves)
    legend(decays)
    _plot_patches(patches, data["patches"])
    return figure


def _plot_patches(panel: Axes, patches: list[dict[str, Any]]) -> None:
    if not patches:
        panel.remove()
        return
    for name, colour in (("initial", COLOURS["fixed"]), ("learned", COLOURS["learned"])):
        values, errors = np.array([patch[name] for patch in patches]).T
        panel.errorbar(range(len(patches)), values, errors, fmt=".", color=colour, label=name)
    labels = [f"d={patch['distance']} {patch['offset']}" for patch in patches]
    panel.set_xticks(range(len(patches)), labels, rotation=90, size=7)
    panel.set(ylabel="LER per cycle of a sub-patch", ylim=(0, None))
    legend(panel, loc="lower left")


def _over(estimates: list[Estimate]) -> Estimate:
    """The mean over chips or patches, with the larger of its shot noise and its standard error."""
    mean = average(estimates)
    return Estimate(mean.value, float(np.fmax(mean.error, mean_of([each.value for each in estimates]).error)))


def _title(code: dict[str, Any]) -> str:
    return f"{'Colour' if code['code'] == 'color' else 'Surface'} code, d={code['distance']}"
