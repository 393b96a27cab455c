"""One candidate's schedule as play, delay, shift phase and acquire, with cycles kept as loops.

A drive envelope s, played after phase shifts that add up to φ, comes out as s·exp(+iφ). With
H = (Ω a† + Ω* a)/2, a virtual Rz(θ) is therefore a shift by -θ. Ω is the envelope of the
microwave signal Re[Ω exp(-iωt)], so a stack whose carrier is exp(+iωt) needs the complex conjugate.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Final, Literal, NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from ..core.arrays import distinct, hash_columns, ranges
from ..core.errors import InputError
from ..core.tape.loops import Stretch, find_loops
from ..core.tape.operation import Kind, Operation
from .compiler.z_flow import Carried, z_images
from .gates.base import GatePulses
from .predistortion import convolve
from .schedule import Schedule

_QUBIT_PORTS: Final = ("drive", "flux", "readout")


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


class _Exchange(NamedTuple):
    """Two qubits swap their Z axes, as in ISWAP, so their frames must swap too."""

    start: int
    channels: tuple[Channel, ...]
    gate: str


class Block(NamedTuple):
    """`length` samples, played `repeats` times. Starts are in samples from the block's own.

    Instructions are in time order, and acquisitions in the order of the circuit's measurements.
    Delays fill each channel of the schedule to the block's length.
    """

    instructions: list[Instruction]
    length: int
    repeats: int


def blocks(schedule: Schedule, candidate: int = 0) -> list[Block]:
    """The instructions of one candidate. Flux samples are those before predistortion.

    After an exchange gate such as ISWAP, each qubit's frame is shifted to the other's. That shift
    differs from cycle to cycle, so the cycles of such a circuit are unrolled.
    """
    if not 0 <= candidate < schedule.candidate_count:
        raise InputError(f"no candidate {candidate} in a schedule of {schedule.candidate_count}")
    timeline = schedule.timeline
    templates = {
        gate: list(_instructions(timeline.gates[gate], _row(table.pulses, candidate, row), table.length))
        for table in schedule.tables
        for row, gate in enumerate(table.gates.tolist())
    }
    used = [item for template in templates.values() for item in template]
    channels = sorted({item.channel for item in used if isinstance(item, Play)})
    has_exchange = any(isinstance(item, _Exchange) for item in used)

    is_delay = timeline.tape.each(lambda operation: operation.is_delay)
    played = np.flatnonzero((timeline.gate_at >= 0) | is_delay)
    kinds = np.where(is_delay, len(timeline.gates) + timeline.tape.sequence, timeline.gate_at)
    first = np.flatnonzero(np.diff(timeline.window[played], prepend=-1))
    bounds = np.append(first, len(played))
    hashes = hash_columns(kinds[played], ranges(np.zeros_like(first), np.diff(bounds)))
    labels = distinct(np.add.reduceat(hashes, first))[0]
    result = []
    for start, count, repeats in [Stretch(0, len(labels), 1)] if has_exchange else find_loops(labels):
        origin, end = timeline.window_start[[start, start + count]].tolist()
        items = [
            item._replace(start=item.start + int(timeline.start[t]) - origin)
            for t in played[bounds[start] : bounds[start + count]]
            for item in templates.get(timeline.gate_at[t], ())
        ]
        instructions = with_delays(_exchange_frames(items), channels, end - origin)
        result.append(Block(instructions, end - origin, repeats))
    return result


def render(schedule: Schedule, candidate: int = 0) -> dict[Channel, Tensor]:
    """What each channel puts out over a whole shot, with phase shifts and predistortion applied.

    Arrays last one filter memory longer than the shot, so that no tail is cut.
    """
    outputs = play_out(blocks(schedule, candidate), padding=schedule.filters.shape[-1])
    for row, qubit in enumerate(schedule.timeline.qubits):
        if (channel := Channel("flux", (qubit,))) in outputs:
            outputs[channel] = convolve(outputs[channel], schedule.filters[candidate, row])
    return outputs


def unrolled(stretches: Iterable[Block]) -> Iterator[Instruction]:
    """Every instruction of every repeat, with starts from the beginning of the shot."""
    origin = 0
    for block in stretches:
        for _ in range(block.repeats):
            for item in block.instructions:
                yield item._replace(start=origin + item.start)
            origin += block.length


def play_out(stretches: list[Block], *, padding: int = 0) -> dict[Channel, Tensor]:
    """One array for each channel that plays, with phase shifts applied and `padding` zeros after."""
    total = sum(block.length * block.repeats for block in stretches) + padding
    outputs: dict[Channel, Tensor] = {}
    frames: dict[Channel, Tensor] = {}
    for item in unrolled(stretches):
        if isinstance(item, ShiftPhase):
            frames[item.channel] = frames.get(item.channel, 0) + item.phase
        elif isinstance(item, Play):
            samples = item.samples
            if item.channel in frames:
                samples = samples * torch.exp(1j * frames[item.channel])
            if item.channel not in outputs:
                outputs[item.channel] = samples.new_zeros(total)
            outputs[item.channel][item.start : item.start + len(samples)] = samples
    return dict(sorted(outputs.items()))


def with_delays(items: Iterable[Instruction], channels: list[Channel], length: int) -> list[Instruction]:
    """Sort by time and fill the gaps on each channel, in pieces that end where a phase shift falls."""
    ordered = sorted(items, key=lambda item: item.start)
    free_from = dict.fromkeys(channels, 0)
    delays = []
    for item in ordered:
        if isinstance(item, Play | ShiftPhase) and item.channel in free_from:
            delays.append(Delay(free_from[item.channel], item.channel, item.start - free_from[item.channel]))
            free_from[item.channel] = item.start + (len(item.samples) if isinstance(item, Play) else 0)
    delays += [Delay(start, channel, length - start) for channel, start in free_from.items()]
    return sorted([*ordered, *(delay for delay in delays if delay.length)], key=lambda item: item.start)


def exchanges_frames(operation: Operation) -> bool:
    """Whether a Z rotation before the gate is, after it, the same rotation of the other qubit."""
    return z_images(operation) == (Carried(1, 1), Carried(0, 1))


def _row(pulses: GatePulses, candidate: int, row: int) -> GatePulses:
    return GatePulses(*(None if tensor is None else tensor[candidate, row] for tensor in pulses))


def _instructions(operation: Operation, pulses: GatePulses, length: int) -> Iterator[Instruction | _Exchange]:
    name = operation.gate_name
    drives, fluxes, readouts = (
        tuple(Channel(port, (qubit,)) for qubit in operation.qubits) for port in _QUBIT_PORTS
    )
    _check_follows_frames(operation, is_driven=pulses.drive is not None)
    if pulses.phase_before is not None:
        yield from (
            ShiftPhase(0, c, -angle, name) for c, angle in zip(drives, pulses.phase_before, strict=True)
        )
    for channels, waveforms in ((drives, pulses.drive), (fluxes, pulses.flux), (readouts, pulses.readout)):
        if waveforms is not None:
            yield from (Play(0, c, samples, name) for c, samples in zip(channels, waveforms, strict=True))
    if pulses.coupler is not None:
        yield Play(0, Channel("coupler", tuple(sorted(operation.qubits))), pulses.coupler, name)
    if operation.kind == Kind.MEASURE:
        yield Acquire(0, readouts, length, name)
    if exchanges_frames(operation):
        yield _Exchange(length, drives, name)
    if pulses.phase_after is not None:
        yield from (
            ShiftPhase(length, c, -angle, name) for c, angle in zip(drives, pulses.phase_after, strict=True)
        )


def _check_follows_frames(operation: Operation, *, is_driven: bool) -> None:
    """A virtual Z turns only the drive. So a gate must commute with Z, be driven, or swap the two Zs."""
    images = z_images(operation)
    if not operation.is_gate or all(image == Carried(index, 1) for index, image in enumerate(images)):
        return
    moves_z = any(image and image.to != index for index, image in enumerate(images))
    if exchanges_frames(operation) if not is_driven else not moves_z:
        return
    raise InputError(
        f"virtual Z gates cannot pass {operation.gate_name}, which "
        + ("both drives its qubits and exchanges them" if is_driven else "turns Z without a drive pulse")
        + "; write it in the circuit as one-qubit gates around a CZ or an ISWAP"
    )


def _exchange_frames(items: list[Instruction | _Exchange]) -> Iterator[Instruction]:
    """Turn exchanges into phase shifts. Items are in the circuit's order, from the start of a shot."""
    frames: dict[Channel, Tensor] = defaultdict(lambda: torch.zeros((), dtype=torch.float64))
    for item in items:
        if isinstance(item, _Exchange):
            a, b = item.channels
            difference = torch.remainder(frames[b] - frames[a] + math.pi, math.tau) - math.pi
            yield ShiftPhase(item.start, a, difference, item.gate)
            yield ShiftPhase(item.start, b, -difference, item.gate)
            frames[a], frames[b] = frames[b], frames[a]
            continue
        if isinstance(item, ShiftPhase):
            frames[item.channel] = frames[item.channel] + item.phase
        yield item
