"""Keep a misbehaving device's readings away from the update."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..core.arrays import Array

_FEWEST_TO_COMPARE = 5
_BURST_SPREADS = 3.0
"""A burst lifts three quarters of the components by this many of their spreads."""
_MANY_COMPONENTS = 12
"""One parameter can lift all of fewer components than this, so there a burst must be larger."""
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


def screen(rates: Tensor, trials: Tensor, offsets: Tensor | None = None) -> Screened:
    """Judge one batch of rates [B, O], each from `trials` [O] detector outcomes.

    Args:
        offsets: Those of `Pairs`, if the candidates are mirrored.
    """
    values, counts = rates.numpy().copy(), trials.numpy()
    missing = ~((values >= 0) & (values <= 1) & (counts > 0))
    values[missing] = np.nan
    counts = np.maximum(counts, 1)
    stuck = np.zeros(len(counts), np.bool_)
    bursts = np.zeros(len(values), np.bool_)
    can_compare = len(values) >= _FEWEST_TO_COMPARE
    if can_compare or (offsets is not None and len(values) > 2):
        typical = _quantile(values, 0.5)
        shot_noise = np.sqrt(np.maximum(typical * (1 - typical), 1 / counts) / counts)
        spread = _MAD_TO_STD * _quantile(abs(values - typical), 0.5)
        stuck = _stuck(values, typical, spread, shot_noise) & can_compare
        if offsets is None:
            jumps = (values - typical) / np.maximum(spread, shot_noise)
        else:
            jumps = _mirrored_jumps(values, typical, shot_noise, offsets.numpy())
        jumps = jumps[:, ~stuck]
        if jumps.size:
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


def _stuck(values: Array, typical: Array, spread: Array, shot_noise: Array) -> Array:
    """A component near 1/2 that still answers to the candidates is only badly calibrated."""
    constant = ((typical == 0) | (typical == 1)) & (np.fmax.reduce(abs(values - typical)) == 0)
    random = (abs(typical - 0.5) < 2 * shot_noise) & (spread < 2 * shot_noise)
    stuck: Array = constant | random
    return stuck


def _quantile(values: Array, fraction: float) -> Array:
    """Down each column, over what is not NaN. NumPy's `nanquantile` loops over columns in Python."""
    ordered, columns = np.sort(values, axis=0), np.arange(values.shape[1])
    ranks = fraction * np.maximum(len(values) - 1 - np.count_nonzero(np.isnan(values), axis=0), 0)
    below, above = (ordered[rounded(ranks).astype(np.intp), columns] for rounded in (np.floor, np.ceil))
    quantiles: Array = (below + above) / 2
    return quantiles
