"""Notice a device that ignores its candidates, as after a failed upload."""

import numpy as np

from ...core.arrays import Array
from .readings import CORRELATED_NOISE, SIGNIFICANT, Readings, centred

_PATIENCE = 30
"""Epochs in a row that a device may ignore its candidates before it is believed to be flat."""


class Silence:
    """Counts the `epochs` in a row, up to the last, that showed shot noise alone and are to be ignored.

    Attributes:
        was_responsive: Whether the means varied clearly before those epochs.
        has_varied: Whether they have ever varied by more than shot noise.
    """

    def __init__(self) -> None:
        self.epochs, self.was_responsive, self.has_varied = 0, False, False

    def observe(
        self, means: Array, rises: Array, at_centre: Array, is_read: Array, readings: Readings
    ) -> bool:
        """Whether the pairs' means [O, pairs], which used to vary and should by these rises, do not."""
        if means.shape[1] == 1:
            means, rises = np.column_stack([means, np.nan_to_num(at_centre)]), np.pad(rises, ((0, 0), (0, 1)))
            is_read = np.tile(is_read & ~np.isnan(at_centre)[:, None], 2)
        scale = is_read / (readings.shot_noise[:, None] * max(np.count_nonzero(is_read), 1))
        seen, due = (np.sum(centred(x, is_read) ** 2 * scale) for x in (means, rises))
        varies, should_vary = bool(seen >= CORRELATED_NOISE), bool(due > SIGNIFICANT**2)
        is_silent = self.was_responsive and should_vary and not varies and self.epochs < _PATIENCE
        self.has_varied |= varies
        self.epochs = self.epochs + 1 if is_silent else 0
        self.was_responsive = is_silent or bool(seen > SIGNIFICANT**2)
        return is_silent
