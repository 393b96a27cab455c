"""The learners. Each has `ask(count)`, `tell(rates, trials)` and `mean`. No rival has a limit on its step."""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qec_torch import Batch, GaussianPolicy, Learner, PaperSettings
from qec_torch.learning.paper import PaperAlgorithm

from .problems import CANDIDATES, Instance


def default(on: Instance) -> Learner:
    space = on.space
    return Learner(
        on.graph.mask, space.values, on.scale, on.live, on.seed, lower=space.lower, upper=space.upper
    )


class Paper:
    """The paper's learner, as `Learner(..., algorithm=PaperSettings(...))` runs it but without the guards."""

    def __init__(self, on: Instance, **settings: Any) -> None:
        self.policy = GaussianPolicy(on.space, on.scale, std=settings["std"], seed=on.seed)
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


class Scalar:
    """An optimizer that works in units of the scales, and sees only the mean detection rate."""

    centre: Any

    def __init__(self, on: Instance) -> None:
        self.on, self.centre = on, np.zeros(len(on.space))

    @property
    def mean(self) -> Tensor:
        return self.values(self.centre)

    def values(self, points: Any) -> Tensor:
        space = self.on.space
        return (space.values + self.on.scale * torch.as_tensor(points)).clamp(space.lower, space.upper)


class Spsa(Scalar):
    """SPSA, averaged over an epoch's pairs. `decay` 1 gives Spall's gain sequences, and 0 constant ones."""

    def __init__(self, on: Instance, gain: float, width: float, decay: float) -> None:
        super().__init__(on)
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


class Pgpe(Scalar):
    """EvoTorch's PGPE, with its symmetric sampling and centred ranks."""

    def __init__(
        self, on: Instance, optimizer: str, learning_rate: float, std: float, std_rate: float
    ) -> None:
        from evotorch.algorithms import functional

        super().__init__(on)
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


class DiagonalCma(Scalar):
    """CMA-ES from `cma`, with a diagonal covariance."""

    def __init__(self, on: Instance, std: float, mean_rate: float) -> None:
        import cma

        super().__init__(on)
        options = {"CMA_diagonal": True, "CMA_cmean": mean_rate, "popsize": CANDIDATES, "seed": on.seed + 1}
        self.strategy = cma.CMAEvolutionStrategy(self.centre, std, options | {"verbose": -9})

    def ask(self, count: int) -> Tensor:
        self.points = self.strategy.ask(count)
        return self.values(np.array(self.points))

    def tell(self, rates: Tensor, trials: Tensor) -> None:
        with warnings.catch_warnings(action="ignore"):
            self.strategy.tell(self.points, self.on.graph.mean_rate(rates).tolist())
        self.centre = self.strategy.mean
