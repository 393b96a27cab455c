"""Split a gate's error into Z angles, which are carried on, and Pauli amplitudes, which are twirled."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
import stim
import torch
from torch import Tensor

from ....core.tape.channels import ERRORS
from ....core.tape.operation import Operation, tableau
from ....pulses.compiler.z_flow import turns_z
from .evolution import qubit_levels


class GateError(NamedTuple):
    """The played gate is Rz(after) · E · ideal · Rz(before), up to a global phase.

    Attributes:
        before: [S, k]; zero unless the gate turns Z into another axis.
        after: [S, k].
        paulis: Complex [S, 4^k - 1]: tr(P E) / 2^k, whose squares are the twirled probabilities.
        leaks: Complex [S, L]: from each computational state to each other level, the former varying
            fastest; without a drive, from |11⟩ alone. Their squares add up to the mean leakage.
    """

    before: Tensor
    after: Tensor
    paulis: Tensor
    leaks: Tensor


@cache
def ideal_unitary(name: str) -> Tensor:
    """In double precision: Stim gives single, but a Clifford's entries take few values."""
    single = tableau(name).to_unitary_matrix(endian="big").astype(np.complex128)
    magnitudes = np.sqrt(np.rint(4 * abs(single) ** 2) / 4)
    return torch.from_numpy(magnitudes * np.exp(1j * math.pi / 4 * np.rint(np.angle(single) * 4 / math.pi)))


@cache
def _pauli_traces(qubit_count: int) -> Tensor:
    """The matrix that takes a flattened E to tr(P E) / 2^k, for the identity and each error."""
    names = ("I" * qubit_count, *ERRORS[qubit_count])
    paulis = np.array([stim.PauliString(name).to_unitary_matrix(endian="big").T for name in names])
    return torch.from_numpy(paulis.reshape(len(names), -1).T.astype(np.complex128) / 2**qubit_count)


def z_rotation(angles: Tensor) -> Tensor:
    """The diagonal [..., 2^k] of Rz(angles [..., k]), up to a global phase."""
    bits = [[0, 1]] if angles.shape[-1] == 1 else [[0, 0, 1, 1], [0, 1, 0, 1]]
    phases = angles @ torch.tensor(bits, dtype=torch.float64)
    return torch.complex(phases.cos(), phases.sin())


def leak_count(qubit_count: int, *, driven: bool) -> int:
    return (3**qubit_count - 2**qubit_count) * 2**qubit_count if driven else 2 * (qubit_count - 1)


def played_block(propagator: Tensor, phases: tuple[Tensor, Tensor]) -> Tensor:
    """The computational block [S, 2^k, 2^k] of propagators, between their virtual phases [S, k]."""
    block = propagator[:, qubit_levels(phases[0].shape[1])]
    return z_rotation(phases[1])[:, :, None] * block * z_rotation(phases[0])[:, None]


def gate_error(
    propagator: Tensor, gate: Operation, phases: tuple[Tensor, Tensor], *, driven: bool
) -> GateError:
    """Compare propagators [S, 3^k, 2^k], between their virtual phases [S, k], with the ideal gate."""
    qubit_count, ideal = len(gate.qubits), ideal_unitary(gate.name)
    levels = qubit_levels(qubit_count)
    played = played_block(propagator, phases)
    agreement = played * ideal.conj()
    before = torch.zeros_like(phases[0])
    if qubit_count == 1 and turns_z(gate)[0]:
        # Euler angles: Rz(a) multiplies a column by a phase, and Rz(b) a row.
        before = _phase_between(agreement[:, :, 0], agreement[:, :, 1])[:, None]
        after = _phase_between(agreement[:, 0], agreement[:, 1])[:, None]
        played = played * z_rotation(-before)[:, None]
    else:
        diagonal = agreement.sum(-1).unflatten(1, (2, -1))
        sides = (diagonal, diagonal.mT)[:qubit_count]
        after = torch.stack([_phase_between(side[:, 0], side[:, 1]) for side in sides], dim=1)
    error = z_rotation(-after)[:, :, None] * played @ ideal.mH
    amplitudes = error.flatten(1) @ _pauli_traces(qubit_count)
    global_phase = torch.where(amplitudes[:, :1] == 0, 1, amplitudes[:, :1].sgn())

    if driven:
        outside = [level for level in range(3**qubit_count) if level not in levels]
        leaks = (propagator[:, outside] * z_rotation(phases[0] - before)[:, None]).flatten(1)
    else:
        # Only |11⟩ can leave, for |02⟩ or |20⟩.
        leaks = propagator[:, [2, 6][: leak_count(qubit_count, driven=False)], -1]
    return GateError(before, after, amplitudes[:, 1:] * global_phase.conj(), leaks / 2 ** (qubit_count / 2))


def _phase_between(zero: Tensor, one: Tensor) -> Tensor:
    return (one * zero.conj()).sum(-1).angle()
