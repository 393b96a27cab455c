"""A schedule for qblox-scheduler."""

import math
from collections.abc import Iterator, Mapping
from itertools import count
from typing import TYPE_CHECKING, Any

import numpy as np

from ...core.checks import require_extra, require_whole
from ...core.errors import InputError
from ...pulses.instructions import Acquire, Block, Channel, Instruction, Play, ShiftPhase
from ..shared.exports.limits import Limits
from ..shared.exports.playlist import Playlist, check_channel_names
from ..shared.exports.shared_lines import check_sums, lines_by_output

if TYPE_CHECKING:
    from qblox_scheduler.schedules.schedule import TimeableSchedule

QBLOX = Limits(
    name="a Qblox sequencer",
    sample_rates=(1e9,),
    granularity=4,
    min_length=4,
    memory=16384,
    complex_cost=2,
    acquisition_spacing=300,
    joint_measurements=False,
)

_DT = 1e-9
_STEP = QBLOX.granularity * _DT
_BASEBAND = "cl0.baseband"
_SHORTEST_LOOP = 200
"""In ns. In a shorter cycle, the time that a jump takes can starve the sequencer's queue."""


def to_qblox(
    playlist: Playlist,
    *,
    shots: int = 1,
    ports: Mapping[str, tuple[str, str]] | None = None,
    thresholds: Mapping[str, tuple[float, float]] | None = None,
    acquisition_delay: float = _STEP,
) -> "TimeableSchedule":
    """A `TimeableSchedule`, with cycles as loops, for `HardwareAgent.compile` or `run`.

    A sequencer's carrier is exp(+iωt), so microwave samples and phase shifts are conjugated. Each
    readout channel's bits are acquired under its name, such as `readout_3`; sorting all bits by
    their coordinates `cycle` and `index` gives the circuit's order.

    Args:
        ports: (port, clock) by channel. The defaults are those of the scheduler's transmons:
            `q3:mw` with `q3.01`, `q3:res` with `q3.ro`, `q3:fl`, and `q3_q7:fl` for a coupler.
            Channels on one port must stay within full scale together.
        thresholds: (rotation in degrees, threshold) by readout channel. Default: (0, 0).
        acquisition_delay: From the start of a readout tone to that of its acquisition, in seconds.
    """
    require_extra("qblox_scheduler", "qblox")
    playlist.require_standalone()
    playlist = QBLOX.fit(playlist.conjugated())
    ports, thresholds = ports or {}, thresholds or {}
    check_channel_names([*ports, *thresholds])
    require_whole("shots", shots, 1)
    wiring = {channel: ports.get(str(channel), _default_port(channel)) for channel in playlist.channels}
    check_sums(
        playlist,
        lines_by_output({channel: port for channel, (port, _) in wiring.items()}),
        modulated={channel for channel, (_, clock) in wiring.items() if clock != _BASEBAND},
    )
    return _Writer(playlist, wiring, thresholds, acquisition_delay).schedule(shots)


class _Writer:
    def __init__(
        self,
        playlist: Playlist,
        ports: Mapping[Channel, tuple[str, str]],
        thresholds: Mapping[str, tuple[float, float]],
        acquisition_delay: float,
    ) -> None:
        self._playlist, self._ports, self._thresholds = playlist, ports, thresholds
        self._delay = _delay_in_samples(acquisition_delay)
        self._qblox = require_extra("qblox_scheduler", "qblox")
        self._new = require_extra("qblox_scheduler.schedules.schedule", "qblox").TimeableSchedule

    def schedule(self, shots: int) -> Any:
        gate = self._playlist.gate
        schedule = self._new("circuit" if gate is None else gate.gate_name, shots)
        done = 0
        for block in _shifts_at_plays(self._playlist.blocks):
            if not self._can_loop(block):
                for cycle in range(done, done + block.repeats):
                    self._add(block, schedule, cycle)
            else:
                # Without a coordinate that changes, every cycle's bits would be averaged into one bin.
                cycles = self._qblox.arange(done, done + block.repeats, 1, self._qblox.DType.NUMBER)
                with schedule.loop(cycles) as cycle:
                    self._add(block, schedule, cycle)
            done += block.repeats
        return schedule

    def _can_loop(self, block: Block) -> bool:
        """A loop would stretch each cycle to the end of its last, delayed, acquisition."""
        ends = (i.start + self._delay + i.length for i in block.instructions if isinstance(i, Acquire))
        return block.repeats > 1 and block.length >= max([_SHORTEST_LOOP, *ends])

    def _add(self, block: Block, schedule: Any, cycle: Any) -> None:
        """Append a block. Its operations hang from an idle pulse, and what follows from a last one."""
        anchor = schedule.add(self._qblox.IdlePulse(0.0))
        indices = count()
        for item in block.instructions:
            if isinstance(item, Acquire):
                start, operation = item.start + self._delay, self._acquisition(item, cycle, next(indices))
            else:
                start, operation = item.start, self._operation(item)
            schedule.add(operation, rel_time=start * _DT, ref_op=anchor, ref_pt="start")
        schedule.add(self._qblox.IdlePulse(block.length * _DT), ref_op=anchor, ref_pt="start")

    def _acquisition(self, item: Acquire, cycle: Any, index: int) -> Any:
        (channel,) = item.channels
        rotation, threshold = self._thresholds.get(str(channel), (0.0, 0.0))
        return self._qblox.ThresholdedIQIntegration(
            *self._ports[channel],
            duration=item.length * _DT,
            acq_label=str(channel),
            coords={"cycle": cycle, "index": index},
            average_segment_repetitions=False,
            acq_rotation=rotation,
            acq_threshold=threshold,
        )

    def _operation(self, item: Instruction) -> Any:
        assert isinstance(item, Play | ShiftPhase)
        port, clock = self._ports[item.channel]
        if isinstance(item, ShiftPhase):
            return self._qblox.ShiftClockPhase(math.degrees(item.phase), clock)
        # The last point only marks the end: N points play as N - 1 samples.
        points = np.append(item.samples.numpy(force=True), 0)
        return self._qblox.NumericalPulse(points, np.arange(len(points)) * _DT, port, clock)


def _default_port(channel: Channel) -> tuple[str, str]:
    element = "_".join(f"q{qubit}" for qubit in channel.qubits)
    microwave = {"drive": (f"{element}:mw", f"{element}.01"), "readout": (f"{element}:res", f"{element}.ro")}
    return microwave.get(channel.port, (f"{element}:fl", _BASEBAND))


def _delay_in_samples(delay: float) -> int:
    steps = delay / _STEP
    if not 0.5 < steps < math.inf or not math.isclose(steps, round(steps)):
        raise InputError(f"the acquisition delay must be a positive multiple of {_STEP:g} s, not {delay:g}")
    return round(steps) * QBLOX.granularity


def _shifts_at_plays(blocks: list[Block]) -> Iterator[Block]:
    """Carry each block's closing phase shifts on to the channel's next play.

    Two shifts must be 4 ns apart, and a loop cannot end with one. A loop whose first cycle inherits
    other shifts than the rest has that cycle set apart. Those left at the end get a block of their own.
    """
    owed: dict[Channel, ShiftPhase] = {}
    for block in blocks:
        played = {item.channel for item in block.instructions if isinstance(item, Play)}
        closing = {
            i.channel: i for i in block.instructions if isinstance(i, ShiftPhase) and i.start == block.length
        }
        differs = any(_phase(owed, channel) != _phase(closing, channel) for channel in played)
        for repeats in (1, block.repeats - 1) if differs and block.repeats > 1 else (block.repeats,):
            yield Block(list(_settle(block, owed)), block.length, repeats)
            for channel, shift in closing.items():
                phase = shift.phase if channel in played else shift.phase * repeats + _phase(owed, channel)
                owed[channel] = shift._replace(phase=phase)
    if last := [shift._replace(start=0) for shift in owed.values() if shift.phase != 0]:
        yield Block(list(last), QBLOX.granularity, 1)


def _settle(block: Block, owed: dict[Channel, ShiftPhase]) -> Iterator[Instruction]:
    """The block without its closing shifts. What is `owed` joins the shift before each first play."""
    for item in block.instructions:
        if isinstance(item, ShiftPhase):
            if item.start < block.length:
                owed[item.channel] = item._replace(phase=item.phase + _phase(owed, item.channel))
            continue
        if isinstance(item, Play) and item.channel in owed and (shift := owed.pop(item.channel)).phase != 0:
            yield shift._replace(start=item.start)
        yield item


def _phase(shifts: Mapping[Channel, ShiftPhase], channel: Channel) -> float:
    return float(shifts[channel].phase) if channel in shifts else 0.0
