"""How widely to probe each normal mode. Widths are in units of the parameters' scales."""

import numpy as np

from ...pulses.arrays import Array
from .belief import Belief
from .hessian import LARGE_MISFIT

FIRST_STD, FIRST_LIVE_STD = 0.65, 0.3
"""Without a prior. They are narrow enough that scales five times too large do not saturate the detectors."""
WIDEST_STD, WIDEST_STD_WITH_PRIOR = 5.0, 0.4
"""Wider probes of a pulse's weak modes meet higher orders, which would be mistaken for signal."""
_TOLERATED_MISFIT = 0.02
"""The misfit of a prior at which the widest probes' variance is halved."""
_USUAL_WIDEST_STD = 3.0
_RISE, _RISE_WITH_PRIOR = 1.5, 0.7
"""What probes add to the detection rate, as a share of it, when not live."""
_LIVE_SHARE = 0.5
"""Tracking errors fall as 1/σ and probing costs σ², so their sum is least when probing costs half as much."""
_LEAST_LIVE_RISE = 0.002


def first_variances(belief: Belief) -> Array:
    """σ² [P] along each mode, before any reading."""
    if belief.prior:
        return probe_variances(belief, belief.plausible / 2)
    return np.full(len(belief.centre), (FIRST_LIVE_STD if belief.live else FIRST_STD) ** 2)


def probe_variances(belief: Belief, error_variances: Array) -> Array:
    """σ² [P] along each mode, given the variance of the optimum along it."""
    hessian = belief.hessian
    doubling, errors = belief.shares / hessian.modes, error_variances * hessian.stiffness / hessian.modes
    if belief.prior:
        # Higher orders show as misfit, and as noise beyond the shots'.
        excess = max(1 + hessian.misfit[0] / _TOLERATED_MISFIT, np.median(belief.dispersion) / 1.5)
        wanted, widest = _RISE_WITH_PRIOR * doubling, WIDEST_STD_WITH_PRIOR**2 / excess
    else:
        # In a sum the offsets pile up in one error, which leaves its parabola sooner. There, probes are
        # narrower, and narrow further as the errors shrink. They also do if shots are not the main noise.
        overlap = np.maximum((1 + hessian.misfit) / LARGE_MISFIT, 1)
        wanted = np.clip(3 * errors, _RISE * doubling / overlap**2, _RISE * doubling / overlap)
        wanted /= np.median(belief.dispersion) ** 0.25
        # Even the strong modes want wide probes if all scales are too small.
        strong = np.sort(wanted[:: 1 + len(wanted) // 256])
        widest = min(max(_USUAL_WIDEST_STD**2 / overlap.mean(), 2 * strong[len(strong) // 10]), WIDEST_STD**2)
    if belief.live:
        wanted = np.clip(_LIVE_SHARE * errors, _LEAST_LIVE_RISE * doubling, _LIVE_SHARE * wanted)
    variances: Array = np.minimum(wanted, widest)
    return variances
