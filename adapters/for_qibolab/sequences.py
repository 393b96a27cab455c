"""A candidate's schedule as a Qibolab pulse sequence.

Our shift by -θ, which is Rz(θ), is a `VirtualZ` of +θ: Qibolab's phase advances a carrier exp(+iωt).
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from itertools import chain, groupby
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from ...core.arrays import Array
from ...core.errors import InputError
from ...pulses.instructions import Acquire, Block, Channel, Instruction, Play, ShiftPhase, unrolled
from .driver import Driver
from .lines import Lines
from .wiring import Wiring, qibolab

if TYPE_CHECKING:
    from qibolab import Pulse, PulseId, PulseLike, PulseSequence

Stretches: TypeAlias = Mapping[float, list[Block]]
"""One candidate's blocks at each of `Wiring.periods`."""
Pulses: TypeAlias = "dict[tuple[str, Channel], tuple[str, Pulse]]"
"""The platform's line and pulse, by gate and channel. One that is 0 throughout is left out."""
_Measurements: TypeAlias = "dict[tuple[Channel, ...], list[tuple[str, PulseLike]]]"

_ACQUIRING = ("readout", "acquisition")


class Shot(NamedTuple):
    """A sequence, and the id of each acquisition in the order of the circuit's measurements."""

    sequence: "PulseSequence"
    acquisitions: list["PulseId"]


class _Layer(NamedTuple):
    """What starts together, timed in samples. Each element has its line, and whether it is our own pulse."""

    start: int
    length: int
    elements: list[tuple[str, "PulseLike", bool]]


class Sequencer:
    """Flux samples are those before predistortion, since the instruments apply the platform's filters.

    A layer of gates starts at its time in the schedule. If the driver needs longer for one than the schedule
    allows, all lines wait for it together.

    Args:
        grid: In seconds. Pulses are padded to it, and layers start on it.
        conjugate: Whether the platform's I + iQ is the conjugate of a schedule's Ω.
    """

    def __init__(self, wiring: Wiring, driver: Driver, grid: float, *, conjugate: bool) -> None:
        self._wiring, self._driver, self._conjugate = wiring, driver, conjugate
        self._grid = round(grid * 1e9, 6)
        if driver.clock and self._grid % driver.clock:
            raise InputError(
                f"gates start on a grid of {self._grid:g} ns, and {driver.name} needs a multiple of "
                f"{driver.clock:g} ns; set the chip's grid"
            )

    def shot(self, candidate: Stretches) -> Shot:
        """It is checked against the instrument's limits."""
        dt, stretches = next(iter(candidate.items()))
        pulses, measurements, step = self.pulses(candidate), self._measurements(stretches), dt * 1e9
        lines = Lines([name for name, _ in chain(pulses.values(), *measurements.values())], self._driver)
        ids: list[PulseId] = []
        lateness, has_measured = 0.0, False
        for layer in _layers(stretches, pulses, measurements):
            start = round(layer.start * step + lateness, 6)
            if has_measured and self._driver.aligns:
                lines.align(start)
            while not all(lines.can_wait(name, start) for name, *_ in layer.elements):
                start += self._grid
            for name, element, is_gate in layer.elements:
                lines.add(name, start, element, is_gate=is_gate)
            overrun = self._on_grid(lines.end - start) - self._on_grid(layer.length * step)
            lateness = start - layer.start * step + max(overrun, 0.0)
            measured = [element.id for _, element, _ in layer.elements if element.kind in _ACQUIRING]
            ids, has_measured = ids + measured, bool(measured)
        self._driver.check(sequence := lines.sequence())
        return Shot(sequence, ids)

    def pulses(self, candidate: Stretches) -> Pulses:
        """Each is computed at its own line's rate."""
        pulses: Pulses = {}
        for dt, stretches in candidate.items():
            plays = {(x.gate, x.channel): x for x in _items(stretches) if isinstance(x, Play)}
            for key, play in plays.items():
                if play.channel.port != "readout" and play.samples.any():
                    name = self._wiring.channel(play.channel)
                    if self._wiring.period(name) == dt:
                        pulses[key] = name, self._pulse(play, name, dt)
        return pulses

    def _pulse(self, play: Play, name: str, dt: float) -> "Pulse":
        samples: Array = play.samples.numpy()
        if not (peak := abs(samples).max()) <= 1 + 1e-12:
            raise InputError(f"{play.gate} reaches {peak:.4g} of full scale on {name}; nothing was sent")
        duration, rate = self._on_grid(len(samples) * dt * 1e9), self._wiring.rate(name)
        # Each sample is held for dt, which is not the line's own period if its rate is a fraction.
        indices = ((np.arange(int(duration * rate)) + 0.5) / (rate * dt * 1e9)).astype(int)
        held = np.append(samples.conj() if self._conjugate else samples, 0)[indices.clip(max=len(samples))]
        envelope = qibolab().Custom(i_=held.real.clip(-1, 1), q_=held.imag.clip(-1, 1))
        pulse: Pulse = qibolab().Pulse(duration=duration, amplitude=1.0, envelope=envelope)
        return pulse

    def _measurements(self, stretches: list[Block]) -> _Measurements:
        measurements = {}
        for item in (x for x in _items(stretches) if isinstance(x, Acquire)):
            if len(item.channels) > 1:
                raise InputError(f"{item.gate} measures several qubits at once, which Qibolab cannot")
            native = self._wiring.measurement(item.channels[0].qubits[0])
            measurements[item.channels] = self._driver.gate(native)
        return measurements

    def _on_grid(self, nanoseconds: float) -> float:
        """Rounded up."""
        return round(math.ceil(nanoseconds / self._grid - 1e-6) * self._grid, 6)


def _layers(stretches: list[Block], pulses: Pulses, measurements: _Measurements) -> Iterator[_Layer]:
    """A line's phase shifts are gathered into one `VirtualZ` before its next pulse."""
    angles: dict[Channel, float] = defaultdict(float)
    for start, group in groupby(unrolled(stretches), key=lambda item: item.start):
        elements: list[tuple[str, PulseLike, bool]] = []
        length = 0
        for item in group:
            if isinstance(item, ShiftPhase):
                angles[item.channel] -= float(item.phase)
            elif isinstance(item, Acquire):
                length = max(length, item.length)
                elements += [(name, _with_new_id(x), False) for name, x in measurements[item.channels]]
            elif isinstance(item, Play):
                length = max(length, len(item.samples))
                if (item.gate, item.channel) in pulses:
                    name, pulse = pulses[item.gate, item.channel]
                    if angle := angles.pop(item.channel, 0.0):
                        elements.append((name, qibolab().VirtualZ(phase=angle % math.tau), False))
                    elements.append((name, pulse, True))
        if elements:
            yield _Layer(start, length, elements)


def _items(stretches: list[Block]) -> Iterator[Instruction]:
    return (item for block in stretches for item in block.instructions)


def _with_new_id(element: "PulseLike") -> "PulseLike":
    """Each acquisition needs one. A readout's own `new` would also copy its probe's samples, twice."""
    if element.kind == "readout":
        return element.model_copy(update={"acquisition": element.acquisition.new()})
    return element.new() if element.kind == "acquisition" else element
