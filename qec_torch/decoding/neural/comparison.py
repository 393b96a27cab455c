"""A network beside the installed decoders, on the same shots."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import stim

from ...core.arrays import Array
from ...core.errors import InputError
from ..decoders.colour import is_colour_code
from ..decoders.decoder import Decoder

_TESSERACT_WORK, _FEWEST_SHOTS = 5_000_000, 20
"""Shots times the errors in the prior, with which the time of a shot grows."""


@dataclass(frozen=True)
class Comparison:
    """The network and a rival on the same shots.

    Attributes:
        error: One standard deviation of the difference in failures: the root of the number of shots on
            which only one of them fails.
    """

    rival: str
    shots: int
    failures: int
    rival_failures: int
    error: float

    @staticmethod
    def of(rival: str, fails: Array, rival_fails: Array) -> "Comparison":
        error = math.sqrt(np.count_nonzero(fails != rival_fails))
        return Comparison(rival, len(fails), int(fails.sum()), int(rival_fails.sum()), error)

    @property
    def verdict(self) -> str:
        """`better` or `worse`, if by over two standard deviations, and otherwise `unresolved`."""
        excess = self.failures - self.rival_failures
        # McNemar's test, with the continuity correction that a handful of shots needs.
        return "unresolved" if abs(excess) - 1 <= 2 * self.error else "worse" if excess > 0 else "better"


def compare(
    prior: stim.DetectorErrorModel, events: Array, flips: Array, fails: Array, slow_shots: int | None
) -> Iterator[Comparison]:
    """With each installed decoder that suits the prior, from the weakest to the best."""
    if slow_shots is None:
        slow_shots = max(_TESSERACT_WORK // prior.num_errors, _FEWEST_SHOTS)
    fast = "chromobius" if is_colour_code(prior) else "correlated"
    for name, shots in ((fast, len(events)), ("tesseract", slow_shots)):
        try:
            rival_fails = Decoder(prior, name).fails(events[:shots], flips[:shots]) if shots else None
        except InputError:  # It is not installed, or cannot decode this code.
            continue
        if rival_fails is not None:
            yield Comparison.of(name, fails[:shots], rival_fails)
