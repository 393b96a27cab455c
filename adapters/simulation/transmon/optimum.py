"""The best policy for a known chip.

The mean detection rate is close to a weighted sum of squared error amplitudes, so Levenberg-Marquardt
finds its minimum in a few steps. The weights change from step to step, which SciPy's `least_squares`
does not allow for.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import torch
from torch import Tensor

from ....core.arrays import Array
from ....pulses.parameters import ParameterSpace
from .channels import Channels
from .coherent import CoherentErrors
from .jacobian import Linearization

_DISTURBED_SHARE = 0.02
"""The weight of a gate's error on any state, beside that on the ideal one.

Earlier errors change the state in about this share of shots. Without it, the search would ruin a CZ that
never meets |11⟩ for the least gain, and a real chip would not forgive that.
"""
_CONVERGED = 2e-5
"""The relative gain in detection rate below which a step ends the search."""
_MOST_STEPS = 40


def find_optimum(
    space: ParameterSpace,
    linearize: Linearization,
    channels: Channels,
    errors_of: Callable[[Tensor], CoherentErrors],
    mean_rate_of: Callable[[Tensor], Tensor],
) -> Tensor:
    """Descend from the controls' own values.

    Args:
        mean_rate_of: The mean detection rate [B] of squared residuals [B, R]; differentiable.
    """
    amplitudes, values, damping = channels.amplitudes, space.values, 1e-3
    of_gates, penalty = slice(amplitudes.angle_count, None), None
    for _ in range(_MOST_STEPS):
        generators, local = linearize(values, errors_of)
        residuals = amplitudes.residuals(generators[None])
        with torch.enable_grad():
            squares = residuals.square().requires_grad_()
            weights = torch.autograd.grad(mean_rate_of(squares)[0], squares)[0][0].clamp(min=0).numpy()
        if penalty is None:
            penalty = _DISTURBED_SHARE * weights.sum() / max(1, np.count_nonzero(weights))

        dampings = damping * np.array([0.1, 1.0, 10.0, 1000.0])
        moves = _damped_steps(
            scipy.sparse.csr_array(scipy.sparse.vstack([amplitudes.jacobian @ local, local[of_gates]])),
            np.append(weights, np.full(len(generators[of_gates]), penalty)),
            np.append(residuals[0], generators[of_gates]),
            dampings,
        )
        trials = (values + torch.from_numpy(moves) * space.scale).clamp(space.lower, space.upper)
        tried = torch.cat([generators[None], amplitudes.generators(errors_of(trials))])
        costs = mean_rate_of(amplitudes.residuals(tried).square()) + penalty * tried[
            :, of_gates
        ].square().sum(1)
        best, gain = int(costs[1:].argmin()), float(1 - costs[1:].min() / costs[0])
        if gain > 0:
            values, damping = trials[best], max(float(dampings[best]), 1e-6)
        if not gain > _CONVERGED:
            break
    return values.clone()


def _damped_steps(
    jacobian: scipy.sparse.csr_array, weights: Array, residuals: Array, dampings: Array
) -> Array:
    """Solve (JᵀWJ + λ) x = -JᵀWr for each λ, given relative to the mean curvature."""
    curvature = scipy.sparse.csr_array(jacobian.T @ scipy.sparse.diags_array(weights) @ jacobian)
    gradient, diagonal = jacobian.T @ (weights * residuals), curvature.diagonal()
    moves = np.zeros((len(dampings), len(gradient)))
    for move, damping in zip(moves, dampings * diagonal.mean(), strict=True):
        if damping > 0:
            damped = curvature + damping * scipy.sparse.eye_array(len(gradient))
            jacobi = scipy.sparse.diags_array(1 / (diagonal + damping))
            move[:] = scipy.sparse.linalg.cg(damped, -gradient, rtol=1e-3, maxiter=200, M=jacobi)[0]
    return moves
