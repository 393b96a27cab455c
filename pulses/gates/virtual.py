"""Gates that only move a qubit's frame, and take no time."""

import math
from collections.abc import Mapping

import torch

from ..parameters import Spec, parameter
from .base import Gate, GatePulses


class VirtualZ(Gate):
    """Rz(angle), exact and not learned."""

    def __init__(self, angle: float) -> None:
        super().__init__()
        self.angle = angle

    def arguments(self) -> dict[str, object]:
        return {"angle": self.angle}

    def forward(self, dt: float) -> GatePulses:
        return GatePulses(phase_after=torch.tensor(self.angle, dtype=torch.float64))


class PhaseCorrection(Gate):
    """The paper's circuit phase correction Z^β, which is Rz(πβ) up to a global phase."""

    specs: Mapping[str, Spec] = {"beta": Spec(0.02, "half turns", -1.0, 1.0)}

    def __init__(self, beta: float = 0.0) -> None:
        super().__init__()
        self.beta = parameter(beta)

    def arguments(self) -> dict[str, object]:
        return {}

    def forward(self, dt: float) -> GatePulses:
        return GatePulses(phase_after=math.pi * self.beta)
