"""A picture of a playlist."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ....core.errors import InputError
from ....pulses.instructions import Acquire, Block, Channel, Play, ShiftPhase, unrolled
from .playlist import Playlist

MAX_ROWS = 96

_COLOURS = {"drive": "#0072b2", "flux": "#d55e00", "coupler": "#009e73", "readout": "#7b5aa6"}
_ROW_HEIGHT = 0.45
"""Of the largest sample on each kind of channel, in rows."""


def plot_schedule(playlist: Playlist, *, qubits: Iterable[int] | None = None) -> Figure:
    """A row per channel, with each loop drawn once. Each kind of channel is scaled to its peak.

    Phase shifts are marked, and not applied to the envelopes.

    Args:
        qubits: Draw only their channels. Default: all, up to `MAX_ROWS`.
    """
    chosen = None if qubits is None else set(qubits)
    channels = [c for c in playlist.channels if chosen is None or not chosen.isdisjoint(c.qubits)]
    if not channels:
        raise InputError(f"nothing plays on the qubits {sorted(chosen or ())}")
    channels.sort(key=lambda channel: (channel.qubits, channel.port))
    rows = {channel: -row for row, channel in enumerate(channels[:MAX_ROWS])}
    once = replace(playlist, blocks=[block._replace(repeats=1) for block in playlist.blocks])

    figure = Figure(figsize=(12, 2 + 0.24 * len(rows)), layout="constrained")
    axes = figure.subplots()
    _draw_samples(axes, once, rows)
    _draw_events(axes, once, rows)
    _draw_loops(axes, playlist)
    title = "" if playlist.gate is None else f"{playlist.gate.gate_name}: "
    title += f"{playlist.length / playlist.sample_rate * 1e9:,.0f} ns at {playlist.sample_rate / 1e9:g} GS/s"
    if len(rows) < len(channels):
        title += f", the first {len(rows)} of {len(channels)} channels"
    has_loops = once.length < playlist.length
    axes.set_yticks(list(rows.values()), list(map(str, rows)), fontsize=8)
    axes.set(xlabel=f"time (ns){', with each loop drawn once' * has_loops}", ylim=(0.3 - len(rows), 0.7))
    axes.margins(x=0.005)
    axes.set_title(title, loc="left", pad=18)
    axes.spines[["top", "right", "left"]].set_visible(False)
    labelled = {label: handle for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)}
    figure.legend(labelled.values(), labelled, loc="outside lower center", ncols=4, frameon=False)
    return figure


def _draw_samples(axes: Axes, playlist: Playlist, rows: dict[Channel, int]) -> None:
    outputs = replace(playlist, blocks=[_only_plays(block, rows) for block in playlist.blocks]).render()
    times = (np.arange(playlist.length) + 0.5) * 1e9 / playlist.sample_rate
    for port, colour in _COLOURS.items():
        drawn = {channel: samples for channel, samples in outputs.items() if channel.port == port}
        peak = max((np.abs(samples).max(initial=0) for samples in drawn.values()), default=0)
        for channel, samples in drawn.items():
            scaled = samples * (_ROW_HEIGHT / peak if peak else 0)
            axes.plot(
                times, rows[channel] + scaled.real, color=colour, lw=0.8, label=f"{port}, peak {peak:.3g}"
            )
            if np.any(scaled.imag):
                axes.plot(
                    times, rows[channel] + scaled.imag, color="#56b4e9", lw=0.8, label="quadrature", zorder=1
                )


def _only_plays(block: Block, rows: dict[Channel, int]) -> Block:
    return block._replace(
        instructions=[i for i in block.instructions if isinstance(i, Play) and i.channel in rows]
    )


def _draw_events(axes: Axes, playlist: Playlist, rows: dict[Channel, int]) -> None:
    step = 1e9 / playlist.sample_rate
    shifts, windows = [], []
    for item in unrolled(playlist.blocks):
        if isinstance(item, ShiftPhase) and item.channel in rows and item.phase != 0:
            shifts.append((item.start * step, rows[item.channel]))
        elif isinstance(item, Acquire):
            windows += [
                (rows[c], item.start * step, (item.start + item.length) * step)
                for c in item.channels
                if c in rows
            ]
    if shifts:
        axes.plot(*np.transpose(shifts), "k|", markersize=5, markeredgewidth=0.6, label="phase shift")
    if windows:
        axes.hlines(*np.transpose(windows), color=_COLOURS["readout"], lw=4, alpha=0.3, label="acquisition")


def _draw_loops(axes: Axes, playlist: Playlist) -> None:
    start = 0.0
    for block in playlist.blocks:
        end = start + block.length * 1e9 / playlist.sample_rate
        if block.repeats > 1:
            axes.axvspan(start, end, color="0.94", zorder=0)
            axes.text(
                (start + end) / 2,
                1,
                f"× {block.repeats}",
                transform=axes.get_xaxis_transform(),
                ha="center",
                va="bottom",
            )
        start = end
