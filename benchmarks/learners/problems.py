"""The problems. Every learner gets the same candidates and cycles per epoch, and the declared scales."""

import math
from dataclasses import replace
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

import qec_torch
from qec_torch.adapters import drift
from qec_torch.learning.prior import Curvature

from .devices import Metered
from .kinds import Convergence, PulseSteering, Steering
from .storage import stored_optimum

CANDIDATES, SHOTS = 40, 4000
_OPTIMUM_EVERY = 40
"""Epochs between searches for a drifting pulse-level optimum. Its rate hardly moves, and is interpolated."""


def independent_sinusoids(times: Tensor) -> Tensor:
    """Each parameter has a period of its own, from 50 to 1,000 epochs, and an amplitude from -1.5 to 1.5."""
    periods, amplitudes = torch.from_numpy(np.random.default_rng(0).random((2, 41)))
    return (3 * amplitudes - 1.5) * torch.sin(math.tau * times[:, None] / (50 * 20**periods))


PROBLEMS: dict[str, Convergence | Steering | PulseSteering] = {
    "surface-3": Convergence("surface", 3, 3, 300),
    "surface-10": Convergence("surface", 3, 10, 800),
    "surface-30": Convergence("surface", 3, 30, 2000),
    "uneven-3": Convergence("surface", 3, 3, 500, unevenness=10),
    "colour-3": Convergence("colour", 3, 3, 500),
    "repetition-10": Convergence("repetition", 7, 10, 400),
    "unrotated": Convergence("surface", 3, 5, 600, spectrum=100),
    "coupled": Convergence("surface", 3, 5, 600, spectrum=100, is_rotated=True),
    "coupled-colour": Convergence("colour", 3, 8, 600, unevenness=3, spectrum=30, is_rotated=True),
    "period-1000": Steering(drift.Sinusoid(1, 1000)),
    "period-200": Steering(drift.Sinusoid(1, 200)),
    "period-50": Steering(drift.Sinusoid(1, 50)),
    "period-25": Steering(drift.Sinusoid(1, 25)),
    "random-walk": Steering(drift.RandomWalk(0.02)),
    "one-over-f": Steering(drift.OneOverF(0.3)),
    "telegraph": Steering(drift.Telegraph(1, 100)),
    "independent": Steering(independent_sinusoids),
    "stroboscopic": Steering(drift.Stroboscopic(0.7, 150, duty=0.3), per_gate=2, within_epoch=True),
    "no-drift": Steering(None),
    "no-drift-10": Steering(None, per_gate=10, sensitivity=1e-2),
    "no-drift-30": Steering(None, per_gate=30, sensitivity=1e-2),
    "pulse-d3": Convergence("surface", 3, None, 80, left=0.1),
    "pulse-d5": Convergence("surface", 5, None, 80, left=0.1),
    "realistic-d3": Convergence("surface", 3, None, 80, left=0.1, chip="realistic"),
    "realistic-colour": Convergence("colour", 3, None, 80, left=0.1, chip="realistic"),
    "realistic-repetition": Convergence("repetition", 3, None, 80, left=0.1, chip="realistic", rounds=4),
    "exact": Convergence("repetition", 3, None, 25, left=0.1, chip="exact", rounds=4),
    "bacon-shor": Convergence("bacon-shor", 3, None, 80, left=0.1),
    "pulse-live": PulseSteering(),
}
HELD_OUT = ("coupled-colour", "stroboscopic", "realistic-colour", "bacon-shor")
"""No learner is tuned on these, and no constant of the default learner may be chosen by its results here."""


def is_live(problem: str) -> bool:
    return not isinstance(PROBLEMS[problem], Convergence)


def is_pulse_level(problem: str) -> bool:
    return PROBLEMS[problem].per_gate is None


class StartUp(NamedTuple):
    """The scales that a learner starts with, the epochs that they took, and those epochs' mean rate."""

    scale: Tensor
    epochs: float = 0.0
    rate: float = 0.0


class Instance:
    """A problem's device for one seed, with what every run on it needs.

    Args:
        folder: Keeps the optima of pulse-level devices, which are costly to find.

    Attributes:
        space: Its values are the initial policy.
        fixed, optimal: The exact detection rates of the initial and of the best policy, epoch by epoch.
    """

    def __init__(self, name: str, seed: int, folder: str | None = None) -> None:
        self.problem, self.seed = PROBLEMS[name], seed
        self.live, self.is_pulse_level = is_live(name), is_pulse_level(name)
        self.device: Any = self.problem.device(seed)
        # A chip that is being calibrated holds still, defects and all, so that it has one optimum.
        self.device.clock_runs = self.live
        self.graph, self.space = self.device.factor_graph, self.device.factor_graph.space
        self.trials = self.graph.detector_counts * SHOTS
        self._start = self.device.state_dict()
        self._optima = Path(folder, "optima") if folder and self.is_pulse_level else None
        if self.live:
            self.space = replace(self.space, values=self._optimum(0))

        epochs = range(self.problem.epochs if self.live else 1)
        searched = sorted({*epochs[:: _OPTIMUM_EVERY if self.is_pulse_level else 1], epochs[-1]})
        self.optimal = np.interp(epochs, searched, [self._rate_at(t, self._optimum(t)) for t in searched])
        self.fixed = np.array([self._rate_at(t, self.space.values) for t in epochs])
        self.restart()

    def restart(self) -> None:
        self.device.load_state_dict(self._start)

    def exact_rate(self, values: Tensor) -> list[float]:
        return self.graph.mean_rate(self.device.exact_rates(values)).tolist()

    @cached_property
    def prior(self) -> Curvature | None:
        """The believed chip's curvature about the initial policy. A quadratic device has none."""
        return self.device.prior(self.space.values) if self.is_pulse_level else None

    @cached_property
    def sensitivity_phase(self) -> StartUp:
        """The paper's measurement of the scales, on a chip that has yet to drift. It restarts the device."""
        self.restart()
        metered, self.device.clock_runs = Metered(self.device), False
        scale = qec_torch.measure_sensitivity(metered, values=self.space.values, shots=SHOTS, seed=self.seed)
        self.device.clock_runs = self.live
        self.restart()
        return StartUp(scale, len(metered.rates) / CANDIDATES, float(np.mean(metered.rates)))

    def _optimum(self, epoch: int) -> Tensor:
        self.device.time = float(epoch)
        return stored_optimum(self.device, self._optima) if self._optima else self.device.optimal_values()

    def _rate_at(self, epoch: int, values: Tensor) -> float:
        self.device.time = float(epoch)
        return self.exact_rate(values)[0]


instance = lru_cache(maxsize=8)(Instance)
