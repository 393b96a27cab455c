"""The loss of the paper's "Loss functions"."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..core.aliases import Mask, Values
from ..core.errors import InputError
from ..core.sparse import SparseMap, as_sparse_mask
from ..graph.factor_graph import FactorGraph
from ..pulses.parameters import as_float64
from .policy import Batch, GaussianPolicy, as_vector
from .replay import ReplayBuffer

_LARGEST_LOG_WEIGHT = 20.0
"""Hundreds of clipped ratios can still multiply to an overflow."""


class LossTerms(NamedTuple):
    """The three terms, each with its weight, and the share of ratios that were clipped."""

    policy: Tensor
    baseline: Tensor
    entropy: Tensor
    clipped_share: Tensor

    @property
    def total(self) -> Tensor:
        return self.policy + self.baseline + self.entropy


class MaskedLoss(nn.Module):
    """L = L_policy + L_baseline + L_entropy, with rewards r = -rates and advantages α = r - b:

        L_policy   = -Ê[ (w α)ᵀ exp(M ln clip χ) ],    χ_i = π_i(p_i | θ) / π_i(p_i | θ̃)
        L_baseline = Ê ‖α‖²
        L_entropy  = -entropy · H(π)

    α is a constant in L_policy. The weights w are the components' detector counts, over their mean.
    Rewards are in units of their spread in the first batch, and b starts at that batch's mean. So one
    learning rate suits policy and baseline alike, whatever the error rates and the size of the code.
    A rate that is NaN is left out.

    Args:
        graph: A `FactorGraph`, or the mask M: boolean [O, P], dense or sparse.
        clip: Each χ_i is clipped to 1 ± clip before the mask is applied.
        reward_unit: The rate that counts as one unit of reward, in place of the first spread.
    """

    weights: Tensor
    first_rates: Tensor
    reward_unit: Tensor

    def __init__(
        self,
        graph: FactorGraph | Mask,
        *,
        clip: float = 0.2,
        entropy: float = 0.01,
        reward_unit: float | None = None,
        dtype: torch.dtype = torch.float32,
    ) -> None:
        super().__init__()
        if not (clip > 0 and 0 <= entropy < math.inf and (reward_unit is None or reward_unit > 0)):
            raise InputError(
                f"need clip > 0, entropy ≥ 0 and reward_unit > 0; got {clip}, {entropy}, {reward_unit}"
            )
        self.mask = SparseMap(as_sparse_mask(graph.mask if isinstance(graph, FactorGraph) else graph))
        self.clip, self.entropy = clip, entropy
        size = self.mask.matrix.shape[0]
        self.baseline = nn.Parameter(torch.zeros(size, dtype=dtype))
        self.register_buffer("weights", torch.ones(size, dtype=dtype))
        self.register_buffer("first_rates", torch.full((size,), math.nan, dtype=torch.float64))
        self.register_buffer("reward_unit", torch.tensor(reward_unit or math.nan, dtype=torch.float64))
        if isinstance(graph, FactorGraph):
            self.weigh_by(graph.detector_counts)

    def weigh_by(self, counts: Values) -> None:
        """Weight the components by their detector counts [O], or by anything in proportion."""
        counts = as_vector("the components' counts", counts, len(self.weights))
        self.weights.copy_(counts / counts.mean())

    def forward(self, policy: GaussianPolicy, batch: Batch, rates: Values) -> Tensor:
        """The total loss of a batch and its detection rates [B, O]."""
        return self.terms(policy, batch, rates).total

    def terms(self, policy: GaussianPolicy, batch: Batch, rates: Values) -> LossTerms:
        log_weights, clipped_share = self._log_weights(policy, batch)
        advantages = self.advantages(as_rates(rates, len(batch), len(self.baseline)))
        return self._terms(policy, advantages, advantages.detach(), log_weights, clipped_share)

    def replay_terms(self, policy: GaussianPolicy, replay: ReplayBuffer) -> LossTerms:
        """`terms` for batches that are used more than once, on which it would collapse the width.

        Clipping silences a parameter's far samples. What is left lies near the mean, so any offset in
        the advantages moves the width, and a positive one narrows it. Reuse makes such an offset in two
        ways, and both are removed here:

        - A step favours the batch's best candidates, and the product exp(M ln clip χ) of a hundred ratios
          then gives them nearly all the weight. So a constant factor brings it back within 1 ± clip.
        - The newest batch is both the best and the least clipped. So α is centred within each batch.
        """
        batch, rates = replay.contents()
        log_weights, clipped_share = self._log_weights(policy, batch)
        rates = as_rates(rates, len(batch), len(self.baseline))
        advantages = self.advantages(rates)
        parts = advantages.detach().masked_fill(rates.isnan(), math.nan).split(replay.sizes)
        centred = torch.cat([part - part.nanmean(0) for part in parts]).nan_to_num()
        excess = (log_weights - self._clipped(log_weights)).detach()
        return self._terms(policy, advantages, centred, log_weights - excess, clipped_share)

    def advantages(self, rates: Tensor) -> Tensor:
        """α [B, O], and 0 where a rate is missing."""
        if self.first_rates.isnan().any():
            self.first_rates.copy_(torch.where(self.first_rates.isnan(), rates.nanmean(0), self.first_rates))
        gains = self.first_rates - rates
        if self.reward_unit.isnan():
            spread = gains.square().nanmean(0).sqrt().nanmedian()
            # One candidate, or rates without noise, have no spread to go by.
            unit = spread if spread > 0 else 0.1 * rates.nanmean()
            self.reward_unit.copy_(torch.where(unit > 0, unit, math.nan))
        rewards = (gains / self.reward_unit).to(self.baseline.dtype)
        return torch.where(rewards.isnan(), 0, rewards.nan_to_num() - self.baseline)

    def _log_weights(self, policy: GaussianPolicy, batch: Batch) -> tuple[Tensor, Tensor]:
        """M ln clip χ [B, O], and the share of the ratios χ that were clipped."""
        if not isinstance(batch, Batch):
            raise InputError("this loss needs independent candidates; draw them with policy.sample")
        if (width := self.mask.matrix.shape[1]) != len(policy.shift):
            raise InputError(f"the mask has {width} parameters and the policy {len(policy.shift)}")
        log_ratios = policy.log_density(batch.samples) - batch.log_density
        clipped = self._clipped(log_ratios)
        return self.mask(clipped.T).T, (clipped != log_ratios).count_nonzero() / clipped.numel()

    def _clipped(self, log_ratios: Tensor) -> Tensor:
        return log_ratios.clamp(math.log1p(-self.clip) if self.clip < 1 else None, math.log1p(self.clip))

    def _terms(
        self, policy: GaussianPolicy, advantages: Tensor, credit: Tensor, log_weights: Tensor, share: Tensor
    ) -> LossTerms:
        """`advantages` train the baseline, and `credit` is the constant α of L_policy."""
        importance = log_weights.clamp(max=_LARGEST_LOG_WEIGHT).exp()
        return LossTerms(
            policy=-(self.weights * credit * importance).sum() / len(credit),
            baseline=advantages.square().sum() / len(advantages),
            entropy=-self.entropy * policy.entropy(),
            clipped_share=share,
        )


def as_rates(rates: Values, candidates: int, components: int) -> Tensor:
    """Float64 [B, O], with NaN for whatever is missing or infinite."""
    tensor = as_float64("rates", rates)
    if tensor.shape != (candidates, components):
        raise InputError(f"rates must have shape [{candidates}, {components}], not {list(tensor.shape)}")
    return tensor.detach().cpu().nan_to_num(math.nan, math.nan, math.nan)


def as_trials(trials: Values, components: int) -> Tensor:
    """Float64 [O]: the detector outcomes behind each rate."""
    return as_weights(trials, components, "trials")


def as_weights(weights: Values, components: int, name: str = "weights") -> Tensor:
    """Float64 [O]: what each component counts for."""
    vector = as_vector(name, weights, components)
    if not 0 <= vector.numpy().min() <= (most := vector.numpy().max()) < math.inf or most == 0:
        raise InputError(f"{name} must be finite, not negative, and not all zero")
    return vector
