"""The paper's algorithm, as a `Learner` calls it."""

import math
from typing import Any

from torch import Tensor

from .algorithm import Diagnostics, Penalty, penalty_gradient
from .paper import PaperAlgorithm
from .policy import Batch, GaussianPolicy
from .settings import PaperSettings


class PaperLearning(PaperAlgorithm):
    """An `Algorithm`. It has no model, and so no uncertainty."""

    max_step = 1.0

    def __init__(
        self, policy: GaussianPolicy, mask: Any, settings: PaperSettings, penalty: Penalty | None
    ) -> None:
        super().__init__(policy, mask, settings)
        self._penalty = penalty

    def learn(self, batch: Batch, rates: Tensor, trials: Tensor) -> Diagnostics:
        if rates.isnan().all():
            return Diagnostics()
        with self.policy.shift.register_hook(self._with_penalty):
            clipped_share = self.update(batch, rates, trials)
        return Diagnostics(clipped_share, self.kl_divergence)

    def uncertainty(self) -> None:
        return None

    def _with_penalty(self, gradient: Tensor) -> Tensor:
        if self._penalty is None:
            return gradient
        # Its loss sums the components' rates, in units of the reward.
        factor = len(self.loss.weights) / self.loss.reward_unit.nan_to_num(math.inf)
        return gradient + (factor * penalty_gradient(self._penalty, self.policy)).to(gradient.dtype)
