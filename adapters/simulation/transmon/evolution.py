"""Schrödinger's equation for one or two three-level transmons, with samples held for dt.

    H / 2π = Σ_q [δ_q n_q + η_q |2⟩⟨2|_q + (Ω_q a†_q + Ω*_q a_q) / 2] + g (a†_0 a_1 + a_0 a†_1)

All in hertz, in the frame of the drives. The first qubit is the most significant digit of a state.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .three_levels import evolve_chain

_ROOT_2 = math.sqrt(2)
_OCCUPATIONS = torch.tensor([divmod(level, 3) for level in range(9)], dtype=torch.float64)
_RAISE = np.diag([1, _ROOT_2], -1)
EXCHANGE = torch.from_numpy(np.kron(_RAISE, _RAISE.T) + np.kron(_RAISE.T, _RAISE))
"""a†_0 a_1 + a_0 a†_1, on all nine levels."""
_TWO_EXCITATIONS_AT_MOST = [0, 1, 2, 3, 4, 6]
_PIECES_PER_TURN = 40
"""A drive that turns against the frame is held for no longer than this share of a turn."""


class Idle(NamedTuple):
    """S pairs between gates: how far the first qubit is above the second, and the coupling that stays on."""

    gap: Tensor
    coupling: Tensor


class Hamiltonian(NamedTuple):
    """S systems of k transmons over n samples: δ and Ω are [S, k, n], η is [S, k], and g is [S, n].

    Attributes:
        idle: Default: a pair idles uncoupled, at one frequency.
    """

    detuning: Tensor
    anharmonicity: Tensor
    drive: Tensor | None
    coupling: Tensor | None
    idle: Idle | None = None


def qubit_levels(qubit_count: int) -> list[int]:
    """The indices of the computational states among the 3^k."""
    return [0, 1] if qubit_count == 1 else [0, 1, 3, 4]


def propagate(hamiltonian: Hamiltonian, dt: float) -> Tensor:
    """The columns of the propagator that start in computational states: [S, 3^k, 2^k].

    A pair's states are the eigenstates of its idle Hamiltonian, each qubit in the frame of its own drive.
    """
    detuning, anharmonicity, drive, coupling, idle = hamiltonian
    if idle is None:
        return _columns(hamiltonian, dt, qubit_levels(detuning.shape[1]))
    # In the frame of the second qubit's drive, the coupling stands still.
    offsets = torch.stack([idle.gap, torch.zeros_like(idle.gap)], dim=1)[..., None]
    duration, pieces = detuning.shape[-1] * dt, 1
    if drive is not None:
        pieces = 1 + int(_PIECES_PER_TURN * dt * idle.gap.abs().max())
        detuning, drive = detuning.repeat_interleave(pieces, -1), drive.repeat_interleave(pieces, -1)
        coupling = None if coupling is None else coupling.repeat_interleave(pieces, -1)
        times = (torch.arange(drive.shape[-1], dtype=torch.float64) + 0.5) * dt / pieces
        drive = drive * torch.exp(-2j * math.pi * offsets * times)
    common = Hamiltonian(detuning + offsets, anharmonicity, drive, coupling)
    levels = _TWO_EXCITATIONS_AT_MOST if idle.coupling.any() else qubit_levels(2)
    energies = idle.gap[:, None] * _OCCUPATIONS[:, 0] + anharmonicity @ (_OCCUPATIONS == 2).double().T
    mixed = ([1, 3], [2, 4, 6]) if idle.coupling.any() else ()
    states, frequencies = idle_states(energies, idle.coupling, mixed)
    bare = _columns(common, dt / pieces, levels)
    frames = torch.exp(2j * math.pi * duration * (frequencies @ _OCCUPATIONS.T))
    return frames[..., None] * (states.mH @ bare @ states[:, levels][..., qubit_levels(2)])


def idle_states(bare: Tensor, coupling: Tensor, blocks: Sequence[list[int]]) -> tuple[Tensor, Tensor]:
    """A pair's eigenstates [S, 9, 9] in the order of the bare states, and its qubits' frequencies [S, 2].

    Args:
        bare: The energies [S, 9] without the coupling g [S].
        blocks: Sets of states with equally many excitations, within which g mixes. The rest stay bare.
    """
    h = torch.diag_embed(bare) + coupling[:, None, None] * EXCHANGE
    states = torch.eye(9, dtype=torch.float64).repeat(len(h), 1, 1)
    energies = h.diagonal(dim1=1, dim2=2).clone()
    for levels in map(torch.tensor, blocks):
        values, vectors = torch.linalg.eigh(h[:, levels[:, None], levels])
        # As the coupling grows from 0 no levels cross, so they keep the order of the bare ones.
        ranks = energies[:, levels].argsort(dim=1, stable=True).argsort(dim=1)
        vectors = vectors.gather(2, ranks[:, None].expand_as(vectors))
        signs = torch.where(vectors.diagonal(dim1=1, dim2=2) < 0, -1, 1)
        states[:, levels[:, None], levels] = vectors * signs[:, None]
        energies[:, levels] = values.gather(1, ranks)
    return states.to(torch.complex128), energies[:, [3, 1]]


def _columns(hamiltonian: Hamiltonian, dt: float, levels: list[int]) -> Tensor:
    """[S, 3^k, len(levels)], among the bare states. A pair's levels have at most two excitations."""
    detuning, anharmonicity, drive, coupling, _ = hamiltonian
    systems, qubit_count, length = detuning.shape
    if qubit_count == 2 and drive is not None:
        return _propagate_driven_pair(hamiltonian, drive, dt, levels)
    step = 2 * math.pi * dt
    link = drive[:, 0] if drive is not None else coupling
    links = torch.zeros(systems, length, dtype=torch.float64) if link is None else link

    def chain(occupations: list[list[int]], strengths: list[float], start: list[int]) -> Tensor:
        return evolve_chain(detuning, anharmonicity, links, occupations, strengths, start, step)

    if qubit_count == 1:
        return chain([[0], [1], [2]], [0.5, _ROOT_2 / 2], [0, 1])

    # Without a drive, each number of excitations keeps to itself.
    result = torch.zeros(systems, 9, len(levels), dtype=torch.complex128)
    result[:, 0, 0] = 1
    doubles = [level for level in (2, 4, 6) if level in levels]
    evolved = chain([[0, 2], [1, 1], [2, 0]], [_ROOT_2, _ROOT_2], [level // 2 - 1 for level in doubles])
    for level, column in zip(doubles, evolved.unbind(2), strict=True):
        result[:, 2:7:2, levels.index(level)] = column
    stays, swaps, _ = chain([[0, 1], [1, 0], [1, 0]], [1.0, 0.0], [0])[..., 0].unbind(1)
    # A 2 × 2 unitary follows from one column and its determinant.
    determinant, other = torch.exp(-1j * step * detuning.sum((1, 2))), levels.index(3)
    result[:, 1, 1], result[:, 3, 1] = stays, swaps
    result[:, 1, other], result[:, 3, other] = -determinant * swaps.conj(), determinant * stays.conj()
    return result


def _propagate_driven_pair(hamiltonian: Hamiltonian, drive: Tensor, dt: float, levels: list[int]) -> Tensor:
    """All nine levels, by dense exponentials. Far slower, but only a user's own gate needs it."""
    detuning, anharmonicity, _, coupling, _ = hamiltonian
    lowering, identity = np.diag([1, _ROOT_2 + 0j], 1), np.eye(3)
    a = torch.from_numpy(np.stack([np.kron(lowering, identity), np.kron(identity, lowering)]))
    number = a.mH @ a
    static = torch.tensordot(anharmonicity + 0j, (number @ number - number) / 2, dims=1)
    states = torch.eye(9, dtype=a.dtype)[:, levels].expand(len(drive), -1, -1)
    # The gradient of an index would fill a whole waveform for every sample; that of `unbind` does so once.
    couplings = None if coupling is None else coupling.unbind(-1)
    for t, (drives, detunings) in enumerate(zip(drive.unbind(-1), detuning.unbind(-1), strict=True)):
        raising = torch.tensordot(drives / 2, a.mH, dims=1)
        if couplings is not None:
            raising = raising + couplings[t][:, None, None] * (a[0].mH @ a[1])
        h = static + torch.tensordot(detunings + 0j, number, dims=1) + raising + raising.mH
        states = torch.linalg.matrix_exp(-2j * math.pi * dt * h) @ states
    return states
