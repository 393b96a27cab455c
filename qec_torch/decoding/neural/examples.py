"""The shots that a network learns from: a device's, or simulated ones."""

from typing import NamedTuple

import numpy as np

from ...core.arrays import Array
from ...core.bits import unpack
from ..mechanisms import to_probability, to_strength
from .guesses import Guess, Guesser, by_step


class Examples(NamedTuple):
    """`flips` is boolean [shots, observables]. Only a simulation knows those of each step."""

    guess: Guess
    flips: Array
    step_flips: Array | None = None

    def take(self, shots: Array | slice) -> "Examples":
        steps = None if self.step_flips is None else self.step_flips[shots]
        return Examples(self.guess.take(shots), self.flips[shots], steps)


class Simulator:
    """Samples the guesser's prior, with every error's strength multiplied by each of some levels."""

    def __init__(self, guesser: Guesser, levels: tuple[float, ...]) -> None:
        self._guesser, errors = guesser, by_step(guesser.memory)
        strengths = to_strength(errors.probabilities)
        self._models = [errors.with_rows(errors.parts, to_probability(x * strengths)).model() for x in levels]

    def sample(self, shots: int, rng: np.random.Generator) -> Examples:
        counts = np.bincount(np.arange(shots) % len(self._models))
        parts = [
            model.compile_sampler(seed=int(rng.integers(2**63))).sample(count, bit_packed=True)[:2]
            for model, count in zip(self._models, counts.tolist(), strict=False)
        ]
        order = rng.permutation(shots)
        events, flips = (np.concatenate(each)[order] for each in zip(*parts, strict=True))
        steps = unpack(flips, self._models[0].num_observables).reshape(shots, len(self._guesser.present), -1)
        return Examples(self._guesser(events), steps.sum(axis=1) % 2 == 1, steps)
