"""The learning curve of a run."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from ..pulses.arrays import Array

_COLOURS = {"learned": "#0072b2", "fixed": "#d55e00", "optimal": "#009e73", "candidates": "#9ab8cc"}


def plot_learning_curve(history: Mapping[str, Array], summary: Mapping[str, Any]) -> Figure:
    """The detection rate and, where there is one, the logical error rate, against the epoch."""
    has_ler = bool(np.isfinite(history["learned_ler"]).any())
    figure = Figure(figsize=(5 + 4.5 * has_ler, 3.6), layout="constrained")
    axes = figure.subplots(1, 1 + has_ler, squeeze=False)[0]
    epochs = history["epoch"]
    axes[0].plot(epochs, history["candidates_edr"], color=_COLOURS["candidates"], lw=1, label="candidates")
    for policy in ("fixed", "learned"):
        known = np.isfinite(history[f"{policy}_edr"])
        axes[0].plot(
            epochs[known], history[f"{policy}_edr"][known], ".-", color=_COLOURS[policy], label=policy
        )
        if has_ler:
            _plot_logical_errors(axes[1], history, policy)
    for panel, key, label in zip(
        axes, ("edr", "ler"), ("detection rate", f"logical error per {summary['ler_per']}"), strict=False
    ):
        is_bound = key == "ler" and summary["ler_statistics"].get("optimal", {}).get("is_upper_bound")
        if summary[key]["optimal"] is not None and not is_bound:
            panel.axhline(
                summary[key]["optimal"], color=_COLOURS["optimal"], ls="--", label="optimal, at the end"
            )
        panel.set(xlabel="epoch", ylabel=label)
        panel.spines[["top", "right"]].set_visible(False)
    axes[0].legend(frameon=False)
    return figure


def _plot_logical_errors(panel: Axes, history: Mapping[str, Array], policy: str) -> None:
    epochs, rate, low, high = history["epoch"], *(history[f"{policy}_ler{x}"] for x in ("", "_low", "_high"))
    measured, bounded = low > 0, low == 0
    bars = np.stack([rate - low, high - rate])[:, measured].clip(min=0)
    panel.errorbar(epochs[measured], rate[measured], bars, fmt=".-", lw=1, color=_COLOURS[policy])
    if bounded.any():
        panel.plot(
            epochs[bounded], rate[bounded], "v", mfc="none", color=_COLOURS[policy], label="upper bound"
        )
        panel.legend(frameon=False)
    panel.set_yscale("log")
    panel.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    panel.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    panel.yaxis.set_minor_formatter(NullFormatter())
