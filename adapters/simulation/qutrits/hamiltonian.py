"""The chip's Hamiltonian under whole channels, in hertz, with each qutrit in the frame of its own drive.

H / 2π = Σ_q [δ_q n_q + η_q |2⟩⟨2|_q + (Ω_q a†_q + Ω*_q a_q) / 2] + Σ_pairs [g (a†_p a_q + h.c.) + ζ n_p n_q]
"""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ....core.tape.operation import Operation
from ....pulses.schedule import Schedule
from ..transmon.evolution import EXCHANGE, idle_states
from ..transmon.model import FLUX_BIAS, Fit, Model, pairs_of
from .propagators import propagator
from .signals import signals_of, through_lines

OCCUPATIONS = {k: torch.tensor(list(np.ndindex((3,) * k)), dtype=torch.float64) for k in (1, 2)}
"""[3^k, k]: each qutrit's level in each state."""

_BY_EXCITATIONS = ([0], [1, 3], [2, 4, 6], [5, 7], [8])
_RAISE, _IDENTITY = np.diag([1, math.sqrt(2) + 0j], -1), np.eye(3)
_RAISING = {
    1: torch.from_numpy(_RAISE[None]),
    2: torch.from_numpy(np.stack([np.kron(_RAISE, _IDENTITY), np.kron(_IDENTITY, _RAISE)])),
}
_PIECES_PER_TURN = 80
"""A drive that turns against the frame is held for no longer than this share of a turn."""


class Crosstalk(NamedTuple):
    """What reaches past a gate's own qubits. Entry [q, j] of a matrix is how much of channel j qubit q gets.

    Matrices are [Q, Q] or [B, Q, Q], in the order of the timeline's qubits, and the identity means none.

    Attributes:
        zz: ζ in hertz, a number or [B], by pair of the circuit's qubits: how far |11⟩ is raised between
            their gates.
        drive: Real or complex. A stray drive keeps the frequency of its own qubit.
        flux: It mixes what comes out of the true lines.
        frequencies: [Q], of the drives. Default: from the gaps between coupled qubits.
    """

    zz: Mapping[tuple[int, int], float | Tensor] = {}
    drive: Tensor | None = None
    flux: Tensor | None = None
    frequencies: Tensor | None = None

    @staticmethod
    def of(model: Model, hidden: Mapping[str, Tensor], qubits: list[int]) -> "Crosstalk":
        """That of a chip's hidden truth."""

        def matrix(kind: str) -> Tensor | None:
            if kind not in model.crosstalk:
                return None
            victims, sources = model.crosstalk[kind].lines.T
            shares = torch.eye(len(qubits), dtype=torch.float64).repeat(len(hidden[kind]), 1, 1)
            shares[:, victims, sources] = hidden[kind]
            return shares

        pairs = model.crosstalk["zz"].lines if "zz" in model.crosstalk else ()
        zz = {(qubits[a], qubits[b]): hidden["zz"][:, index] for index, (a, b) in enumerate(pairs)}
        frequencies = torch.tensor([line.frequency for line in model.lines], dtype=torch.float64)
        return Crosstalk(zz, matrix("drive_crosstalk"), matrix("flux_crosstalk"), frequencies)


class Hamiltonian:
    """Of B candidates. A qutrit is known by its line, its index among the timeline's qubits.

    Args:
        hidden: The chip's truth, each kind as [1 or B, instances].
    """

    def __init__(
        self, schedule: Schedule, model: Model, hidden: Mapping[str, Tensor], crosstalk: Crosstalk
    ) -> None:
        self.timeline, self.signals = schedule.timeline, signals_of(schedule)
        self.model, self.hidden, self.crosstalk = model, hidden, crosstalk
        self.line_of = {qubit: line for line, qubit in enumerate(self.timeline.qubits)}
        self._links = {pair: index for index, pair in enumerate(pairs_of(self.timeline))}

        taps = schedule.filters if model.undone_taps is None else schedule.filters - model.undone_taps
        flux = through_lines(self.signals.flux, taps, hidden, self.timeline.dt)
        if crosstalk.flux is not None:
            flux = crosstalk.flux.double() @ flux
        gains = 1 + hidden["flux_offset"][..., None] / FLUX_BIAS
        self._moves = model.detuning(gains * flux, np.arange(len(self.line_of)))

    def link_of(self, gate: Operation) -> int:
        return self._links[tuple(sorted(gate.qubits))]

    def fit_of(self, gate: Operation) -> Fit:
        return self.model.fits.get(gate.gate_name, Fit())

    def idle_phase(self, line: int, start: int, stop: int) -> Tensor:
        """θ [B], such that a wait between two samples is exp(iθn), apart from the anharmonicity."""
        cycles = self._moves[:, line, start:stop].sum(-1) + self.hidden["frequency"][:, line] * (stop - start)
        return -math.tau * self.timeline.dt * cycles

    def hears(self, line: int, start: int, stop: int) -> bool:
        """Whether any drive reaches a qutrit between two samples."""
        matrix, playing = self.crosstalk.drive, self.signals.drive[..., start:stop]
        return bool((playing[:, line] if matrix is None else matrix[..., line, :, None] * playing).any())

    def evolve(self, lines: tuple[int, ...], start: int, stop: int, position: int | None) -> Tensor:
        """The propagator [B, 3^k, 3^k] without ζ, during the gate at a position of the tape, if any."""
        gate = None if position is None else self.timeline.tape.at(position)
        fit, rows, levels = self.fit_of(gate) if gate else Fit(), list(lines), OCCUPATIONS[len(lines)]
        link = self.model.links[self.link_of(gate)].coupling if gate and len(lines) == 2 else None
        # A pair is integrated in the frame of its second qutrit's drive, where the coupling stands still.
        offsets = torch.zeros(len(lines), dtype=torch.float64)
        offsets[0] = link.gap * np.sign(lines[1] - lines[0]) if link else 0.0
        static = self.hidden["anharmonicity"][:, rows] @ (levels == 2).double().T + levels @ offsets
        detuning = (
            self.hidden["frequency"][:, rows, None] + fit.stretch * self._moves[..., start:stop][:, rows]
        )
        h = torch.diag_embed(detuning.mT @ levels.T + (static + fit.shift * levels[:, 0])[:, None] + 0j)
        if link is None or gate is None or position is None:
            return self._driven(h, lines, start, offsets, fit)

        began, coupler = int(self.timeline.start[position]), self.signals.couplers.get(position)
        offset = self.hidden["coupler_offset"][:, self.link_of(gate), None]
        idle = link.strength(torch.zeros(()), offset)
        g = idle if coupler is None else link.strength(coupler[:, start - began : stop - began], offset)
        unitary = self._driven(h + g[..., None, None] * EXCHANGE, lines, start, offsets, fit)
        frequencies = offsets[None]
        if link.fixed:
            states, frequencies = idle_states(static, idle[..., 0], _BY_EXCITATIONS)
            unitary = states.mH @ unitary @ states

        def frame(time: int) -> Tensor:
            cycles = self.timeline.dt * (offsets * began + frequencies * (time - began))
            return torch.exp(1j * math.tau * (cycles @ levels.T))

        return frame(stop)[..., None] * unitary * frame(start).conj()[:, None]

    def _driven(self, h: Tensor, lines: tuple[int, ...], start: int, offsets: Tensor, fit: Fit) -> Tensor:
        """The propagator of h [B, n, 3^k, 3^k] and the drives, in frames `offsets` below the qutrits' own."""
        dt, rows, stop = self.timeline.dt, list(lines), start + h.shape[1]
        if len(lines) == 2 and not any(self.hears(line, start, stop) for line in lines):
            return propagator(math.tau * dt * h, _BY_EXCITATIONS)
        sent, frequencies = self.signals.drive[..., start:stop], self._drive_frequencies
        matrix = torch.eye(len(frequencies)) if self.crosstalk.drive is None else self.crosstalk.drive
        shares = matrix[..., rows, :, None]
        is_heard = ((shares != 0) & sent.ne(0).any(-1)[:, None, :, None]).any(0)
        beats = is_heard * (frequencies - (frequencies[rows] - offsets)[:, None])[..., None]
        pieces = 1 + int(_PIECES_PER_TURN * dt * beats.abs().max())
        times = dt * (start + (torch.arange(h.shape[1] * pieces, dtype=torch.float64) + 0.5) / pieces)
        # Holding a tone weakens it by this sinc.
        carriers = torch.exp(-1j * math.tau * beats * times) / torch.sinc(beats * dt / pieces)
        drive = (shares * carriers * sent.repeat_interleave(pieces, -1)[:, None]).sum(2)
        strengths = torch.tensor(
            [self.model.lines[line].drive_strength for line in lines], dtype=torch.float64
        )
        gains = fit.gain * strengths * self.hidden["drive_gain"][:, rows]
        raising = torch.tensordot((gains[..., None] * drive / 2).mT, _RAISING[len(lines)], dims=1)
        h = h.repeat_interleave(pieces, 1) + raising + raising.mH
        return propagator(math.tau * dt / pieces * h, [range(h.shape[-1])])

    @cached_property
    def _drive_frequencies(self) -> Tensor:
        """[Q], up to a constant: from the gaps between coupled qubits."""
        if self.crosstalk.frequencies is not None:
            return self.crosstalk.frequencies
        differences = np.zeros((len(self._links), len(self.line_of)))
        for (a, b), index in self._links.items():
            differences[index, [self.line_of[a], self.line_of[b]]] = 1, -1
        gaps = np.array([float(link.coupling.gap) for link in self.model.links])
        return torch.from_numpy(np.linalg.pinv(differences) @ gaps)
