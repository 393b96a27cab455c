"""One candidate's schedule as play, delay, shift phase and acquire, with cycles kept as loops.

A drive envelope s, played after phase shifts that add up to φ, comes out as s·exp(+iφ). With
H = (Ω a† + Ω* a)/2, a virtual Rz(θ) is therefore a shift by -θ.
"""

from collections.abc import Iterator
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from .arrays import distinct, hash_columns, ranges
from .errors import InputError
from .gates.base import GatePulses
from .predistortion import convolve
from .schedule import Schedule
from .tape.loops import find_loops
from .tape.operation import Kind, Operation


class Channel(NamedTuple):
    port: Literal["drive", "flux", "readout", "coupler"]
    qubits: tuple[int, ...]

    def __str__(self) -> str:
        return "_".join([self.port, *map(str, self.qubits)])


class Play(NamedTuple):
    start: int
    channel: Channel
    samples: Tensor
    gate: str


class Delay(NamedTuple):
    start: int
    channel: Channel
    length: int


class ShiftPhase(NamedTuple):
    start: int
    channel: Channel
    phase: Tensor
    gate: str


class Acquire(NamedTuple):
    """One measurement bit. It has several channels for a multi-qubit measurement."""

    start: int
    channels: tuple[Channel, ...]
    length: int
    gate: str


Instruction: TypeAlias = Play | Delay | ShiftPhase | Acquire


class Block(NamedTuple):
    """`length` samples, played `repeats` times. Starts are in samples from the block's own.

    Instructions are in time order, and acquisitions in the order of the circuit's measurements.
    Delays fill each channel of the schedule to the block's length.
    """

    instructions: list[Instruction]
    length: int
    repeats: int


def blocks(schedule: Schedule, candidate: int = 0) -> list[Block]:
    """The instructions of one candidate. Flux samples are those before predistortion."""
    if not 0 <= candidate < schedule.candidate_count:
        raise InputError(f"no candidate {candidate} in a schedule of {schedule.candidate_count}")
    timeline = schedule.timeline
    templates = {
        gate: list(_instructions(timeline.gates[gate], _row(table.pulses, candidate, row), table.length))
        for table in schedule.tables
        for row, gate in enumerate(table.gates.tolist())
    }
    channels = sorted({i.channel for each in templates.values() for i in each if isinstance(i, Play)})

    played = np.flatnonzero(timeline.gate_at >= 0)
    first = np.flatnonzero(np.diff(timeline.window[played], prepend=-1))
    bounds = np.append(first, len(played))
    hashes = hash_columns(timeline.gate_at[played], ranges(np.zeros_like(first), np.diff(bounds)))
    result = []
    for start, count, repeats in find_loops(distinct(np.add.reduceat(hashes, first))[0]):
        origin, end = timeline.window_start[[start, start + count]].tolist()
        instructions = [
            item._replace(start=item.start + int(timeline.start[t]) - origin)
            for t in played[bounds[start] : bounds[start + count]]
            for item in templates[timeline.gate_at[t]]
        ]
        instructions += _delays(instructions, channels, end - origin)
        result.append(Block(sorted(instructions, key=lambda item: item.start), end - origin, repeats))
    return result


def render(schedule: Schedule, candidate: int = 0) -> dict[Channel, Tensor]:
    """What each channel puts out over a whole shot, with phase shifts and predistortion applied.

    Arrays last one filter memory longer than the shot, so that no tail is cut.
    """
    timeline = schedule.timeline
    total = int(timeline.window_start[-1]) + schedule.filters.shape[-1]
    outputs: dict[Channel, Tensor] = {}
    frames: dict[Channel, Tensor] = {}
    origin = 0
    for block in blocks(schedule, candidate):
        for _ in range(block.repeats):
            for item in block.instructions:
                if isinstance(item, ShiftPhase):
                    frames[item.channel] = frames.get(item.channel, 0) + item.phase
                elif isinstance(item, Play):
                    samples = item.samples
                    if item.channel in frames:
                        samples = samples * torch.exp(1j * frames[item.channel])
                    if item.channel not in outputs:
                        outputs[item.channel] = samples.new_zeros(total)
                    outputs[item.channel][origin + item.start :][: len(samples)] = samples
            origin += block.length
    for row, qubit in enumerate(timeline.qubits):
        if (channel := Channel("flux", (qubit,))) in outputs:
            outputs[channel] = convolve(outputs[channel], schedule.filters[candidate, row])
    return dict(sorted(outputs.items()))


def _row(pulses: GatePulses, candidate: int, row: int) -> GatePulses:
    return GatePulses(*(None if tensor is None else tensor[candidate, row] for tensor in pulses))


def _instructions(operation: Operation, pulses: GatePulses, length: int) -> Iterator[Instruction]:
    name = operation.gate_name
    for index, qubit in enumerate(operation.qubits):
        drive = Channel("drive", (qubit,))
        if pulses.phase_before is not None:
            yield ShiftPhase(0, drive, -pulses.phase_before[index], name)
        if pulses.drive is not None:
            yield Play(0, drive, pulses.drive[index], name)
        if pulses.flux is not None:
            yield Play(0, Channel("flux", (qubit,)), pulses.flux[index], name)
        if pulses.readout is not None:
            yield Play(0, Channel("readout", (qubit,)), pulses.readout[index], name)
        if pulses.phase_after is not None:
            yield ShiftPhase(length, drive, -pulses.phase_after[index], name)
    if pulses.coupler is not None:
        yield Play(0, Channel("coupler", tuple(sorted(operation.qubits))), pulses.coupler, name)
    if operation.kind == Kind.MEASURE:
        yield Acquire(0, tuple(Channel("readout", (qubit,)) for qubit in operation.qubits), length, name)


def _delays(instructions: list[Instruction], channels: list[Channel], length: int) -> list[Delay]:
    """Fill the gaps on each channel, in pieces that end where a phase shift falls."""
    free_from = dict.fromkeys(channels, 0)
    delays = []
    for item in sorted(instructions, key=lambda item: item.start):
        if isinstance(item, Play | ShiftPhase) and item.channel in free_from:
            delays.append(Delay(free_from[item.channel], item.channel, item.start - free_from[item.channel]))
            free_from[item.channel] = item.start + (len(item.samples) if isinstance(item, Play) else 0)
    delays += [Delay(start, channel, length - start) for channel, start in free_from.items()]
    return [delay for delay in delays if delay.length]
