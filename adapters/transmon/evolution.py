"""Schrödinger's equation for one or two three-level transmons, with samples held for dt.

    H / 2π = Σ_q [δ_q n_q + η_q |2⟩⟨2|_q + (Ω_q a†_q + Ω*_q a_q) / 2] + g (a†_0 a_1 + a_0 a†_1)

All in hertz, in the frame of the drives. The first qubit is the most significant digit of a state.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...pulses.arrays import Array, kernel

_LANES = 128
"""Systems that step together: enough for SIMD, few enough for the L1 cache."""
_TOLERANCE = 1e-9


class Hamiltonian(NamedTuple):
    """S systems of k transmons over n samples. Each is [S, k, n], or broadcasts to it; g is [S, n]."""

    detuning: Tensor
    anharmonicity: Tensor
    drive: Tensor | None
    coupling: Tensor | None


def qubit_levels(qubit_count: int) -> list[int]:
    """The indices of the computational states among the 3^k."""
    return [0, 1] if qubit_count == 1 else [0, 1, 3, 4]


def propagate(hamiltonian: Hamiltonian, dt: float) -> Tensor:
    """The columns of the propagator that start in computational states: [S, 3^k, 2^k]."""
    detuning, anharmonicity, drive, coupling = hamiltonian
    systems, qubit_count, length = detuning.shape
    controls = [*detuning.unbind(1), *anharmonicity.unbind(1)]
    if drive is not None:
        controls += [*drive.real.unbind(1), *drive.imag.unbind(1)]
    if coupling is not None:
        controls.append(coupling)
    stacked = torch.stack([control.detach().expand(systems, length) for control in controls]).numpy()
    result = np.zeros((systems, 3**qubit_count, 2**qubit_count), np.complex128)
    for block in _blocks(qubit_count, drive is not None, coupling is not None):
        size = len(block.levels)
        states = _evolve(stacked, 2 * math.pi * dt, *block.generator, block.initial, 2 * size)
        mean_phase = np.exp(-2j * math.pi * dt * (block.mean_energy @ stacked.sum(axis=2)))
        amplitudes = (states[:, :size] + 1j * states[:, size:]) * mean_phase[:, None, None]
        result[:, block.levels[:, None], block.columns] = amplitudes
    return torch.from_numpy(result)


class _Block(NamedTuple):
    """Levels that the Hamiltonian keeps among themselves, as a real sparse linear system."""

    levels: Array
    initial: Array
    columns: Array
    mean_energy: Array
    """Per control. It is taken out of H, which shortens the series, and put back as a phase."""
    generator: tuple[Array, Array, Array]
    """The rows and columns of -iH acting on (Re ψ, Im ψ), and each control's weight in each entry."""


@cache
def _blocks(qubit_count: int, driven: bool, coupled: bool) -> list[_Block]:
    lowering, identity = np.diag(np.sqrt([1.0, 2.0]), 1), np.eye(3)
    ladders = [lowering] if qubit_count == 1 else [np.kron(lowering, identity), np.kron(identity, lowering)]
    numbers = [np.rint(a.T @ a) for a in ladders]
    terms: list[Array] = [*numbers, *(n @ (n - np.eye(len(n))) / 2 for n in numbers)]
    if driven:
        terms += [*((a.T + a) / 2 for a in ladders), *(1j * (a.T - a) / 2 for a in ladders)]
    if coupled:
        terms.append(ladders[0].T @ ladders[1] + ladders[1].T @ ladders[0])

    # Without a drive, the number of excitations is conserved.
    sectors = np.diag(np.sum(numbers, axis=0)) * (not driven)
    computational = np.array(qubit_levels(qubit_count))
    blocks = []
    for sector in np.unique(sectors[computational]):
        levels, columns = np.flatnonzero(sectors == sector), np.flatnonzero(sectors[computational] == sector)
        h = np.array(terms, np.complex128)[:, levels[:, None], levels]
        mean_energy = np.trace(h, axis1=1, axis2=2).real / len(levels)
        h -= mean_energy[:, None, None] * np.eye(len(levels))
        real_form = np.block([[h.imag, h.real], [-h.real, h.imag]])
        rows, sources = map(np.ascontiguousarray, np.nonzero(abs(real_form).sum(axis=0) > 1e-12))
        generator = rows, sources, np.ascontiguousarray(real_form[:, rows, sources].T)
        initial = np.searchsorted(levels, computational[columns])
        blocks.append(_Block(levels, initial, columns, mean_energy, generator))
    return blocks


@kernel
def _evolve(
    controls: Array, step: float, rows: Array, sources: Array, weights: Array, initial: Array, size: int
) -> Array:
    """Apply each sample's exponential by its Taylor series. Every inner loop runs over systems."""
    control_count, systems, length = controls.shape
    result = np.empty((systems, size, len(initial)))
    held, entries = np.zeros((control_count, _LANES)), np.zeros((len(rows), _LANES))
    term, following = np.zeros((size, _LANES)), np.zeros((size, _LANES))
    for first in range(0, systems, _LANES):
        lanes = min(_LANES, systems - first)
        states = np.zeros((len(initial), size, _LANES))
        for column in range(len(initial)):
            states[column, initial[column], :] = 1.0
        for t in range(length if len(rows) else 0):
            for k in range(control_count):
                for lane in range(lanes):
                    held[k, lane] = step * controls[k, first + lane, t]
            for e in range(len(rows)):
                for lane in range(lanes):
                    entries[e, lane] = 0.0
                for k in range(control_count):
                    weight = weights[e, k]
                    if weight != 0:
                        for lane in range(lanes):
                            entries[e, lane] += weight * held[k, lane]
                for lane in range(lanes):
                    following[rows[e], lane] += abs(entries[e, lane])
            norm = 0.0
            for i in range(size):
                for lane in range(lanes):
                    norm = max(norm, following[i, lane])
                    following[i, lane] = 0.0

            pieces = 1 + int(norm / 3)
            for column in range(len(initial)):
                state = states[column]
                for _ in range(pieces):
                    for i in range(size):
                        for lane in range(lanes):
                            term[i, lane] = state[i, lane]
                    order = 1
                    remainder = norm / pieces
                    while remainder > _TOLERANCE:
                        for e in range(len(rows)):
                            into, entry, source = following[rows[e]], entries[e], term[sources[e]]
                            for lane in range(lanes):
                                into[lane] += entry[lane] * source[lane]
                        factor = 1 / (order * pieces)
                        for i in range(size):
                            for lane in range(lanes):
                                term[i, lane] = factor * following[i, lane]
                                state[i, lane] += term[i, lane]
                                following[i, lane] = 0.0
                        order += 1
                        remainder *= norm / (order * pieces)
        for lane in range(lanes):
            for i in range(size):
                for column in range(len(initial)):
                    result[first + lane, i, column] = states[column, i, lane]
    return result
