"""Ask and tell, for labs that keep their own stack."""

import math
from collections.abc import Callable
from copy import deepcopy
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ..core.aliases import Mask, State, Values
from ..core.arrays import Array
from ..core.errors import InputError
from ..core.sparse import as_sparse_mask
from .algorithm import Algorithm, Penalty, penalty_gradient
from .default import DefaultAlgorithm
from .loss import as_rates, as_trials, as_weights
from .model.migration import learner_in_format_3
from .model.readings import mean_rates
from .paper import PaperAlgorithm
from .policy import Batch, GaussianPolicy, Pairs, as_vector
from .prior import Curvature
from .saved_state import NoneOr, Shaped, part_of, require_like
from .screening import screen
from .settings import PaperSettings


class Update(NamedTuple):
    """What `tell` made of one epoch.

    Attributes:
        rate: The mean detection rate of the readings that were used; NaN if there were none.
        component_rates: The same for each component, [O].
        missing: How many rates were absent or impossible.
        stuck: Components that read 0, 1/2 or 1 whatever the candidate, and were ignored.
        bursts: Candidates for which nearly every detector jumped, and which were ignored.
        limited_steps: How many parameters wanted to move further than `max_step`.
        clipped_share: The share of importance ratios that were clipped. Only the paper's algorithm has any.
        policy_rate: `rate` less what exploring is estimated to have added. The paper's algorithm makes no
            such estimate, and repeats `rate`.
        is_unresponsive: Whether the rates did not depend on the candidates at all, and were ignored. Only
            the default learner can tell, and only if its probes are well above the shot noise.
        kl_divergence: From the policy before the epoch to that after it. Only the paper's algorithm has one.
        left_to_gain: The share of the new mean's detection rate that is expected to be above the optimum's.
            Only the default learner has one.
    """

    rate: float
    component_rates: Tensor
    missing: int
    stuck: list[int]
    bursts: list[int]
    limited_steps: int
    clipped_share: float
    policy_rate: float
    is_unresponsive: bool
    kl_divergence: float | None = None
    left_to_gain: float | None = None


class Learner:
    """A Gaussian policy, a masked loss and an optimizer behind `ask` and `tell`.

    Args:
        mask: Boolean [O, P], dense or sparse: which parameters each component can depend on.
        initial: The starting calibration [P].
        scale: The rough size of a miscalibration of each parameter, [P].
        live: Whether candidates run a live computation, so that exploring has a cost.
        lower, upper: Bounds [P] that no candidate leaves.
        max_step: The furthest that the mean moves in one epoch, in units of `scale`. Default: 1, and 5 for
            the default learner with a prior.
        algorithm: In place of the default learner: the settings of the paper's, or a function that makes an
            `Algorithm` of your own from the policy and the sparse mask.
        prior: The curvature that a model of the chip predicts, such as `adapters.model_prior(controls)`.
            Only the default learner uses it.
        penalty: A torch function of a calibration [P], in its own units. It is added to the detection rate.
    """

    def __init__(
        self,
        mask: Mask,
        initial: Values,
        scale: Values,
        live: bool = False,
        seed: int = 0,
        *,
        lower: Values | None = None,
        upper: Values | None = None,
        max_step: float | None = None,
        algorithm: PaperSettings
        | Callable[[GaussianPolicy, scipy.sparse.csr_array], Algorithm]
        | None = None,
        prior: Curvature | None = None,
        penalty: Penalty | None = None,
    ) -> None:
        if max_step is not None and not max_step > 0:
            raise InputError(f"max_step must be positive, not {max_step!r}")
        sparse = as_sparse_mask(mask)
        initial = as_vector("initial, to match the mask,", initial, sparse.shape[1])
        std = algorithm.std if isinstance(algorithm, PaperSettings) else PaperSettings.std
        self.policy = GaussianPolicy(initial, scale, std=std, lower=lower, upper=upper, seed=seed)
        if penalty is not None:
            penalty_gradient(penalty, self.policy)  # A faulty one is refused before any shot is paid for.
        self.algorithm: Algorithm
        if algorithm is None:
            self.algorithm = DefaultAlgorithm(self.policy, sparse, live, prior, penalty)
        elif isinstance(algorithm, PaperSettings):
            self.algorithm = PaperAlgorithm(self.policy, sparse, algorithm, penalty)
        elif callable(algorithm) and penalty is None:
            self.algorithm = algorithm(self.policy, sparse)
        else:
            raise InputError(
                "algorithm must be PaperSettings, or make an Algorithm that applies any penalty itself"
            )
        self._components, self._max_step = sparse.shape[0], max_step
        self._asked: Batch | Pairs | None = None
        self._last_rates = torch.full((self._components,), math.nan, dtype=torch.float64)

    @property
    def mean(self) -> Tensor:
        """The learned calibration [P], in the parameters' own units."""
        return self.policy.mean

    @property
    def uncertainty(self) -> Tensor | None:
        """[P]: the standard error of `mean`, in its units. The paper's algorithm has none.

        It includes what the other parameters could make up for, so it stays large for one that only acts in a
        sum. One that no reading has reached keeps its `scale`.
        """
        return self.algorithm.uncertainty()

    def ask(self, count: int) -> Tensor:
        """Candidates [count, P] in the parameters' own units. They replace any that were never told.

        Run them in order: neighbours are mirror images, so that drift cancels between them.
        """
        batch = self.algorithm.sample(count)
        if isinstance(batch, Batch):
            self._asked = batch
            return batch.values.clone()
        # Only the number of the values matters from here on, which saves copying and storing them.
        self._asked = replace(batch, values=torch.empty(len(batch), 0))
        return batch.values

    def tell(self, rates: Values, trials: Values, weights: Values | None = None) -> Update:
        """Learn from the last candidates. After an error, they can be told again.

        Args:
            rates: [B, O], with NaN for what is missing.
            trials: [O]: the detector outcomes behind each rate, which is shots times detectors.
            weights: [O]: what each component counts for in the mean rate. Default: `trials`.
        """
        if self._asked is None:
            raise InputError("there are no candidates to tell of; call ask first")
        rates = as_rates(rates, len(self._asked), self._components)
        trials = as_trials(trials, self._components)
        # An algorithm of the user's own need not know of weights.
        objective = {} if weights is None else {"weights": as_weights(weights, self._components)}
        if 2 * np.count_nonzero(rates.numpy() > 1) > rates.numel():
            raise InputError("rates must be fractions between 0 and 1; divide counts by their trials")
        batch, self._asked = self._asked, None
        screened = screen(rates, trials, batch if isinstance(batch, Pairs) else None, self._last_rates)
        means = mean_rates(screened.rates.numpy())
        rate = _overall_rate(means, objective.get("weights", trials).numpy())
        self._last_rates = torch.tensor(means)

        shift = self.policy.shift.detach().numpy()
        before = shift.copy()
        found = self.algorithm.learn(batch, screened.rates, trials, **objective)
        self.policy.keep_in_bounds()
        max_step = self._max_step or self.algorithm.max_step
        if limited := int(np.count_nonzero(abs(shift - before) > max_step)):
            shift.clip(before - max_step, before + max_step, out=shift)
        faults = screened.missing, screened.stuck, screened.bursts
        return Update(
            rate, torch.from_numpy(means), *faults, limited, found.clipped_share,
            rate * (1 - found.probe_cost), found.is_unresponsive, found.kl_divergence,
            self.algorithm.left_to_gain(),
        )  # fmt: skip

    def move_to(self, mean: Values) -> None:
        """Go on from another calibration [P], such as the best so far."""
        policy = self.policy
        with torch.no_grad():
            policy.shift.copy_(
                (as_vector("the mean", mean, len(policy.shift)) - policy.origin) / policy.scale
            )
        policy.keep_in_bounds()
        self.algorithm.forget()
        self._asked = None

    def state_dict(self) -> State:
        """A copy of all state, which `torch.load(..., weights_only=True)` can read back."""
        asked = None if self._asked is None else deepcopy(vars(self._asked))
        return {
            "algorithm": self.algorithm.state_dict(),
            "asked": asked,
            "last_rates": self._last_rates.clone(),
        }

    def load_state_dict(self, state: State) -> None:
        """Into a learner made with the same mask and settings.

        A state with a part that is missing or misshapen is refused by name, and nothing is loaded.
        """
        state = learner_in_format_3(state, self._components)
        require_like(state, {"algorithm": dict, "asked": NoneOr(dict), "last_rates": Tensor}, "learner")
        try:
            self.algorithm.check_state(state["algorithm"], "learner.algorithm")
        except InputError as error:
            is_same_kind = state["algorithm"].keys() == self.algorithm.state_dict().keys()
            other = "mask" if is_same_kind else "algorithm"
            raise InputError(f"{error}; it is damaged, or of another {other}") from None
        require_like(state["last_rates"], self._last_rates, "learner.last_rates")
        asked = None if state["asked"] is None else self._checked_batch(state["asked"])
        self.algorithm.load_state_dict(deepcopy(state["algorithm"]))
        self._asked, self._last_rates = asked, state["last_rates"].clone()

    def _checked_batch(self, asked: State) -> Batch | Pairs:
        name, shift = "learner.asked", self.policy.shift
        require_like(part_of(asked, "values", name), Shaped((None, None)), f"{name}.values")
        count, size = len(asked["values"]), len(shift)
        if "samples" in asked or "log_density" in asked:
            samples = Shaped((count, size), shift.dtype)
            require_like(
                asked, {"values": Shaped((count, size)), "samples": samples, "log_density": samples}, name
            )
            return Batch(**deepcopy(asked))
        offsets = Shaped((count // 2 - (part_of(asked, "compared", name) is not None), size), shift.dtype)
        compared = NoneOr(Shaped((2, size), shift.dtype))
        require_like(
            asked, {"values": Tensor, "centre": shift, "offsets": offsets, "compared": compared}, name
        )
        return Pairs(**deepcopy(asked))


def _overall_rate(means: Array, weights: Array) -> float:
    """Over the components [O] that have a reading, and NaN if none has."""
    total = weights[~np.isnan(means)].sum()
    return float(np.nan_to_num(means) @ weights / total) if total else math.nan
