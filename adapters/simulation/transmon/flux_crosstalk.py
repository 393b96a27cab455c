"""Flux crosstalk: a share of each source's samples adds to the victim's flux.

The samples are taken as the gate gives them. What the source's filter and line leave of distortion would
be a product of two small errors.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ....core.arrays import Array, distinct, hash_columns
from ....core.tape.operation import Kind
from ....pulses.schedule import Schedule
from .contexts import Contexts, Uses, feels_flux
from .model import FLUX_BIAS, Model
from .neighbours import Legs, Overheard, StrayKind, StraySites, packed


class Mixer(NamedTuple):
    """Adds up `Overheard.terms` into so many windows."""

    window_count: int
    target: Array
    edge: Array
    samples: Array

    def __call__(self, waveforms: Tensor, hidden: Mapping[str, Tensor]) -> Tensor:
        """[B, windows, n], from the packed flux."""
        heard = hidden["flux_crosstalk"][:, self.edge, None] * waveforms[:, self.samples]
        windows = heard.new_zeros(len(heard), self.window_count, self.samples.shape[1])
        return windows.index_add_(1, torch.from_numpy(self.target), heard)


class FluxCrosstalk:
    """A gate that follows its qubits' flux gets the stray flux too. Otherwise it is a Z angle, at a site.

    Attributes:
        surroundings: For each position, a hash of the stray flux during its gate.
    """

    def __init__(self, schedule: Schedule, model: Model, legs: Legs) -> None:
        timeline, self._model, self._legs = schedule.timeline, model, legs
        self._heard = heard = Overheard(schedule, legs, "flux", model.crosstalk["flux_crosstalk"].lines)
        follows = feels_flux(schedule)[legs.gate] & timeline.tape.each(lambda op: op.is_gate)[legs.position]
        self._in_gates = np.flatnonzero(np.append(follows, False)[heard.own])
        own = heard.own[self._in_gates]
        self.surroundings = np.zeros(len(timeline.tape), np.uint64)
        hashes = hash_columns(legs.index[own], heard.makeup[self._in_gates])
        np.add.at(self.surroundings, legs.position[own], hashes)

        covered = np.append(legs.length * follows, 0)[heard.own]
        is_reset = np.append(timeline.tape.each(lambda op: op.kind == Kind.RESET)[legs.position], False)
        slots = np.flatnonzero((heard.length > covered) & ~is_reset[heard.own])
        slots = slots[np.argsort(heard.length[slots], kind="stable")]
        kind_of, first = distinct(hash_columns(heard.makeup[slots], covered[slots]))
        examples = slots[first]
        kinds = [
            StrayKind((timeline.qubits[line],), {"Z": (angle, 0.5)})
            for angle, line in enumerate(heard.victim[examples].tolist())
        ]
        self.sites = StraySites(kinds, kind_of, heard.start[slots] + 1, list(map(heard.gates, examples)))
        self._waits = []
        for length in np.unique(heard.length[examples]).tolist():
            alike = examples[heard.length[examples] == length]
            target, edge, samples = heard.terms(alike, length)
            samples[np.arange(length) < covered[alike[target], None]] = -1
            self._waits.append((heard.victim[alike], Mixer(len(alike), target, edge, samples)))

    def during(self, contexts: Contexts, uses: Uses, length: int) -> tuple[Mixer, list[tuple[int, ...]]]:
        """The stray flux in the C·k windows of some contexts, and the gates that each context hears."""
        heard, legs = self._heard, self._legs
        row_at = np.full(len(contexts.context_at), -1)
        row_at[contexts.examples[uses.numbers]] = np.arange(len(uses.numbers))
        slots = self._in_gates[row_at[legs.position[heard.own[self._in_gates]]] >= 0]
        rows, indices = row_at[legs.position[heard.own[slots]]], legs.index[heard.own[slots]]
        sources: list[tuple[int, ...]] = [()] * len(uses.numbers)
        for row, slot in zip(rows.tolist(), slots.tolist(), strict=True):
            sources[row] += heard.gates(slot)
        target, edge, samples = heard.terms(slots, length)
        return Mixer(uses.lines.size, (rows * uses.lines.shape[1] + indices)[target], edge, samples), sources

    def angles(self, schedule: Schedule, hidden: Mapping[str, Tensor]) -> Tensor:
        waveforms, gains = packed(schedule, "flux"), 1 + hidden["flux_offset"] / FLUX_BIAS
        cycles = [
            self._model.detuning(gains[:, lines, None] * mixer(waveforms, hidden), lines).sum(-1)
            for lines, mixer in self._waits
        ]
        return -math.tau * schedule.timeline.dt * torch.cat([waveforms[:, :0], *cycles], dim=1)
