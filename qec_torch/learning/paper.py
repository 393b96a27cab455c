"""The paper's Algorithm 1, with the refinements that its text describes."""

import math
from copy import deepcopy
from typing import Any

import torch
from torch import Tensor

from ..core.aliases import Mask, State
from ..core.errors import InputError
from .algorithm import Diagnostics, Penalty, penalty_gradient
from .loss import MaskedLoss
from .optimizer_state import check_optimizer_state
from .policy import Batch, GaussianPolicy, check_policy_state
from .replay import ReplayBuffer, check_replay_state
from .saved_state import require_like
from .settings import PaperSettings

_PARTS = ("policy", "loss", "optimizer", "replay")


class PaperAlgorithm:
    """An `Algorithm` that samples from a policy and follows the gradient of the paper's loss.

    Attributes:
        kl_divergence: KL(before ‖ after) of the policy in the last `update`, in nats, over all parameters.
    """

    max_step = 1.0

    def __init__(
        self, policy: GaussianPolicy, mask: Mask, settings: PaperSettings, penalty: Penalty | None = None
    ) -> None:
        self.policy, self.settings, self._penalty = policy, settings, penalty
        self.loss = MaskedLoss(mask, clip=settings.clip, entropy=settings.entropy)
        self.replay = ReplayBuffer(settings.replay)
        self.kl_divergence = 0.0
        self._parameters = [*policy.parameters(), *self.loss.parameters()]
        self.optimizer: torch.optim.Optimizer = (
            torch.optim.Adam(self._parameters, settings.learning_rate, betas=(settings.momentum, 0.99))
            if settings.optimizer == "adam"
            else torch.optim.SGD(self._parameters, settings.learning_rate, momentum=settings.momentum)
        )

    def sample(self, count: int) -> Batch:
        return self.policy.sample(count)

    def learn(
        self, batch: Batch, rates: Tensor, trials: Tensor, weights: Tensor | None = None
    ) -> Diagnostics:
        if rates.isnan().all():
            return Diagnostics()
        return Diagnostics(
            self.update(batch, rates, trials if weights is None else weights), self.kl_divergence
        )

    @torch.enable_grad()
    def update(self, batch: Batch, rates: Tensor, weights: Tensor) -> float:
        """Learn from one epoch. Returns the share of importance ratios clipped in the last step."""
        self.loss.weigh_by(weights)
        self.replay.add(batch, rates)
        policy, is_reused = self.policy, self.settings.steps * self.settings.replay > 1
        shift, log_std = policy.shift.detach().clone(), policy.log_std.detach().clone()
        for step in range(self.settings.steps):
            self.optimizer.zero_grad()
            terms = (
                self.loss.replay_terms(policy, self.replay)
                if is_reused
                else self.loss.terms(policy, batch, rates)
            )
            terms.total.backward()
            if self._penalty and policy.shift.grad is not None:
                # The loss sums the components' rates, in units of the reward.
                factor = len(self.loss.weights) / self.loss.reward_unit.nan_to_num(math.inf)
                policy.shift.grad += factor * penalty_gradient(self._penalty, policy)
            if step > 0:
                # The far samples tell the most about the width, and by now they are clipped.
                policy.log_std.grad = None
            torch.nn.utils.clip_grad_value_(self._parameters, self.settings.gradient_clip)
            self.optimizer.step()
        self.kl_divergence = _kl_divergence(shift, log_std, policy)
        return float(terms.clipped_share)

    def uncertainty(self) -> None:
        """It has no model, and so no uncertainty."""

    def left_to_gain(self) -> None:
        return None

    def forget(self) -> None:
        """Drop the momentum and the replayed batches, after the policy has been moved from outside."""
        self.optimizer.state.clear()
        self.replay.clear()

    def state_dict(self) -> State:
        return deepcopy({name: getattr(self, name).state_dict() for name in _PARTS})

    def check_state(self, state: Any, name: str) -> None:
        require_like(state, dict.fromkeys(_PARTS, dict) | {"loss": self.loss.state_dict()}, name)
        check_policy_state(state["policy"], self.policy, f"{name}.policy")
        check_replay_state(state["replay"], f"{name}.replay", len(self.policy.shift), len(self.loss.baseline))
        # The replayed batches and the optimizer's moments begin, and are forgotten, together.
        batches, moments = len(state["replay"]["entries"]), state["optimizer"].get("state")
        has_stepped = bool(batches or moments)
        check_optimizer_state(
            state["optimizer"], self.optimizer, f"{name}.optimizer", has_stepped=has_stepped
        )
        updates = int(moments[0].get("step", 0)) // self.settings.steps if moments else 0
        if batches < min(max(updates, has_stepped), self.settings.replay):
            raise InputError(f"the saved state lacks a batch of {name}.replay.entries")

    def load_state_dict(self, state: State) -> None:
        for name in _PARTS:
            getattr(self, name).load_state_dict(state[name])


@torch.no_grad()
def _kl_divergence(shift: Tensor, log_std: Tensor, policy: GaussianPolicy) -> float:
    """KL(N(μ̃, σ̃²) ‖ N(μ, σ²)) = ½ Σ [σ̃²/σ² - 1 - ln(σ̃²/σ²) + (μ̃ - μ)²/σ²], from μ̃ and ln σ̃."""
    log_variance_ratio = 2 * (log_std - policy.log_std).double()
    move = (shift - policy.shift).double() / policy.log_std.double().exp()
    return float((log_variance_ratio.expm1() - log_variance_ratio + move.square()).sum() / 2)
