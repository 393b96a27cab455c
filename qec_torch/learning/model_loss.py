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
_USUAL_WIDEST, _WIDEST, _NARROWEST_UNREAD = 1.5, 5.0, 0.02
_LIVE_SHARE = 0.5
"""Tracking errors fall as 1/σ and probing costs σ², so their sum is least when probing costs half as much."""
_CALM_RISE = 0.007
"""The share that live probes may add to a detection rate that has never been seen to change."""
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
        live: Whether exploring has a cost. If so, β follows the uncertainty; if not, probes are wide.
    """

    def __init__(self, graph: Any, *, live: bool = False) -> None:
        super().__init__()
        mask = as_sparse_mask(graph.mask if isinstance(graph, FactorGraph) else graph)
        self.live, self._shape, self._groups = live, mask.shape, Groups(mask)
        self.reset()

    def reset(self) -> None:
        """Forget all that was learned."""
        self.landscape = Landscape(self._groups, self.live)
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
        if not self._shape[1] == len(policy.shift) == batch.offsets.shape[1]:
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
        budget = landscape.share / np.sqrt(landscape.overlap)
        if self.live:
            budget = _live_budget(landscape, error_cost, budget)
        wanted = budget / curvatures
        wanted = np.minimum(wanted, _widest_variance(wanted))
        if not landscape.is_read.all():
            # Probes that are far too wide saturate every detector, which looks the same as no reading.
            narrower = np.maximum(variance / 4, np.minimum(variance, _NARROWEST_UNREAD**2))
            wanted, slope = np.where(landscape.is_read, wanted, narrower), slope * landscape.is_read

        reach, cost = landscape.reach, landscape.reach * curvatures
        self.parabolas = found = Parabolas(
            reach * slope, 2 * reach * (stiffness + prior), cost * variance, cost * wanted
        )
        return like(policy.shift, found.slope), like(policy.log_std, 2 * (found.probing - found.budget))

    def uncertainty(self, policy: GaussianPolicy) -> Tensor:
        """[P]: the standard error of the policy's mean, in the parameters' own units."""
        return policy.scale * torch.from_numpy(self.landscape.distance_from_best(as_array(policy.shift)))

    def get_extra_state(self) -> dict[str, Any]:
        return self.landscape.state_dict()

    def set_extra_state(self, state: dict[str, Any]) -> None:
        saved = len(state["curvature"]["overlap"]), len(state["centre"]), len(state["curvature"]["couplings"])
        # The kernels do not check their indices.
        if saved != (*self._shape, len(self._groups.ones)):
            raise InputError(f"the saved state is of another mask, of shape {list(saved[:2])}")
        self.reset()
        self.landscape.load_state_dict(state)


def _widest_variance(wanted: Array) -> float:
    """Wide probes of a weak parameter leave its parabola, and then draw the mean to where it is flattest.

    So they stay near the scale, unless the strong parameters show that all scales are too small.
    """
    sample = np.sort(wanted[:: 1 + len(wanted) // 256])
    return float(min(max(_USUAL_WIDEST**2, 2 * sample[len(sample) // 10]), _WIDEST**2))


def _live_budget(landscape: Landscape, error_cost: Array, widest: Array) -> Array:
    """Each h σ² [P]. Doubt alone buys little exploring; more must wait until the rate is seen to change."""
    budget = np.minimum(_LIVE_SHARE * error_cost, _LIVE_RISES[1] * widest)
    weights = landscape.reach * landscape.is_read
    allowed = (_CALM_RISE + _LIVE_SHARE * landscape.seen_change) * (weights * landscape.share).sum()
    if (total := (weights * budget).sum()) > allowed:
        budget *= allowed / total
    return np.maximum(budget, _LIVE_RISES[0] * widest)


def as_array(tensor: Tensor) -> Array:
    """A float64 copy."""
    return tensor.detach().numpy().astype(np.float64)


def like(tensor: Tensor, values: Array) -> Tensor:
    """The values in the tensor's dtype. NumPy converts faster than torch."""
    return torch.from_numpy(values.astype(tensor.detach().numpy().dtype))
