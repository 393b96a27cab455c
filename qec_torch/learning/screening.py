"""Keep a misbehaving device's readings away from the update."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..core.arrays import Array
from .model.readings import mean_rates
from .policy import Pairs

_FEWEST_TO_COMPARE = 5
_BURST_SPREADS = 3.0
"""A burst lifts three quarters of the components by this many of their spreads."""
_MANY_COMPONENTS = 12
"""One parameter can lift all of fewer components than this, so there a burst must be larger."""
_FEWEST_EVENTS, _LOW_RATE = 20, 0.01
"""A silent component is stuck if the quietest other's rate, or else this one, would give so many events."""
_FEWEST_OUTCOMES = 1000
"""They tell 1/2 from 0.44."""
_MAD_TO_STD = 1.4826
_SAMPLED_PARAMETERS = 128


class Screened(NamedTuple):
    """Rates [B, O] with NaN for all that should be ignored, and the reasons.

    Attributes:
        missing: How many rates were NaN, infinite, outside [0, 1], or from no trials.
        stuck: The components that read 0, 1/2 or 1, whatever the candidate.
        bursts: The candidates for which nearly every detector jumped at once.
    """

    rates: Tensor
    missing: int
    stuck: list[int]
    bursts: list[int]


def screen(rates: Tensor, trials: Tensor, pairs: Pairs | None, before: Tensor) -> Screened:
    """Judge one batch of rates [B, O], each from `trials` [O] detector outcomes.

    Args:
        pairs: The candidates, if they are mirrored.
        before: [O]: the mean rates of the batch before, or NaN.
    """
    values, counts = rates.numpy().copy(), trials.numpy()
    missing = ~((values >= 0) & (values <= 1) & (counts > 0))
    values[missing] = np.nan
    counts = np.maximum(counts, 1)
    stuck, bursts = _stuck(values, counts), np.zeros(len(values), np.bool_)
    if (len(pairs.offsets) > 1 if pairs else len(values) >= _FEWEST_TO_COMPARE) and not stuck.all():
        typical = _quantile(values, 0.5)
        shot_noise = np.sqrt(np.maximum(typical * (1 - typical), 1 / counts) / counts)
        if pairs is None:
            spread = _MAD_TO_STD * _quantile(abs(values - typical), 0.5)
            jumps = (values - typical) / np.maximum(spread, shot_noise)
        else:
            jumps = _mirrored_jumps(values, typical, shot_noise, pairs.offsets.numpy())
            if pairs.compared is not None:  # The anchor is rightly as high as the batch before.
                anchor, usual = 2 * len(pairs.offsets) + 1, np.fmax(typical, before.numpy())
                jumps[anchor] = (values[anchor] - usual) / np.maximum(usual / 2, shot_noise)
        jumps = jumps[:, ~stuck]
        bursts = _quantile(jumps.T, 0.25) > _BURST_SPREADS * max(1, _MANY_COMPONENTS / jumps.shape[1])
    values[bursts] = values[:, stuck] = np.nan
    return Screened(
        torch.from_numpy(values),
        int(missing.sum()),
        np.flatnonzero(stuck).tolist(),
        np.flatnonzero(bursts).tolist(),
    )


def _mirrored_jumps(values: Array, typical: Array, shot_noise: Array, offsets: Array) -> Array:
    """[B, O], in spreads. A wide probe lifts every detector too, but it does so for both of a pair.

    So compare a candidate with its mirror image. Where both are hit, or one is missing, a burst must lift
    the rate further than a probe of that size would.
    """
    paired = 2 * len(offsets)
    differences = values[:paired:2] - values[1:paired:2]
    spread = np.fmax(_MAD_TO_STD * _quantile(abs(differences), 0.5), np.sqrt(2) * shot_noise)
    # A spread that was found from a few pairs may be far too small.
    differences /= spread * (1.2 + (4 / len(offsets)) ** 2)

    squares = offsets[:, :: 1 + offsets.shape[1] // _SAMPLED_PARAMETERS] ** 2
    sizes = np.ones(len(values))
    sizes[:paired] = np.maximum((squares / (squares.mean(0) + 1e-30)).mean(1), 1).repeat(2)
    jumps: Array = (values - typical) / (sizes[:, None] * np.maximum(typical / 2, shot_noise))
    jumps[:paired:2] = np.fmax(jumps[:paired:2], differences)
    jumps[1:paired:2] = np.fmax(jumps[1:paired:2], -differences)
    return jumps


def _stuck(values: Array, counts: Array) -> Array:
    """[O]. With too few shots, a healthy component can look the same, and none is called stuck.

    One near 1/2 that still answers to any candidate is only badly calibrated.
    """
    least, most = np.fmin.reduce(values), np.fmax.reduce(values)
    if not ((most == 0) | (most > 0.4)).any():
        return np.zeros(len(counts), np.bool_)
    read = np.count_nonzero(~np.isnan(values), 0)
    means, outcomes = mean_rates(values), read * counts
    is_constant = (most == 0) | (least == 1)
    healthy = means[~is_constant & (read > 0)]
    usual = healthy.min() if len(healthy) else _LOW_RATE
    deviation = 0.5 / np.sqrt(counts)
    is_random = (abs(means - 0.5) * np.sqrt(read) < 4 * deviation) & (least > 0.5 - 5 * deviation)
    stuck: Array = (is_constant & (usual * outcomes > _FEWEST_EVENTS)) | (
        is_random & (outcomes > _FEWEST_OUTCOMES)
    )
    return stuck


def _quantile(values: Array, fraction: float) -> Array:
    """Down each column, over what is not NaN. NumPy's `nanquantile` loops over columns in Python."""
    ordered, columns = np.sort(values, axis=0), np.arange(values.shape[1])
    ranks = fraction * np.maximum(len(values) - 1 - np.count_nonzero(np.isnan(values), axis=0), 0)
    below, above = (ordered[rounded(ranks).astype(np.intp), columns] for rounded in (np.floor, np.ceil))
    quantiles: Array = (below + above) / 2
    return quantiles
