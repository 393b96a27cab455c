"""A controller that compiles once, and swaps waveforms and phases between near-time steps."""

import logging
import math
from collections import defaultdict, deque
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from itertools import count
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from ...core.arrays import Array
from ...core.checks import require_extra, require_whole
from ...core.errors import InputError
from ...core.tape.operation import Kind
from ...core.tape.writing import to_circuit
from ...pulses.controls import Controls
from ...pulses.instructions import Channel
from ...pulses.predistortion import LineFilter
from ..shared.controllers.assumed import AssumedPulsesGuard
from ..shared.controllers.protocol import Shots
from ..shared.exports import tails
from ..shared.exports.shared_lines import check_sums
from .export import (
    EXACT_PHASES,
    LABONEQ,
    SAMPLE_RATE,
    Builder,
    Contents,
    handles,
    laboneq,
    output_lines,
)
from .layout import Layout, playlist_of
from .swapping import Swapper

if TYPE_CHECKING:
    from laboneq.dsl.device.io_units.logical_signal import LogicalSignal
    from laboneq.dsl.experiment.pulse import Pulse
    from laboneq.dsl.session import Session

_MOST_STEPS, _MOST_RESULTS = 256, 2**23
"""LabOne Q keeps a complex number for every bit of every compiled step, whether or not it runs."""

_UNMERGED = {f"{kind}_MIN_PLAY{part}_HINT": 32 for kind in ("SHFSG", "HDAWG") for part in ("WAVE", "ZERO")}
"""Compiler settings. Neighbouring pulses that were merged would have their phases baked in."""

_REAL_SESSION = "a LabOne Q session that is not emulated"

_callback_names = (f"qec_torch_swap_{number}" for number in count())
_logger = logging.getLogger("qec_torch")


class LabOneQController:
    """Each near-time step swaps in a candidate and takes `shots` shots of it.

    Args:
        session: A connected `Session`. Its calibration sets frequencies, ranges, delays and thresholds.
            Drive lines need hardware oscillators.
        signals, kernels, rest: As for `to_laboneq`.
        shots: Per step, fixed by compiling. A request takes whole steps, so ask for multiples of this.
        tail_tolerance: Sets how long the flux filters' tails are, from the controls' own values.
        connect: Options of `Session.connect`, for reconnecting. An emulated session stays emulated.
        allow_assumed_pulses: Play the gates and lines of `controls.assumed`, which come from no description
            of your chip, on real instruments without an `AssumedPulsesWarning`.

    Attributes:
        compiled: The `CompiledExperiment`.
    """

    def __init__(
        self,
        session: "Session",
        controls: Controls,
        signals: Mapping[str, "LogicalSignal | str"],
        *,
        shots: int = 4000,
        kernels: Mapping[int, "Pulse"] | None = None,
        rest: float = 0.0,
        tail_tolerance: float = tails.TAIL_TOLERANCE,
        connect: Mapping[str, object] | None = None,
        allow_assumed_pulses: bool = False,
    ) -> None:
        dsl = laboneq()
        require_whole("shots", shots, 1)
        if not isinstance(session, dsl.Session) or not session.connection_state.connected:
            raise InputError("expected a LabOne Q Session that is connected; call session.connect first")
        if any(isinstance(instrument, dsl.UHFQA) for instrument in session.device_setup.instruments):
            raise InputError(
                "a setup with a UHFQA does not play 2 GS/s; this controller needs an SHFQA or SHFQC"
            )
        _check_starts_afresh(controls, rest)
        self.controls, self._session, self._shots = controls, session, shots
        self._connect = {**(connect or {}), "do_emulation": session.connection_state.emulated}
        memory = _filter_memory(controls, 1 / SAMPLE_RATE, tail_tolerance)
        self._program = controls.compile(1 / SAMPLE_RATE, filter_memory=memory)
        self._guard = AssumedPulsesGuard(controls, 1 / SAMPLE_RATE, allowed=allow_assumed_pulses)
        if not session.connection_state.emulated:
            self._guard.check(_REAL_SESSION)
        with torch.no_grad():
            self._layout = layout = Layout(self._program.schedule(self._program.space.values))
        playlist = layout.playlist
        self._compiled_contents, self._handles = Contents.of(playlist, layout.aliases), handles(playlist)
        self._acquisitions = playlist.measurement_count
        self._sweep_bits = np.zeros(to_circuit(controls.source).num_sweep_bits, np.bool_)
        self._steps = max(1, min(_MOST_STEPS, _MOST_RESULTS // (shots * max(1, self._acquisitions))))
        self._queue: deque[Contents] = deque()
        self._has_warned = False

        builder = Builder(playlist, signals, kernels, rest, aliases=layout.aliases)
        self._lines = output_lines(playlist.channels, signals, session.device_setup)
        check_sums(playlist, self._lines)
        steps, callback = dsl.SweepParameter("step", np.arange(self._steps)), next(_callback_names)
        with builder.experiment.sweep(
            uid="steps", parameter=steps, execution_type=dsl.ExecutionType.NEAR_TIME
        ):
            builder.experiment.call(callback)
            builder.add_shots(shots)
        session.register_neartime_callback(self._swap, callback)
        try:
            self.compiled = session.compile(builder.experiment, EXACT_PHASES | _UNMERGED)
            self._swapper = Swapper(self.compiled, self._compiled_contents)
        except KeyError as error:
            raise InputError(f"the signal map names {error}, which the session's setup lacks") from error
        except _vendor_error() as error:
            raise InputError(f"LabOne Q cannot play this experiment with swapped pulses: {error}") from error

    def play(self, candidates: Tensor, shots: int) -> Shots:
        """Every candidate is checked against the instruments' limits before the first is sent."""
        if not self._session.connection_state.emulated:  # It may have been connected anew.
            self._guard.check(_REAL_SESSION)
        contents = self._checked_contents(candidates)
        # Each pass goes through all candidates, so that a drift favours none.
        passes = math.ceil(shots / self._shots)
        steps = contents * passes
        bits = [self._run(steps[at : at + self._steps]) for at in range(0, len(steps), self._steps)]
        by_pass = np.concatenate(bits).reshape(passes, len(contents), self._shots, self._acquisitions)
        return Shots(np.concatenate(by_pass, axis=1)[:, :shots], self._sweep_bits)

    def hold(self, values: Tensor) -> None:
        """LabOne Q uploads only on the way to a step, so this plays one."""
        self.play(values[None], self._shots)

    def reconnect(self) -> None:
        self._queue.clear()
        with suppress(_vendor_error(), RuntimeError, OSError):
            self._session.disconnect()
        with _as_connection_error():
            self._session.connect(**self._connect)

    @torch.no_grad()
    def _checked_contents(self, candidates: Tensor) -> list[Contents]:
        schedule = self._program.schedule(candidates)
        batch = list(self._layout.contents(schedule))
        for index, contents in enumerate(batch):
            if not self._surely_fits(contents):
                # The slow way names the gate and the time, and forgives what rounding explains.
                playlist = playlist_of(schedule, index)
                check_sums(playlist, self._lines)
                batch[index] = Contents.of(playlist, self._layout.aliases)
        return batch

    def _surely_fits(self, contents: Contents) -> bool:
        """From the channels' peaks alone. A line that is as compiled has been checked already."""
        peaks: dict[Channel, list[float]] = defaultdict(list)
        for uid, samples in contents.pulses.items():
            peaks[self._layout.channels[uid]].append(abs(samples).max())
        changed = {self._layout.channels[uid] for uid in contents.differing(self._compiled_contents)}
        loads = [
            sum(np.max(peaks[channel], initial=0) for channel in line)
            for line in self._lines.values()
            if not changed.isdisjoint(line)
        ]
        phases = contents.increments.values()
        return all(load <= LABONEQ.amplitude for load in loads) and all(map(math.isfinite, phases))

    def _run(self, steps: list[Contents]) -> Array:
        """Results [steps, shots, acquisitions]."""
        self._queue = deque(steps)
        self._swapper.restart()
        with _as_connection_error(), _without_abort_warning():
            results = self._session.run(self.compiled)
        for step, _, message in results.execution_errors or ():
            raise ConnectionError(f"LabOne Q failed in step {step}: {message.strip().splitlines()[-1]}")
        values = np.empty((len(steps), self._shots, self._acquisitions), np.complex64)
        for handle, columns in self._handles.items():
            data = results.acquired_results[handle].data[: len(steps)]
            values[:, :, columns] = data.reshape(len(steps), self._shots, len(columns))
        bits: Array = values == 1
        if (bits | (values == 0)).all():
            return bits
        if not self._session.connection_state.emulated or np.isnan(values).any():
            return values  # The device names what is wrong with them.
        if not self._has_warned:
            _logger.warning("an emulated LabOne Q session acquires nothing, so all bits read 0")
            self._has_warned = True
        return np.zeros_like(bits)

    def _swap(self, context: Any) -> None:
        """The near-time callback. Steps beyond the queue are not run."""
        if not self._queue:
            context.abort_execution()
        self._swapper.load(context, self._queue.popleft())


def _check_starts_afresh(controls: Controls, rest: float) -> None:
    played = [op for op in reversed(controls.native.operations) if op.is_played]
    first = {qubit: op for op in played for qubit in op.qubits}
    if not rest and (stale := sorted(qubit for qubit, op in first.items() if op.kind != Kind.RESET)):
        raise InputError(
            f"qubit {stale[0]} does not start with a reset, so it would keep its state from the shot before; "
            "add an R, or give rest=... seconds between shots"
        )


def _filter_memory(controls: Controls, dt: float, tolerance: float) -> float:
    lines = [(name, line) for name, line in controls.lines.items() if isinstance(line, LineFilter)]
    lengths = [len(tails.significant_taps(line, dt, name=name, tolerance=tolerance)) for name, line in lines]
    return max(lengths, default=1) * dt


def _vendor_error() -> type[Exception]:
    error: type[Exception] = require_extra("laboneq.core.exceptions", "laboneq").LabOneQException
    return error


@contextmanager
def _as_connection_error() -> Iterator[None]:
    """The data server's faults come as RuntimeError."""
    try:
        yield
    except (_vendor_error(), RuntimeError) as error:
        raise ConnectionError(f"LabOne Q: {error}") from error


@contextmanager
def _without_abort_warning() -> Iterator[None]:
    def is_news(record: logging.LogRecord) -> bool:
        return "aborted by near-time callback 'qec_torch_swap" not in record.getMessage()

    logger = logging.getLogger("laboneq.controller.near_time_runner")
    logger.addFilter(is_news)
    try:
        yield
    finally:
        logger.removeFilter(is_news)
