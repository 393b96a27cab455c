"""Where each sample and phase of a schedule goes in a compiled experiment, worked out once.

Timing does not depend on any value. So a candidate needs no instructions of its own: its waveforms are
gathered from the schedule's tables, and its phase increments are sums of the gates' phases.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from hashlib import sha256

import numpy as np
import torch
from scipy import signal, sparse
from torch import Tensor

from ...core.arrays import Array
from ...pulses.instructions import Block, Channel, Play, ShiftPhase, blocks
from ...pulses.schedule import Schedule
from ..shared.exports.playlist import Playlist
from .export import LABONEQ, SAMPLE_RATE, Contents, uid_of
from .phases import shift_only_at_plays

_SILENCE = 0
"""The place of a zero, which comes before a schedule's samples."""


def playlist_of(schedule: Schedule, candidate: int) -> Playlist:
    """One candidate, instruction by instruction, checked against LabOne Q's limits."""
    raw = blocks(schedule, candidate)
    used = {getattr(item, "channel", None) for block in raw for item in block.instructions}
    lines = zip(_flux_lines(schedule), schedule.filters[candidate].numpy(), strict=True)
    taps = {line: row for line, row in lines if line in used}
    return LABONEQ.fit(shift_only_at_plays(Playlist.from_blocks(raw, taps, SAMPLE_RATE)))


class Layout:
    """Gives `Contents.of(playlist_of(schedule, candidate), layout.aliases)` quickly, and unchecked.

    Attributes:
        playlist: That of the schedule from which this was made.
        aliases: For each pulse's uid, that of the first pulse that equals it for every candidate.
        channels: The channel of each pulse that is stored.
    """

    def __init__(self, schedule: Schedule) -> None:
        phases = [tensor.clone().requires_grad_() for tensor in _tensors(schedule, of_phases=True)]
        with torch.enable_grad():
            self.playlist = playlist_of(_with_tensors(schedule, phases, of_phases=True), 0)
        shifts = {
            uid_of(index, item): item.phase
            for index, block in enumerate(self.playlist.blocks)
            for item in block.instructions
            if isinstance(item, ShiftPhase)
        }
        self._shift_uids, self._phase_counts = list(shifts), _jacobian(list(shifts.values()), phases)

        places = _places(schedule, self.playlist.blocks)
        lines = _flux_lines(schedule)
        self._filter_rows = [row for row, line in enumerate(lines) if line in places]
        self._flux_places = {lines[row]: places[lines[row]] for row in self._filter_rows}
        self.aliases: dict[str, str] = {}
        self.channels: dict[str, Channel] = {}
        self._sources: dict[str, Array | slice] = {}
        first_with: dict[tuple[Channel, int, bytes], str] = {}
        for uid, start, play in _plays(self.playlist.blocks):
            is_filtered, end = play.channel in self._flux_places, start + len(play.samples)
            memory = schedule.filters.shape[-1] - 1 if is_filtered else 0
            history = np.trim_zeros(places[play.channel][max(0, start - memory) : end], "f")
            key = play.channel, end - start, sha256(history.tobytes()).digest()
            if self.aliases.setdefault(uid, first_with.setdefault(key, uid)) == uid:
                self.channels[uid] = play.channel
                self._sources[uid] = slice(start, end) if is_filtered else places[play.channel][start:end]

    def contents(self, schedule: Schedule) -> Iterator[Contents]:
        """Of each candidate."""
        samples = _flat(schedule, of_phases=False)
        shifts = self._phase_counts @ _flat(schedule, of_phases=True)[:, 1:].T
        increments = np.remainder(math.pi - shifts.T, math.tau) - math.pi
        for own, filters, angles in zip(samples, schedule.filters.numpy(), increments, strict=True):
            flux = self._predistorted(own.real, filters)
            pulses = {}
            for uid, source in self._sources.items():
                if isinstance(source, slice):
                    pulses[uid] = flux[self.channels[uid]][source].copy()
                else:
                    pulses[uid] = (own if self.channels[uid].port in ("drive", "readout") else own.real)[
                        source
                    ]
            yield Contents(pulses, dict(zip(self._shift_uids, angles.tolist(), strict=True)))

    def _predistorted(self, samples: Array, filters: Array) -> dict[Channel, Array]:
        if not self._flux_places:
            return {}
        raw = np.stack([samples[places] for places in self._flux_places.values()])
        filtered = signal.fftconvolve(raw, filters[self._filter_rows], axes=1)
        return dict(zip(self._flux_places, filtered, strict=True))


def _flux_lines(schedule: Schedule) -> list[Channel]:
    return [Channel("flux", (qubit,)) for qubit in schedule.timeline.qubits]


def _fields(schedule: Schedule, *, of_phases: bool) -> Iterator[tuple[int, str, Tensor]]:
    for index, table in enumerate(schedule.tables):
        for name, tensor in table.pulses._asdict().items():
            if tensor is not None and name.startswith("phase") == of_phases:
                yield index, name, tensor


def _tensors(schedule: Schedule, *, of_phases: bool) -> list[Tensor]:
    """The tables' phases, or else their waveforms."""
    return [tensor for _, _, tensor in _fields(schedule, of_phases=of_phases)]


def _with_tensors(schedule: Schedule, tensors: list[Tensor], *, of_phases: bool) -> Schedule:
    tables = list(schedule.tables)
    for (index, name, _), tensor in zip(_fields(schedule, of_phases=of_phases), tensors, strict=True):
        tables[index] = tables[index]._replace(pulses=tables[index].pulses._replace(**{name: tensor}))
    return replace(schedule, tables=tables)


def _flat(schedule: Schedule, *, of_phases: bool) -> Array:
    """A row for each candidate: a zero, and then all its phases, or all its samples."""
    rows = [tensor.flatten(1).numpy() for tensor in _tensors(schedule, of_phases=of_phases)]
    return np.concatenate([np.zeros((schedule.candidate_count, 1)), *rows], axis=1)


def _jacobian(shifts: list[Tensor], phases: list[Tensor]) -> sparse.csr_array:
    """How many times each of the gates' phases is in each shift. Modulo 2π, that is all of a shift."""
    width = sum(tensor.numel() for tensor in phases)
    rows = [sparse.csr_array((0, width))]
    for shift in shifts:
        if shift.requires_grad:
            counts = torch.autograd.grad(shift, phases, retain_graph=True, materialize_grads=True)
            rows.append(sparse.csr_array(torch.cat([part.flatten() for part in counts])[None].numpy()))
        else:
            rows.append(sparse.csr_array((1, width)))
    return sparse.vstack(rows, format="csr")


def _plays(fitted: list[Block]) -> Iterator[tuple[str, int, Play]]:
    """With their uids, and their starts in a shot whose loops run once."""
    origin = 0
    for index, block in enumerate(fitted):
        for item in block.instructions:
            if isinstance(item, Play):
                yield uid_of(index, item), origin + item.start, item
        origin += block.length


def _places(schedule: Schedule, fitted: list[Block]) -> dict[Channel, Array]:
    """For each sample of a shot whose loops run once, its place in `_flat`, before predistortion.

    Running a loop once changes no tail, since a fitted loop starts only when its tails have settled.
    """
    numbered, count = [], _SILENCE + 1
    for tensor in _tensors(schedule, of_phases=False):
        numbered.append(torch.arange(count, count + tensor.numel()).reshape(tensor.shape))
        count += tensor.numel()
    length = sum(block.length for block in fitted)
    places: dict[Channel, Array] = defaultdict(lambda: np.full(length, _SILENCE))
    # Fitting splits a loop and adds the last tails, so a fitted block is some repeats of a raw one.
    raw, left, origin = iter(blocks(_with_tensors(schedule, numbered, of_phases=False))), 0, 0
    for block in fitted:
        if not left:
            source = next(raw, Block([], block.length, 1))
            left = source.repeats
        for item in source.instructions:
            if isinstance(item, Play):
                places[item.channel][origin + item.start :][: len(item.samples)] = item.samples.numpy()
        left, origin = left - block.repeats, origin + block.length
    return dict(places)
