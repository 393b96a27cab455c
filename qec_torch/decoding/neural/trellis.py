"""The exact likelihood of a small code's shots, by a forward pass over its trellis."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from ...core.arrays import Array, kernel
from ..mechanisms import Symptom
from .memory import Memory
from .ordering import reading_order

MOST_BITS = 14
"""A section's table has 2^bits entries. A distance-3 surface code needs 12 bits, and distance 5 over 24."""

_READ_AT_ONCE = 4
_LANES = 64
"""The shots that are decoded side by side, so that the state stays in the processor's cache."""
_TINY = 1e-300
_MISREAD = 1e-9
"""The chance that a detector fires for no reason, which keeps every shot's likelihood above zero."""


@dataclass(frozen=True, eq=False)
class _Section:
    """It applies the errors whose first detector is among those that it reads.

    Attributes:
        masks: Each error's detectors, as bits: those `kept` open, those newly `opened`, and those `read`.
        sources: [2^kept, 2^read]: the entry of the state before it that each of these frequencies takes.
    """

    errors: Tensor
    masks: Tensor
    read: list[int]
    kept: int
    opened: int
    sources: Tensor
    step: int


class Trellis:
    """Sums over every set of errors that explains a shot, a few detectors at a time.

    A detector is *open* once an applied error can flip it, and until it is read. The state is the Fourier
    transform of the distribution of the open detectors' flips, for the plain probability and with the sign
    (-1)^flip of each observable. There, errors of strength θ multiply entry k by exp Σ θ ((-1)^(k·e) - 1),
    and reading a detector adds or subtracts the state's two halves.
    """

    def __init__(self, symptoms: list[Symptom], sections: list[_Section], observables: int) -> None:
        self._sections = sections
        self._signs = torch.ones(1 + observables, len(symptoms), dtype=torch.float64)
        for row, symptom in enumerate(symptoms):
            for observable in symptom.observables:
                self._signs[1 + observable, row] = -1

    @staticmethod
    def of(memory: Memory, most_bits: int = MOST_BITS) -> "Trellis | None":
        """None if too many detectors would be open at once."""
        order = reading_order(memory, most_bits)
        if order is None:
            return None
        symptoms, rank, steps = memory.errors.symptoms, np.argsort(order), np.sort(memory.layout.steps)
        applied: list[list[int]] = [[] for _ in order]
        for row, symptom in enumerate(symptoms):
            applied[rank[list(symptom.detectors)].min()].append(row)
        sections, start = [], 0
        is_open: list[int] = []
        while start < len(order):
            for stop in range(min(start + _READ_AT_ONCE, len(order)), start, -1):
                read, rows = order[start:stop], [row for each in applied[start:stop] for row in each]
                kept = [d for d in is_open if d not in read]
                opened = sorted({d for row in rows for d in symptoms[row].detectors} - {*is_open, *read})
                if len(kept + opened + read) <= most_bits:
                    break
            bit = {d: 1 << place for place, d in enumerate(reversed(kept + opened + read))}
            masks = [sum(bit[d] for d in symptoms[row].detectors) for row in rows]
            frequencies = np.arange(1 << len(kept + read)).reshape(1 << len(kept), -1)
            sources = np.zeros_like(frequencies)
            for detector in is_open:
                sources = 2 * sources + (frequencies >> (kept + read)[::-1].index(detector) & 1)
            sections.append(
                _Section(
                    torch.tensor(rows, dtype=torch.long), torch.tensor(masks, dtype=torch.long),
                    read, len(kept), len(opened), torch.from_numpy(sources), int(steps[stop - 1]),
                )
            )  # fmt: skip
            start, is_open = stop, kept + opened
        return Trellis(symptoms, sections, memory.errors.observable_count)

    def tables(self, strengths: Tensor) -> list[Tensor]:
        """Each section's factors, for errors of strengths θ = -ln(1 - 2p) / 2. They are differentiable."""
        tables = []
        for section in self._sections:
            bits = section.kept + section.opened + len(section.read)
            sums = self._signs.new_zeros(len(self._signs), 1 << bits)
            sums = sums.index_add(
                1, section.masks, self._signs[:, section.errors] * strengths[section.errors]
            )
            low, high = _hadamard(bits // 2), _hadamard(bits - bits // 2)
            sums = high @ sums.view(-1, len(high), len(low)) @ low
            tables.append((sums - sums[0, 0, 0]).exp().view(-1, 1 << section.opened, 1 << len(section.read)))
        return tables

    def likelihoods(self, tables: list[Tensor], events: Tensor) -> tuple[Tensor, Tensor]:
        """From events [shots, detectors]: ln P(events), and 1 - 2 P(flip | events) of each observable."""
        signs, shots = len(self._signs), len(events)
        state, total = self._signs.new_ones(signs, 1, shots), self._signs.new_zeros(shots)
        for section, table in zip(self._sections, tables, strict=True):
            values = (events[:, section.read].long() << torch.arange(len(section.read)).flip(0)).sum(1)
            state = state.index_select(1, section.sources.ravel()).view(len(table), -1, shots)
            state = (table @ (state * _readings(len(section.read))[values].T.contiguous())).view(
                signs, -1, shots
            )
            chance = state[0, 0].detach().abs().clamp(min=_TINY)
            state, total = state / chance, total + chance.log()
        return total + state[0, 0].abs().clamp(min=_TINY).log(), (state[1:, 0] / state[0, 0]).T.clamp(-1, 1)

    def polarizations(self, tables: list[Tensor], events: Array) -> Array:
        """[shots, steps, observables], several times faster, and without gradients.

        At the last step, a polarization is 1 - 2 P(flip | events). Before it, it is the norm of the signed
        state over that of the plain one, which falls as doubt arises.
        """
        sections = self._sections
        results = np.ones((len(events), sections[-1].step + 1, len(self._signs) - 1))
        _sweep(
            np.pad(events, ((0, -len(events) % _LANES), (0, 0))),
            *self._flat,
            np.concatenate([table.numpy().ravel() for table in tables]),
            _readings(_READ_AT_ONCE).numpy(),
            results,
        )
        # A step in which no section ends is as the one before it.
        for step in sorted(set(range(1, results.shape[1])) - {section.step for section in sections}):
            results[:, step] = results[:, step - 1]
        return results

    @cached_property
    def _flat(self) -> tuple[Array, Array, Array]:
        """The sections as arrays: their sizes and steps, their detectors, and their sources."""
        return (
            np.array([(s.kept, s.opened, len(s.read), s.step) for s in self._sections]),
            np.concatenate([s.read for s in self._sections]),
            np.concatenate([s.sources.numpy().ravel() for s in self._sections]),
        )


@kernel
def _sweep(
    events: Array, sizes: Array, order: Array, sources: Array, tables: Array, readings: Array, results: Array
) -> None:
    """The pass of `likelihoods`. A constant factor in a reading drops out of the polarizations."""
    signs, most = results.shape[2] + 1, 1 << (sizes[:, 0] + sizes[:, 1]).max()
    state, after = np.empty((signs, most, _LANES)), np.empty((signs, most, _LANES))
    reading, terms = np.empty((len(readings), _LANES)), np.empty((len(readings), _LANES))
    for first in range(0, len(results), _LANES):
        state[:, 0], squares = 1.0, np.ones((signs, _LANES))
        detector = source = entry = 0
        for kept, opened, count, step in sizes:
            for lane in range(_LANES):
                value, scale = 0, (squares[0, lane] + _TINY) ** -0.5
                for index in order[detector : detector + count]:
                    value = 2 * value + events[first + lane, index]
                for read in range(1 << count):
                    reading[read, lane] = readings[value, read] * scale
            squares[:] = 0
            for sign in range(signs):
                for frequency in range(1 << kept):
                    for read in range(1 << count):
                        before = sources[source + (frequency << count) + read]
                        for lane in range(_LANES):
                            terms[read, lane] = state[sign, before, lane] * reading[read, lane]
                    for row in range(frequency << opened, frequency + 1 << opened):
                        out = after[sign, row]
                        out[:] = 0
                        for read in range(0, 1 << count, 2):
                            even, odd = tables[entry + read], tables[entry + read + 1]
                            for lane in range(_LANES):
                                out[lane] += even * terms[read, lane] + odd * terms[read + 1, lane]
                        entry += 1 << count
                        for lane in range(_LANES):
                            squares[sign, lane] += out[lane] ** 2
            state, after = after, state
            detector, source = detector + count, source + (1 << kept + count)
            for lane in range(min(_LANES, len(results) - first)):
                for sign in range(1, signs):
                    ratio = min((squares[sign, lane] / (squares[0, lane] + _TINY)) ** 0.5, 1.0)
                    is_flipped = detector == len(order) and state[sign, 0, lane] * state[0, 0, lane] < 0
                    results[first + lane, step, sign - 1] = -ratio if is_flipped else ratio


@cache
def _hadamard(bits: int) -> Tensor:
    return torch.from_numpy(scipy.linalg.hadamard(1 << bits, dtype=np.float64))


@cache
def _readings(bits: int) -> Tensor:
    """[value, frequency]: the inverse transform of the detectors that are read."""
    damping = (1 - 2 * _MISREAD) ** np.bitwise_count(np.arange(1 << bits)).astype(np.float64)
    return _hadamard(bits) * torch.from_numpy(damping) / (1 << bits)
