"""What `Learner` needs of a learning algorithm."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeAlias, runtime_checkable

import torch
from torch import Tensor

from ..core.aliases import State
from ..core.errors import InputError
from .policy import Batch, GaussianPolicy, Pairs

Penalty: TypeAlias = Callable[[Tensor], Tensor]
"""From a calibration [P], in the parameters' own units, to a number that is added to the detection rate."""


class Diagnostics(NamedTuple):
    """What an algorithm says of one update. `Update` explains them.

    Attributes:
        probe_cost: The share of the candidates' detection rate that exploring caused.
    """

    clipped_share: float = 0.0
    kl_divergence: float | None = None
    probe_cost: float = 0.0
    is_unresponsive: bool = False


@runtime_checkable
class Algorithm(Protocol):
    """Samples from a policy, and improves it from the rates."""

    policy: GaussianPolicy

    @property
    def max_step(self) -> float:
        """The furthest that the mean moves in an epoch, in scales, unless the user says otherwise."""

    def sample(self, count: int) -> Batch | Pairs: ...

    def learn(self, batch: Any, rates: Tensor, trials: Tensor, weights: Tensor | None = None) -> Diagnostics:
        """From the last batch's screened rates [B, O], in which NaN is missing, and their trials [O].

        The objective's `weights` [O] are passed only if `Learner.tell` was given any.
        """

    def uncertainty(self) -> Tensor | None:
        """[P]: the standard error of the policy's mean, if the algorithm knows it."""

    def left_to_gain(self) -> float | None:
        """The share of the mean's detection rate that is above the optimum's, if the algorithm knows it."""

    def forget(self) -> None:
        """Called after the policy has been moved from outside."""

    def state_dict(self) -> State:
        """A copy of all state."""

    def check_state(self, state: Any, name: str) -> None:
        """Raise an InputError that names any part which could not be loaded."""

    def load_state_dict(self, state: State) -> None: ...


@torch.enable_grad()
def penalty_gradient(penalty: Penalty, policy: GaussianPolicy) -> Tensor:
    """Float64 [P]: by the policy's shift, at its mean."""
    values = policy.mean.requires_grad_()
    value = penalty(values)
    if not (isinstance(value, Tensor) and value.numel() == 1 and value.requires_grad):
        raise InputError("a penalty must return one number, computed with torch from the values it is given")
    (gradient,) = torch.autograd.grad(value, values)
    if not gradient.isfinite().all():
        raise InputError(
            f"the penalty's gradient is not finite for parameter {int((~gradient.isfinite()).nonzero()[0])}"
        )
    return gradient * policy.scale
