"""A device for testing learners, with a closed-form optimum and none of the package's simulators in it."""

import numpy as np
import scipy.linalg
import scipy.sparse

from qec_torch import Learner
from qec_torch.learning.prior import Curvature

FLOOR = 0.03


class Parabolas:
    """rate_o = FLOOR + Σ_r weights[o, r] · (sums[r] · (p - optimum))², read with binomial noise.

    Gates of `per_gate` parameters lie on a ring of components, and each reaches three of them.
    """

    def __init__(self, gates=20, per_gate=2, components=10, *, trials=40_000, seed=0):
        self.rng = rng = np.random.default_rng(seed)
        self.size = gates * per_gate
        first = np.repeat(np.arange(gates) % components, per_gate)
        self.mask = (np.arange(components)[:, None] - first) % components < 3
        self.weights = self.mask * rng.uniform(0.5, 1.5, self.mask.shape) * 0.03 / self.mask.sum(1).mean()
        self.sums = np.eye(self.size)
        self.optimum = rng.normal(size=self.size)
        self.trials = np.full(components, trials)

    def excess(self, values):
        return ((np.asarray(values) - self.optimum) @ self.sums.T) ** 2 @ self.weights.T

    def run(self, candidates):
        return self.rng.binomial(self.trials, np.minimum(FLOOR + self.excess(candidates), 0.5)) / self.trials

    def gap_left(self, values):
        return self.excess(values).mean() / self.excess(np.zeros(self.size)).mean()

    def learner(self, scale=1.0, **options):
        return Learner(self.mask, np.zeros(self.size), scale, **options)

    def train(self, learner, epochs, candidates=40):
        for _ in range(epochs):
            learner.tell(self.run(learner.ask(candidates)), self.trials)
        return learner


def summing_device(seed=0):
    """Each gate's six parameters make only two amplitudes."""
    device = Parabolas(10, 6, seed=seed)
    device.sums = scipy.linalg.block_diag(*device.rng.normal(size=(10, 2, 6))) / 3
    device.weights = 3 * device.weights[:, ::3]
    return device, Curvature(scipy.sparse.csr_array(device.sums), scipy.sparse.csr_array(device.weights))
