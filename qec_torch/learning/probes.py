"""The policy's inner loops. A value is origin + scale · x, between lower and upper."""

import math

import numpy as np

from ..core.arrays import CACHED_COLUMNS, Array, kernel

_LOG_STD_RANGE = (math.log(1e-4), math.log(1e2))
_AT_A_BOUND = 0.3
"""The share of its width that a parameter keeps at a bound. Wider pairs would centre far from the mean."""


@kernel
def confine(shift: Array, log_std: Array, origin: Array, scale: Array, lower: Array, upper: Array) -> bool:
    """Clamp the policy in place. If it is not finite, leave it and return False."""
    for i in range(len(shift)):
        if not math.isfinite(shift[i] + log_std[i]):
            return False
    for i in range(len(shift)):
        low, high = (lower[i] - origin[i]) / scale[i], (upper[i] - origin[i]) / scale[i]
        shift[i] = min(max(shift[i], low), high)
        log_std[i] = min(max(log_std[i], _LOG_STD_RANGE[0]), _LOG_STD_RANGE[1])
    return True


@kernel
def mirror(
    count: int,
    centre: Array,
    std: Array,
    widths: Array,
    noise: Array,
    stride: int,
    origin: Array,
    scale: Array,
    lower: Array,
    upper: Array,
) -> tuple[Array, Array]:
    """The values [count, P] and offsets [pairs, P] of mirrored pairs, each with a factor on its width.

    Near a bound, `std` is narrowed and `centre` moved inwards, in place.
    """
    size = len(centre)
    room, middle = np.empty(size, centre.dtype), np.empty(size)
    for i in range(size):
        low, high = (lower[i] - origin[i]) / scale[i], (upper[i] - origin[i]) / scale[i]
        nearest = min(centre[i] - low, high - centre[i])
        std[i] = min(std[i], (high - low) * 0.25, max(nearest, _AT_A_BOUND * std[i]))
        centre[i] = min(max(centre[i], low + std[i]), high - std[i])
        room[i] = max(min(centre[i] - low, high - centre[i]), 0)
        middle[i] = min(max(origin[i] + scale[i] * centre[i], lower[i]), upper[i])
    values, offsets = np.empty((count, size)), np.empty((len(widths), size), centre.dtype)
    for first in range(0, size, CACHED_COLUMNS):
        columns = np.uint64(first), np.uint64(min(first + CACHED_COLUMNS, size))
        for b in range(len(offsets)):
            row, window, width = offsets[b], noise[b * stride :], widths[b]
            plus, minus = values[2 * b], values[2 * b + 1]
            for i in range(*columns):
                row[i] = min(max(window[i] * width * std[i], -room[i]), room[i])
            for i in range(*columns):
                plus[i] = min(max(middle[i] + scale[i] * row[i], lower[i]), upper[i])
                minus[i] = min(max(middle[i] - scale[i] * row[i], lower[i]), upper[i])
    if count % 2:
        for i in range(size):
            values[-1, i] = middle[i]
    return values, offsets
