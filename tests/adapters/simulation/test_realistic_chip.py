import json

import numpy as np
import pytest
import stim

from qec_torch import adapters, circuits, pulses, read_chip
from qec_torch.pulses import Chip, Controls, Defect, Qubit


def test_its_errors_are_spread_as_willows(shared):
    chip = pulses.realistic_chip(circuits.surface_code(11, 2))
    metrics = json.loads((shared / "chips" / "willow_calibration.json").read_text())["metrics"]["metrics"]
    ours = {
        "single_qubit_idle_t1_micros": [1e6 * qubit.t1 for qubit in chip.qubits.values()],
        "single_qubit_rb_pauli_error_per_gate": [qubit.gate_error for qubit in chip.qubits.values()],
    }
    for name, values in ours.items():
        theirs = np.log([entry["values"][0]["doubleVal"] for entry in metrics if entry["name"] == name])
        error = theirs.std() / np.sqrt(len(values))
        assert np.median(np.log(values)) == pytest.approx(np.median(theirs), abs=4 * error)
        assert np.std(np.log(values)) == pytest.approx(theirs.std(), abs=3 * error)


def test_circuits_that_share_qubits_share_their_figures():
    small, large = (pulses.realistic_chip(circuits.repetition_code(distance, 2)) for distance in (3, 5))
    assert (small.qubits["q2"], small.pairs["q1", "q2"]) == (large.qubits["q2"], large.pairs["q1", "q2"])


def test_a_defect_takes_t1_down_and_back_for_its_share_of_the_time():
    circuit = stim.Circuit("X 0\nTICK\nM 1\nTICK\nM 0\nDETECTOR rec[-1]")
    qubit = Qubit(
        t1=50e-6, readout_error=0.0, gate_error=0.0, defects=(Defect(t1=5e-6, present=2.0, absent=6.0),)
    )
    controls = Controls.for_circuit(circuit, chip=Chip(qubits={"a": qubit, "b": Qubit()}), qubits=["a", "b"])
    device, values = (
        adapters.SimulatedDevice(circuit, controls, miscalibration=0),
        controls.parameter_space().values,
    )

    def t1_at(epoch):
        device.time = epoch
        return -528e-9 / np.log1p(-2 * device.exact_rates(values).item())

    found = np.array([t1_at(epoch) for epoch in range(200)])
    is_present = found < 10e-6
    assert found[is_present] == pytest.approx(5e-6, rel=0.01)
    assert found[~is_present] == pytest.approx(device.truth["t1"][0].item(), rel=0.05)
    comes, goes = -np.expm1(-1 / 6), -np.expm1(-1 / 2)
    share, memory = comes / (comes + goes), 1 - comes - goes
    deviation = np.sqrt(share * (1 - share) * (1 + memory) / (1 - memory) / len(found))
    assert is_present.mean() == pytest.approx(share, abs=3 * deviation)
    assert t1_at(7) == found[7]


def test_the_command_line_has_it_by_name_and_resumes_on_it(cli, tmp_path):
    small = ["--code", "repetition", "--rounds", 3, "--candidates", 4, "--eval-shots", 100]
    assert cli("train", "--chip", "realistic", *small, "--epochs", 1, "--out", tmp_path)[0] == 0
    assert cli("train", "--chip", "realistic", "--epochs", 2, "--out", tmp_path, "--resume")[0] == 0
    assert read_chip(tmp_path / "chip.toml") == pulses.realistic_chip(circuits.repetition_code(3, 3))
