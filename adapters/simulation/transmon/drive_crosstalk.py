"""Drive crosstalk: a share of each source's drive reaches the victim, at the source's frequency.

To first order it drives a transition at the frequency f with the amplitude

    a = π m ∫ Ω(t) exp(-2πi (f_source - f) t) dt

where m is 1 for 0-1 and √2 for 1-2. The phase of a depends on both qubits' frames and on the time since the
shot began, so it differs from cycle to cycle. It is averaged over, and only |a|² remains.
"""

import math
from collections.abc import Mapping

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ....core.arrays import distinct, hash_columns
from ....core.sparse import SparseMap
from ....pulses.schedule import Schedule
from .model import Model
from .neighbours import Legs, Overheard, StrayKind, StraySites, packed

_SHARES = torch.tensor([[1 / 2, 0], [1 / 8, 1 / 8]], dtype=torch.float64)
"""From |a|² of 0-1 and of 1-2 to the chances of X or Y, and of Z. Half of all states leak, and depolarize."""
_TINY = 1e-30
"""Keeps the gradient of a square root finite at 0."""


class DriveCrosstalk:
    """A victim has a site in each layer in which it hears a drive. Its own pulse has half on either side.

    Each distinct set of drives has two angles: the h of X and of Y, and that of Z.
    """

    def __init__(self, schedule: Schedule, model: Model, legs: Legs) -> None:
        timeline, lines = schedule.timeline, model.crosstalk["drive_crosstalk"].lines
        heard = Overheard(schedule, legs, "drive", lines)
        set_of, examples = distinct(heard.makeup)
        is_busy = heard.own >= 0
        kind_of, first = distinct(hash_columns(set_of, is_busy))
        kinds = [
            StrayKind(
                (timeline.qubits[heard.victim[slot]],),
                {
                    p: (2 * int(set_of[slot]) + (p == "Z"), math.sqrt(0.5) if is_busy[slot] else 1.0)
                    for p in "XYZ"
                },
                is_isolated=True,
            )
            for slot in first
        ]
        self.sites = StraySites(
            kinds,
            np.append(kind_of, kind_of[is_busy]),
            np.append(heard.start, heard.start[is_busy] + 1),
            [heard.gates(slot) for slot in np.repeat(examples, 2)],
        )

        length = int(heard.length.max(initial=1))
        target, edges, samples = heard.terms(examples, length)
        pulse_of, first = distinct(hash_columns(edges, samples[:, 0]))
        self._edges, self._samples = edges[first], samples[first]
        entries = np.ones(len(target)), (target, pulse_of)
        self._sum = SparseMap(scipy.sparse.csr_array(entries, (len(examples), len(first))))
        self._victims, sources = lines[self._edges].T
        frequencies, anharmonicities, strengths = np.array(
            [(line.frequency, line.anharmonicity, line.drive_strength) for line in model.lines]
        ).T
        transitions = np.stack([frequencies, frequencies + anharmonicities], axis=1)[self._victims]
        beats = timeline.dt * (frequencies[sources, None] - transitions)[:, None]
        # The sinc is the integral over one held sample.
        carriers = np.exp(-1j * math.tau * beats * np.arange(length)[:, None]) * np.sinc(beats)
        sizes = math.pi * timeline.dt * strengths[self._victims, None, None] * np.sqrt([1, 2])
        self._carriers = torch.from_numpy(sizes * carriers)

    def angles(self, schedule: Schedule, hidden: Mapping[str, Tensor]) -> Tensor:
        drives = packed(schedule, "drive").to(torch.complex128).T[self._samples]
        amplitudes = self._carriers.mT @ drives
        shares = hidden["drive_crosstalk"][:, self._edges] * hidden["drive_gain"][:, self._victims]
        chances = (
            _SHARES.T @ (amplitudes.real.square() + amplitudes.imag.square()) * shares.T[:, None].square()
        )
        return (self._sum(chances.flatten(1)) + _TINY).sqrt().view(-1, schedule.candidate_count).T
