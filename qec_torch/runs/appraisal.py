"""What the default learner's model says of a calibration, which a checkpoint keeps for the report."""

from typing import TypedDict

import numpy as np
import torch
from torch import Tensor

from ..learning.default import DefaultAlgorithm
from ..learning.learner import Learner
from ..learning.model.readings import TINY
from ..learning.model_loss import as_array

_DRAWS = 16
"""Of the optimum. Each component sums over many modes, so a few are enough."""


class Appraisal(TypedDict):
    """It comes from the learner's belief alone.

    Attributes:
        gains: [P]: how much each parameter's change has lowered the mean detection rate.
        tunable: [O]: each component's excess over the optimum, as a share of the mean over all detectors.
            Its own mean over the detectors is the learner's `left_to_gain`.
        behind_bounds: The part of `left_to_gain` that only wider bounds could remove.
    """

    gains: Tensor
    tunable: Tensor
    behind_bounds: float


def appraise(learner: Learner, values: Tensor) -> Appraisal | None:
    """Of a calibration [P]. None for a learner without a model, or with one that has seen nothing yet.

    With q(x) = (x - θ)ᵀ H (x - θ), the move from 0 to x gains q(0) - q(x) = Σ_p x_p [H (2θ - x)]_p.
    Each term is that parameter's Shapley value: its gain, averaged over all orders of making the changes.
    """
    if not isinstance(learner.algorithm, DefaultAlgorithm) or learner.algorithm.loss.belief.epochs == 0:
        return None
    loss, policy = learner.algorithm.loss, learner.policy
    belief, hessian, best = loss.belief, loss.belief.hessian, loss.minimum.shift
    now = as_array((values - policy.origin) / policy.scale)
    gains = now * hessian.times(2 * best - now)

    lower, upper = policy.rescaled_bounds()
    distances = (now - best, belief.optimum.centre - best, best - best.clip(lower, upper))
    excess, excess_at_centre, behind_bounds = (float(x @ hessian.times(x)) for x in distances)
    level = max(belief.level - excess_at_centre, 0) + excess
    rate_per_y = np.exp(-2 * level - gains.sum())  # Halfway along the move.

    signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(now), _DRAWS))
    errors = hessian.basis.to_parameters(np.sqrt(loss.minimum.error.variance)[:, None] * signs)
    offsets = (now - best)[:, None] + hessian.units[:, None] * errors
    rises = hessian.rise(np.square(hessian.terms(offsets)).mean(1), hessian.mean.clip(0))
    left_to_gain = belief.excess_share(now - best, loss.minimum.error)
    return {
        "gains": torch.from_numpy(rate_per_y * gains),
        "tunable": torch.from_numpy(left_to_gain * rises / (hessian.weights @ rises + TINY)),
        "behind_bounds": min(behind_bounds / (level + TINY), left_to_gain),
    }
