import math

import numpy as np
import pytest
import stim
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister, transpile
from qiskit.circuit import Parameter
from qiskit.quantum_info import Operator
from qiskit_aer import AerSimulator

from qec_torch import InputError, circuits, read_circuit
from qec_torch.adapters import from_qiskit, to_qiskit

GATES = [
    f"{gate.name} {'1' if gate.is_single_qubit_gate else '1 0'}"
    for gate in stim.gate_data().values()
    if gate.is_unitary and (gate.is_single_qubit_gate or gate.is_two_qubit_gate)
]


def aer_bits(circuit, shots):
    result = (
        AerSimulator(method="stabilizer", seed_simulator=0).run(circuit, shots=shots, memory=True).result()
    )
    return np.array([[bit == "1" for bit in reversed(shot)] for shot in result.get_memory()])


def test_every_gate_keeps_its_unitary_both_ways():
    for text in GATES:
        circuit = stim.Circuit(f"I 0 1\n{text}")
        converted = to_qiskit(circuit)
        assert Operator(converted).equiv(
            circuit.to_tableau().to_unitary_matrix(endian="little"), atol=1e-6
        ), text
        assert from_qiskit(converted).to_tableau() == circuit.to_tableau(), text


def test_bits_on_aer_are_stims_record():
    circuit = stim.Circuit("""
        RX 0
        RY 3
        Z 3
        MX 0 !0
        MY 3
        MPAD 0
        MPP X0*Y3 !X0*Y3
        MRY 3
        MY 3
        CZ rec[-2] 0
        MX 0
    """)
    expected = [0, 1, 1, 0, 1, 0, 1, 0, 1]
    assert circuit.reference_sample().tolist() == expected
    assert (aer_bits(to_qiskit(circuit), 20) == expected).all()


def test_declared_detectors_are_fixed_on_aer_though_the_bits_are_random():
    converted = to_qiskit(circuits.surface_code(3, 3))
    bits = aer_bits(converted, 50).astype(int)
    assert bits.std(0).max() > 0.4
    assert len(converted.metadata["detectors"]) == 24
    for declared in (*converted.metadata["detectors"], *converted.metadata["observables"]):
        assert len(set(bits[:, declared].sum(1) % 2)) == 1


@pytest.mark.parametrize(
    "name", ["cultivation_d3_bell_feedback", "google_sycamore_d3_r03_Z_ideal", "color_phenom_mpp_d5_r5"]
)
def test_a_round_trip_converts_any_bits_to_the_same_events(shared, name):
    circuit = read_circuit(shared / "circuits" / f"{name}.stim")
    again, rng = from_qiskit(to_qiskit(circuit)), np.random.default_rng(0)
    again.detector_error_model()  # Raises if a detector has become random.
    shots = {
        "measurements": rng.random((50, circuit.num_measurements)) < 0.5,
        "sweep_bits": rng.random((50, circuit.num_sweep_bits)) < 0.5,
    }
    events = [c.compile_m2d_converter().convert(**shots, append_observables=True) for c in (circuit, again)]
    assert np.array_equal(*events)


def test_detectors_are_declared_by_bits_in_any_order_of_measurement():
    early, late = ClassicalRegister(1, "early"), ClassicalRegister(2, "late")
    circuit = QuantumCircuit(QuantumRegister(2), late, early)
    circuit.rx(math.pi, 0)
    circuit.delay(100, 1)
    circuit.measure(0, early[0])
    circuit.barrier()
    with circuit.if_test((early, 0)):
        circuit.x(1)
    with circuit.for_loop(range(2)):
        circuit.cx(0, 1)
    circuit.measure([1, 0], late)
    assert from_qiskit(circuit, detectors=[early, [late[1], early[0]]], observables=[[0]]) == stim.Circuit("""
        X 0
        I[delay=100dt] 1
        M 0
        DETECTOR rec[-1]
        TICK
        CX rec[-1] 1
        X 1
        CX 0 1 0 1
        M 1 0
        DETECTOR rec[-1] rec[-3]
        OBSERVABLE_INCLUDE(0) rec[-2]
    """)


def test_a_transpiled_circuit_keeps_its_detectors():
    converted = transpile(
        to_qiskit(circuits.surface_code(3, 2)), basis_gates=["rz", "sx", "x", "ecr"], optimization_level=0
    )
    again = from_qiskit(converted)
    assert again.num_detectors == 16
    assert not again.compile_detector_sampler(seed=0).sample(50).any()


@pytest.mark.parametrize(
    ("build", "detectors", "message"),
    [
        (lambda c: c.t(0), [], r"t on qubits \[0\] is not a Clifford"),
        (lambda c: c.rx(math.pi / 2 + 1e-3, 1), [], r"rx\(1.5718\) on qubits \[1\] is not"),
        (lambda c: c.rz(Parameter("a"), 0), [], "bind it first"),
        (lambda c: c.measure([0, 1], [0, 0]), [[0]], "detector 0 names bit 0, which is written 2 times"),
        (lambda c: c.measure(0, 0), [[0], [1]], "detector 1 names bit 1, which is written 0 times"),
        (lambda c: c.measure(0, 0), [[-1]], "none of the circuit's classical bits"),
        (lambda c: c.measure(0, 0), [0], "must be a list"),
    ],
)
def test_what_stim_cannot_say_is_refused(build, detectors, message):
    circuit = QuantumCircuit(2, 2)
    build(circuit)
    with pytest.raises(InputError, match=message):
        from_qiskit(circuit, detectors=detectors)
