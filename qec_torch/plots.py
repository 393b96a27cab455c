"""A run's main plots, as matplotlib figures. Each takes a run's folder, or what `read_run` gave."""

from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator, StrMethodFormatter

from .core.arrays import Array
from .core.errors import InputError
from .files.text import PathLike
from .runs.description import trace_unit
from .runs.record import RunRecord, read_run

__all__ = ["chip", "health", "learning_curve", "parameters", "waveform"]

_COLOURS = {"learned": "#0072b2", "fixed": "#d55e00", "optimal": "#009e73", "candidates": "#9ab8cc"}
_LABELS = {"learned": "learned", "fixed": "initial, held fixed", "optimal": "optimal, at the end"}
_LEAST_LOG_RANGE = 3
"""A logarithmic axis spans at least this factor, so that it always has some round values."""
_NAME_STYLE: dict[str, Any] = {"fontsize": 7, "parse_math": False}


def learning_curve(run: RunRecord | PathLike) -> Figure:
    """The detection rate and, where there is one, the logical error rate, against the fixed policy.

    Error bars are one standard deviation. A simulation's detection rates are exact, and have none.
    An open circle is an initial rate that was inferred from the first epoch's candidates.
    """
    record = _record(run)
    history, summary = record.history, record.summary
    evaluations = {policy: record.evaluations(policy) for policy in ("fixed", "learned")}
    has_ler = bool(np.isfinite(evaluations["learned"]["ler"]).any())
    figure, panels = _figure(
        ["detection rate", *[f"logical error per {record.ler_per}"] * has_ler], width=4.8
    )
    candidates = history["epoch"], history["candidates_edr"]
    panels[0].plot(*candidates, color=_COLOURS["candidates"], lw=1, label="candidates, exploring")
    for policy, each in evaluations.items():
        style: dict[str, Any] = {
            "fmt": "o:",
            "ms": 4,
            "lw": 1,
            "color": _COLOURS[policy],
            "label": _LABELS[policy],
        }
        panels[0].errorbar(each["epoch"], each["edr"], each["edr_error"], **style)
        if has_ler:
            _logical_errors(panels[1], each, _COLOURS[policy], 10 if policy == "fixed" else 5)
    if record.is_start_estimated:
        start = evaluations["fixed"]["edr"][0]
        panels[0].plot(0, start, "o", ms=5, mfc="white", color="#566270", zorder=3, label="inferred")
    if summary and summary["edr"]["optimal"] is not None:
        panels[0].axhline(
            summary["edr"]["optimal"], color=_COLOURS["optimal"], ls="--", label=_LABELS["optimal"]
        )
        if has_ler and (optimal := summary["ler_statistics"].get("optimal", {})).get("failures"):
            panels[1].axhline(summary["ler"]["optimal"], color=_COLOURS["optimal"], ls="--")
            panels[1].axhspan(optimal["low"], optimal["high"], color=_COLOURS["optimal"], alpha=0.15, lw=0)
    panels[-1].set_xlim(panels[0].get_xlim())
    handles: dict[str, Artist] = {}
    for panel in panels:
        handles |= dict(zip(*panel.get_legend_handles_labels()[::-1], strict=True))
    columns = 6 if has_ler else 2
    figure.legend(
        list(handles.values()),
        list(handles),
        loc="outside upper center",
        ncols=columns,
        frameon=False,
        columnspacing=1.2,
    )
    if has_ler:
        _logarithmic(panels[1])
    return figure


def health(run: RunRecord | PathLike) -> Figure:
    """How widely the learner explores, and each other measure of its health that is not always zero."""
    record = _record(run)
    history = record.history
    measures = {
        "left to gain (estimate)": history.get("left_to_gain"),
        "KL divergence": history.get("kl_divergence"),
        "share of ratios clipped": history["clipped_share"],
        "share of steps cut": history["limited_steps"] / len(record.parameters.names),
        "rejected candidates": history["rejected_candidates"],
    }
    curves = {"exploration width (scales)": history["exploration_width"]} | {
        label: values for label, values in measures.items() if values is not None and (values > 0).any()
    }
    figure, panels = _figure(list(curves), width=3.3, height=2.6)
    for panel, (label, values) in zip(panels, curves.items(), strict=True):
        panel.plot(history["epoch"], values, color=_COLOURS["learned"], lw=1)
        if values is measures["left to gain (estimate)"]:
            _logarithmic(panel)
            continue
        top = np.nan_to_num(values).max(initial=0) or 1
        panel.set_ylim(-0.03 * top, 1.08 * top)
        if label == "rejected candidates":
            panel.yaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def chip(run: RunRecord | PathLike, epoch: int | None = None) -> Figure:
    """Each check's rate at an epoch, by default the last, and its change from the initial policy.

    At an epoch without an evaluation, the rates are the candidates', and include the cost of exploring.
    """
    layout = _record(run).chip
    epochs = np.concatenate([[0], layout.evaluated_epochs, layout.epochs])
    table = np.vstack([layout.initial_rates, layout.learned_rates, layout.rates])
    if epoch is None:
        epoch = int(epochs.max())
    if epoch not in epochs:
        raise InputError(f"the run has no epoch {epoch}; its last is {epochs.max():.0f}")
    whose = "policy" if epoch == 0 or epoch in layout.evaluated_epochs else "candidates"
    sites, site_of = np.unique(layout.component_positions, axis=0, return_inverse=True)

    def by_site(rates: Array) -> Array:
        weights = layout.counts * np.isfinite(rates)
        totals = np.bincount(site_of, weights)
        return np.bincount(site_of, weights * np.nan_to_num(rates)) / np.where(totals > 0, totals, np.nan)

    now, initial = by_site(table[epochs == epoch][0]), by_site(table[0])
    figure = Figure(figsize=(9.6, 4), layout="constrained")
    maps = [
        (f"detection rate of the {whose} at epoch {epoch}", now, "YlOrRd", (None, None)),
        (
            "change from the initial policy (%)",
            100 * (now / np.where(initial > 0, initial, np.nan) - 1),
            "RdBu_r",
            (-75, 75),
        ),
    ]
    for panel, (title, values, colours, (low, high)) in zip(figure.subplots(1, 2), maps, strict=True):
        panel.add_collection(
            LineCollection(list(layout.qubit_positions[layout.couplers]), colors="#dde2e8", zorder=0)
        )
        panel.scatter(*layout.qubit_positions.T, s=min(12, 2000 / len(layout.qubits)), color="#8793a0")
        size = min(500, 12_000 / len(layout.qubits))
        dots = panel.scatter(
            *sites.T, size, values, cmap=colours, vmin=low, vmax=high, edgecolors="#566270", lw=0.4
        )
        for name, place in zip(layout.qubit_names, layout.qubit_positions.tolist(), strict=False):
            panel.annotate(name, place, (0, 4), textcoords="offset points", ha="center", **_NAME_STYLE)
        figure.colorbar(dots, shrink=0.8)
        panel.set(title=title, aspect="equal", xmargin=0.1, ymargin=0.1)
        panel.invert_yaxis()
        panel.set_axis_off()
    return figure


def parameters(run: RunRecord | PathLike, count: int = 6) -> Figure:
    """The parameters whose changes mattered most, in their own units, with the last value's uncertainty.

    Where the learner cannot tell, they are those that moved furthest, in scales.
    """
    table = _record(run).parameters
    chosen = np.argsort(-table.importance, kind="stable")[: max(1, count)]
    figure, panels = _figure([table.units[i] for i in chosen], width=3.3, height=2.4)
    for panel, i in zip(panels, chosen, strict=True):
        panel.plot(table.epochs, table.trajectory[:, i], color=_COLOURS["learned"])
        panel.errorbar(
            table.epochs[-1], table.learned[i], table.uncertainty[i], fmt="o", color=_COLOURS["learned"]
        )
        panel.set_title(table.names[i], fontsize=9, parse_math=False, pad=14)
    return figure


def waveform(run: RunRecord | PathLike, gate: str) -> Figure:
    """What a gate such as `CZ(0-2)`, or a line such as `FLUX(3)`, played before and plays now.

    On a chip they have its qubits' names, as in `CZ(D1-Z1)`.
    """
    waveforms = _record(run).waveforms
    if gate not in waveforms:
        known = (
            f"it has {', '.join(list(waveforms)[:3])} and so on" if waveforms else "its device has no pulses"
        )
        raise InputError(f"the run has no waveform {gate!r}; {known}")
    dt, traces = waveforms[gate]
    labels = [f"{label}\n({trace_unit(label)})" for label in traces]
    figure, panels = _figure(labels, width=3.3, height=2.6, x_label="time (ns)")
    for panel, (before, after) in zip(panels, traces.values(), strict=True):
        times = (np.arange(len(before)) + 0.5) * dt * 1e9
        panel.plot(times, after, color=_COLOURS["learned"], label="after")
        panel.plot(times, before, "--", color=_COLOURS["fixed"], label="before")
    panels[0].legend(frameon=False)
    figure.suptitle(gate, parse_math=False)
    return figure


def _record(run: RunRecord | PathLike) -> RunRecord:
    return run if isinstance(run, RunRecord) else read_run(run)


def _figure(
    labels: list[str], *, width: float, height: float = 3.5, x_label: str = "epoch"
) -> tuple[Figure, list[Axes]]:
    """One panel per y label, three to a row. It needs no pyplot, so no backend and no global state."""
    rows, columns = -(-len(labels) // 3), min(3, len(labels))
    figure = Figure(figsize=(width * columns, height * rows), layout="constrained")
    panels = [figure.add_subplot(rows, columns, index + 1, xlabel=x_label) for index in range(len(labels))]
    for panel, label in zip(panels, labels, strict=True):
        panel.set_ylabel(label, parse_math=False)
        panel.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))
        panel.spines[["top", "right"]].set_visible(False)
    return figure, panels


def _logical_errors(panel: Axes, evaluations: dict[str, Array], colour: str, size: int) -> None:
    """Two policies without failures have the same upper bound, so their marks need different sizes."""
    epochs, rate, low, high = (evaluations[name] for name in ("epoch", "ler", "ler_low", "ler_high"))
    measured, bounded = low > 0, low == 0
    bars = np.stack([rate - low, high - rate])[:, measured].clip(min=0)
    panel.errorbar(epochs[measured], rate[measured], bars, fmt="o:", ms=4, lw=1, color=colour)
    if bounded.any():
        panel.plot(
            epochs[bounded], rate[bounded], "v", ms=size, mfc="none", color=colour, label="upper bound"
        )


def _logarithmic(panel: Axes) -> None:
    """For a panel that has all its data."""
    panel.set_yscale("log")
    low, high = panel.get_ylim()
    stretch = max(1, np.sqrt(_LEAST_LOG_RANGE * low / high))
    panel.set_ylim(low / stretch, high * stretch)
    steps = (1, 1.5, 2, 3, 5, 7) if high < 10 * low else (1, 2, 5) if high < 1000 * low else (1,)
    panel.yaxis.set_major_locator(LogLocator(subs=steps))
    panel.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    panel.yaxis.set_minor_locator(NullLocator())
