"""Weigh noisy measurements of error strengths against what the starting prior expects of them."""

from typing import NamedTuple

import numpy as np
import scipy.optimize
import scipy.special

from ...core.arrays import Array

_TAIL = 3.0
"""Student's degrees of freedom. Heavy tails let one bad gate stand far out from the rest."""
_STEPS = np.linspace(-6, 6, 41)
_MOST_FOR_SPREAD = 600
_TYPICAL_SPREAD, _LEAST_SPREAD = 0.5, 0.15
_SHAPE_BOUNDS = ((-10.0, 10.0), (-4.0, 1.0))
"""A shape is the centre, and the logarithm of what the spread has beyond its least."""


class Posterior(NamedTuple):
    mean: Array
    variance: Array


def shrink(measured: Array, noise: Array, expected: Array) -> Posterior:
    """Strengths θ > 0, given `measured` ~ N(θ, noise²), and that ln(θ / expected) follows Student's t.

    The centre and spread of that distribution are those that best explain all the measurements. So
    a good starting prior is trusted, a poor one is not, and with enough shots neither matters.
    """
    sample = slice(None, None, -(-len(measured) // _MOST_FOR_SPREAD))
    ratios, widths = measured / expected, noise / expected

    def cost(x: Array) -> float:
        _, log_weights = _quadrature(ratios[sample], widths[sample], x)
        hyperprior = (x[0] ** 2 + (x[1] - np.log(_TYPICAL_SPREAD)) ** 2) / 2
        return float(hyperprior - scipy.special.logsumexp(log_weights, axis=1).sum())

    start = np.array([0.0, np.log(_TYPICAL_SPREAD)])
    options = {
        "xatol": 0.02,
        "fatol": 0.05,
        "initial_simplex": start + np.array([[0, 0], [0.3, 0], [0, 0.5]]),
    }
    best = scipy.optimize.minimize(cost, start, method="Nelder-Mead", bounds=_SHAPE_BOUNDS, options=options)
    mean, variance = _moments(ratios, widths, best.x)
    # The centre and spread are uncertain too, which matters where the shots say little.
    for step in 0.3 * np.eye(2):
        curvature = max(cost(best.x + step) + cost(best.x - step) - 2 * best.fun, step @ step)
        variance += (_moments(ratios, widths, best.x + step)[0] - mean) ** 2 / curvature
    return Posterior(mean * expected, variance * expected**2)


def _moments(ratios: Array, widths: Array, shape: Array) -> Posterior:
    points, log_weights = _quadrature(ratios, widths, shape)
    weights = scipy.special.softmax(log_weights, axis=1)
    mean = (weights * points).sum(axis=1)
    return Posterior(mean, (weights * (points - mean[:, None]) ** 2).sum(axis=1))


def _quadrature(ratios: Array, widths: Array, shape: Array) -> tuple[Array, Array]:
    """Points [N, K] that resolve both the prior and each likelihood, and their log posterior weights."""
    centre, spread = shape[0], _LEAST_SPREAD + np.exp(shape[1])
    from_prior = centre + spread * np.sinh(_STEPS / 2)
    from_data = np.maximum(ratios, 0)[:, None] + widths[:, None] * _STEPS
    from_data = np.log(np.maximum(from_data, 1e-3 * np.minimum(widths, np.exp(from_prior[0]))[:, None]))
    logs = np.sort(np.hstack([np.broadcast_to(from_prior, from_data.shape), from_data]), axis=1)
    points = np.exp(logs)
    log_prior = -(_TAIL + 1) / 2 * np.log1p(((logs - centre) / spread) ** 2 / _TAIL) - np.log(spread)
    log_likelihood = -0.5 * ((points - ratios[:, None]) / widths[:, None]) ** 2
    return points, log_prior + log_likelihood + np.log(np.gradient(logs, axis=1) + 1e-300)
