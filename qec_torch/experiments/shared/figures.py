"""What the experiments' figures share."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...core.arrays import Array

COLOURS = {
    "learned": "#0072b2",
    "fixed": "#d55e00",
    "optimal": "#009e73",
    "sampled": "#cc79a7",
    "steered": "#000000",
    "true prior": "#009e73",
    "guide": "#777777",
}


def panels(rows: int, columns: int, size: tuple[float, float] = (4.0, 3.2)) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False).flat)
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def shades(count: int) -> list[Any]:
    return list(colormaps["viridis"](np.linspace(0, 0.9, count)))


def legend(panel: Axes, **options: Any) -> None:
    panel.legend(**{"frameon": False, "fontsize": "small", **options})


def plot_rates(panel: Axes, x: Any, series: Mapping[str, Array], *, unit: float = 1.0, **style: Any) -> None:
    """Logical error rates with their error bars. An upper bound is an open triangle."""
    x, rate, bound = np.asarray(x), series["rate"] / unit, series["is_bound"]
    style = {"fmt": ".-", "lw": 1, **style}
    panel.errorbar(x[~bound], rate[~bound], series["error"][~bound] / unit, **style)
    if bound.any():
        panel.plot(x[bound], rate[bound], "v", mfc="none", color=style.get("color"))
