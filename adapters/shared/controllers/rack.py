"""Simulated transmons that answer as an instrument does, to try a controller without a fridge."""

import numpy as np
from torch import Tensor

from ....core.arrays import Array
from ....core.tape.writing import to_circuit
from ....decoding.leaky import simulator
from ....pulses.controls import Controls
from ....pulses.program import DEFAULT_DT
from ....pulses.schedule import Schedule
from ...simulation.pulse import SimulatedDevice
from ...simulation.sampling.noisy_tape import NoisyTape
from .records import as_played


class SimulatedRack:
    """The chip of `SimulatedDevice` with the same seed. Like a schedule, it plays no classical control.

    Attributes:
        chip: For judging a policy against the hidden truth.
    """

    def __init__(
        self, controls: Controls, *, dt: float = DEFAULT_DT, miscalibration: float = 1.0, seed: int = 0
    ) -> None:
        circuit = to_circuit(controls.source)
        self.chip = SimulatedDevice(circuit, controls, dt=dt, miscalibration=miscalibration, seed=seed)
        self._tape = played_noise(self.chip.leaky_tape or self.chip.noisy_tape)
        self._rng = np.random.default_rng(seed)

    def acquire(self, schedule: Schedule, shots: int) -> Array:
        """Bits [B, shots, acquisitions] for a schedule of these controls."""
        probabilities = self.chip.schedule_probabilities(schedule, self.chip.truth.values[None])
        return sample_bits(self._tape, probabilities, shots, self._rng)


def played_noise(noisy: NoisyTape) -> NoisyTape:
    return NoisyTape(as_played(noisy.tape), noisy.width).without_gaps()


def sample_bits(tape: NoisyTape, probabilities: Tensor, shots: int, rng: np.random.Generator) -> Array:
    circuits = (simulator(leaky=tape.is_leaky).Circuit(tape.text(row)) for row in probabilities.tolist())
    return np.stack([c.compile_sampler(seed=int(rng.integers(2**63))).sample(shots) for c in circuits])
