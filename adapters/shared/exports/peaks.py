"""The largest sample on each channel, as a fraction of full scale, with flux pulses predistorted."""

import math
from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ....core.arrays import Array
from ....pulses.instructions import Channel, Play, blocks
from ....pulses.program import Program
from ....pulses.schedule import Schedule
from .playlist import Playlist

_CORNER_BITS, _CORNERS_AT_ONCE = 7, 16


@torch.no_grad()
def peaks_at(program: Program, values: Tensor) -> dict[Channel, float]:
    """Of one calibration [P], over a whole shot."""
    schedule = program.schedule(values)
    raw = blocks(schedule)
    played = {item.channel for block in raw for item in block.instructions if isinstance(item, Play)}
    lines = zip(schedule.timeline.qubits, schedule.filters[0].numpy(), strict=True)
    taps = {channel: line for qubit, line in lines if (channel := Channel("flux", (qubit,))) in played}
    peaks = dict.fromkeys(sorted(played), 0.0)
    for block in Playlist.from_blocks(raw, taps, 1 / program.dt).blocks:
        for item in block.instructions:
            if isinstance(item, Play) and len(item.samples):
                peaks[item.channel] = max(peaks[item.channel], float(item.samples.abs().max()))
    return peaks


@torch.no_grad()
def peaks_between(program: Program, lower: Tensor, upper: Tensor) -> dict[Channel, float]:
    """The most at the corners of a box of values [P]; infinite where the box, or a sample, is.

    A flux pulse is multiplied by the sum of its filter's |taps|, which covers the tails of earlier ones.
    """
    is_bounded = (upper - lower).isfinite()
    ends = [torch.where(is_bounded, end, program.space.values) for end in (lower, upper)]
    bits = torch.from_numpy(_corner_bits(program))
    peaks: dict[Channel, float] = defaultdict(float)
    gains = torch.zeros(len(program.line_columns), dtype=torch.float64)
    for corners in torch.arange(2 ** (int(bits.max()) + 1)).split(_CORNERS_AT_ONCE):
        schedule = program.schedule(torch.where((corners[:, None] >> bits) % 2 == 0, *ends))
        gains = torch.maximum(gains, schedule.filters.abs().sum(-1).nan_to_num(math.inf, math.inf).amax(0))
        for gate, channel, peak in _gate_peaks(schedule):
            is_known = is_bounded[program.gate_columns[gate]].all() and not math.isnan(peak)
            peaks[channel] = max(peaks[channel], peak if is_known else math.inf)
    for (qubit, columns), gain in zip(program.line_columns.items(), gains.tolist(), strict=True):
        if peaks.get(channel := Channel("flux", (qubit,))):
            peaks[channel] *= gain if is_bounded[columns].all() else math.inf
    return dict(peaks)


def _corner_bits(program: Program) -> Array:
    """[P]: which bit of a corner's number decides each parameter.

    Those of one module get different bits as far as there are enough, so that it meets all its corners.
    """
    bits = np.full(len(program.space), -1)
    for columns in (*program.gate_columns.values(), *program.line_columns.values()):
        for column in columns:
            if bits[column] < 0:
                bits[column] = np.bincount(bits[columns] + 1, minlength=_CORNER_BITS + 1)[1:].argmin()
    return bits


def _gate_peaks(schedule: Schedule) -> Iterator[tuple[str, Channel, float]]:
    """Over all candidates, before predistortion."""
    for table in schedule.tables:
        gates = [schedule.timeline.gates[gate] for gate in table.gates]
        for port in ("drive", "flux", "readout", "coupler") if table.length else ():
            if (samples := getattr(table.pulses, port)) is None:
                continue
            for gate, peak in zip(gates, samples.abs().amax((0, -1)).tolist(), strict=True):
                if port == "coupler":
                    yield gate.gate_name, Channel(port, tuple(sorted(gate.qubits))), peak
                else:
                    for qubit, own in zip(gate.qubits, peak, strict=True):
                        yield gate.gate_name, Channel(port, (qubit,)), own
