"""The default learner's masked loss."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ..graph.factor_graph import FactorGraph
from ..pulses.arrays import Array
from ..pulses.errors import InputError
from ..sparse import as_sparse_mask
from .loss import as_rates, as_trials
from .model.groups import Groups
from .model.landscape import Landscape
from .model.readings import Readings
from .policy import GaussianPolicy, Pairs

_PLAUSIBLE = 3.0
"""The standard deviation, in scales, of a prior that keeps a parameter with no effect near its start."""
_WIDEST, _NARROWEST_UNREAD = 5.0, 0.02
_LIVE_SHARE = 0.5
"""Tracking errors fall as 1/σ and probing costs σ², so their sum is least when probing costs half as much."""
_LIVE_RISES = (0.002, 0.5)
"""The least and the most by which live probes raise the detection rate."""


class Parabolas(NamedTuple):
    """The loss near the present policy, parameter by parameter. All are [P].

    Attributes:
        slope, bend: Its first and second derivatives by the policy's shift.
        probing: What exploring costs now, which is in proportion to σ².
        budget: What exploring should cost.
    """

    slope: Array
    bend: Array
    probing: Array
    budget: Array


class ModelLoss(nn.Module):
    """The mean detection rate under the policy, by a quadratic model that each call first updates:

        L = Σ_i w_i [ g_i (μ_i - c_i) + κ_i h_i (μ_i - c_i)² + h_i σ_i² - 2 β_i ln σ_i ]

    The slopes g at the batch's centre c and the curvatures h come from regression through the mask, and w_i
    is the share of detectors that parameter i reaches. The last term is an entropy whose weight β is set
    for each parameter. The value returned is the batch's mean rate, and its gradient is that of L.

    Args:
        graph: A `FactorGraph`, or the mask: boolean [O, P], dense or sparse.
        live: Whether exploring has a cost. If so, β follows the uncertainty.
            If not, probes up to double the rate.
    """

    def __init__(self, graph: Any, *, live: bool = False) -> None:
        super().__init__()
        mask = as_sparse_mask(graph.mask if isinstance(graph, FactorGraph) else graph)
        self.live, self._shape, self._groups = live, mask.shape, Groups(mask)
        self.reset()

    def reset(self) -> None:
        """Forget all that was learned."""
        self.landscape = Landscape(self._groups)
        self.parabolas: Parabolas | None = None
        self._last: Pairs | None = None

    def forward(self, policy: GaussianPolicy, batch: Pairs, rates: Any, trials: Any) -> Tensor:
        """The loss after a batch. Given the same batch again, the model does not count it twice.

        Args:
            rates: [B, O], with NaN for what is missing.
            trials: [O]: the detector outcomes behind each rate, which is shots times detectors.
        """
        if not isinstance(batch, Pairs):
            raise InputError("this loss needs mirrored candidates; draw them with policy.sample_pairs")
        if not self._shape[1] == len(policy.shift) == len(batch.centre):
            raise InputError(f"the mask has {self._shape[1]} parameters and the policy {len(policy.shift)}")
        rates, trials = as_rates(rates, len(batch), self._shape[0]), as_trials(trials, self._shape[0])
        if batch is not self._last:
            self.observe(batch, rates, trials)
        loss: Tensor = (rates.nanmean(0) * trials).nansum() / trials[rates.isfinite().any(0)].sum().clamp(
            min=1e-30
        )
        for parameter, gradient in zip((policy.shift, policy.log_std), self.gradients(policy), strict=True):
            loss = loss + ((parameter - parameter.detach()) * gradient).sum()
        return loss

    def observe(self, batch: Pairs, rates: Tensor, trials: Tensor) -> None:
        """Update the model from float64 rates and trials."""
        readings = Readings.of(rates.numpy(), trials.numpy())
        self.landscape.observe(as_array(batch.centre), batch.offsets.float().numpy(), readings)
        self._last = batch

    def gradients(self, policy: GaussianPolicy) -> tuple[Tensor, Tensor]:
        """Of L, by the policy's `shift` and `log_std`. It also sets `parabolas`."""
        landscape = self.landscape
        tracker, curvatures, stiffness = (
            landscape.slopes.tracker,
            landscape.curvature.values,
            landscape.stiffness,
        )
        shift, variance = as_array(policy.shift), np.exp(2 * as_array(policy.log_std))
        error_cost = tracker.variance / (4 * stiffness)
        prior = error_cost / _PLAUSIBLE**2
        slope = tracker.mean + 2 * (stiffness * (shift - landscape.centre) + prior * shift)

        # In a sum the offsets pile up in one error, which leaves its parabola sooner.
        budget = landscape.share / landscape.slopes.expected_response
        if self.live:
            budget = np.minimum(
                np.maximum(_LIVE_SHARE * error_cost, _LIVE_RISES[0] * budget), _LIVE_RISES[1] * budget
            )
        wanted = np.minimum(budget / curvatures, _WIDEST**2)
        if not landscape.is_read.all():
            # Probes that are far too wide saturate every detector, which looks the same as no reading.
            narrower = np.maximum(variance / 4, np.minimum(variance, _NARROWEST_UNREAD**2))
            wanted, slope = np.where(landscape.is_read, wanted, narrower), slope * landscape.is_read

        reach, cost = landscape.reach, landscape.reach * curvatures
        self.parabolas = found = Parabolas(
            reach * slope, 2 * reach * (stiffness + prior), cost * variance, cost * wanted
        )
        dtype = policy.shift.dtype
        return torch.from_numpy(found.slope).to(dtype), torch.from_numpy(
            2 * (found.probing - found.budget)
        ).to(dtype)

    def uncertainty(self, policy: GaussianPolicy) -> Tensor:
        """[P]: the standard error of the policy's mean, in the parameters' own units."""
        return policy.scale * torch.from_numpy(self.landscape.distance_from_best(as_array(policy.shift)))

    def get_extra_state(self) -> dict[str, Any]:
        return self.landscape.state_dict()

    def set_extra_state(self, state: dict[str, Any]) -> None:
        if (size := len(state["centre"])) != self._shape[1]:
            raise InputError(f"the saved state has {size} parameters and the mask {self._shape[1]}")
        self.reset()
        self.landscape.load_state_dict(state)


def as_array(tensor: Tensor) -> Array:
    """A float64 copy."""
    return tensor.detach().numpy().astype(np.float64)
