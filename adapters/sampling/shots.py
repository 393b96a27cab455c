"""Count detection events in real Stim shots."""

import numpy as np
import stim

from ...decoding.bits import shots_at_once
from ...pulses.arrays import Array, batch_sizes
from .fusion import Fusion
from .noisy_tape import FixedWidthText, NoisyTape


class ShotCounter:
    """Samples one circuit for each candidate."""

    def __init__(self, noisy: NoisyTape, component_of: Array) -> None:
        self._fusion, self._component_of = Fusion(noisy), component_of
        self._text = FixedWidthText(self._fusion.noisy)

    def __call__(self, probabilities: Array, shots: int, rng: np.random.Generator) -> Array:
        """The detection events [B, O] of each component, for probabilities [B, V]."""
        circuits = (stim.Circuit(self._text(row)) for row in self._fusion.probabilities(probabilities))
        return np.array(
            [np.bincount(self._component_of, count_events(each, shots, rng)) for each in circuits]
        )


def count_events(circuit: stim.Circuit, shots: int, rng: np.random.Generator) -> Array:
    """How often each detector fires."""
    counts = np.zeros(circuit.num_detectors, np.int64)
    for size in batch_sizes(shots, shots_at_once(circuit)):
        simulator = stim.FlipSimulator(
            batch_size=size,
            disable_stabilizer_randomization=True,
            num_qubits=circuit.num_qubits,
            seed=int(rng.integers(2**63)),
        )
        simulator.do(circuit)
        counts += np.bitwise_count(simulator.get_detector_flips(bit_packed=True)).sum(axis=1, dtype=np.int64)
    return counts
