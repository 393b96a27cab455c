"""The pulses of a batch of candidates, and when they play."""

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from ..core.arrays import Array
from ..core.tape.operation import Operation
from ..core.tape.tape import Tape
from .gates.base import GatePulses


@dataclass(frozen=True, eq=False)
class Timeline:
    """When each gate of a native circuit plays. Times and lengths are in samples.

    Attributes:
        gates: One operation for each physical gate.
        lengths: The length of each gate's waveforms; 0 for a virtual gate.
        gate_at: The gate at each position of the tape, or -1 where nothing plays.
        start: The start of each position.
        window: The window of each position. No gate lasts past the end of its window.
        window_start: The start of each window, and the end of the last.
        qubits: The qubits on which something plays, in ascending order.
    """

    tape: Tape
    dt: float
    gates: list[Operation]
    lengths: Array
    gate_at: Array
    start: Array
    window: Array
    window_start: Array
    qubits: list[int]


class PulseTable(NamedTuple):
    """The pulses of G gates of one type on k qubits, for B candidates.

    Waveforms are [B, G, k, n], the coupler's [B, G, n], and phases [B, G, k].
    """

    gates: Array
    """Indices into `Timeline.gates`."""
    pulses: GatePulses

    @property
    def length(self) -> int:
        waveforms = (self.pulses.drive, self.pulses.flux, self.pulses.coupler, self.pulses.readout)
        return next((waveform.shape[-1] for waveform in waveforms if waveform is not None), 0)


@dataclass(frozen=True, eq=False)
class Schedule:
    """All that a controller needs to play B candidates. It holds no parameter values.

    `blocks` lists it as instructions on channels, and `render` as one array per channel.

    Attributes:
        filters: The taps [B, qubits, m] that predistort each qubit's whole flux channel.
    """

    timeline: Timeline
    tables: list[PulseTable]
    filters: Tensor

    @property
    def candidate_count(self) -> int:
        return len(self.filters)

    @property
    def duration(self) -> float:
        """Of one shot, in seconds."""
        return float(self.timeline.window_start[-1]) * self.timeline.dt
