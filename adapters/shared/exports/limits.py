"""What an instrument can play, checked before anything is written or sent."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ....core.checks import require_positive
from ....core.errors import InputError
from ....pulses.instructions import Acquire, Block, Channel, Instruction, Play, unrolled
from .playlist import Playlist, waveform_key
from .shared_lines import FLOAT32_ROUNDING, Declaration, check_sums, declared_lines, read_declaration

_JUST_INSIDE = 1 - 2**-50
"""Scaling a complex sample to exactly full scale can round to just above it."""


@dataclass(frozen=True, kw_only=True)
class Limits:
    """The limits of one target. Lengths are in samples.

    Attributes:
        sample_rates: The rates that it plays, in samples per second. Empty for any.
        granularity: Plays start on, and last, multiples of this.
        min_length: Of a play.
        amplitude: The largest magnitude of a sample, as a fraction of full scale.
        takes_volts: Whether a channel in volts may pass `amplitude`, as far as its own port reaches.
        memory: How many samples the distinct waveforms of one channel may have.
        complex_cost: How many of those a complex sample takes.
        acquisition_spacing: The least time between the starts of a channel's acquisitions.
        joint_measurements: Whether one bit can be acquired from several qubits, as `MPP` needs.
        shared_lines: The channels that leave by one output, whose sum must also stay within `amplitude`.
            Each line is a list of names, or a text with commas, and `*` is a wildcard:
            `["readout_0,readout_1", ["readout_2", "readout_3"]]` or `["readout_*"]`.
    """

    name: str = "the instrument"
    sample_rates: tuple[float, ...] = ()
    granularity: int = 1
    min_length: int = 1
    amplitude: float = 1.0
    takes_volts: bool = False
    memory: int | None = None
    complex_cost: int = 1
    acquisition_spacing: int = 0
    joint_measurements: bool = True
    shared_lines: Sequence[Declaration] = ()

    def __post_init__(self) -> None:
        require_positive(granularity=self.granularity, min_length=self.min_length, amplitude=self.amplitude)
        lines = [self.shared_lines] if isinstance(self.shared_lines, str) else self.shared_lines
        object.__setattr__(self, "shared_lines", tuple(map(read_declaration, lines)))

    def fit(self, playlist: Playlist) -> Playlist:
        """Pad plays with zeros to lengths that the target takes, or refuse. No pulse is moved."""
        self.check_sample_rate(playlist.sample_rate)
        fitted, origin = [], 0
        for index, block in enumerate(playlist.blocks):
            is_end = index == len(playlist.blocks) - 1 and block.repeats == 1
            fitter = _BlockFitter(self, playlist.sample_rate, origin, playlist.volts)
            fitted.append(fitter.fit(block, is_end=is_end))
            origin += block.length * block.repeats
        self._check_memory(fitted)
        self._check_spacing(fitted)
        playlist = replace(playlist, blocks=fitted)
        self.check_shared_lines(playlist)
        return playlist

    def check_shared_lines(self, playlist: Playlist) -> None:
        if self.shared_lines:
            check_sums(playlist, declared_lines(self.shared_lines, playlist.channels), limit=self.amplitude)

    def check_sample_rate(self, rate: float) -> None:
        if self.sample_rates and not any(math.isclose(rate, allowed) for allowed in self.sample_rates):
            rates = " or ".join(f"{allowed / 1e9:g}" for allowed in self.sample_rates)
            raise InputError(f"{self.name} plays {rates} GS/s, not {rate / 1e9:g} GS/s")

    def _check_spacing(self, blocks: list[Block]) -> None:
        if not self.acquisition_spacing:
            return
        previous: dict[Channel, int] = {}
        for item in unrolled(block._replace(repeats=min(block.repeats, 2)) for block in blocks):
            for channel in item.channels if isinstance(item, Acquire) else ():
                if (gap := item.start - previous.get(channel, -math.inf)) < self.acquisition_spacing:
                    raise InputError(
                        f"two acquisitions on {channel} are {gap} samples apart, and {self.name} needs "
                        f"{self.acquisition_spacing}"
                    )
                previous[channel] = item.start

    def _check_memory(self, blocks: list[Block]) -> None:
        if self.memory is None:
            return
        stored: dict[Channel, dict[bytes, int]] = defaultdict(dict)
        for block in blocks:
            for item in block.instructions:
                if isinstance(item, Play):
                    cost = self.complex_cost if item.samples.is_complex() else 1
                    stored[item.channel][waveform_key(item.samples)] = cost * len(item.samples)
        for channel, lengths in sorted(stored.items()):
            if (total := sum(lengths.values())) > self.memory:
                remedy = "; a larger tail tolerance shortens filter tails" if channel.port == "flux" else ""
                raise InputError(
                    f"{channel} needs {total:,} samples of waveform memory, and {self.name} has "
                    f"{self.memory:,}{remedy}"
                )


@dataclass(frozen=True)
class _BlockFitter:
    limits: Limits
    sample_rate: float
    origin: int
    volts: Mapping[Channel, float]

    def fit(self, block: Block, *, is_end: bool) -> Block:
        """Args: is_end: Nothing follows the block, so it may grow."""
        items: list[Instruction] = []
        last_play: dict[Channel, int] = {}
        for item in block.instructions:
            if isinstance(item, Acquire):
                self._check_acquisition(item)
            elif isinstance(item, Play):
                self._check_start(item.start, f"{item.gate} on {item.channel}")
                item = item._replace(samples=self._within_range(item))
                earlier = items[last_play[item.channel]] if item.channel in last_play else None
                if isinstance(earlier, Play) and self._end(earlier) > item.start:
                    items[last_play[item.channel]] = self._joined(earlier, item)
                    continue
                last_play[item.channel] = len(items)
            items.append(item)

        plays = [item for item in items if isinstance(item, Play)]
        length = block.length
        if is_end:
            length = max([self._round_up(length), *map(self._end, plays)])
        self._check_start(length, "the next cycle")
        for play in plays:
            if self._end(play) > length:
                raise self._no_room(play)
        padded = [self._padded(item, block.length, length) for item in items]
        return Block(padded, length, block.repeats)

    def _padded(self, item: Instruction, old_length: int, length: int) -> Instruction:
        if isinstance(item, Play):
            return item._replace(samples=_extended(item.samples, self._end(item) - item.start))
        return item._replace(start=length) if item.start == old_length else item

    def _joined(self, earlier: Play, play: Play) -> Play:
        # A phase shift may lie between two drive pulses, so only others can become one waveform.
        if play.channel.port == "drive":
            raise self._no_room(earlier)
        head = _extended(earlier.samples, play.start - earlier.start)
        return earlier._replace(samples=torch.cat([head, play.samples]))

    def _within_range(self, play: Play) -> Tensor:
        port = self.volts.get(play.channel, 0.0) * self.limits.takes_volts
        limit, magnitudes = max(self.limits.amplitude, port), play.samples.abs()
        outside = ~(magnitudes <= limit * (1 + FLOAT32_ROUNDING))
        if outside.any():
            first = int(outside.nonzero()[0])
            unit = "V" if play.channel in self.volts else "of full scale"
            raise InputError(
                f"{play.channel} reaches {magnitudes[first]:.7g} {unit} at "
                f"{self._time(play.start + first)}, in {play.gate}; "
                f"{'its port' if limit == port else self.limits.name} plays at most {limit:g}"
            )
        if play.samples.is_complex():
            limit *= _JUST_INSIDE
            return torch.where(magnitudes > limit, play.samples * (limit / magnitudes), play.samples)
        return play.samples.clamp(-limit, limit)

    def _check_acquisition(self, item: Acquire) -> None:
        self._check_start(item.start, item.gate)
        if len(item.channels) > 1 and not self.limits.joint_measurements:
            raise InputError(
                f"{self.limits.name} reads one qubit at a time, so it cannot acquire {item.gate}; "
                "measure the product through an ancilla"
            )

    def _check_start(self, start: int, what: str) -> None:
        if start % self.limits.granularity:
            step = self.limits.granularity / self.sample_rate
            raise InputError(
                f"{what} starts at {self._time(start)}, off the {step * 1e9:g} ns grid of "
                f"{self.limits.name}; calibrate with a Datasheet(grid=...) that is a multiple of {step:g} s"
            )

    def _no_room(self, play: Play) -> InputError:
        return InputError(
            f"{play.gate} on {play.channel}, at {self._time(play.start)}, has no room to grow to the "
            f"{self._end(play) - play.start} samples that {self.limits.name} needs; "
            "calibrate with a coarser Datasheet(grid=...)"
        )

    def _end(self, play: Play) -> int:
        return play.start + self._round_up(max(len(play.samples), self.limits.min_length))

    def _round_up(self, length: int) -> int:
        return length + -length % self.limits.granularity

    def _time(self, sample: int) -> str:
        return f"{(self.origin + sample) / self.sample_rate * 1e9:.10g} ns"


def _extended(samples: Tensor, length: int) -> Tensor:
    return torch.cat([samples, samples.new_zeros(length - len(samples))])
