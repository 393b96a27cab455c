"""Count detection events in real Stim shots."""

import numpy as np
import stim

from ...decoding.bits import shots_at_once
from ...pulses.arrays import Array


def count_events(circuit: stim.Circuit, shots: int, rng: np.random.Generator) -> Array:
    """How often each detector fires."""
    most = shots_at_once(circuit)
    counts = np.zeros(circuit.num_detectors, np.int64)
    for done in range(0, shots, most):
        simulator = stim.FlipSimulator(
            batch_size=min(most, shots - done),
            disable_stabilizer_randomization=True,
            num_qubits=circuit.num_qubits,
            seed=int(rng.integers(2**63)),
        )
        simulator.do(circuit)
        counts += np.bitwise_count(simulator.get_detector_flips(bit_packed=True)).sum(axis=1, dtype=np.int64)
    return counts
