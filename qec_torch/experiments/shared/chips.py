"""The simulated devices of the experiments, as small records that a worker can build from."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import stim

from ... import circuits
from ...adapters.drift import Shape
from ...adapters.simulation.base import PauliDevice
from ...adapters.simulation.pulse import SimulatedDevice
from ...adapters.simulation.quadratic import QuadraticDevice
from ...pulses.chip import REALISTIC
from ...pulses.chip.realistic import realistic_chip
from ...pulses.controls import Controls

PULSE_CHIPS = ("default", REALISTIC)
CONVENTIONAL = 0.25
"""The `miscalibration` that stands for a conventional calibration: it leaves drive gains 1% off."""


@dataclass(frozen=True, kw_only=True)
class Chip(ABC):
    """A memory experiment on the chip of a seed. `within` and `offset` make it a sub-patch."""

    distance: int
    rounds: int
    miscalibration: float
    seed: int
    code: str = "surface"
    basis: str = "Z"
    within: int | None = None
    offset: tuple[int, int] = (0, 0)
    sampler: str = "fast"
    drifts: tuple[tuple[str, Shape], ...] = ()

    def circuit(self) -> stim.Circuit:
        if self.code == "color":
            return circuits.color_code(self.distance, self.rounds, basis=self.basis)
        if self.code == "repetition":
            return circuits.repetition_code(self.distance, self.rounds, basis=self.basis)
        return circuits.surface_code(
            self.distance, self.rounds, basis=self.basis, within=self.within, offset=self.offset
        )

    def build(self) -> PauliDevice:
        device = self._device()
        for pattern, profile in self.drifts:
            device.add_drift(pattern, profile)
        return device

    @abstractmethod
    def _device(self) -> PauliDevice: ...


@dataclass(frozen=True, kw_only=True)
class PulseChip(Chip):
    """`name` is one of `PULSE_CHIPS`."""

    name: str = "default"

    def controls(self) -> Controls:
        circuit = self.circuit()
        if self.name != REALISTIC:
            return Controls.for_circuit(circuit)
        # A sub-patch keeps its place on the whole chip, and so its frequencies and pulses.
        whole = replace(self, distance=self.within or self.distance, offset=(0, 0))
        qubits = [f"q{index}" for index in sorted(circuit.get_final_qubit_coordinates())]
        return Controls.for_circuit(circuit, chip=realistic_chip(whole.circuit()), qubits=qubits)

    def _device(self) -> SimulatedDevice:
        return SimulatedDevice(
            self.circuit(),
            self.controls(),
            miscalibration=self.miscalibration,
            sampler=self.sampler,
            seed=self.seed,
        )


@dataclass(frozen=True, kw_only=True)
class QuadraticChip(Chip):
    params_per_gate: int = 1
    sensitivity: float = 1e-2
    floors: tuple[float, float] = (5e-4, 3e-3)

    def _device(self) -> PauliDevice:
        return QuadraticDevice(
            self.circuit(),
            params_per_gate=self.params_per_gate,
            sensitivity=self.sensitivity,
            miscalibration=self.miscalibration,
            floors=self.floors,
            sampler=self.sampler,
            seed=self.seed,
        )
