"""The default learner's optimizer."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.arrays import Array
from ..core.checks import require_positive
from .model.regression import conjugate_gradients
from .model_loss import ModelLoss, as_array
from .policy import GaussianPolicy

_WIDTH_FACTORS = (0.2, 2.0)
"""The most that one step narrows and widens the policy."""
_LIVE_STEP = 0.7
"""The furthest live step, in scales, without a prior. Narrow probes are slow to reveal an overshoot."""
_ROUNDING = 1e-5
"""The relative error of a single-precision gradient."""
_MEMORY = 0.95
"""The share of a penalty's curvature that is kept from one step to the next, if it is not seen again."""


class Newton(torch.optim.Optimizer):
    """Steps to the minimum of a `ModelLoss`, within the policy's bounds.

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
        step, belief = target - shift, self._loss.belief
        if belief.live and not belief.prior:
            step = step.clip(-_LIVE_STEP, _LIVE_STEP)
        self._policy.shift.detach().numpy()[:] = shift + self.param_groups[0]["lr"] * step

    def step_width(self, variances: Array) -> None:
        """Towards these σ² [P]."""
        log_std = self._policy.log_std.detach().numpy()
        ratios = (variances / np.exp(2.0 * log_std)).clip(*np.square(_WIDTH_FACTORS))
        log_std += self.param_groups[0]["lr"] * np.log(ratios) / 2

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
