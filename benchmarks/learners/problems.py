"""The problems. Every learner gets the same candidates and cycles per epoch, and the same scales."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

import qec_torch
from qec_torch.adapters import QuadraticDevice, SimulatedDevice, drift
from qec_torch.adapters.simulated.base import PauliDevice

CANDIDATES, SHOTS, ROUNDS = 50, 3600, 10
STEERING_EPOCHS = 500


@dataclass(frozen=True)
class Convergence:
    """Close all but the share `left` of the gap to the optimum, within `epochs`.

    Attributes:
        per_gate: Parameters of the quadratic device, or None for the pulse-level device.
        unevenness: Each sensitivity is multiplied by a factor between 1 / this and this, log-uniformly.
    """

    code: str
    distance: int
    per_gate: int | None
    epochs: int
    left: float = 0.02
    unevenness: float = 1.0

    def device(self, seed: int) -> PauliDevice:
        circuit = getattr(qec_torch.circuits, f"{self.code}_code")(self.distance, ROUNDS)
        if self.per_gate is None:
            return SimulatedDevice(circuit, seed=seed)
        device = QuadraticDevice(circuit, params_per_gate=self.per_gate, seed=seed)
        sensitivities = device.truth["sensitivity"]
        factors = self.unevenness ** np.random.default_rng(seed).uniform(-1, 1, len(sensitivities))
        sensitivities *= torch.from_numpy(factors / factors.mean())
        return device


@dataclass(frozen=True)
class Steering:
    """The paper's steering simulation: distance 3, 41 gates, starting at the optimum."""

    profile: drift.Profile | None
    epochs: int = STEERING_EPOCHS
    per_gate: int = 1
    sensitivity: float = 2e-3

    def device(self, seed: int) -> PauliDevice:
        circuit = qec_torch.circuits.surface_code(3, ROUNDS)
        device = QuadraticDevice(
            circuit, params_per_gate=self.per_gate, sensitivity=self.sensitivity, miscalibration=0, seed=seed
        )
        if self.profile:
            device.add_drift("*", self.profile)
        return device


def independent_sinusoids(times: Tensor) -> Tensor:
    """Each parameter has a period of its own, from 50 to 1,000 epochs, and an amplitude from -1.5 to 1.5."""
    periods, amplitudes = torch.from_numpy(np.random.default_rng(0).random((2, 41)))
    return (3 * amplitudes - 1.5) * torch.sin(math.tau * times[:, None] / (50 * 20**periods))


PROBLEMS: dict[str, Convergence | Steering] = {
    "surface-3": Convergence("surface", 3, 3, 300),
    "surface-10": Convergence("surface", 3, 10, 800),
    "surface-30": Convergence("surface", 3, 30, 2000),
    "uneven-3": Convergence("surface", 3, 3, 500, unevenness=10),
    "colour-3": Convergence("color", 3, 3, 500),
    "repetition-10": Convergence("repetition", 7, 10, 400),
    "period-1000": Steering(drift.Sinusoid(1, 1000)),
    "period-200": Steering(drift.Sinusoid(1, 200)),
    "period-50": Steering(drift.Sinusoid(1, 50)),
    "period-25": Steering(drift.Sinusoid(1, 25)),
    "random-walk": Steering(drift.RandomWalk(0.02)),
    "one-over-f": Steering(drift.OneOverF(0.3)),
    "telegraph": Steering(drift.Telegraph(1, 100)),
    "independent": Steering(independent_sinusoids),
    "no-drift": Steering(None),
    "no-drift-10": Steering(None, per_gate=10, sensitivity=1e-2),
    "no-drift-30": Steering(None, per_gate=30, sensitivity=1e-2),
    "pulse-d3": Convergence("surface", 3, None, 150, left=0.1),
    "pulse-d5": Convergence("surface", 5, None, 150, left=0.1),
}


class Instance:
    """A problem's device for one seed, with what every run on it needs.

    Attributes:
        fixed, optimal: The exact detection rates of the initial and of the best policy, epoch by epoch.
    """

    def __init__(self, name: str, seed: int) -> None:
        self.problem, self.seed = PROBLEMS[name], seed
        self.live = isinstance(self.problem, Steering)
        self.device = device = self.problem.device(seed)
        self.graph, self.space = device.factor_graph, device.factor_graph.space
        self.trials = self.graph.detector_counts * SHOTS
        is_pulse = isinstance(device, SimulatedDevice)
        self.scale = qec_torch.measure_sensitivity(device, seed=seed) if is_pulse else self.space.scale
        device.time = 0.0
        self._start = device.state_dict()
        rates = []
        for epoch in range(self.problem.epochs if self.live else 1):
            device.time = float(epoch)
            rates.append(self.exact_rate(torch.stack([self.space.values, device.optimal_values()])))
        self.fixed, self.optimal = np.array(rates).T

    def restart(self) -> None:
        self.device.load_state_dict(self._start)

    def exact_rate(self, values: Tensor) -> list[float]:
        return self.graph.mean_rate(self.device.exact_rates(values)).tolist()


instance = lru_cache(maxsize=8)(Instance)
