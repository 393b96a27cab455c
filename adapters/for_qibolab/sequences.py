"""A candidate's schedule as a Qibolab pulse sequence.

Our shift by -θ, which is Rz(θ), is a `VirtualZ` of +θ: Qibolab's phase advances a carrier exp(+iωt).
"""

import math
from collections import defaultdict
from collections.abc import Iterable
from itertools import chain
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...core.arrays import Array
from ...core.errors import InputError
from ...pulses.instructions import Acquire, Play, ShiftPhase, blocks, unrolled
from ...pulses.schedule import Schedule
from .wiring import Wiring, qibolab

if TYPE_CHECKING:
    from qibolab import Pulse, PulseId, PulseLike, PulseSequence


class Shot(NamedTuple):
    """A sequence, and the id of each acquisition in the order of the circuit's measurements."""

    sequence: "PulseSequence"
    acquisitions: list["PulseId"]


class Sequencer:
    """Flux samples are those before predistortion, since the instruments apply the platform's filters.

    Args:
        grid: In seconds. Pulses are padded to it, so that no delay is shorter than a sequencer can wait.
        conjugate: Whether the platform's I + iQ is the conjugate of a schedule's Ω.
        aligns: Whether to align all channels after each layer of gates.
    """

    def __init__(self, wiring: Wiring, grid: float, *, conjugate: bool, aligns: bool) -> None:
        self._wiring, self._grid, self._conjugate, self._aligns = wiring, grid, conjugate, aligns

    def shot(self, schedule: Schedule, candidate: int) -> Shot:
        timeline, wiring = schedule.timeline, self._wiring
        items = [
            x for x in unrolled(blocks(schedule, candidate)) if isinstance(x, Play | ShiftPhase | Acquire)
        ]
        acquires = [item for item in items if isinstance(item, Acquire)]
        clock = self._clock(acquires, timeline.dt)
        layers = [clock[start] for start in timeline.window_start[:0:-1].tolist()] if self._aligns else []
        plays = {(x.gate, x.channel): x for x in items if isinstance(x, Play) and x.channel.port != "readout"}
        pulses = {key: pulse for key, play in plays.items() if (pulse := self.pulse(play, timeline.dt))}
        measurements = {x.channels: wiring.measurement(x.channels[0].qubits[0]) for x in acquires}
        lines, ids = _Lines([name for name, _ in chain(pulses.values(), *measurements.values())]), []
        angles: dict[tuple[int, ...], float] = defaultdict(float)
        for item in items:
            start = clock[item.start]
            while layers and layers[-1] <= start:
                lines.align(layers.pop())
            if isinstance(item, Acquire):
                measurement = measurements[item.channels].create_sequence()
                ids.append(measurement.acquisitions[0][1].id)
                for name, element in measurement.align_to_delays():
                    lines.add(name, start, element)
            elif isinstance(item, ShiftPhase):
                angles[item.channel.qubits] -= float(item.phase)
            elif (item.gate, item.channel) in pulses:
                name, pulse = pulses[item.gate, item.channel]
                if item.channel.port == "drive" and (angle := angles.pop(item.channel.qubits, 0.0)):
                    lines.add(name, start, qibolab().VirtualZ(phase=angle % math.tau))
                lines.add(name, start, pulse)
        return Shot(lines.sequence, ids)

    def pulse(self, play: Play, dt: float) -> tuple[str, "Pulse"] | None:
        """The platform's channel and pulse; None for one that is 0 throughout."""
        samples: Array = play.samples.numpy()
        if not samples.any():
            return None
        name = self._wiring.channel(play.channel)
        if not (peak := abs(samples).max()) <= 1 + 1e-12:
            raise InputError(f"{play.gate} reaches {peak:.4g} of full scale on {name}; nothing was sent")
        duration, rate = self._on_grid(len(samples) * dt), self._wiring.rate(name)
        # Each sample is held for dt, whatever the channel's own rate.
        indices = ((np.arange(int(duration * rate)) + 0.5) / (rate * dt * 1e9)).astype(int)
        held = np.append(samples.conj() if self._conjugate else samples, 0)[indices.clip(max=len(samples))]
        envelope = qibolab().Custom(i_=held.real.copy(), q_=held.imag.copy())
        return name, qibolab().Pulse(duration=duration, amplitude=1.0, envelope=envelope)

    def _clock(self, acquires: list[Acquire], dt: float) -> "_Clock":
        overruns: dict[int, float] = defaultdict(float)
        for item in acquires:
            if len(item.channels) > 1:
                raise InputError(f"{item.gate} measures several qubits at once, which Qibolab cannot")
            needed = self._on_grid(self._wiring.measurement(item.channels[0].qubits[0]).duration / 1e9)
            end = item.start + item.length
            overruns[end] = max(overruns[end], needed - self._on_grid(item.length * dt))
        return _Clock(dt, overruns)

    def _on_grid(self, seconds: float) -> float:
        """Rounded up, in nanoseconds."""
        return round(math.ceil(seconds / self._grid - 1e-6) * self._grid * 1e9, 6)


class _Clock:
    """The nanosecond of each sample. What follows a measurement waits if the platform's own lasts longer."""

    def __init__(self, dt: float, overruns: dict[int, float]) -> None:
        self._dt, self._overruns = dt, [(end, extra) for end, extra in overruns.items() if extra > 0]

    def __getitem__(self, sample: int) -> float:
        return round(sample * self._dt * 1e9, 6) + sum(
            extra for end, extra in self._overruns if end <= sample
        )


class _Lines:
    """A sequence whose channels are brought to each start by one delay."""

    def __init__(self, names: Iterable[str]) -> None:
        self.sequence: PulseSequence = qibolab().PulseSequence()
        self._ends = dict.fromkeys(names, 0.0)

    def add(self, name: str, start: float, element: "PulseLike") -> None:
        self._wait(name, start)
        self.sequence.append((name, element))
        self._ends[name] += element.duration

    def align(self, time: float) -> None:
        for name in self._ends:
            self._wait(name, time)
        self.sequence.align(self._ends)

    def _wait(self, name: str, until: float) -> None:
        if (gap := round(until - self._ends[name], 6)) > 0:
            self.sequence.append((name, qibolab().Delay(duration=gap)))
            self._ends[name] = until
