"""The default learner's masked loss."""

import zlib
from copy import deepcopy
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ..core.aliases import Mask, State, Values
from ..core.arrays import Array
from ..core.errors import InputError
from ..core.sparse import as_sparse_mask
from ..graph.factor_graph import FactorGraph
from .loss import as_rates, as_trials, as_weights
from .model.belief import Belief
from .model.migration import belief_from_format_1, is_format_1, uncertainty_of_format_1
from .model.optimum import Gaussian
from .model.probing import first_variances, probe_variances
from .model.readings import TINY, Readings, without_wild
from .model.storage import belief_from, state_of
from .policy import Correlation, GaussianPolicy, Pairs, as_vector
from .prior import Curvature, in_units_of
from .saved_state import Shaped

_REMEMBERED_BATCHES = 1000
"""A batch that is given again within so many is recognised."""
_WIDEST_LOG_STD = 2.0
_NARROWEST_UNREAD = 0.02
"""The width, in scales, to which a parameter without readings narrows."""


class Minimum(NamedTuple):
    """Where the loss is least, in the policy's rescaled units.

    Attributes:
        shift: θ [P], the expected optimum.
        error: The last centre less the optimum, along each normal mode.
        variances: s² [P], the best σ².
        correlation: That of the best probes.
        curvatures: h [P], the diagonal of H.
    """

    shift: Array
    error: Gaussian
    variances: Array
    correlation: Correlation | None
    curvatures: Array


class ModelLoss(nn.Module):
    """The mean detection rate that a model of the device expects, as a function of the policy's μ and σ:

        L = constant + (1 - 2 · rate) [ (μ - θ)ᵀ H (μ - θ) + Σ_i h_i (σ_i² - 2 s_i² ln σ_i) ]

    θ is the expected optimum, H the curvature and h its diagonal. The last term is an entropy that makes s
    the best width. The constant makes L the last batch's mean rate, for the policy that drew that batch.

    A call with a new batch first updates the model, and sets the correlation of the policy's next pairs.

    Args:
        graph: A `FactorGraph`, or the mask: boolean [O, P], dense or sparse.
        live: Whether exploring has a cost. If so, s follows the uncertainty; if not, probes are wide.
        prior: The curvature that a model of the chip predicts, such as `adapters.model_prior(controls)`.
        scale: The policy's, which a prior needs. Default: the typical scales of a `FactorGraph`.
    """

    def __init__(
        self,
        graph: FactorGraph | Mask,
        *,
        live: bool = False,
        prior: Curvature | None = None,
        scale: Values | None = None,
    ) -> None:
        super().__init__()
        if isinstance(graph, FactorGraph):
            graph, scale = graph.mask, graph.space.scale if scale is None else scale
        self.live, self._mask, self._prior, self._scale = live, as_sparse_mask(graph), None, None
        if prior is not None:
            if scale is None:
                raise InputError("a prior needs the parameters' scales; give scale=policy.scale")
            self._scale = as_vector("scale", scale, self._mask.shape[1])
            self._prior = in_units_of(prior, self._scale.numpy(), self._mask.shape[0])
        # Its gradient is the factor by which a user has multiplied the loss, which `Newton` needs.
        self.multiplier = torch.zeros((), dtype=torch.float64, requires_grad=True)
        self._format_1: State | None = None
        self.reset()

    def reset(self) -> None:
        """Forget all that was learned."""
        self._adopt(Belief(self._mask, self._prior, self.live), np.zeros(self._mask.shape[1]), 0.0, [])

    def forward(
        self,
        policy: GaussianPolicy,
        batch: Pairs,
        rates: Values,
        trials: Values,
        weights: Values | None = None,
    ) -> Tensor:
        """The loss after a batch. A batch that is given again with the same rates is not counted again.

        Args:
            rates: [B, O], with NaN for what is missing.
            trials: [O]: the detector outcomes behind each rate, which is shots times detectors.
            weights: [O]: what each component counts for in the mean rate. Default: `trials`.
        """
        components, size = self._mask.shape
        if not isinstance(batch, Pairs):
            raise InputError("this loss needs mirrored candidates; draw them with policy.sample_pairs")
        if not size == len(policy.shift) == batch.offsets.shape[1]:
            raise InputError(f"the mask has {size} parameters and the policy {len(policy.shift)}")
        if self._scale is not None and not torch.equal(self._scale, policy.scale):
            raise InputError("the policy has other scales than the loss; give the loss scale=policy.scale")
        trials = as_trials(trials, components)
        weights = trials if weights is None else as_weights(weights, components)
        self.observe(policy, batch, as_rates(rates, len(batch), components), trials, weights)
        drawn = self._excess(torch.from_numpy(self.belief.optimum.centre), torch.from_numpy(self._log_std))
        return (
            self._rate
            + (self._excess(policy.shift.double(), policy.log_std.double()) - drawn)
            + self.multiplier
        )

    def observe(
        self, policy: GaussianPolicy, batch: Pairs, rates: Tensor, trials: Tensor, weights: Tensor
    ) -> None:
        """Update the model from float64 rates, trials and weights, unless it has seen them."""
        read, counts, pairs = rates.numpy(), trials.numpy(), len(batch.offsets)
        digest = zlib.adler32(batch.offsets[:1].numpy().tobytes()) << 31 ^ zlib.crc32(read.tobytes())
        if digest in self._digests:
            return
        shares = weights.numpy() / weights.numpy().sum()
        read = np.where((read >= 0) & (read <= 1) & (counts * shares > 0), read, np.nan)
        rate = float(np.nansum(read * shares) / max(np.sum(np.isfinite(read) * shares), TINY))
        read, region = without_wild(read), self.belief.region
        shift = as_array(policy.shift if batch.compared is None else batch.compared[0])
        region.count(pairs, shift, was_checked=batch.compared is not None)
        if batch.compared is not None and not torch.equal(*batch.compared):
            mean, anchor = as_array(batch.compared)
            fall = (anchor - mean) @ self.belief.hessian.times(anchor + mean - 2 * self.minimum.shift)
            region.judge(mean, read[2 * pairs : 2 * pairs + 2], counts, shares, float(fall))
            read = np.delete(read, 2 * pairs + 1, 0)  # The mean stands for the pairs' centre.
        offsets = np.ascontiguousarray(batch.offsets.numpy().T, np.float32)
        readings = Readings.of(read, pairs, counts, shares)
        if pairs and region.is_binding:
            region.judge_slope(shift, *self.belief.slope(shift - region.anchor, offsets, readings))
        self.belief.observe(as_array(batch.centre), offsets, readings)
        self._adopt(
            self.belief, as_array(policy.log_std), rate, [*self._digests, digest][-_REMEMBERED_BATCHES:]
        )
        if pairs:
            policy.correlation = self.minimum.correlation

    @cached_property
    def minimum(self) -> Minimum:
        belief = self.belief
        error = belief.error()
        variances, correlation = self._by_parameter(probe_variances(belief, error.variance))
        if not (is_read := belief.hessian.reaches(belief.is_read)).all():
            # Probes that are far too wide saturate every detector, which looks the same as no reading.
            present = np.exp(2 * self._log_std)
            variances = np.where(
                is_read, variances, np.maximum(present / 4, np.minimum(present, _NARROWEST_UNREAD**2))
            )
        return Minimum(belief.best(error), error, variances, correlation, belief.hessian.diagonal)

    def shape_first_probes(self, policy: GaussianPolicy) -> None:
        """Give the policy the widths that suit a first epoch, which the prior shapes if there is one."""
        variances, policy.correlation = self._by_parameter(first_variances(self.belief))
        policy.log_std.detach().numpy()[:] = np.log(variances) / 2

    @property
    def rate_per_y(self) -> float:
        """1 - 2 · rate: the slope of the detection rate in y."""
        return float(np.exp(-2 * self.belief.level))

    def uncertainty(self, policy: GaussianPolicy) -> Tensor:
        """[P]: the root mean square distance from the policy's mean to the optimum, in its own units."""
        if self._format_1 is not None:
            return policy.scale * torch.from_numpy(
                uncertainty_of_format_1(self._format_1, as_array(policy.shift))
            )
        variances = self.belief.parameter_variances(self.minimum.error)
        return policy.scale * torch.from_numpy(
            np.sqrt(variances + (as_array(policy.shift) - self.minimum.shift) ** 2)
        )

    def left_to_gain(self, policy: GaussianPolicy) -> float:
        """The share of the detection rate at the policy's mean that is expected to be above the optimum's."""
        return self.belief.excess_share(as_array(policy.shift) - self.minimum.shift, self.minimum.error)

    def get_extra_state(self) -> State:
        if self._format_1 is not None:
            return deepcopy(self._format_1)
        last = {"log_std": torch.tensor(self._log_std), "rate": self._rate}
        digests = torch.tensor(self._digests, dtype=torch.int64)
        return {**state_of(self.belief), "last_batch": last, "digests": digests}

    def set_extra_state(self, state: State) -> None:
        try:
            self._adopt(*self.restored(state, "loss"))
        except InputError as error:
            raise InputError(f"{error}; it is damaged, or of another mask") from None
        # Until a new batch is learned, such a state is reported and saved just as it was.
        self._format_1 = deepcopy(state) if is_format_1(state) else None

    def restored(self, state: Any, name: str) -> tuple[Belief, Array, float, list[int]]:
        """What a saved state holds. It raises an InputError for a part that is missing or misshapen."""
        if is_format_1(state):
            belief = belief_from_format_1(state, self._mask, self.live, name)
            return belief, np.zeros(self._mask.shape[1]), 0.0, []
        last = {"log_std": Shaped((self._mask.shape[1],), torch.float64), "rate": 0.0}
        others = {"last_batch": last, "digests": Shaped((None,), torch.int64)}
        belief = belief_from(state, self._mask, self.live, name, others)
        last = state["last_batch"]
        return belief, as_array(last["log_std"]), last["rate"], state["digests"].tolist()

    def _adopt(self, belief: Belief, log_std: Array, rate: float, digests: list[int]) -> None:
        self.belief, self._log_std, self._rate, self._digests = belief, log_std, rate, digests
        self._format_1 = None
        vars(self).pop("minimum", None)

    def _by_parameter(self, variances: Array) -> tuple[Array, Correlation | None]:
        """From the probes' variance along each mode."""
        hessian = self.belief.hessian
        correlation = None if hessian.basis.vectors is None else Correlation(hessian.basis, variances)
        return hessian.marginal(variances), correlation

    def _excess(self, shift: Tensor, log_std: Tensor) -> Tensor:
        """L, less its constant."""
        best = self.minimum
        error = shift - torch.from_numpy(best.shift)
        # Far above any useful width σ² goes on as a parabola, so that a line search does not overflow.
        beyond = (log_std - _WIDEST_LOG_STD).clamp(min=0)
        variances = torch.exp(2 * (log_std - beyond)) * (1 + 2 * beyond + 2 * beyond**2)
        widths = variances - 2 * torch.from_numpy(best.variances) * log_std
        curved: Tensor = _Symmetric.apply(error, self.belief.hessian.times)  # type: ignore[no-untyped-call]
        return self.rate_per_y * (error @ curved + torch.from_numpy(best.curvatures) @ widths)


class _Symmetric(torch.autograd.Function):
    """The product of a symmetric matrix, given as a function of arrays, with a vector."""

    @staticmethod
    def forward(context: Any, vector: Tensor, times: Any) -> Tensor:
        context.times = times
        return torch.from_numpy(times(vector.detach().numpy()))

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return _Symmetric.apply(gradient, context.times), None  # type: ignore[no-untyped-call]


def as_array(tensor: Tensor) -> Array:
    """A float64 copy."""
    return tensor.detach().numpy().astype(np.float64)
