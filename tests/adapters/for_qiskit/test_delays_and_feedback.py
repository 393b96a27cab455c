"""A Qiskit circuit's delays are played, and feedback that is not played is named."""

import math

import numpy as np
import pytest
import stim
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.primitives import StatevectorSampler

import qec_torch
from qec_torch import adapters, pulses
from qec_torch.adapters import export, from_qiskit, to_qiskit


def waiting(*delay, dt=None):
    """|1⟩ waits, between an X and its measurement."""
    circuit = QuantumCircuit(1, 1)
    circuit.x(0)
    if delay:
        circuit.delay(delay[0], 0, delay[1])
    circuit.measure(0, 0)
    return from_qiskit(circuit, detectors=[[0]], **({"dt": dt} if dt else {}))


def starts(circuit, port, sample_rate=1e9):
    """The nanoseconds at which pulses begin on qubit 0's port, in the exported samples."""
    playlist = export.Playlist.of(pulses.Controls.for_circuit(circuit), sample_rate=sample_rate)
    is_on = playlist.render()[pulses.Channel(port, (0,))] != 0
    return np.flatnonzero(np.diff(is_on.astype(int), prepend=0) == 1) * 1e9 / sample_rate


@pytest.mark.parametrize(
    ("delay", "dt", "nanoseconds"),
    [((800, "ns"), None, 800), ((2, "us"), None, 2000), ((100, "ns"), None, 104), ((160, "dt"), 5e-10, 80)],
)
@pytest.mark.parametrize("rate", [1e9, 2e9])
def test_a_delay_is_played_rounded_up_to_the_grid(delay, dt, nanoseconds, rate):
    later = starts(waiting(*delay, dt=dt), "readout", rate) - starts(waiting(), "readout", rate)
    assert later.tolist() == [nanoseconds]


def test_rounds_that_differ_only_in_their_delays_are_not_taken_for_a_loop():
    waits = [80, 80, 80, 160, 0, 400]
    circuit = stim.Circuit("".join(f"X 0\nTICK\nI[delay={x}ns] 0 5\nTICK\n" for x in waits) + "X 0\nM 0")
    (pulse,) = np.diff(starts(stim.Circuit("X 0\nI[delay=8ns] 0\nX 0"), "drive")) - 8
    assert (np.diff(starts(circuit, "drive")) - pulse).tolist() == waits


def test_a_qubit_waits_in_the_basis_that_the_circuit_gives_it():
    assert str(pulses.lower(stim.Circuit("CX 1 0\nCX 2 0"))).count("SQRT_X") == 2
    assert str(pulses.lower(stim.Circuit("CX 1 0\nI[delay=1us] 0\nCX 2 0"))).count("SQRT_X") == 4


def test_the_simulated_qubit_decays_during_it():
    chip = pulses.Chip(qubits={"a": pulses.Qubit(t1=20e-6, t2=20e-6)})

    def contrast(circuit):
        device = adapters.SimulatedDevice(circuit, pulses.Controls.for_circuit(circuit, chip=chip), seed=0)
        return 1 - 2 * device.exact_rates(device.factor_graph.space.values).item(), device.truth["t1"].item()

    (before, t1), (after, _) = contrast(waiting()), contrast(waiting(8, "us"))
    assert after / before == pytest.approx(math.exp(-8e-6 / t1), rel=1e-6)


def test_a_backend_gets_its_delay_back_and_what_is_not_known_is_said(caplog):
    circuit = waiting(160, "dt")
    assert "take dt for 1 ns" in caplog.text
    for played in (to_qiskit(circuit), adapters.QiskitController(StatevectorSampler(), circuit).circuit):
        (delay,) = played.get_instructions("delay")
        assert (delay.params, delay.operation.unit) == ([160], "dt")
    assert waiting(Parameter("t"), "ns") == waiting()
    assert "a delay on qubit 0 has no fixed length" in caplog.text


@pytest.mark.parametrize(
    "device", ["--model=pulse", "--model=quadratic", "--model=qutrits", "--chip=realistic"]
)
def test_a_run_keeps_the_delays_of_its_file(cli, tmp_path, device):
    text = "R 0 1\nREPEAT 2 {\nCX 0 1\ni[Delay = 0.4 us] 0 7\nI[note] 1\nMR 1\nDETECTOR rec[-1]\n}\nM 0\n"
    (tmp_path / "c.stim").write_text(f"{text}DETECTOR rec[-1] rec[-2]\nOBSERVABLE_INCLUDE(0) rec[-1]")
    run, flags = tmp_path / "run", ["--candidates", 2, "--shots", 10, "--eval-shots", 10]
    status, _, error = cli("train", tmp_path / "c.stim", device, "--out", run, "--epochs", 1, *flags)
    assert status == 0, error
    assert cli("train", "--out", run, "--resume", "--epochs", 2)[0] == cli("report", run)[0] == 0
    assert "I[delay=0.4us] 0 7" in str(pulses.lower(qec_torch.read_circuit(run / "circuit.stim")))


def test_a_delay_without_a_unit_is_refused_with_its_line(tmp_path):
    (tmp_path / "c.stim").write_text("X 0\nI[delay=200] 0")
    with pytest.raises(qec_torch.InputError, match=r"line 2: write a delay like I\[delay=200ns\]"):
        qec_torch.read_circuit(tmp_path / "c.stim")


def test_an_active_reset_that_is_not_played_is_named(caplog):
    circuit = QuantumCircuit(2, 2)
    circuit.h(1)
    circuit.measure(1, 0)
    with circuit.if_test((0, 1)):
        circuit.x(1)
    circuit.measure(1, 1)
    converted = from_qiskit(circuit, detectors=[[1]])
    controls = pulses.Controls.for_circuit(converted)
    export.Playlist.of(controls, gate="M(1)")
    assert not caplog.messages
    export.Playlist.of(controls)
    adapters.QiskitController(StatevectorSampler(), converted)
    assert len(caplog.messages) == 2
    assert all("feedback" in text and "X on qubit 1" in text for text in caplog.messages)


def test_a_run_that_began_without_its_delays_goes_on_unless_we_make_its_pulses(tmp_path, caplog):
    def go_on(name, circuit, epochs):
        if name == "pulses":
            device = adapters.SimulatedDevice(circuit, pulses.Controls.for_circuit(circuit))
        else:
            device = adapters.ControllerDevice(adapters.QiskitController(StatevectorSampler(seed=0), circuit))
        settings = qec_torch.Settings(epochs=epochs, candidates=4, shots=50, eval_shots=0)
        return qec_torch.train(device, tmp_path / name, settings, resume=epochs > 1)["epochs"]

    for name in ("pulses", "sampler"):
        go_on(name, waiting(), 1)
    assert go_on("sampler", waiting(200, "ns"), 2) == 2
    assert "it goes on with them" in caplog.text
    with pytest.raises(qec_torch.InputError, match=r"without this circuit's delays.*circuit\.stim"):
        go_on("pulses", waiting(200, "ns"), 2)
    assert go_on("pulses", qec_torch.read_circuit(tmp_path / "pulses" / "circuit.stim"), 2) == 2
