"""How widely to probe each normal mode. Widths are standard deviations, in scales."""

import numpy as np

from ...core.arrays import Array
from .belief import Belief
from .gate_hessian import LARGE_MISFIT

FIRST_STD, FIRST_LIVE_STD = 0.65, 0.3
"""Without a prior. They are narrow enough that scales five times too large do not saturate the detectors."""
WIDEST_STD, WIDEST_STD_WITH_PRIOR = 4.0, 0.6
"""Wider probes of a pulse's weak modes meet higher orders, which shift the optimum that they find."""
_USUAL_STD = 1.5
"""Without a prior, a mode is probed more widely only if most are, which shows that the scales are small."""
_RISE, _RISE_WITH_PRIOR = 2.0, 0.7
"""What probes may add to the detection rate, as a share of it."""
_UNSEEN_STD = 0.2
"""For a mode that the prior takes for unseen. It is enough to notice one that matters after all."""
_LIVE_SHARE = 0.5
"""Tracking errors fall as 1/σ and probing costs σ², so their sum is least when probing costs half as much."""
_LEAST_LIVE_RISE = 0.002
"""What live probes add to the rate even when nothing seems to drift, so as to notice when it does."""
_RISE_PER_NOISE = 0.15
"""With few shots they must add more: this share of the relative shot noise of a component in an epoch."""


def first_variances(belief: Belief) -> Array:
    """σ² [P] along each mode, before any reading."""
    if belief.prior:
        return probe_variances(belief, belief.prior_variances / 2)
    return np.full(len(belief.was_read), (FIRST_LIVE_STD if belief.live else FIRST_STD) ** 2)


def probe_variances(belief: Belief, error_variances: Array) -> Array:
    """σ² [P] along each mode, given θ's variance along it. Each adds the same to the rate, if it can."""
    hessian = belief.hessian
    doubling = belief.equipartition / hessian.eigenvalues
    errors = error_variances * hessian.step_curvatures / hessian.eigenvalues
    if belief.prior:
        wanted = _RISE_WITH_PRIOR * doubling
        widest = np.where(hessian.is_seen, WIDEST_STD_WITH_PRIOR, _UNSEEN_STD) ** 2
    else:
        # In a sum the offsets pile up in one error, which leaves its parabola sooner.
        overlap = np.maximum((1 + hessian.misfit) / LARGE_MISFIT, 1)
        wanted = _RISE * doubling / overlap
        widest = np.clip(np.median(wanted), _USUAL_STD**2 / overlap, WIDEST_STD**2 / overlap)
        if not belief.live:  # Those higher orders shift the optimum, so probes narrow as the errors shrink.
            wanted = np.clip(errors, wanted / overlap, wanted)
        widest = np.minimum(widest, belief.optimum.skew.widest(hessian.eigenvalues))
    if belief.live:
        least = max(_LEAST_LIVE_RISE, _RISE_PER_NOISE * belief.relative_noise)
        wanted = np.clip(_LIVE_SHARE * errors, least * doubling, _LIVE_SHARE * wanted)
    variances: Array = np.minimum(wanted, widest)
    return variances
