"""The learners. Each has `ask(count)`, `tell(rates, trials)` and `mean`.

No rival has a limit on its step.
"""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qec_torch import Batch, GaussianPolicy, Learner, PaperSettings
from qec_torch.learning.paper import PaperAlgorithm
from qec_torch.learning.prior import Curvature

from .informed import additive
from .problems import CANDIDATES, Instance


def default(on: Instance, scale: Tensor) -> Learner:
    return _learner(on, scale, on.prior)


def without_prior(on: Instance, scale: Tensor) -> Learner:
    return _learner(on, scale, None)


def _learner(on: Instance, scale: Tensor, prior: Curvature | None) -> Learner:
    space = on.space
    return Learner(
        on.graph.mask,
        space.values,
        scale,
        on.live,
        on.seed,
        lower=space.lower,
        upper=space.upper,
        prior=prior,
    )


class Paper:
    """The paper's learner, as `Learner(..., algorithm=PaperSettings(...))` runs it but without the guards."""

    def __init__(self, on: Instance, scale: Tensor, **settings: Any) -> None:
        self.policy = GaussianPolicy(on.space, scale, std=settings["std"], seed=on.seed)
        self.algorithm = PaperAlgorithm(self.policy, on.graph.mask, PaperSettings(**settings))

    @property
    def mean(self) -> Tensor:
        return self.policy.mean

    def ask(self, count: int) -> Tensor:
        self.batch = self.policy.sample(count)
        return self.batch.values

    def tell(self, rates: Tensor, trials: Tensor) -> None:
        self.algorithm.update(self.batch, rates, trials)
        self.policy.keep_in_bounds()


class CentredPaper(Paper):
    """With each batch's own mean as its baseline, so that the baseline never lags."""

    def tell(self, rates: Tensor, trials: Tensor) -> None:
        super().tell(rates - rates.mean(0), trials)


class MirroredPaper(CentredPaper):
    """With mirrored pairs as well."""

    def ask(self, count: int) -> Tensor:
        half = self.policy.sample(count // 2)
        samples = torch.cat([half.samples, 2 * self.policy.shift.detach() - half.samples])
        self.batch = Batch(self.policy.to_values(samples), samples, half.log_density.repeat(2, 1))
        return self.batch.values


class Rescaled:
    """An optimizer that works in units of the scales."""

    centre: Any

    def __init__(self, on: Instance, scale: Tensor) -> None:
        self.on, self.scale, self.centre = on, scale, np.zeros(len(on.space))

    @property
    def mean(self) -> Tensor:
        return self.values(self.centre)

    def values(self, points: Any) -> Tensor:
        space = self.on.space
        return (space.values + self.scale * torch.as_tensor(points)).clamp(space.lower, space.upper)


class Preconditioned(Rescaled):
    """Masked gradients from mirrored probes, with the prior's mean Hessian H as a preconditioner.

    Probes δ have the covariance Σ = (H P / rise + I / width²)⁻¹, for P parameters. Half a pair's difference
    in component o is δ · g_o, so Σ_o⁻¹ δ_o times it estimates that component's gradient g_o, where δ_o and
    Σ_o are those of the parameters in its mask. The step is -learning_rate · (H + λ)⁻¹ g / 2.

    Args:
        rise: What the probes would add to the mean of -ln(1 - 2 · rate) / 2 if no direction were flat.
        width: Of the probes in flat directions, in scales.
        damping: λ in units of rise / (P width²). At 1 the step is the natural gradient's, and at 0 Newton's.
        annealing: The learning rate is divided by 1 + this times the epoch.
    """

    def __init__(
        self,
        on: Instance,
        scale: Tensor,
        learning_rate: float,
        rise: float,
        width: float,
        damping: float,
        annealing: float,
    ) -> None:
        super().__init__(on, scale)
        self.learning_rate, self.annealing = learning_rate, annealing
        self.rng, self.epoch = np.random.default_rng(on.seed), 0
        self.shares = (on.trials / on.trials.sum()).numpy()
        jacobian = on.prior.jacobian * scale.numpy()
        hessian = (jacobian.T * (self.shares @ on.prior.weights) @ jacobian).toarray()
        curvatures, axes = np.linalg.eigh(hessian)
        flat = rise / len(scale) / width**2
        self.root = axes * width / np.sqrt(1 + curvatures / flat)
        self.newton = axes / (2 * (curvatures + damping * flat)) @ axes.T
        self.supports = [np.flatnonzero(row) for row in on.graph.mask.toarray()]
        self.precisions = [np.linalg.inv(self.root[each] @ self.root[each].T) for each in self.supports]

    def ask(self, count: int) -> Tensor:
        self.offsets = self.rng.standard_normal((count // 2, len(self.centre))) @ self.root.T
        return self.values(self.centre + np.concatenate([self.offsets, -self.offsets]))

    def tell(self, rates: Tensor, trials: Tensor) -> None:
        plus, minus = np.split(additive(rates), 2)
        moments = (self.shares * (plus - minus) / 2).T @ self.offsets / len(plus)
        gradient = np.zeros(len(self.centre))
        for support, precision, moment in zip(self.supports, self.precisions, moments, strict=True):
            gradient[support] += precision @ moment[support]
        self.centre -= self.learning_rate / (1 + self.annealing * self.epoch) * self.newton @ gradient
        self.centre = ((self.mean - self.on.space.values) / self.scale).numpy()  # Within bounds.
        self.epoch += 1


class Spsa(Rescaled):
    """SPSA, averaged over an epoch's pairs. `decay` 1 gives Spall's gain sequences, and 0 constant ones."""

    def __init__(self, on: Instance, scale: Tensor, gain: float, width: float, decay: float) -> None:
        super().__init__(on, scale)
        self.gain, self.width, self.decay = gain, width, decay
        self.rng, self.epoch, self.first_rate = np.random.default_rng(on.seed), 0, 0.0

    def ask(self, count: int) -> Tensor:
        self.epoch += 1
        signs = self.rng.choice([-1.0, 1.0], (count // 2, len(self.centre)))
        self.offsets = signs * self.width / self.epoch ** (0.101 * self.decay)
        return self.values(self.centre + np.concatenate([self.offsets, -self.offsets]))

    def tell(self, rates: Tensor, trials: Tensor) -> None:
        plus, minus = self.on.graph.mean_rate(rates).numpy().reshape(2, -1)
        self.first_rate = self.first_rate or plus.mean()
        gradient = ((plus - minus)[:, None] / (2 * self.offsets)).mean(0) / self.first_rate
        self.centre -= self.gain / (1 + self.epoch / 30) ** (0.602 * self.decay) * gradient


class Pgpe(Rescaled):
    """EvoTorch's PGPE, with its symmetric sampling and centred ranks."""

    def __init__(
        self, on: Instance, scale: Tensor, optimizer: str, learning_rate: float, std: float, std_rate: float
    ) -> None:
        from evotorch.algorithms import functional

        super().__init__(on, scale)
        torch.manual_seed(on.seed)  # Its functional interface draws from the global generator.
        # ClipUp normalises the whole step, where Adam normalises each entry.
        length = len(self.centre) ** 0.5 if optimizer == "clipup" else 1
        self.functional = functional
        self.state = functional.pgpe(
            center_init=torch.from_numpy(self.centre),
            center_learning_rate=learning_rate * length,
            stdev_learning_rate=std_rate,
            stdev_init=std,
            objective_sense="min",
            optimizer=optimizer,
        )

    def ask(self, count: int) -> Tensor:
        self.points = self.functional.pgpe_ask(self.state, popsize=count)
        return self.values(self.points)

    def tell(self, rates: Tensor, trials: Tensor) -> None:
        self.state = self.functional.pgpe_tell(self.state, self.points, self.on.graph.mean_rate(rates))
        self.centre = self.state.optimizer_state.center


class DiagonalCma(Rescaled):
    """CMA-ES from `cma`, with a diagonal covariance."""

    def __init__(self, on: Instance, scale: Tensor, std: float, mean_rate: float) -> None:
        import cma

        super().__init__(on, scale)
        options = {"CMA_diagonal": True, "CMA_cmean": mean_rate, "popsize": CANDIDATES, "seed": on.seed + 1}
        self.strategy = cma.CMAEvolutionStrategy(self.centre, std, options | {"verbose": -9})

    def ask(self, count: int) -> Tensor:
        self.points = self.strategy.ask(count)
        return self.values(np.array(self.points))

    def tell(self, rates: Tensor, trials: Tensor) -> None:
        with warnings.catch_warnings(action="ignore"):
            self.strategy.tell(self.points, self.on.graph.mean_rate(rates).tolist())
        self.centre = self.strategy.mean
