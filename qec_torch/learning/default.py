"""The default learner: mirrored pairs, a belief over the optimum, and Newton steps."""

from copy import deepcopy
from typing import Any

import numpy as np
from torch import Tensor

from ..core.aliases import Mask, State
from ..core.arrays import Array
from .algorithm import Diagnostics, Penalty, penalty_gradient
from .model_loss import ModelLoss, as_array
from .newton import Newton
from .optimizer_state import check_optimizer_state
from .policy import GaussianPolicy, Pairs, check_policy_state
from .prior import Curvature
from .saved_state import require_like

_PENALTY_STEPS = 8
"""Newton steps in an epoch with a penalty, whose curvature is only found by stepping."""
MAX_STEP, MAX_STEP_WITH_PRIOR = 1.0, 5.0
"""In scales. A model of the chip makes the very first step a sure one."""


class DefaultAlgorithm:
    """An `Algorithm` of a `ModelLoss` and `Newton`."""

    def __init__(
        self, policy: GaussianPolicy, mask: Mask, live: bool, prior: Curvature | None, penalty: Penalty | None
    ) -> None:
        self.policy, self._penalty = policy, penalty
        self.loss = ModelLoss(mask, live=live, prior=prior, scale=policy.scale)
        self.optimizer = Newton(policy, self.loss)
        self.loss.shape_first_probes(policy)

    @property
    def max_step(self) -> float:
        return MAX_STEP_WITH_PRIOR if self.loss.belief.prior else MAX_STEP

    def sample(self, count: int) -> Pairs:
        return self.policy.sample_pairs(count)

    def learn(
        self, batch: Pairs, rates: Tensor, trials: Tensor, weights: Tensor | None = None
    ) -> Diagnostics:
        """The step is that after `loss(...).backward()`, without its overhead."""
        loss, policy, belief = self.loss, self.policy, self.loss.belief
        loss.observe(policy, batch, rates, trials, trials if weights is None else weights)
        if belief.epochs and belief.is_read.any() and not belief.silence.epochs:
            for _ in range(_PENALTY_STEPS if self._penalty else 1):
                self.optimizer.step_mean(self._penalty_gradient())
        if len(batch.offsets):
            self.optimizer.step_width(loss.minimum.variances)
        self.optimizer.request_check()
        return Diagnostics(probe_cost=belief.probe_cost, is_unresponsive=belief.silence.epochs > 0)

    def left_to_gain(self) -> float | None:
        """A device that has never answered its candidates may look tuned, but is not known to be."""
        return self.loss.left_to_gain(self.policy) if self.loss.belief.silence.has_varied else None

    def most_left_to_gain(self) -> float:
        """An upper bound on `left_to_gain`."""
        return self.loss.belief.most_excess_share(as_array(self.policy.shift))

    def uncertainty(self) -> Tensor:
        return self.loss.uncertainty(self.policy)

    def forget(self) -> None:
        self.loss.reset()
        self.optimizer.state.clear()
        self.optimizer.request_check()

    def state_dict(self) -> State:
        """The loss's state, which is by far the largest, is a copy already."""
        small = {"policy": self.policy.state_dict(), "optimizer": self.optimizer.state_dict()}
        return {"loss": self.loss.state_dict(), **deepcopy(small)}

    def check_state(self, state: Any, name: str) -> None:
        require_like(state, {"policy": dict, "loss": {"_extra_state": dict}, "optimizer": dict}, name)
        self.loss.restored(state["loss"]["_extra_state"], f"{name}.loss._extra_state")
        check_policy_state(state["policy"], self.policy, f"{name}.policy")
        has_stepped = bool(state["optimizer"].get("state"))
        check_optimizer_state(
            state["optimizer"], self.optimizer, f"{name}.optimizer", has_stepped=has_stepped
        )

    def load_state_dict(self, state: State) -> None:
        for name in ("policy", "loss", "optimizer"):
            getattr(self, name).load_state_dict(state[name])

    def _penalty_gradient(self) -> Array:
        if self._penalty is None:
            return np.zeros(len(self.policy.shift))
        return (penalty_gradient(self._penalty, self.policy) / (2 * self.loss.rate_per_y)).numpy()
