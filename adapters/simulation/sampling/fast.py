"""Draw rates from a Gaussian with their exact means and covariances."""

import numpy as np
from numpy.polynomial import chebyshev

from ....core.arrays import Array, kernel
from .moments import Covariance

FEWEST_EXPECTED_EVENTS = 10
"""Below this many events in any component, a Gaussian is a poor stand-in for counts."""

_NODES = chebyshev.chebpts1(17)
_SQUARE_ROOT = chebyshev.chebfit(_NODES, np.sqrt((_NODES + 1) / 2), 16).astype(np.float32)
"""√y on [0, 1], in Chebyshev polynomials of 2y - 1. Its square is within 1e-3 of y."""


def has_enough_events(rates: Array, trials: Array) -> Array:
    """For each candidate of rates [O, B]. A component that cannot fire needs no events."""
    rarer = np.minimum(rates, 1 - rates)
    enough: Array = ((rarer * trials[:, None] >= FEWEST_EXPECTED_EVENTS) | (rarer <= 0)).all(axis=0)
    return enough


def draw_rates(rates: Array, covariance: Covariance, trials: Array, shots: int, noise: Array) -> Array:
    """Rates [O, B] of `shots` shots, rounded to whole events, from standard normal noise [O, B]."""
    deviations = np.sqrt(covariance.variances.clip(min=0))
    correlated = _correlate(
        covariance.rows,
        covariance.columns,
        covariance.values,
        deviations,
        noise.astype(np.float32),
        _SQUARE_ROOT,
    )
    events = np.rint((rates + deviations * correlated / np.sqrt(shots)) * trials[:, None])
    drawn: Array = (events / trials[:, None]).clip(0, 1)
    return drawn


@kernel
def _correlate(
    rows: Array, columns: Array, covariances: Array, deviations: Array, noise: Array, series: Array
) -> Array:
    """√R · noise for each candidate's correlation matrix R, at a cost linear in its entries.

    R's eigenvalues lie between 0 and its largest absolute row sum, so a fixed polynomial serves.
    """
    size, batch = noise.shape
    couplings = np.empty(covariances.shape, noise.dtype)
    row_sums = np.ones((size, batch))
    bounds = np.ones(batch)
    for e in range(len(rows)):
        i, j = rows[e], columns[e]
        for b in range(batch):
            couplings[e, b] = np.divide(covariances[e, b], max(deviations[i, b] * deviations[j, b], 1e-18))
            row_sums[i, b] += abs(couplings[e, b])
            row_sums[j, b] += abs(couplings[e, b])
    for i in range(size):
        for b in range(batch):
            bounds[b] = max(bounds[b], row_sums[i, b])

    # Chebyshev's recurrence is T' = 2 (2R / bound - 1) T - T_before, with half that for the first.
    stretch = (2 / bounds).astype(noise.dtype)
    previous, current, product = np.zeros_like(noise), noise.copy(), noise.copy()
    result = series[0] * noise
    for order in range(1, len(series)):
        for e in range(len(rows)):
            i, j = rows[e], columns[e]
            for b in range(batch):
                product[i, b] += couplings[e, b] * current[j, b]
            for b in range(batch):
                product[j, b] += couplings[e, b] * current[i, b]
        twice, weight = np.float32(min(order, 2)), series[order]
        for row in range(size):
            for b in range(batch):
                previous[row, b] = twice * (stretch[b] * product[row, b] - current[row, b]) - previous[row, b]
            for b in range(batch):
                product[row, b] = previous[row, b]
                result[row, b] += weight * previous[row, b]
        previous, current = current, previous
    scaled: Array = result * np.sqrt(bounds)
    return scaled
