"""Notice a device that ignores its candidates, as after a failed upload, and one that answers them again.

Both tests compare the pairs' means [O, pairs] with their prediction, each less its mean over the pairs.
"""

import numpy as np

from ...core.arrays import Array
from .readings import CORRELATED_NOISE, SIGNIFICANT, TINY, Readings

_PATIENCE = 30
"""Epochs in a row that a device may ignore its candidates before it is believed to be flat."""
_FAR_TOO_FLAT = 10
"""Means that vary this many times as much as predicted refute all that was learned."""


class Silence:
    """Counts the `epochs` in a row, up to the last, that showed shot noise alone and are to be ignored.

    Attributes:
        was_responsive: Whether the means varied clearly before those epochs.
        has_varied: Whether they have ever varied by more than shot noise.
    """

    def __init__(self) -> None:
        self.epochs, self.was_responsive, self.has_varied = 0, False, False

    def observe(self, measured: Array, predicted: Array, is_read: Array, readings: Readings) -> bool:
        """Whether the means, which used to vary and still should, do not."""
        seen, due = (np.mean((x**2 / readings.shot_noise[:, None])[is_read]) for x in (measured, predicted))
        varies, should_vary = bool(seen >= CORRELATED_NOISE), bool(due > SIGNIFICANT**2)
        is_silent = self.was_responsive and should_vary and not varies and self.epochs < _PATIENCE
        self.has_varied |= varies
        self.epochs = self.epochs + 1 if is_silent else 0
        self.was_responsive = is_silent or bool(seen > SIGNIFICANT**2)
        return is_silent


def is_far_too_flat(measured: Array, predicted: Array, weights: Array) -> bool:
    """Whether the means vary far more than predicted, as after learning in a silence."""
    # Components share any drift within the epoch, so each pair counts once.
    seen, due = ((x * weights).sum(0) for x in (measured, predicted))
    slope = seen @ due / (due @ due + TINY)
    error = np.sqrt(np.sum((seen - slope * due) ** 2) / (due @ due + TINY) / max(len(seen) - 2, 1))
    return bool(len(seen) > 4 and slope > max(_FAR_TOO_FLAT, 1 + 2 * SIGNIFICANT * error))
