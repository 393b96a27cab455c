"""Count detection events in real Stim shots."""

from types import ModuleType

import numpy as np
import stim

from ....core.arrays import Array, batch_sizes
from ....core.bits import shots_at_once
from ....decoding.leaky import simulator
from .noisy_tape import FixedWidthText, NoisyTape


class ShotCounter:
    """Samples one circuit for each candidate."""

    def __init__(self, noisy: NoisyTape, component_of: Array) -> None:
        self._text, self._component_of = FixedWidthText(noisy), component_of
        self._package = simulator(leaky=noisy.is_leaky)

    def __call__(self, probabilities: Array, shots: int, rng: np.random.Generator) -> Array:
        """The detection events [B, O] of each component, for probabilities [B, V]."""
        circuits = (self._package.Circuit(self._text(row)) for row in probabilities)
        counts = (count_events(circuit, shots, rng, self._package) for circuit in circuits)
        return np.array([np.bincount(self._component_of, each) for each in counts])


def count_events(
    circuit: stim.Circuit, shots: int, rng: np.random.Generator, package: ModuleType = stim
) -> Array:
    """How often each detector fires. Without `num_qubits`, deltakit-stim would write out of bounds."""
    counts = np.zeros(circuit.num_detectors, np.int64)
    for size in batch_sizes(shots, shots_at_once(circuit)):
        frames = package.FlipSimulator(
            batch_size=size,
            disable_stabilizer_randomization=True,
            num_qubits=circuit.num_qubits,
            seed=int(rng.integers(2**63)),
        )
        frames.do(circuit)
        counts += np.bitwise_count(frames.get_detector_flips(bit_packed=True)).sum(axis=1, dtype=np.int64)
    return counts
