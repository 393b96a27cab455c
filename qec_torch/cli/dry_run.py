"""`qec-torch train --dry-run`: say what a run would play. Nothing plays, and nothing is written."""

import math
import textwrap
from collections import defaultdict
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..adapters.shared.exports.peaks import peaks_at, peaks_between
from ..device import program_of
from ..graph.stated import STATED
from ..pulses.chip.patch import Patch
from ..pulses.parameters import ParameterSpace
from ..pulses.program import Program
from ..runs.directory import RunDirectory, check_folder
from ..runs.evaluator import Evaluator
from ..runs.forecast import CHANCE_BEYOND, Cost, Forecast, forecast
from ..runs.identity import identity_of
from ..runs.state import resumable_checkpoint
from .chip_option import assumed_lines, placement_lines
from .device_settings import CHANGEABLE, PLACEMENT
from .run_device import open_device
from .run_inputs import run_circuit, run_settings
from .start_option import read_start

_WIDTH = 110


def dry_run(out: str | None, wanted: dict[str, Any], *, resume: bool) -> str:
    """It refuses what the run itself would. A controller is made and closed, and gets no other call."""
    directory = None if out is None else RunDirectory(Path(out))
    if directory:
        check_folder(directory.path, resume=resume)
        if not (resume and directory.has_started):
            directory.check_is_free()
    device_settings, settings = run_settings(directory if resume else None, wanted)
    started = directory.path if directory and directory.has_started else None
    circuit = run_circuit(started, device_settings, wanted)
    with ExitStack() as connections:
        unguarded = replace(device_settings, allow_assumed_pulses=True)
        device, controls, stored = open_device(started, circuit, unguarded, settings.seed, connections)
    graph, program = device.factor_graph, program_of(device)
    initial, saved = graph.space.values, None
    if directory and started:
        identity = identity_of(device, settings, stored, (*CHANGEABLE, *PLACEMENT))
        saved = resumable_checkpoint(directory, device, identity, settings.epochs)
    elif device_settings.start:
        initial, _ = read_start(device_settings.start, graph.space, controls, log=None)
    initial, present = (saved["initial"], saved["mean"]) if saved else (initial, initial)
    evaluator = Evaluator(device, settings)
    ahead = forecast(graph, settings, evaluator.plan, initial, saved)

    left = f" The run in {out} is at epoch {saved['epoch']:,} of {settings.epochs:,}." if saved else ""
    sections = [[f"A dry run: nothing was played, and nothing was written.{left}"]]
    if controls:
        sections += [placement_lines(controls, circuit)]
    sections += [_tuned(graph.space), _strays(graph.space, present, ahead)]
    if program:
        sections += [_peaks(program, present, ahead, controls.patch if controls else None)]
    if controls:
        needs_word = controls.assumed and device_settings.controller
        advice = "Check them before they reach real instruments; see --allow-assumed-pulses."
        sections += [assumed_lines(controls) + [advice] * bool(needs_word)]
    shot = program.schedule(present).duration if program else None
    costs = dict(ahead.costs)
    if getattr(getattr(device, "controller", None), "holds_by_playing", False):
        stages = 2 + (not saved or saved["start_up"] is not None)
        costs["in place of hold"] = Cost(stages, stages, 1)
    sections += [_costs(costs, shot, evaluator.cycles, is_simulated=evaluator.simulation is not None)]
    return "\n\n".join("\n".join(lines) for lines in sections if lines)


def _by_kind(space: ParameterSpace) -> dict[tuple[str, str], list[int]]:
    """Each parameter of a table is a kind of its own."""
    columns = defaultdict(list)
    for column, (name, kind, unit) in enumerate(zip(space.names, space.kinds, space.units, strict=True)):
        columns[name if kind == STATED else kind, unit].append(column)
    return columns


def _tuned(space: ParameterSpace) -> list[str]:
    """Gates that have the same parameters are listed together. A name that is no gate's stands alone."""
    fields: dict[str, list[str]] = defaultdict(list)
    owners = defaultdict(list)
    for name in space.names:
        gate, separator, field = name.rpartition(").")
        fields[f"{gate})" if separator else name] += [field] if separator else []
    for owner, own in fields.items():
        owners[", ".join(own)].append(owner)
    lines = [f"It will tune {len(space):,} parameters:"]
    for listed, names in owners.items():
        whole = ", ".join(name.replace(" ", "\0") for name in names)  # No line ends within a name.
        text = f"{listed} of {whole}" if listed else whole
        lines += [line.replace("\0", " ") for line in _wrapped(text, "  ", "    ")]
    return lines


def _strays(space: ParameterSpace, present: Tensor, ahead: Forecast) -> list[str]:
    rows = [["kind", "count", "unit", "now", "scale", "at first", "at most"]]
    at_bound = (ahead.furthest.lower <= space.lower) | (ahead.furthest.upper >= space.upper)
    for (kind, unit), columns in _by_kind(space).items():
        spans = [_span(values[columns], values[columns]) for values in (present, space.scale)]
        spans += [_span(lower[columns], upper[columns]) for lower, upper in (ahead.first, ahead.furthest)]
        spans[-1] += " (bound)" * bool(at_bound[columns].any())
        rows.append([kind, f"{len(columns):,}", unit, *spans])
    return [
        "How far candidates may stray:",
        *_table(rows),
        *_wrapped(
            f'"At first" is {ahead.opening}. "At most" is the whole run, if the rates do not respond and '
            "every step is the largest allowed; a run on a working device stays far closer. Offsets are "
            f"Gaussian, and the chance that any falls outside these ranges is below {CHANCE_BEYOND:.1%}. "
            "No candidate passes a parameter's bounds, so narrow those to keep a value safe."
        ),
    ]


def _peaks(program: Program, present: Tensor, ahead: Forecast, patch: Patch | None) -> list[str]:
    names, now = program.space.qubit_names, peaks_at(program, present)
    strayed = [peaks_between(program, *stray) for stray in (ahead.first, ahead.furthest)]
    rows = [["channel", "now", "at first", "at most"]]
    for channel, peak in now.items():
        peaks = [peak, *(max(peak, each[channel]) for each in strayed)]
        label = f"{channel.port} {'-'.join(names[q] for q in channel.qubits)}" if names else str(channel)
        volts = patch.largest_volts(channel) if patch else None
        end = (volts or 1) * (1 + 1e-9)  # A bound may lie right on it.
        rows.append([label, *(f"{x:.3g}{' V' * bool(volts)}{' !' * (x > end)}" for x in peaks)])
    return [
        f"Each channel's peak, as a fraction of full scale or in volts, at {1e-9 / program.dt:g} GS/s:",
        *_table(rows),
        *_wrapped(
            "Flux pulses are predistorted. The last two columns put the parameters at the ends of their "
            "ranges, in the worst combination found. A ! marks a peak beyond full scale."
        ),
    ]


def _costs(
    costs: dict[str, Cost], shot: float | None, cycles: int | None, *, is_simulated: bool
) -> list[str]:
    """`shot` is the length of one in seconds, where its pulses are known."""
    counts = {name: torch.tensor([each.fewest, each.most]) for name, each in costs.items()}
    totals = {name: torch.stack([count, count * costs[name].shots]) for name, count in counts.items()}
    totals["total"] = torch.stack(list(totals.values())).sum(0)
    rows = [["stage", "candidates", "shots", "QEC cycles", "pulse time"]]
    for name, total in totals.items():
        candidates, shots = total.tolist()
        cells = [
            [f"{x:,}" for x in candidates],
            [f"{x:,}" for x in shots],
            [f"{x * cycles:.3g}" if cycles else "-" for x in shots],
            [_duration(x * shot) if shot else "-" for x in shots],
        ]
        rows.append([name, *(" to ".join(dict.fromkeys(cell)) for cell in cells)])
    notes = [
        f"A shot's pulses last {shot * 1e6:.4g} µs. Waits between shots, uploads and retries come on top."
        if shot
        else "This device has no pulses of ours, so the length of a shot is not known.",
        "Start-up repeats a sweep that proves too wide or too narrow." * ("start-up" in costs),
        "A check ends once its result is clear, and tests the order of the replies if it has cause to.",
        "This is the cost on hardware; a simulation computes its evaluations' rates exactly." * is_simulated,
    ]
    return ["It will cost:", *_table(rows), *_wrapped(" ".join(filter(None, notes)))]


def _span(lower: Tensor, upper: Tensor) -> str:
    """With enough digits to tell the ends apart, as of a frequency that moves by a part in a million."""
    low, high = float(lower.min()), float(upper.max())
    is_range = low < high and math.isfinite(high - low)
    digits = 4 + max(0, int(math.log10(max(abs(low), abs(high)) / (high - low)))) if is_range else 6
    return " to ".join(dict.fromkeys(f"{x:.{min(digits, 12)}g}" for x in (low, high)))


def _duration(seconds: float) -> str:
    unit, size = next((x for x in (("h", 3600), ("min", 60)) if seconds >= 2 * x[1]), ("s", 1))
    return f"{seconds / size:.3g} {unit}"


def _table(rows: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [f"  {'  '.join(map(str.ljust, row, widths))}".rstrip() for row in rows]


def _wrapped(text: str, initial_indent: str = "", subsequent_indent: str = "") -> list[str]:
    wrapper = textwrap.TextWrapper(_WIDTH, initial_indent, subsequent_indent, break_on_hyphens=False)
    return wrapper.wrap(text)
