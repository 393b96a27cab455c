"""The findings and the figure of the injected-drift experiment."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..shared.estimates import Finding
from ..shared.figures import COLOURS, legend, plot_rates, shades

_CURVES = {
    "fixed": "fixed",
    "learned": "controls steered",
    "steered": "controls and decoder steered",
    "true prior": "controls steered, true noise as prior",
}
_PAPER = {"learned": ("24%", "2.4 times"), "steered": ("31%", "3.5 times"), "true prior": ("-", "-")}
_MARKERS = ("o", "D", "s")
_TILE = 1.8


def findings(data: dict[str, Any]) -> list[Finding]:
    expected, rises = data["components"]["expected"], data["components"]["largest_rise"]
    rows = [
        Finding("Parameters", "924", f"{data['parameters']:,}"),
        Finding(
            "Detectors that rise under the fixed policy",
            "those of the factor graph",
            f"{(rises[expected] > 0.01).sum()} of the {expected.sum()} expected components rise by over 1%; "
            f"the other {(~expected).sum()} by at most {rises[~expected].max(initial=0):.2%}",
        ),
        Finding("Response time to the step", "130 epochs", data["response_time"].show(" epochs")),
    ]
    for name, (gain, steadier) in _PAPER.items():
        label = _CURVES[name].capitalize()
        rows.append(Finding(f"{label}: LER lower by", gain, data["gain"][name].percent()))
        rows.append(Finding(f"{label}: LER steadier by", steadier, data["steadier"][name].show(" times")))
    return rows


def plot(data: dict[str, Any]) -> Figure:
    figure = Figure(figsize=(11.5, 5.6), layout="constrained")
    axes = figure.subplot_mosaic("ab;ac")
    _plot_tiles(axes["a"], data)
    for site, marker, colour in zip(data["sites"], _MARKERS, shades(len(_MARKERS)), strict=True):
        axes["a"].plot(*site["place"], marker, color=colour, mec="black", ms=8, zorder=5)
        label = f"{site['label']}, {site['amplitude']:.3g} {site['unit']}"
        axes["b"].plot(data["tracked"], site["injected"] / site["amplitude"], "--", color=colour, lw=1)
        learned = site["learned"] / site["amplitude"]
        axes["b"].plot(data["tracked"], learned, color=colour, marker=marker, markevery=[-1], label=label)
    for name, label in _CURVES.items():
        series = data["logical"][name]
        plot_rates(
            axes["c"], data["epochs"], series, unit=data["undrifted"], color=COLOURS[name], label=label
        )
    axes["c"].axhline(1, color=COLOURS["guide"], lw=0.7)
    axes["b"].set(ylabel="injected (dashed) and learned,\nover the amplitude")
    axes["c"].set(xlabel="epoch", ylabel="LER over the initial\npolicy's without drift")
    legend(axes["b"], loc="lower left")
    legend(axes["c"], loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)
    for key in "bc":
        axes[key].spines[["top", "right"]].set_visible(False)
    return figure


def _plot_tiles(panel: Axes, data: dict[str, Any]) -> None:
    """One small plot of the detection rate against time for each measure qubit, where it sits."""
    traces = np.array([[tile["fixed"], tile["learned"]] for tile in data["tiles"]])
    low, high = traces.min(), traces.max()
    across = _TILE * (np.array(data["epochs"]) / data["epochs"][-1] - 0.5)
    for tile in data["tiles"]:
        x, y = tile["place"]
        bottom, shade = y - _TILE / 2, "#fde7c8" if tile["expected"] else "#eeeeee"
        panel.fill_between(x + across[[0, -1]], bottom, bottom + _TILE, color=shade, lw=0)
        for trace, colour in (
            (np.ones(len(across)), "white"),
            *((tile[n], COLOURS[n]) for n in ("fixed", "learned")),
        ):
            panel.plot(x + across, bottom + _TILE * (trace - low) / (high - low), color=colour, lw=1)
    panel.set_title(
        f"detection rate of each measure qubit over time, from {low:.2f} to {high:.2f}\n"
        "of its initial value (tinted: expected from the factor graph)",
        size=9,
    )
    panel.set(aspect="equal")
    panel.set_axis_off()
