"""Refit a small code's prior by maximum likelihood."""

import numpy as np
import stim
import torch
from torch.nn.functional import binary_cross_entropy

from ...core.arrays import Array
from ...core.bits import unpack
from ..mechanisms import to_probability, to_strength
from ..prior.tying import tie
from .memory import Memory
from .trellis import Trellis

_STEPS, _BATCH, _LEARNING_RATE = 200, 256, 0.06
_SPREAD = 0.7
"""How far the logarithm of an error's strength is expected to move."""


def most_likely(
    circuit: stim.Circuit, memory: Memory, trellis: Trellis, events: Array, flips: Array, seed: int
) -> Memory:
    """With the probabilities that make these packed events and observables likeliest, tied in time."""
    errors, rng = memory.errors, np.random.default_rng(seed)
    classes = torch.from_numpy(tie(circuit, [symptom.detectors for symptom in errors.symptoms])).long()
    start = torch.from_numpy(to_strength(errors.probabilities))
    logarithms = start.new_zeros(int(classes.max()) + 1, requires_grad=True)
    optimizer = torch.optim.Adam([logarithms])
    for step in range(_STEPS):
        batch = rng.integers(len(events), size=_BATCH)
        tables = trellis.tables(start * logarithms[classes].exp())
        likelihood, polarizations = trellis.likelihoods(
            tables, torch.from_numpy(unpack(events[batch], errors.detector_count))
        )
        actual = torch.from_numpy(unpack(flips[batch], errors.observable_count)).double()
        outcomes = binary_cross_entropy((1 - polarizations * (1 - 1e-6)) / 2, actual, reduction="sum")
        penalty = logarithms.square().sum() / (2 * _SPREAD**2 * len(events))
        optimizer.zero_grad()
        ((outcomes - likelihood.sum()) / _BATCH + penalty).backward()
        optimizer.param_groups[0]["lr"] = _LEARNING_RATE * (1 - step / _STEPS)
        optimizer.step()
    strengths = (start * logarithms.detach()[classes].exp()).numpy()
    return Memory(errors.with_rows(errors.parts, to_probability(strengths)), memory.layout)
