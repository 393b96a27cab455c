"""The kinds of problem. Each makes a device from a seed."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import torch

import qec_torch
from qec_torch import pulses
from qec_torch.adapters import QuadraticDevice, QutritDevice, SimulatedDevice, drift

from .devices import CoupledDevice, WrongModelDevice, bacon_shor_code

ROUNDS, STEERING_EPOCHS = 10, 500
_CODES = {
    "surface": qec_torch.circuits.surface_code,
    "colour": qec_torch.circuits.color_code,
    "repetition": qec_torch.circuits.repetition_code,
    "bacon-shor": bacon_shor_code,
}

Device = QuadraticDevice | SimulatedDevice | QutritDevice


@dataclass(frozen=True)
class Convergence:
    """Close all but the share `left` of the gap to the optimum, within `epochs`.

    Attributes:
        per_gate: Parameters of the quadratic device, or None for a pulse-level device.
        unevenness: Each sensitivity is multiplied by a factor between 1 / this and this, log-uniformly.
        spectrum: The ratio of each gate's largest curvature to its smallest.
        is_rotated: Whether each gate's principal axes are turned at random, which couples its parameters.
        chip: At pulse level: the datasheet's, `pulses.realistic_chip`, or that one as exact qutrits.
    """

    code: str
    distance: int
    per_gate: int | None
    epochs: int
    left: float = 0.02
    unevenness: float = 1.0
    spectrum: float = 1.0
    is_rotated: bool = False
    chip: Literal["datasheet", "realistic", "exact"] = "datasheet"
    rounds: int = ROUNDS

    def device(self, seed: int) -> Device:
        circuit = _CODES[self.code](self.distance, self.rounds)
        if self.chip == "exact":
            return WrongModelDevice(circuit, seed)
        if self.per_gate is None:
            chip = pulses.realistic_chip(circuit) if self.chip == "realistic" else None
            return SimulatedDevice(circuit, pulses.Controls.for_circuit(circuit, chip=chip), seed=seed)
        kind = CoupledDevice if self.is_rotated else QuadraticDevice
        device = kind(circuit, params_per_gate=self.per_gate, seed=seed)
        sensitivities = device.truth["sensitivity"]
        factors = self.unevenness ** np.random.default_rng(seed).uniform(-1, 1, len(sensitivities))
        factors *= np.resize(np.geomspace(self.spectrum, 1, self.per_gate), len(factors))
        sensitivities *= torch.from_numpy(factors / factors.mean())
        return device


@dataclass(frozen=True)
class Steering:
    """The paper's steering simulation: distance 3, 41 gates, starting at the optimum."""

    profile: drift.Profile | None
    epochs: int = STEERING_EPOCHS
    per_gate: int = 1
    sensitivity: float = 2e-3
    within_epoch: bool = False

    def device(self, seed: int) -> Device:
        circuit = qec_torch.circuits.surface_code(3, ROUNDS)
        device = QuadraticDevice(
            circuit, params_per_gate=self.per_gate, sensitivity=self.sensitivity, miscalibration=0, seed=seed
        )
        if self.profile:
            device.add_drift("*", self.profile, within_epoch=self.within_epoch)
        return device


@dataclass(frozen=True)
class PulseSteering:
    """A repetition code of five transmons that starts at its optimum, while drives and frequencies drift."""

    epochs: int = 120
    per_gate: None = None

    def device(self, seed: int) -> Device:
        device = SimulatedDevice(qec_torch.circuits.repetition_code(3, ROUNDS), seed=seed)
        device.add_drift("drive_gain(*)", drift.Sinusoid(0.08, 120))
        device.add_drift("frequency(*)", drift.RandomWalk(20e3))
        return device
