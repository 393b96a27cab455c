import re

import numpy as np
import pytest
import stim
from hypothesis import given
from hypothesis import strategies as st
from random_circuits import SEEDED, random_circuit
from references import component_means, error_model_rates

from qec_torch import InputError, circuits
from qec_torch.adapters import QuadraticDevice, SimulatedDevice
from qec_torch.core.tape.reading import read
from qec_torch.graph.cycles import count_cycles

DEVICES = pytest.mark.parametrize("make", [QuadraticDevice, SimulatedDevice])


def generated(rounds=5, task="surface_code:rotated_memory_x", **noise):
    return stim.Circuit.generated(task, distance=3, rounds=rounds, **noise)


def structure(device):
    graph = device.factor_graph
    return graph.components, graph.space.kinds, graph.mask.toarray().tolist()


def revealed_by_stim(device):
    """[O, P]: where Stim's error model changes when one parameter does."""
    graph, values = device.factor_graph, device.factor_graph.space.values
    steps = np.diag(3 * graph.space.scale.numpy())
    rates = np.array([error_model_rates(device.noisy_circuit(values.numpy() + step)) for step in [0, *steps]])
    return component_means(abs(rates[1:] - rates[0]), graph.components).T


@SEEDED
@given(st.integers(0, 2**32))
def test_the_mask_is_what_perturbing_a_gates_noise_reveals(seed):
    device = QuadraticDevice(random_circuit(seed), sensitivity=1e-3)
    np.testing.assert_array_equal(device.factor_graph.mask.toarray(), revealed_by_stim(device) > 1e-12)


@pytest.mark.parametrize(
    "circuit", [circuits.repetition_code(4, 3, basis="X"), random_circuit(3), random_circuit(4)]
)
def test_the_pulse_mask_misses_no_dependence(circuit):
    # On a chip whose lines are as the datasheet says, no flux tail ties one gate to the next.
    device = SimulatedDevice(circuit, miscalibration=0)
    revealed, mask = revealed_by_stim(device), device.factor_graph.mask.toarray()
    assert revealed[mask].max() > 1e-3
    assert revealed[~mask].max() < 1e-9


def test_a_flux_line_reaches_every_operation_on_its_qubit():
    circuit = stim.Circuit("CZ 0 1\nM 1\nDETECTOR rec[-1]\nR 0 2\nM 0 2\nDETECTOR rec[-2]\nDETECTOR rec[-1]")
    graph = SimulatedDevice(circuit).factor_graph
    reach = {name: graph.mask.toarray()[:, i].tolist() for i, name in enumerate(graph.space.names)}
    assert reach["CZ(0-1).detuning_0"] == [True, False, False]
    assert reach["FLUX(0).settling_rate[0]"] == [True, True, False]


def test_crosstalk_edges_are_added():
    graph = QuadraticDevice(
        stim.Circuit("X 0 1 2\nM 0 1 2\nDETECTOR rec[-3]\nDETECTOR rec[-2]\nDETECTOR rec[-1]")
    ).factor_graph
    wider = graph.with_crosstalk("QUBIT(0).*", qubits=[1]).with_crosstalk("QUBIT(1).*", detectors=[2])
    assert wider.mask.toarray().astype(int).tolist() == [[1, 0, 0], [1, 1, 0], [0, 1, 1]]
    assert graph.mask.nnz == 3
    with pytest.raises(InputError, match="no detector D3"):
        graph.with_crosstalk("*", detectors=[3])


def with_coordinates(text):
    return lambda circuit: re.sub(r"DETECTOR\([^)]*\)", f"DETECTOR{text}", str(circuit))


def with_gaps(circuit):
    return re.sub(
        r"(?<= )\d+(?=\s|$)", lambda match: str(int(match[0]) * 100_000 + 3), str(circuit.flattened())
    )


SPELLINGS = {
    "unrolled": lambda circuit: str(circuit.flattened()),
    "no ticks": lambda circuit: str(circuit).replace("TICK", ""),
    "no coordinates": with_coordinates(""),
    "one coordinate": with_coordinates("(7)"),
    "five coordinates": with_coordinates("(1, 2, 3, 4, 5)"),
    "chained triples": with_coordinates("(1, 2, 0, 1, 2, 1, 3, 4, 0)"),
    "gaps": with_gaps,
    "idle qubits": lambda circuit: "QUBIT_COORDS(9, 9) 77\n" + str(circuit).replace("TICK", "I 1 78\nTICK"),
    "tags": lambda circuit: str(circuit).replace("CX ", "CX[fast] ").replace("TICK", "TICK[a#b]"),
    "noise": lambda circuit: str(
        generated(after_clifford_depolarization=0.01, before_measure_flip_probability=0.01)
    ),
}


@DEVICES
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_the_graph_does_not_depend_on_the_spelling(make, spelling):
    assert structure(make(stim.Circuit(SPELLINGS[spelling](generated())))) == structure(make(generated()))


@DEVICES
@pytest.mark.parametrize("spelling", ["unrolled", "idle qubits", "tags"])
def test_nor_do_the_rates(make, spelling):
    devices = make(stim.Circuit(SPELLINGS[spelling](generated()))), make(generated())
    np.testing.assert_allclose(*(device.exact_rates(device.factor_graph.space.values) for device in devices))


def test_gaps_in_the_qubit_indices_cost_the_stim_sampler_nothing():
    device = QuadraticDevice(stim.Circuit(with_gaps(generated())), sampler="stim")
    values = device.factor_graph.space.values
    np.testing.assert_allclose(device.run(values, 40_000), device.exact_rates(values), atol=5 * 0.5 / 200)


def test_folding_joins_exactly_the_time_translates():
    circuit = circuits.surface_code(5, 6)
    expected = {}
    for detector, (x, y, t) in circuit.get_detector_coordinates().items():
        expected.setdefault((x, y, t if t in (0, 6) else "bulk"), []).append(detector)
    assert QuadraticDevice(circuit).factor_graph.components == list(expected.values())


@DEVICES
@pytest.mark.parametrize(
    "circuit_of",
    [
        lambda rounds: generated(rounds, "color_code:memory_xyz"),
        lambda rounds: circuits.color_code(3, rounds),
        lambda rounds: stim.Circuit(f"REPEAT {rounds} {{\nCX 0 1 2 1\nMR 1\nDETECTOR rec[-1]\n}}"),
    ],
    ids=["period three", "superdense", "growing regions"],
)
def test_the_graph_does_not_grow_with_the_rounds(make, circuit_of):
    assert make(circuit_of(12)).factor_graph.mask.shape == make(circuit_of(60)).factor_graph.mask.shape


@DEVICES
def test_classical_control_is_no_gate(make):
    circuit = stim.Circuit("H 0\nM 0\nCX rec[-1] 0 sweep[0] 1\nX 0\nM 0\nDETECTOR rec[-1]")
    device = make(circuit)
    assert all(len(qubits) == 1 for qubits in device.factor_graph.space.qubits)
    assert not re.search("DEPOLARIZE2|PAULI_CHANNEL_2", device.noisy_text(device.factor_graph.space.values))


@DEVICES
@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("RX 0\nM 0\nDETECTOR rec[-1]", "D0 is not deterministic"),
        ("X 0\nM 0\nDETECTOR rec[-1]\nMX 0\nDETECTOR rec[-1]", "D1 is not deterministic"),
        ("H 0\nM 0\nDETECTOR rec[-1]", "D0 is not deterministic"),
        ("H 0\nM 0", "no detectors"),
        ("", "no detectors"),
        ("R 0\nI 0\nM 0\nDETECTOR rec[-1]", "no gate to tune"),
        ("MPAD 0\nDETECTOR rec[-1]", "no gate to tune"),
        ("X 0\nM 0\nDETECTOR rec[-2]", r"rec\[-2\]"),
        ("REPEAT 1000000000000 {\nX 0\nM 0\nDETECTOR rec[-1]\n}", "limit"),
        ("REPEAT 1000000000000 {\nREPEAT 1000000000000 {\n}\n}", "limit"),
        ("REPEAT 3000000 {\nDETECTOR\n}", "3,000,000 detectors"),
        ("X " + " ".join(map(str, range(20_001))), "20,001 qubits"),
    ],
    ids=lambda value: value[:24],
)
def test_unusable_circuits_are_refused(make, text, cause):
    with pytest.raises(InputError, match=cause):
        make(stim.Circuit(text))


@pytest.mark.parametrize("rounds", [2, 3, 25])
@pytest.mark.parametrize("code", [circuits.surface_code, circuits.repetition_code, circuits.color_code])
def test_cycles_are_the_rounds(code, rounds):
    assert count_cycles(read(code(3, rounds).flattened())) == rounds


@pytest.mark.parametrize(
    ("name", "cycles"),
    [
        ("google_sycamore_d3_r03_Z_ideal", 3),
        ("surface_hex_3cz_d3_r12", 12),
        ("bb72_si1000_r6", 6),
        ("repetition_d5_r100", 100),
        ("cultivation_d3_bell_feedback", None),
        ("surface_lattice_surgery_5x5", None),
        ("surface_y_prep_crumble", None),
    ],
)
def test_cycles_of_other_peoples_circuits(shared, name, cycles):
    assert count_cycles(read(stim.Circuit.from_file(shared / "circuits" / f"{name}.stim"))) == cycles


@pytest.mark.parametrize(
    "cycle", ["CX 0 1 2 1\nM 1 1\nR 1", "R 1\nM 1\nCX 0 1 2 1\nM 1", "CX 0 1 0 1 2 1 2 1\nMR 1"]
)
def test_a_check_measured_or_entangled_twice_is_still_one_cycle(cycle):
    assert count_cycles(read(stim.Circuit(cycle) * 10)) == 10
