"""Kraus operators [1 or B, K, 3^k, 3^k] of a qutrit's incoherent errors."""

from collections.abc import Sequence
from functools import cache, reduce

import numpy as np
import stim
import torch
from torch import Tensor

from ....core.tape.channels import ERRORS

_LEVELS = torch.arange(3, dtype=torch.float64)


def damping(duration: float, t1: Tensor, t2: Tensor) -> Tensor:
    """The solution for the jump operators √(1/T1) |0⟩⟨1|, √(2/T1) |1⟩⟨2| and √(2/Tφ) n.

    1/Tφ = 1/T2 - 1/(2 T1). The two decays do not interfere, since the anharmonicity is far above 1/T1.
    """
    t1 = t1.clamp(min=1e-12)[:, None, None]
    dephasing = (1 / t2.clamp(min=1e-12)[:, None, None] - 0.5 / t1).clamp(min=0)
    mean_levels, distances = (_LEVELS[:, None] + _LEVELS) / 2, _LEVELS[:, None] - _LEVELS
    # Without a decay, each entry of ρ only shrinks by its factor. Their eigenvectors are Kraus operators.
    weights, vectors = torch.linalg.eigh(torch.exp(-duration * (mean_levels / t1 + dephasing * distances**2)))
    stays = torch.diag_embed((vectors * weights.clamp(min=0).sqrt()[:, None]).mT.flip(1))
    lost, decays = -torch.expm1(-duration / t1[:, 0]), torch.zeros_like(stays)
    decays[:, [0, 1, 2], [0, 1, 0], [1, 2, 2]] = torch.cat([lost, 2 * lost * (1 - lost), lost**2], 1).sqrt()
    return torch.cat([stays, decays], dim=1) + 0j


def pauli_errors(errors: Sequence[str], probabilities: Tensor) -> Tensor:
    """At most one of `errors` happens, with probabilities [1 or B, len(errors)]. A Pauli leaves |2⟩ alone."""
    weights = torch.cat([(1 - probabilities.sum(1, keepdim=True)).clamp(min=0), probabilities], dim=1)
    return weights.sqrt()[..., None, None] * _paulis(("I" * len(errors[0]), *errors))


def depolarization(qutrit_count: int, probability: Tensor) -> Tensor:
    """Stim's `DEPOLARIZE1` or `DEPOLARIZE2`."""
    errors = ERRORS[qutrit_count]
    shares = (probability / len(errors)).clamp(0, 1 / (len(errors) + 1))
    return pauli_errors(errors, shares[:, None].expand(-1, len(errors)))


@cache
def _paulis(names: tuple[str, ...]) -> Tensor:
    def on_qutrit(letter: str) -> Tensor:
        matrix = np.eye(3, dtype=np.complex128)
        matrix[:2, :2] = stim.PauliString(letter).to_unitary_matrix(endian="big")
        return torch.from_numpy(matrix)

    return torch.stack([reduce(torch.kron, map(on_qutrit, name)) for name in names])
