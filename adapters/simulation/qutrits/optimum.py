"""The best policy of the exact device.

Its mean detection rate has steep directions, which the twirled model knows, and long flat valleys, which
it does not. BFGS in coordinates that even out the model's curvature spends its gradients on the valleys.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from ....core.arrays import Array
from ....pulses.parameters import ParameterSpace

_FLATTEST = 1e-3
"""The curvature that is first assumed where the model has none, as a share of the rate per squared scale."""
_PATIENCE, _LEAST_GAIN = 20, 1e-3
"""The search ends when so many gradients have gained less than this share of the gap. In a valley, a single
step says little of what is left."""
_STATIONARY = 1e-7
"""It also ends when a step changes the rate by less than this share of it."""
_MOST_STEPS = 200


class _ConvergedError(Exception):
    pass


def descend(
    mean_rate_of: Callable[[Tensor], Tensor], space: ParameterSpace, start: Tensor, hessian: Array
) -> Tensor:
    """A local minimum [P] within the bounds. The gap is how far it lies below the space's own values.

    Args:
        mean_rate_of: Of values [P]; differentiable.
        hessian: [P, P], an estimate of the rate's, by the parameters in their own units.
    """
    initial, unit = float(mean_rate_of(space.values)), max(float(mean_rate_of(start)), 1e-9)
    scale = space.scale.numpy()
    curvatures, directions = np.linalg.eigh(hessian * np.outer(scale, scale) / unit)
    basis = directions / np.sqrt(curvatures.clip(min=0) + _FLATTEST)
    tried: list[tuple[float, Tensor]] = []

    def cost(point: Array) -> tuple[float, Array]:
        values = (start + torch.from_numpy(basis @ point) * space.scale).clamp(space.lower, space.upper)
        with torch.enable_grad():
            rate = mean_rate_of(values.requires_grad_())
            gradient = torch.autograd.grad(rate, values)[0].numpy() if rate.requires_grad else 0 * scale
        tried.append((float(rate.detach()), values.detach()))
        best = np.minimum.accumulate([each for each, _ in tried])
        if len(best) > _PATIENCE and best[-1 - _PATIENCE] - best[-1] < _LEAST_GAIN * (initial - best[-1]):
            raise _ConvergedError
        return tried[-1][0] / unit, basis.T @ (gradient * scale) / unit

    # In these coordinates the bounds are linear constraints, and SLSQP is the BFGS that takes those.
    lower, upper = (((bound - start) / space.scale).numpy() for bound in (space.lower, space.upper))
    rows = np.isfinite(lower) | np.isfinite(upper)
    bounds = [scipy.optimize.LinearConstraint(basis[rows], lower[rows], upper[rows])] if rows.any() else []
    with suppress(_ConvergedError):
        scipy.optimize.minimize(
            cost,
            np.zeros_like(scale),
            jac=True,
            method="SLSQP",
            constraints=bounds,
            options={"ftol": _STATIONARY, "maxiter": _MOST_STEPS},
        )
    return min(tried, key=lambda each: each[0])[1]
