"""The reference: a Kalman filter that is told the quadratic device's true curvatures. It is no rival."""

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from .problems import Instance


def additive(rates: Tensor) -> np.ndarray:
    return -0.5 * np.log1p(-2 * rates.numpy().clip(max=0.49))


class InformedFilter:
    """Keeps the full covariance of the optimum, and of its velocity if `acceleration` is not 0.

    Args:
        width: Of the mirrored probes, in the parameters' units.
        walk, acceleration: The standard deviations per epoch that it assumes for the drift.
    """

    def __init__(
        self, on: Instance, scale: Tensor, width: float, walk: float = 0.0, acceleration: float = 0.0
    ) -> None:
        optimum, self.size = on.device.optimal_values(), len(on.space)
        floor = additive(on.device.exact_rates(optimum))
        self.curvatures = (additive(on.device.exact_rates(optimum + torch.eye(self.size))) - floor).T
        self.width, self.rng = width, np.random.default_rng(on.seed)
        variances = [walk**2, acceleration**2] if acceleration else [walk**2]
        self.renewal = np.diag(np.repeat(variances, self.size))
        first = [1 / 3, acceleration] if acceleration else [1 / 3]
        self.covariance = np.diag(np.repeat(first, self.size))
        self.state = np.zeros(len(self.covariance))

    @property
    def mean(self) -> Tensor:
        return torch.from_numpy(self.state[: self.size].copy())

    def ask(self, count: int) -> Tensor:
        self.offsets = self.width * self.rng.choice([-1.0, 1.0], (count // 2, self.size))
        return self.mean + torch.from_numpy(np.concatenate([self.offsets, -self.offsets]))

    def tell(self, rates: Tensor, trials: Tensor) -> None:
        n = self.size
        plus, minus = np.split(additive(rates), 2)
        deviations = np.sqrt(np.expm1(2 * (plus + minus).mean(0)) / (8 * trials.numpy()))
        # (minus - plus) / 2 = 2 Σ H δ (optimum - mean); rows are in units of their shot noise.
        readings = ((minus - plus) / 2 / deviations).ravel()
        design = (2 * self.offsets[:, None] * self.curvatures / deviations[:, None]).reshape(-1, n)
        if n < len(design):
            rotation, design = np.linalg.qr(design)
            readings = rotation.T @ readings
        shared = design @ self.covariance[:n]
        gain = scipy.linalg.solve(shared[:, :n] @ design.T + np.eye(len(design)), shared, assume_a="pos").T
        self.state += gain @ readings
        self.covariance -= gain @ shared
        if len(self.state) > n:
            self.state[:n] += self.state[n:]
            self.covariance[:n] += self.covariance[n:]
            self.covariance[:, :n] += self.covariance[:, n:]
        self.covariance = (self.covariance + self.covariance.T) / 2 + self.renewal
