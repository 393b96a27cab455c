import numpy as np
import pytest
import stim
from hypothesis import given
from hypothesis import strategies as st
from random_circuits import EXCLUSIVE_NOISE, INDEPENDENT_NOISE, SEEDED, UNITARIES, random_circuit

from qec_torch.core.tape.reading import read
from qec_torch.core.tape.writing import to_circuit
from qec_torch.pulses import lower

NATIVE = {"SQRT_X", "X", "S", "Z", "S_DAG", "CZ", "M", "R", "MPP", "MPAD"}


def count(circuit, *names):
    return sum(len(item.target_groups()) for item in circuit.flattened() if item.name in names)


@pytest.mark.parametrize(
    "text",
    [f"{name} 1" for name in UNITARIES[1]]
    + [f"{name} {pair}" for name in UNITARIES[2] for pair in ("0 1", "1 0")]
    + ["SPP X0*Y1*Z2", "SPP_DAG !Z0", "SPP Y0*Y1", "SPP X0*X1*Y0*Y1", "CX 0 1 1 2 2 0"],
)
def test_every_gate_keeps_its_tableau(text):
    lowered, idle = lower(stim.Circuit(text)), stim.Circuit("I 0 1 2")
    assert {item.name for item in lowered.flattened()} <= NATIVE
    assert (lowered + idle).to_tableau() == (stim.Circuit(text) + idle).to_tableau()


@pytest.mark.parametrize("name", UNITARIES[1])
def test_a_one_qubit_clifford_takes_at_most_one_pulse(name):
    assert count(lower(stim.Circuit(f"{name} 0")), "X", "SQRT_X") <= 1


@pytest.mark.parametrize(
    ("name", "czs"), [("YCX", 1), ("SQRT_XX", 1), ("ISWAP", 2), ("CXSWAP", 2), ("SWAP", 3)]
)
def test_two_qubit_gates_take_the_fewest_czs(name, czs):
    assert count(lower(stim.Circuit(f"{name} 0 1")), "CZ") == czs


def test_basis_changes_cancel_but_a_users_echo_stays():
    assert count(lower(stim.Circuit("CX 0 1\nDEPOLARIZE2(0.01) 0 1\nCX 2 1")), "SQRT_X") == 2
    assert count(lower(stim.Circuit("RX 0\nMX 0\nRX 0\nM 0")), "SQRT_X") == 1
    assert count(lower(stim.Circuit("X 0\nX 0")), "X") == 2
    assert count(lower(stim.Circuit("Y 1\nCX 0 1\nX 1\nCX 0 1")), "X") == 2


@SEEDED
@given(st.integers(0, 2**32))
def test_random_circuits_keep_their_flows_and_error_model(seed):
    circuit = random_circuit(seed, INDEPENDENT_NOISE + EXCLUSIVE_NOISE)
    lowered = lower(circuit)
    # Stim lists a few flows for MPAD that even the original does not have.
    assert lowered.has_all_flows([flow for flow in circuit.flow_generators() if circuit.has_flow(flow)])
    original, rewritten = (
        c.detector_error_model(approximate_disjoint_errors=True) for c in (circuit, lowered)
    )
    assert rewritten.flattened().approx_equals(original.flattened(), atol=1e-12)


def test_other_peoples_circuits_keep_their_detectors_and_observables(shared):
    paths = sorted((shared / "circuits").glob("*.stim"))
    assert paths
    for path in paths:
        circuit = stim.Circuit.from_file(path)
        lowered = lower(circuit)
        # The original's converter must find the lowered circuit's measurements as expected.
        measurements = lowered.without_noise().compile_sampler(seed=0).sample(16)
        sweeps = np.zeros((16, circuit.num_sweep_bits), bool)
        converter = circuit.compile_m2d_converter()
        assert not converter.convert(
            measurements=measurements, sweep_bits=sweeps, append_observables=True
        ).any()
        assert lowered.num_observables == circuit.num_observables, path.name
        assert lowered.get_detector_coordinates() == circuit.get_detector_coordinates(), path.name


def test_text_keeps_every_digit_and_finds_the_loops():
    circuit = stim.Circuit("REPEAT 50 {\nH 0\nX_ERROR(0.0123456789012) 0\nM 0\nTICK\n}")
    assert to_circuit(read(circuit.flattened())) == circuit
