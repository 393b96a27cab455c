"""A playlist as a LabOne Q experiment.

LabOne Q's microwave signal is Re[s·exp(-iωt)], as ours is, so samples go in as they are. But an
oscillator increment of φ turns the envelope by exp(-iφ), so phase shifts are negated.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from itertools import pairwise
from numbers import Integral
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np

from ...core.arrays import Array
from ...core.checks import require_extra, require_whole
from ...core.errors import InputError
from ...pulses.instructions import Acquire, Block, Channel, Play, ShiftPhase
from ..shared.exports.limits import Limits
from ..shared.exports.playlist import Playlist
from ..shared.exports.shared_lines import Lines, check_sums, lines_by_output

if TYPE_CHECKING:
    from laboneq.dsl.device import DeviceSetup
    from laboneq.dsl.device.io_units.logical_signal import LogicalSignal
    from laboneq.dsl.experiment import Experiment
    from laboneq.dsl.experiment.pulse import Pulse

SAMPLE_RATE = 2e9

LABONEQ = Limits(
    name="LabOne Q",
    sample_rates=(SAMPLE_RATE, 2.4e9),
    granularity=16,
    min_length=32,
    memory=90_000,
    joint_measurements=False,
)

EXACT_PHASES = {"PHASE_RESOLUTION_BITS": 0}
"""Compiler settings. By default LabOne Q rounds each increment to 24 bits, which adds up over cycles."""

_ROUNDING = 1e-14
"""Of full scale. Filtering by FFT moves all of a line's samples by less when one pulse changes."""


def laboneq() -> Any:
    return require_extra("laboneq.simple", "laboneq")


def acquire_signal(readout: Channel) -> str:
    return f"acquire_{readout.qubits[0]}"


def signal_names(playlist: Playlist) -> list[str]:
    """The experiment's signals: our channels, and `acquire_3` beside each `readout_3`."""
    readouts = [channel for channel in playlist.channels if channel.port == "readout"]
    return [*map(str, playlist.channels), *map(acquire_signal, readouts)]


def output_lines(channels: list[Channel], signals: Mapping[str, Any], setup: Any = None) -> Lines:
    """The channels on each physical output. Without a `setup`, a path shows only its logical signal."""
    outputs, mapped = {}, {str(name): signal for name, signal in signals.items()}
    for channel in channels:
        signal = mapped[str(channel)]
        if isinstance(signal, str):
            signal = signal.removeprefix("/logical_signal_groups/")
            try:
                signal = signal if setup is None else setup.logical_signal_by_uid(signal)
            except (KeyError, ValueError):
                raise InputError(f"the signal map names {signal!r}, which the setup lacks") from None
        outputs[channel] = signal if isinstance(signal, str) else (signal.physical_channel or signal).uid
    return lines_by_output(outputs)


class Contents(NamedTuple):
    """All that can differ between two calibrations of one circuit, by the uids of an experiment."""

    pulses: dict[str, Array]
    increments: dict[str, float]

    @staticmethod
    def of(playlist: Playlist, aliases: Mapping[str, str] | None = None) -> "Contents":
        """Args: aliases: For a pulse's uid, that of an equal pulse which is stored in its place."""
        contents = Contents({}, {})
        for index, block in enumerate(playlist.blocks):
            for item in block.instructions:
                if isinstance(item, Play):
                    uid = uid_of(index, item)
                    contents.pulses[aliases[uid] if aliases else uid] = item.samples.numpy(force=True)
                elif isinstance(item, ShiftPhase):
                    contents.increments[uid_of(index, item)] = -item.phase.item()
        return contents

    def differing(self, other: "Contents") -> set[str]:
        """The uids of the pulses that are not the same in both, but for rounding."""
        return {uid for uid, x in self.pulses.items() if not abs(x - other.pulses[uid]).max() < _ROUNDING}


def uid_of(block: int, item: Play | ShiftPhase) -> str:
    """A gate's waveform is stored once, but for flux, which carries the tails of earlier pulses."""
    if isinstance(item, Play) and item.channel.port in ("drive", "readout"):
        return f"{item.channel}:{item.gate}:{len(item.samples)}"
    return f"{item.channel}:{'pulse' if isinstance(item, Play) else 'phase'}:{block}:{item.start}"


def handles(playlist: Playlist) -> dict[str, Array]:
    """A swappable experiment's handles, and the measurements, in the circuit's order, that each gives."""
    done, found = 0, defaultdict(list)
    for index, block in enumerate(playlist.blocks):
        acquisitions = [item for item in block.instructions if isinstance(item, Acquire)]
        for place, item in enumerate(acquisitions):
            columns = done + place + len(acquisitions) * np.arange(block.repeats)
            found[_shared_handle(index, block, item)].append(columns)
        done += len(acquisitions) * block.repeats
    return {handle: np.sort(np.concatenate(parts)) for handle, parts in found.items()}


def _shared_handle(index: int, block: Block, item: Acquire) -> str:
    """As few as LabOne Q allows, since it reads through all of a line's results in Python for each."""
    return f"{acquire_signal(item.channels[0])}/{f'block_{index}' if block.repeats > 1 else 'unlooped'}"


def _handle(block: int, item: Acquire) -> str:
    return f"{acquire_signal(item.channels[0])}/block_{block}/at_{item.start}"


def to_laboneq(
    playlist: Playlist,
    *,
    shots: int = 1,
    signals: Mapping[str, "LogicalSignal | str"] | None = None,
    kernels: Mapping[int, "Pulse"] | None = None,
    rest: float = 0.0,
    setup: "DeviceSetup | None" = None,
) -> "Experiment":
    """An `Experiment` that acquires discriminated bits, shot by shot, with cycles kept as loops.

    Args:
        signals: Your logical signal, or its path, for each of the experiment's signals: `drive_3`,
            `flux_3`, `coupler_3_7`, `readout_3` and `acquire_3`. Or call `set_signal_map` later.
        kernels: Integration weights by qubit. Default: a constant, as long as the readout.
        rest: Seconds to wait after each shot.
        setup: The `DeviceSetup` that the paths in `signals` belong to, such as `session.device_setup`.
            It shows which signals share an output, where they must stay within full scale together.
    """
    playlist.require_standalone()
    builder = Builder(LABONEQ.fit(playlist), signals, kernels, rest)
    if signals is not None:
        check_sums(playlist, output_lines(playlist.channels, signals, setup))
    elif setup is not None:
        raise InputError("a setup says nothing without signals=..., which maps the channels onto it")
    builder.add_shots(shots)
    return cast("Experiment", builder.experiment)


def as_json(experiment: "Experiment") -> bytes:
    """What `laboneq.simple.load` reads back."""
    return bytes(require_extra("laboneq.serializers", "laboneq").to_json(experiment))


class Builder:
    """Writes a fitted playlist.

    Args:
        aliases: See `Contents.of`. They make the experiment swappable: each phase increment is then a
            parameter, which LabOne Q can replace after compiling, and bits have the `handles`.
    """

    def __init__(
        self,
        playlist: Playlist,
        signals: Mapping[str, Any] | None,
        kernels: Mapping[int, Any] | None,
        rest: float,
        *,
        aliases: Mapping[str, str] | None = None,
    ) -> None:
        self._dsl = dsl = laboneq()
        if not 0 <= rest < np.inf:
            raise InputError(f"rest must be a time in seconds, not {rest!r}")
        self._playlist, self._kernels, self._rest = playlist, dict(kernels or {}), rest
        self._dt, self._swappable = 1 / playlist.sample_rate, aliases is not None
        names = self._signals = signal_names(playlist)
        self.experiment = dsl.Experiment(uid="qec_torch", signals=[dsl.ExperimentSignal(n) for n in names])
        if signals is not None:
            mapped = {str(name): signal for name, signal in signals.items()}
            if missing := [name for name in names if name not in mapped]:
                raise InputError(f"the signal map lacks {', '.join(missing)}")
            self.experiment.set_signal_map({name: mapped[name] for name in names})
        if wrong := [key for key in self._kernels if not isinstance(key, Integral)]:
            raise InputError(f"kernels go by qubit index, such as 3, not by {wrong[0]!r}")
        contents = Contents.of(playlist, aliases)
        self._pulses = {uid: dsl.pulse_library.sampled_pulse(x, uid) for uid, x in contents.pulses.items()}
        self._pulses |= {uid: self._pulses[stored] for uid, stored in (aliases or {}).items()}
        self._increments: dict[str, Any] = {
            uid: dsl.SweepParameter(uid, np.array([angle])) if self._swappable else angle
            for uid, angle in contents.increments.items()
        }

    def add_shots(self, shots: int) -> None:
        require_whole("shots", shots, 1)
        dsl, experiment = self._dsl, self.experiment
        with ExitStack() as nesting:
            loop = experiment.acquire_loop_rt(
                uid="shots",
                count=shots,
                averaging_mode=dsl.AveragingMode.SINGLE_SHOT,
                acquisition_type=dsl.AcquisitionType.DISCRIMINATION,
            )
            nesting.enter_context(loop)
            if self._swappable and self._increments:
                # Only a real-time sweep's parameters can be replaced, so this one has a single step.
                nesting.enter_context(experiment.sweep(uid="phases", parameter=[*self._increments.values()]))
            for index, block in enumerate(self._playlist.blocks):
                self._add_block(index, block)
            if self._rest:
                with self._section("rest", self._rest / self._dt, self._signals):
                    pass

    def _add_block(self, index: int, block: Block) -> None:
        """LabOne Q wants each layer of readouts in a section of its own, beside that of the pulses."""
        pulses: dict[Channel, list[Play | ShiftPhase]] = defaultdict(list)
        readouts: dict[int, list[Play | Acquire]] = {0: []}
        for item in block.instructions:
            if isinstance(item, Acquire) or (isinstance(item, Play) and item.channel.port == "readout"):
                readouts.setdefault(item.start, []).append(item)
            elif isinstance(item, Play | ShiftPhase):
                pulses[item.channel].append(item)
        with ExitStack() as nesting:
            if block.repeats > 1:
                cycles = self._dsl.SweepParameter(f"cycle_{index}", np.arange(block.repeats))
                nesting.enter_context(self.experiment.sweep(uid=f"cycles_{index}", parameter=cycles))
            nesting.enter_context(self._section(f"block_{index}", block.length, self._signals))
            with self._section(f"pulses_{index}", block.length, []):
                for items in pulses.values():
                    self._add_pulses(index, items)
            lines = [name for name in self._signals if name.startswith(("readout", "acquire"))]
            for start, end in pairwise([*readouts, block.length] if lines else []):
                with self._section(f"readout_{index}_{start}", end - start, lines):
                    self._add_readouts(index, readouts[start])

    def _add_pulses(self, block: int, items: list[Play | ShiftPhase]) -> None:
        signal, free_from = str(items[0].channel), 0
        for item in items:
            if item.start > free_from:
                self.experiment.delay(signal, (item.start - free_from) * self._dt)
            if isinstance(item, Play):
                self.experiment.play(signal, self._pulses[uid_of(block, item)])
                free_from = item.start + len(item.samples)
            else:
                increment = self._increments[uid_of(block, item)]
                self.experiment.play(signal, None, increment_oscillator_phase=increment)
                free_from = item.start

    def _add_readouts(self, block: int, items: list[Play | Acquire]) -> None:
        for item in items:
            if isinstance(item, Play):
                self.experiment.play(str(item.channel), self._pulses[uid_of(block, item)])
                continue
            (qubit,), constant = item.channels[0].qubits, self._dsl.pulse_library.const
            if qubit not in self._kernels:
                self._kernels[qubit] = constant(uid=f"kernel_{qubit}", length=item.length * self._dt)
            signal = acquire_signal(item.channels[0])
            shared = _shared_handle(block, self._playlist.blocks[block], item)
            handle = shared if self._swappable else _handle(block, item)
            self.experiment.acquire(signal, handle, kernel=self._kernels[qubit])

    @contextmanager
    def _section(self, uid: str, samples: float, reserved: list[str]) -> Iterator[None]:
        with self.experiment.section(uid=uid, length=samples * self._dt):
            for name in reserved:
                self.experiment.reserve(name)
            yield
