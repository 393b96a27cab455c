"""What every export starts from: one calibration as the final samples of each channel."""

import difflib
import logging
import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ....core.arrays import Array
from ....core.checks import require_positive
from ....core.errors import InputError
from ....core.limits import MAX_SAMPLE_RATE
from ....core.tape.conversion import named_feedback
from ....core.tape.operation import PARKING, PHASE_CORRECTION, Operation
from ....core.tape.tape import Tape
from ....pulses.chip.patch import Patch
from ....pulses.controls import FLUX_LINE, Controls
from ....pulses.discovery import Owner
from ....pulses.instructions import (
    Acquire,
    Block,
    Channel,
    Delay,
    Instruction,
    Play,
    ShiftPhase,
    blocks,
    exchanges_frames,
    play_out,
    with_delays,
)
from ....pulses.predistortion import LineFilter
from ....pulses.program import Program
from . import tails

DEFAULT_SAMPLE_RATE = 1e9

_PLAUSIBLE_RATES = (1e7, MAX_SAMPLE_RATE)
_STANDARD_NAMES = {
    "SQRT_X": "sx",
    "SQRT_X_DAG": "sxdg",
    "S_DAG": "sdg",
    "M": "measure",
    "R": "reset",
    PHASE_CORRECTION: "phase_correction",
}

_logger = logging.getLogger("qec_torch")


@dataclass(frozen=True, eq=False)
class Playlist:
    """A circuit or one gate, as blocks of plays, phase shifts and acquisitions, without delays.

    Flux samples are predistorted, and the last block lasts until their tails end. A channel's phase
    shifts are merged into one at the start of each play, and one at the end of each block.

    Attributes:
        gate: The gate, or None for a whole circuit.
        is_conjugated: Whether the samples are for a carrier of exp(+iωt).
        volts: The highest peak that its port can play, for each channel whose samples are volts.
    """

    blocks: list[Block]
    sample_rate: float
    gate: Operation | None = None
    is_conjugated: bool = False
    volts: Mapping[Channel, float] = field(default_factory=dict)

    @staticmethod
    @torch.no_grad()
    def of(
        controls: Controls,
        *,
        gate: str | None = None,
        sample_rate: float = DEFAULT_SAMPLE_RATE,
        predistort: bool = True,
        tail_tolerance: float = tails.TAIL_TOLERANCE,
    ) -> "Playlist":
        """The values that `controls` hold now; `controls.assign(mean)` gives them the learned ones.

        Args:
            gate: A key of `controls.gates`, such as `CZ(3-7)`, or else its name on the chip. A CZ comes
                with its parking pulses. Default: the whole circuit.
            sample_rate: In samples per second. For a circuit, its period must divide the datasheet's grid.
            predistort: False leaves the line filters to the instrument.
            tail_tolerance: The most that ending the filters' tails may change a sample.
        """
        require_positive(sample_rate=sample_rate, tail_tolerance=tail_tolerance)
        if not _PLAUSIBLE_RATES[0] <= sample_rate <= _PLAUSIBLE_RATES[1]:
            raise InputError(
                f"the sample rate is in samples per second, such as 2e9, not {sample_rate:g}; "
                f"the limit is {MAX_SAMPLE_RATE:g}"
            )
        dt = 1 / sample_rate
        spellings = [str, controls.patch.label if controls.patch else str]
        operation = None if gate is None else find_gate(controls, gate, spellings)
        program = controls.compile(dt) if operation is None else _compile_gate(controls, operation, dt)
        if operation is None and (feedback := named_feedback(controls.source, controls.qubit_names)):
            _logger.warning("The exported pulses leave out the circuit's %s.", feedback)
        raw = blocks(program.schedule(program.space.values))
        plays = (item for block in raw for item in block.instructions if isinstance(item, Play))
        taps = {}
        for channel in sorted({play.channel for play in plays if predistort and play.channel.port == "flux"}):
            line = _line(controls, channel.qubits[0])
            assert isinstance(line.module, LineFilter)
            taps[channel] = tails.significant_taps(line.module, dt, name=line.name, tolerance=tail_tolerance)
        if operation is not None:
            # A gate keeps its tails in its own block, so that each channel has one waveform.
            raw = [raw[0]._replace(length=raw[0].length + max(map(len, taps.values()), default=1) - 1)]
        return replace(Playlist.from_blocks(raw, taps, sample_rate), gate=operation).with_ports_of(
            controls.patch
        )

    @staticmethod
    def from_blocks(raw: list[Block], taps: Mapping[Channel, Array], sample_rate: float) -> "Playlist":
        """From the blocks of one candidate of a schedule, and the filter of each flux channel."""
        return Playlist([_merge_shifts(block) for block in tails.predistort(raw, taps)], sample_rate)

    def with_ports_of(self, patch: Patch | None) -> "Playlist":
        """With the `volts` of a chip's ports."""
        peaks = {channel: patch.largest_volts(channel) for channel in self.channels} if patch else {}
        return replace(self, volts={channel: peak for channel, peak in peaks.items() if peak})

    def require_standalone(self) -> None:
        """Refuse a gate whose definition would depend on what was played before it."""
        if self.gate is not None and exchanges_frames(self.gate):
            raise InputError(
                f"{self.gate.gate_name} swaps its qubits' frames, by a phase that depends on the gates "
                "before it; export the whole circuit, or this gate's samples as npz"
            )

    @cached_property
    def channels(self) -> list[Channel]:
        """Those with a play, a phase shift or an acquisition."""
        found: set[Channel] = set()
        for block in self.blocks:
            for item in block.instructions:
                found.update(item.channels if isinstance(item, Acquire) else [item.channel])
        return sorted(found)

    @property
    def length(self) -> int:
        """In samples."""
        return sum(block.length * block.repeats for block in self.blocks)

    @property
    def measurement_count(self) -> int:
        return sum(
            block.repeats for block in self.blocks for i in block.instructions if isinstance(i, Acquire)
        )

    def render(self) -> dict[Channel, Array]:
        """What each channel that plays puts out over a whole shot, with phase shifts applied."""
        return {channel: samples.numpy(force=True) for channel, samples in play_out(self.blocks).items()}

    def conjugated(self) -> "Playlist":
        """The same microwave signals, for a stack whose carrier is exp(+iωt)."""

        def conjugate(item: Instruction) -> Instruction:
            if isinstance(item, Play):
                return item._replace(samples=item.samples.conj().resolve_conj())
            return item._replace(phase=-item.phase) if isinstance(item, ShiftPhase) else item

        mirrored = [b._replace(instructions=list(map(conjugate, b.instructions))) for b in self.blocks]
        return replace(self, blocks=mirrored, is_conjugated=not self.is_conjugated)

    def steps(self, block: Block) -> Iterator[Instruction]:
        """A block with delays filling every channel, for stacks that keep a clock per channel."""
        for item in with_delays(block.instructions, self.channels, block.length):
            if not isinstance(item, ShiftPhase) or item.phase != 0:
                yield item


def check_channel_names(names: Iterable[str]) -> None:
    """Refuse a misspelt key of a user's map. One for a channel that is idle here is fine."""
    for name in names:
        if not re.fullmatch(r"(drive|flux|readout)_\d+|coupler_\d+_\d+", str(name)):
            raise InputError(
                f"{name!r} is not a channel; they look like drive_3, flux_3, readout_3 and coupler_3_7"
            )


def standard_name(gate: Operation) -> str:
    """What OpenQASM and Qiskit call a gate, or else its own name in lower case."""
    return _STANDARD_NAMES.get(gate.name, gate.name.lower())


def waveform_key(samples: Tensor) -> bytes:
    """Equal for plays that can share a waveform in an instrument's memory."""
    return samples.numpy(force=True).tobytes()


def wrapped(phase: Tensor) -> Tensor:
    """The same angle within [-π, π], with the same gradient."""
    return phase - math.tau * round(phase.item() / math.tau)


def find_gate(controls: Controls, name: str, spellings: Sequence[Callable[[str], str]]) -> Operation:
    """Each spelling turns a gate's key into a name that users may know it by. The first that fits wins."""

    def loosely(text: str) -> str:
        return "".join(text.upper().replace(",", "-").split())

    played = {op.gate_name: op for op in controls.native.operations if op.is_played}
    swapped = {op._replace(qubits=op.qubits[::-1]).gate_name: op for op in played.values() if op.name == "CZ"}
    # A lab names a pair in its own order, which need not be that of the indices.
    for spell in spellings:
        for form in (str, loosely):
            for key, operation in (played if spell is str else swapped | played).items():
                if form(spell(key)) == form(name):
                    return operation
    names = {loosely(label): label for label in map(spellings[0], played)}
    close = difflib.get_close_matches(loosely(name), names, n=4, cutoff=0)
    raise InputError(f"the circuit plays no {name!r}; the closest are {', '.join(names[c] for c in close)}")


def _line(controls: Controls, qubit: int) -> Owner:
    name = f"{FLUX_LINE}({qubit})"
    return Owner(name, (qubit,), controls.lines[name])


def _compile_gate(controls: Controls, operation: Operation, dt: float) -> Program:
    """A gate alone has nothing to line up with, so any sample period suits it."""
    pair = "-".join(map(str, operation.qubits)) if operation.name == "CZ" else None
    played = [
        operation,
        *(op for op in controls.native.operations if op.name == PARKING and op.label == pair),
    ]
    gates = [Owner(op.gate_name, op.qubits, controls.gates[op.gate_name]) for op in played]
    lines = [_line(controls, qubit) for qubit in sorted(qubit for op in played for qubit in op.qubits)]
    tape = Tape(played, np.arange(len(played), dtype=np.int32))
    return Program(tape, gates, lines, dt=dt, grid=dt, filter_memory=dt)


def _merge_shifts(block: Block) -> Block:
    pending: dict[Channel, ShiftPhase] = {}
    merged: list[Instruction] = []

    def release(channel: Channel, start: int) -> None:
        shift = pending.pop(channel)
        if not shift.phase.isfinite():
            raise InputError(f"a phase shift on {channel}, at or before {shift.gate}, is not finite")
        merged.append(shift._replace(start=start, phase=wrapped(shift.phase)))

    for item in block.instructions:
        if isinstance(item, ShiftPhase):
            earlier = pending[item.channel].phase if item.channel in pending else 0
            pending[item.channel] = item._replace(phase=item.phase + earlier)
        elif not isinstance(item, Delay):
            if isinstance(item, Play) and item.channel in pending:
                release(item.channel, item.start)
            merged.append(item)
    for channel in sorted(pending):
        release(channel, block.length)
    return block._replace(instructions=merged)
