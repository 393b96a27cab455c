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
    correlated = _correlate(covariance, deviations, noise.astype(np.float32))
    events = np.rint((rates + deviations * correlated / np.sqrt(shots)) * trials[:, None])
    drawn: Array = (events / trials[:, None]).clip(0, 1)
    return drawn


def _correlate(covariance: Covariance, deviations: Array, noise: Array) -> Array:
    """√R · noise for each candidate's correlation matrix R, at a cost linear in its entries.

    R's eigenvalues lie between 0 and its largest absolute row sum, so a fixed polynomial serves.
    """
    rows, columns = covariance.rows, covariance.columns
    couplings, row_sums = np.empty(covariance.values.shape, noise.dtype), np.ones(noise.shape)
    _normalize(rows, columns, covariance.values, deviations, couplings, row_sums)
    bounds, result = row_sums.max(axis=0, initial=1), _SQUARE_ROOT[0] * noise
    terms = np.zeros_like(noise), noise.copy(), noise.copy()
    _add_series(rows, columns, couplings, (2 / bounds).astype(noise.dtype), *terms, result)
    scaled: Array = result * np.sqrt(bounds)
    return scaled


@kernel
def _normalize(
    rows: Array, columns: Array, covariances: Array, deviations: Array, couplings: Array, row_sums: Array
) -> None:
    """Fill in R's off-diagonal entries, `couplings`, and add their sizes to `row_sums`."""
    for e in range(len(rows)):
        i, j = rows[e], columns[e]
        for b in range(couplings.shape[1]):
            couplings[e, b] = covariances[e, b] / max(deviations[i, b] * deviations[j, b], 1e-18)
            row_sums[i, b] += abs(couplings[e, b])
            row_sums[j, b] += abs(couplings[e, b])


@kernel
def _add_series(
    rows: Array, columns: Array, couplings: Array, stretch: Array, previous: Array, current: Array,
    product: Array, result: Array,
) -> None:  # fmt: skip
    """Chebyshev's recurrence is T' = 2 (stretch · R - 1) T - T_before, with half that for the first."""
    size, batch = result.shape
    for order in range(1, len(_SQUARE_ROOT)):
        for e in range(len(rows)):
            i, j = rows[e], columns[e]
            for b in range(batch):
                product[i, b] += couplings[e, b] * current[j, b]
            for b in range(batch):
                product[j, b] += couplings[e, b] * current[i, b]
        twice, weight = np.float32(min(order, 2)), _SQUARE_ROOT[order]
        for row in range(size):
            for b in range(batch):
                previous[row, b] = twice * (stretch[b] * product[row, b] - current[row, b]) - previous[row, b]
            for b in range(batch):
                product[row, b] = previous[row, b]
                result[row, b] += weight * previous[row, b]
        previous, current = current, previous
