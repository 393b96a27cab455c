"""The default learner's optimizer."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.arrays import Array
from ..core.checks import require_positive
from .model.readings import TINY
from .model.regression import conjugate_gradients
from .model_loss import ModelLoss, as_array
from .policy import GaussianPolicy

_NARROWING, _WIDENING_PER_PAIR = 0.2, 0.05
"""The most that one step narrows the policy, and widens it for each pair that it rests on, up to twofold."""
_EVENED = 3.0
"""A step that is this many times too costly is evened out over the modes, and only then shortened."""
_ROUNDING = 1e-5
"""The relative error of a single-precision gradient."""
_MEMORY = 0.95
"""The share of a penalty's curvature that is kept from one step to the next, if it is not seen again."""


class Newton(torch.optim.Optimizer):
    """Steps to the minimum of a `ModelLoss`, within the policy's bounds and the loss's trust region.

    There is nothing to tune, since the loss has already weighed each reading against all earlier ones. The
    loss may be multiplied by a factor. Whatever else is in the gradient is taken for a penalty, whose
    curvature is found from how that gradient changes between steps.

    Args:
        lr: The share of the full step to take.
    """

    # Torch hides these from its compiler with a wrapper, whose first call takes over a second to import it.
    add_param_group = inspect.unwrap(torch.optim.Optimizer.add_param_group)
    state_dict = inspect.unwrap(torch.optim.Optimizer.state_dict)
    load_state_dict = inspect.unwrap(torch.optim.Optimizer.load_state_dict)

    def __init__(self, policy: GaussianPolicy, loss: ModelLoss, *, lr: float = 1.0) -> None:
        require_positive(lr=lr)
        super().__init__([policy.shift, policy.log_std], {"lr": lr})
        self._policy, self._loss = policy, loss
        self.request_check()

    def __getstate__(self) -> dict[str, Any]:
        """For `pickle` and `deepcopy`, which would otherwise get only the base class's attributes."""
        return super().__getstate__() | {"_policy": self._policy, "_loss": self._loss}

    def zero_grad(self, set_to_none: bool = True) -> None:
        super().zero_grad(set_to_none)
        self._loss.multiplier.grad = None

    def step(self, closure: Callable[[], Tensor] | None = None) -> Tensor | None:  # type: ignore[override]
        value = None
        if closure is not None:
            with torch.enable_grad():
                value = closure()
        loss, shift, log_std = self._loss, self._policy.shift, self._policy.log_std
        multiplier, loss.multiplier.grad = loss.multiplier.grad, None
        if multiplier is None or not multiplier > 0:
            return value
        best, factor = loss.minimum, 2 * float(multiplier) * loss.rate_per_y
        if shift.grad is not None:
            own = loss.belief.hessian.times(as_array(shift) - best.shift)
            penalty = as_array(shift.grad) / factor - own
            self.step_mean(np.where(abs(penalty) > _ROUNDING * abs(own), penalty, 0))
        if log_std.grad is not None:
            excess = as_array(log_std.grad) / (factor * best.curvatures)
            variances = np.exp(2 * as_array(log_std)) - excess
            self.step_width(
                np.where(abs(variances - best.variances) > _ROUNDING * abs(excess), variances, best.variances)
            )
        self.request_check()
        return value

    def step_mean(self, penalty: Array) -> None:
        """Given the gradient [P] of what was added to the loss, in units in which its own is H (μ - θ)."""
        best, times, shift = self._loss.minimum, self._loss.belief.hessian.times, as_array(self._policy.shift)
        curvature = self._penalty_curvature(shift, penalty)
        lower, upper = self._policy.rescaled_bounds()
        target, is_free = best.shift, np.ones(len(shift), np.bool_)
        needs_solving = bool(penalty.any() or curvature.any())
        for _ in range(4):  # A parameter that meets a bound stays there, and the others make up for it.
            if needs_solving:
                gradient = times(target - best.shift) + penalty + curvature * (target - shift)
                scaling = is_free / (best.curvatures + curvature)
                target = target - conjugate_gradients(
                    lambda x: times(x) + curvature * x, gradient, scaling, 1e-3
                )
            is_outside = (target < lower) | (target > upper)
            if not is_outside.any():
                break
            target, is_free, needs_solving = target.clip(lower, upper), is_free & ~is_outside, True
        step = self._within_trust_region(target, penalty - curvature * shift, curvature) - shift
        self._policy.shift.detach().numpy()[:] = shift + self.param_groups[0]["lr"] * step

    def request_check(self) -> None:
        """Have the policy's next batch compare its mean with the trust region's anchor, if that is due."""
        region = self._loss.belief.region
        anchor = as_array(self._policy.shift) if region.anchor is None else region.anchor
        self._policy.anchor = anchor if region.is_check_due else None

    def step_width(self, variances: Array) -> None:
        """Towards these σ² [P]."""
        log_std = self._policy.log_std.detach().numpy()
        widening = min(1 + _WIDENING_PER_PAIR * self._loss.belief.region.pairs, 2)
        ratios = (variances / np.exp(2.0 * log_std)).clip(_NARROWING**2, widening**2)
        log_std += self.param_groups[0]["lr"] * np.log(ratios) / 2

    def _within_trust_region(self, target: Array, penalty: Array, curvature: Array) -> Array:
        """The best point [P] on the way from the anchor to a target, if the penalty's gradient at x is
        `penalty` + `curvature` · x."""
        belief, best = self._loss.belief, self._loss.minimum.shift
        if (anchor := belief.region.anchor) is None:
            return target
        hessian, allowance = belief.hessian, belief.region.allowance(has_prior=belief.prior is not None)
        allowed = allowance * belief.level / np.exp(2 * np.sqrt(hessian.common_variance))
        along_modes = hessian.to_modes(way := target - anchor)
        costs = hessian.step_curvatures * along_modes**2
        if is_cut := bool(costs.sum() > _EVENED * allowed):
            # The largest steps are cut first, so that a few modes that mislead do not hold up the rest.
            along_modes *= np.sqrt(np.minimum(_ceiling(costs, _EVENED * allowed) / (costs + TINY), 1))
            way = (anchor + hessian.to_parameters(along_modes)).clip(*self._policy.rescaled_bounds()) - anchor
        curved = hessian.times(way)
        square, pull = way @ curved + TINY, way @ (penalty + curvature * anchor)
        slope, stiffness = curved @ (anchor - best) + pull, curvature @ way**2
        # No gain can exceed the level, so a promise that does shows by how much the curvature is too small.
        reach = np.sqrt(allowed / square / max(1, costs.sum() / belief.level))
        share = np.clip(-slope / (square + stiffness), 0, min(reach, 1))
        belief.region.is_binding = is_cut or bool(reach < 1)
        belief.region.credit = float(-2 * share * pull - share**2 * stiffness)
        point: Array = anchor + share * way
        return point

    def _penalty_curvature(self, shift: Array, gradient: Array) -> Array:
        """[P]: each parameter's secant, but at most the Barzilai-Borwein curvature of the whole penalty."""
        parameter, curvature = self._policy.shift, np.zeros(len(shift))
        if last := self.state.get(parameter):
            step, change = shift - as_array(last["shift"]), gradient - as_array(last["gradient"])
            curvature = as_array(last["curvature"])
            if step @ change > 0:
                secants = np.minimum(abs(change) / (abs(step) + 1e-30), change @ change / (step @ change))
                curvature = np.maximum(secants, _MEMORY * curvature)
        elif not gradient.any():
            return curvature
        parts = {"shift": shift, "gradient": gradient, "curvature": curvature}
        self.state[parameter] = {key: torch.tensor(x, dtype=parameter.dtype) for key, x in parts.items()}
        return curvature


def _ceiling(costs: Array, total: float) -> float:
    """The value to which the largest costs must be cut, for all to add up to `total`."""
    ordered = np.sort(costs)
    ceilings = (total - np.cumsum(ordered) + ordered) / np.arange(len(costs), 0, -1)
    return float(ceilings.max())
