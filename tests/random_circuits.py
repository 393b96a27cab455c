"""Random Clifford circuits that use every kind of Stim instruction, with detectors found by Stim."""

import numpy as np
import stim
from hypothesis import settings

SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=25)

UNITARIES = {
    count: [
        name
        for name, data in stim.gate_data().items()
        if data.is_unitary and (data.is_single_qubit_gate, data.is_two_qubit_gate)[count - 1]
    ]
    for count in (1, 2)
}
INDEPENDENT_NOISE = ["X_ERROR(0.03) {0}", "Y_ERROR(0.02) {1}", "Z_ERROR(0.04) {0}", "E(0.02) X{0} Y{1} Z{2}"]
INDEPENDENT_NOISE += ["DEPOLARIZE1(0.05) {0}", "DEPOLARIZE2(0.06) {0} {1}"]
EXCLUSIVE_NOISE = [
    "PAULI_CHANNEL_1(0.01, 0.03, 0.08) {0}",
    f"PAULI_CHANNEL_2({', '.join(str(0.002 * i) for i in range(15))}) {{0}} {{1}}",
    "HERALDED_ERASE(0.2) {0}",
    "HERALDED_PAULI_CHANNEL_1(0.01, 0.02, 0.04, 0.09) {1}",
    "E(0.2) X{0} Z{1}\nELSE_CORRELATED_ERROR(0.3) Y{1}\nELSE_CORRELATED_ERROR(0.4) Z{0} X{2}",
]
_COLLAPSING = ["M {0}", "MX !{0}", "MY {0}", "MR {0}", "MRX {0} {1}", "MRY {0}", "R {0}", "RX {0}", "RY {0}"]
_COLLAPSING += ["MXX {0} {1}", "MYY {0} {1}", "MZZ {0} !{1}", "MPP X{0}*Y{1}*Z{2}", "MPP !Y{0}", "MPAD 0 1"]
_OTHER = ["SPP X{0}*Z{1}", "SPP_DAG Y{0}*!X{1}*Z{2}", "SPP Y{0}", "CX sweep[0] {0}", "TICK"]
_FEEDBACK = ["CX rec[-1] {0}", "CZ {0} rec[-2]", "CY rec[-1] {0}", "XCZ {0} rec[-2]"]


def random_circuit(seed, noise=()):
    """Scrambles and unscrambles a few qubits between measurements, so that detectors see many gates."""
    rng = np.random.default_rng(seed)
    qubits = np.sort(rng.choice(12, 4, replace=False))

    def draw(templates):
        return stim.Circuit(str(rng.choice(templates)).format(*rng.permutation(qubits)))

    gates = [f"{name} {{0}}" for name in UNITARIES[1]] + [f"{name} {{0}} {{1}}" for name in UNITARIES[2]]
    measure_all = stim.Circuit(f"M({0.01 if noise else 0}) {' '.join(map(str, qubits))}")
    circuit = measure_all.copy()
    for _ in range(2):
        steps = [draw(gates + _OTHER[:3]) for _ in range(5)]
        middle = [draw(_COLLAPSING), draw(_OTHER + _FEEDBACK), draw(_COLLAPSING)]
        for step in [*steps, *middle, *(step.inverse() for step in reversed(steps)), measure_all]:
            circuit += step
            if noise and rng.random() < 0.5:
                circuit += draw(noise)
    return circuit + circuit.missing_detectors()
