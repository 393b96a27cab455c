from itertools import count

import numpy as np
import pytest
import stim
import torch
from qiskit import QuantumCircuit
from qiskit.circuit.library import RXGate, RZGate
from qiskit.primitives import BackendSamplerV2
from qiskit.providers import JobError
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.transpiler import generate_preset_pass_manager
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, coherent_unitary_error, pauli_error
from qiskit_aer.primitives import SamplerV2

import qec_torch
from qec_torch.adapters import ControllerDevice, QiskitController, check_controller, from_qiskit

OVER_ROTATIONS = {0: 0.20, 1: -0.12, 2: -0.25, 3: 0.15, 4: 0.18}
STRAY_Z = {(0, 1): 0.10, (1, 2): 0.15, (2, 3): -0.08, (3, 4): -0.14}
"""On the measure qubit of each CZ."""


class Aer:
    """Aer's sampler with a new seed for each job, since one seed would repeat its shots."""

    def __init__(self, noise=None):
        self.options = {
            "noise_model": noise,
            "method": "density_matrix",
            "shot_branching_enable": True,
            "shot_branching_sampling_enable": True,
        }
        self.seeds, self.jobs = count(0, 10**6), []

    def run(self, pubs, *, shots):
        self.jobs.append(pubs)
        return SamplerV2(seed=next(self.seeds), options={"backend_options": self.options}).run(
            pubs, shots=shots
        )


def coherent_noise():
    noise = NoiseModel()
    for qubit, angle in OVER_ROTATIONS.items():
        noise.add_quantum_error(coherent_unitary_error(RXGate(angle).to_matrix()), "rx", [qubit])
    for pair, angle in STRAY_Z.items():
        factors = [RZGate(angle * (qubit % 2)).to_matrix() for qubit in reversed(pair)]
        noise.add_quantum_error(coherent_unitary_error(np.kron(*factors)), "cz", pair)
    # With shot branching, Aer would give a `ReadoutError` to all shots at once, and without heeding the seed.
    noise.add_all_qubit_quantum_error(pauli_error([("X", 0.01), ("I", 0.99)]), "measure")
    return noise


def repetition_code(rounds=2):
    """Data qubits 0, 2 and 4 start as 010, so the checks are odd: an even one echoes over-rotations away."""
    circuit = QuantumCircuit(5, 2 * rounds + 3)
    circuit.x(2)
    for cycle in range(rounds):
        circuit.x([0, 2, 4])
        circuit.h([1, 3])
        circuit.cz([0, 2, 2, 4], [1, 3, 1, 3])
        circuit.h([1, 3])
        circuit.measure([1, 3], [2 * cycle, 2 * cycle + 1])
        if cycle < rounds - 1:
            circuit.reset([1, 3])
    end = 2 * rounds
    circuit.measure([0, 2, 4], [end, end + 1, end + 2])
    detectors = [[0], [1], *([bit - 2, bit] for bit in range(2, end))]
    detectors += [[end - 2 + check, end + check, end + check + 1] for check in (0, 1)]
    return from_qiskit(circuit, detectors=detectors, observables=[[end]])


def errors_left(space, values):
    """The injected angles, less what a calibration cancels of them."""
    strays = {qubit: sum(angle for pair, angle in STRAY_Z.items() if qubit in pair) for qubit in (1, 3)}
    injected = [
        (strays if kind == "PHASE.angle" else OVER_ROTATIONS)[qubit]
        for kind, (qubit,) in zip(space.kinds, space.qubits, strict=True)
    ]
    return values - space.values + torch.tensor(injected, dtype=torch.float64)


def test_it_recovers_coherent_errors_injected_in_aer():
    sampler = Aer(coherent_noise())
    device = ControllerDevice(QiskitController(sampler, repetition_code()))
    graph, space = device.factor_graph, device.factor_graph.space
    learner = qec_torch.Learner(graph.mask, space.values, scale=0.2)
    with qec_torch.holding(device, learner):
        for _ in range(24):
            learner.tell(device.run(learner.ask(20), shots=400), graph.detector_counts * 400)

    # These shots fix the least visible angle, of X on an end qubit, to about 0.03 of its 0.2 rad.
    injected, left = errors_left(space, space.values), errors_left(space, learner.mean)
    assert (left / injected).abs().max() < 0.4
    assert left.norm() < 0.15 * injected.norm()
    assert [[bindings.shape for _, bindings in pubs] for pubs in sampler.jobs] == [[(20, 7)]] * 24
    first = next(item.operation for item in device.controller.held if item.name == "rx")
    assert first.params == pytest.approx(learner.mean[space.select("X(2).angle")].tolist())


def test_errors_add_as_amplitudes_and_not_as_probabilities():
    circuit = stim.Circuit("X 0\nX 0\nX 0\nX 0\nM 0\nDETECTOR rec[-1]")
    device = ControllerDevice(QiskitController(Aer(coherent_noise()), circuit))
    flip = np.sin(4 * OVER_ROTATIONS[0] / 2) ** 2
    rates = device.run([[np.pi], [np.pi - OVER_ROTATIONS[0]]], 10_000)[:, 0]
    assert rates.tolist() == pytest.approx([0.01 + 0.98 * flip, 0.01], abs=4 * (flip / 10_000) ** 0.5)


def test_it_conforms_after_transpiling_for_a_backend():
    backend = GenericBackendV2(5, coupling_map=[[q, q + 1] for q in range(4)], noise_info=False, seed=0)
    manager = generate_preset_pass_manager(1, backend, initial_layout=[4, 3, 2, 1, 0], seed_transpiler=0)
    controller = QiskitController(Aer(), repetition_code(), pass_manager=manager, tune=["X", "CZ", "PHASE"])
    assert set(controller.circuit.count_ops()) <= set(backend.operation_names)
    report = check_controller(controller, shots=300)
    assert report, str(report)


def test_sweep_bits_feedback_and_inversions_give_no_false_detections():
    circuit = stim.Circuit("""
        CX sweep[1] 0 sweep[0] 1
        H 2
        M !0 1 2
        CX rec[-1] 2
        M 2
        DETECTOR rec[-1]
        DETECTOR rec[-3]
        DETECTOR rec[-4]
    """)
    controller = QiskitController(BackendSamplerV2(backend=AerSimulator()), circuit, sweep_bits=[0, 1])
    device = ControllerDevice(controller)
    values = device.factor_graph.space.values
    assert (controller.play(values[None], 20).bits[0, :, :2] == [1, 0]).all()
    assert not device.run(values, 100).any()


def test_a_failed_job_is_retried():
    class Flaky(Aer):
        def run(self, pubs, *, shots):
            job = super().run(pubs, shots=shots)
            if len(self.jobs) == 1:
                raise JobError("the backend went offline")
            return job

    device = ControllerDevice(QiskitController(Flaky(), repetition_code()), pause=0)
    assert not device.run(device.factor_graph.space.values, 10).any()
    assert device.faults == 1


@pytest.mark.parametrize(
    ("sampler", "options", "message"),
    [
        (AerSimulator(), {}, "wrap a backend"),
        (Aer(), {"tune": ["H"]}, "tune must list"),
        (Aer(), {"tune": []}, "no gate to tune"),
        (Aer(), {"sweep_bits": [1]}, "must be 0 zeros and ones"),
    ],
)
def test_bad_input(sampler, options, message):
    with pytest.raises(qec_torch.InputError, match=message):
        QiskitController(sampler, repetition_code(), **options)
