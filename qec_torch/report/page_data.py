"""The numbers that the page's script draws, cut down where a run is too large to send whole."""

import base64
import math
from collections import defaultdict

import numpy as np
from numpy.typing import ArrayLike

from ..core.arrays import Array, intern
from ..runs.description import trace_unit
from ..runs.record import Components, Parameters, Waveform

# Together these keep a page under 5 MB.
_MOST_RATES = 100_000
_MOST_PARAMETERS = 40_000
_MOST_TRAJECTORIES, _TRAJECTORY_POINTS = 500, 48
_MOST_SAMPLES = 100_000
_LISTED_DETECTORS = 3


def packed(values: ArrayLike) -> str:
    """Float32 in base64: a third of the size of decimal text, and it can hold NaN."""
    return base64.b64encode(np.asarray(values, "<f4").tobytes()).decode()


def chip_data(chip: Components, expected: Array | None) -> dict[str, object]:
    """`expected` [O] is each component's y on a chip of equal gates, up to a factor."""
    counts = chip.counts
    members = np.split(np.argsort(chip.component_of, kind="stable"), np.cumsum(counts)[:-1])
    return {
        "learned": _rates_over_time(chip.initial_rates, chip.evaluated_epochs, chip.learned_rates),
        "candidates": _rates_over_time(chip.initial_rates, chip.epochs, chip.rates),
        "opensWith": "learned" if chip.is_last_epoch_evaluated else "candidates",
        "expected": None if expected is None else packed(expected),
        "counts": counts.tolist(),
        "detectors": [each[:_LISTED_DETECTORS].tolist() for each in members],
        "positions": chip.component_positions.round(3).tolist(),
        "qubits": chip.qubit_names or chip.qubits.tolist(),
        "qubitPositions": chip.qubit_positions.round(3).tolist(),
        "couplers": chip.couplers.tolist(),
        "hasCoordinates": chip.has_coordinates,
    }


def _rates_over_time(initial: Array, epochs: Array, rates: Array) -> dict[str, object]:
    """Each frame's first and last epoch, and its mean rates. The first frame is the initial policy's."""
    step = max(1, math.ceil(len(epochs) / max(2, _MOST_RATES // len(initial))))
    starts = np.arange(0, len(epochs), step)
    if len(starts):
        known = np.add.reduceat(np.isfinite(rates), starts, dtype=np.int64)
        rates = np.where(known > 0, np.add.reduceat(np.nan_to_num(rates), starts) / known.clip(min=1), np.nan)
    return {
        "epochs": [[0, 0], *([int(epochs[i]), int(epochs[i : i + step][-1])] for i in starts)],
        "rates": packed(np.vstack([initial, rates])),
    }


def parameter_data(parameters: Parameters) -> dict[str, object]:
    """The most important first. Where not all fit, those with a note are kept before the others."""
    importance, notes = parameters.importance, parameters.is_at_bound + 2 * ~parameters.is_seen
    kept = np.lexsort((-importance, notes == 0))[:_MOST_PARAMETERS]
    order = kept[np.argsort(-importance[kept], kind="stable")]
    unit_of, units = intern(parameters.units)
    times = np.linspace(0, parameters.epochs[-1], _TRAJECTORY_POINTS)
    moves = (parameters.trajectory - parameters.initial)[:, order[:_MOST_TRAJECTORIES]]
    columns = {
        "learned": parameters.learned,
        "change": parameters.learned - parameters.initial,
        "uncertainty": parameters.uncertainty,
        "moved": parameters.moved,
        "drift": parameters.drift,
    }
    if parameters.gain is not None:
        columns["gain"] = parameters.gain
    return {
        "total": len(importance),
        "atBound": int(parameters.is_at_bound.sum()),
        "unseen": int((~parameters.is_seen).sum()),
        "names": [parameters.names[i] for i in order],
        "units": units,
        "unitOf": unit_of[order].tolist(),
        "notes": notes[order].tolist(),
        "points": _TRAJECTORY_POINTS,
        "trajectories": packed([np.interp(times, parameters.epochs, move) for move in moves.T]),
        "columns": {name: packed(values[order]) for name, values in columns.items()},
    }


def waveform_data(waveforms: dict[str, Waveform], parameters: Parameters) -> dict[str, object]:
    """The gates whose parameters gained most come first, or else the most changed."""
    gains: dict[str, float] = defaultdict(float)
    for name, gain in zip(parameters.names, () if parameters.gain is None else parameters.gain, strict=False):
        gains[name.partition(").")[0] + ")"] += gain

    def rank(name: str) -> tuple[float, float]:
        return gains[name], max(
            abs(after - before).max() for before, after in waveforms[name].traces.values()
        )

    gates, room = [], _MOST_SAMPLES
    for name in sorted(waveforms, key=rank, reverse=True):
        dt, traces = waveforms[name]
        room -= sum(samples.size for samples in traces.values())
        if room < 0:
            break
        drawn = [[label, trace_unit(label), packed(samples)] for label, samples in traces.items()]
        gates.append({"name": name, "dt": dt, "traces": drawn})
    return {"total": len(waveforms), "gates": gates}
