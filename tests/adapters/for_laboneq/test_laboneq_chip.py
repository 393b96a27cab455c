import copy

import numpy as np
import pytest
import stim

pytest.importorskip("laboneq_applications")

from emulated_lab import outputs
from laboneq.simple import OutputSimulator, Session, dsl, load
from laboneq_applications.qpu_types import tunable_transmon as transmons

from qec_torch import InputError, pulses
from qec_torch.adapters import LabOneQController, emulated_session
from qec_torch.adapters.shared.chips.formats import import_chip, write_back

CIRCUIT = stim.Circuit("R 0\nX 0\nTICK\nMR 0\nTICK\nSQRT_X 0\nTICK\nM 0")


def labs_own(platform, qubit, operation):
    """As LabOne Q compiles the operation, on a line whose oscillator is in hardware."""

    @dsl.qubit_experiment
    def experiment(q):
        with dsl.acquire_loop_rt(count=1):
            getattr(transmons.TunableTransmonOperations(), operation)(q)

    session = Session(platform.setup, configure_logging=False)
    compiled = session.compile(experiment(qubit), {"AMPLITUDE_RESOLUTION_BITS": 0})
    port = platform.setup.logical_signal_by_uid(qubit.signals["drive"]).physical_channel
    return np.trim_zeros(OutputSimulator(compiled).get_snippet(port, start=0, output_length=2e-7).wave)


def assert_same_pulses(controls, platform, qubit):
    for key, operation in {"X(0)": "x180", "SQRT_X(0)": "x90"}.items():
        ours = controls.gates[key].waveform(0.5e-9).detach()
        np.testing.assert_allclose(ours, labs_own(platform, qubit, operation), atol=1e-12)


@pytest.mark.parametrize(
    "pulse",
    [
        {"function": "drag", "beta": 0.01, "sigma": 0.21},
        {"function": "drag", "zero_boundaries": True},
        {"function": "gaussian", "order": 4, "sigma": 0.4, "amplitude": 0.9},
    ],
)
def test_pulses_equal_labone_qs_before_and_after_learning(tmp_path, pulse):
    platform = transmons.demo_platform(2)
    qubits = platform.qpu.quantum_elements
    qubits[0].update(ge_drive_pulse=pulse, ge_drive_amplitude_pi2=0.41, ge_drive_length=40.2e-9)
    before, chip = copy.deepcopy(qubits), import_chip(qubits).chip
    controls = pulses.Controls.for_circuit(CIRCUIT, chip=chip, qubits=["q0"])
    assert_same_pulses(controls, platform, qubits[0])
    space = controls.parameter_space()
    controls.assign(space.values + space.scale)
    written = write_back(chip, controls.calibrated_chip(), tmp_path / "qubits.json", original=qubits)
    copies = load(tmp_path / "qubits.json")
    assert_same_pulses(controls, platform, copies[0])
    assert len(written) == len(space.names) == 2 + (pulse["function"] == "drag")
    restored = copies[0].replace(ge_drive_pulse=pulse, ge_drive_amplitude_pi=0.8, ge_drive_amplitude_pi2=0.41)
    assert [restored, copies[1]] == before == qubits


def test_a_qpu_has_pairs_and_goes_back_as_a_qpu(tmp_path):
    qpu = transmons.demo_platform(3).qpu
    qpu.topology.add_edge("cz", "q0", "q1")
    qpu.topology.add_edge("cz", "q1", "q0")
    chip = import_chip(qpu).chip
    assert (list(chip.pairs), chip.qubits["q0"].anharmonicity) == ([("q0", "q1")], -200e6)
    controls = pulses.Controls.for_circuit(stim.Circuit("X 0\nCZ 0 1\nM 0 1"), chip=chip, qubits=["q0", "q1"])
    assert list(controls.assumed) == ["CZ(0-1)"]
    controls.assign(controls.parameter_space().values * 1.01)
    write_back(chip, controls.calibrated_chip(), tmp_path / "qpu.json", original=qpu)
    again = load(tmp_path / "qpu.json")
    assert again["q0"].parameters.ge_drive_amplitude_pi == pytest.approx(0.808)
    assert len(list(again.topology.edges())) == 2
    qpu["q2"].update(ge_drive_length=51)
    with pytest.raises(InputError, match="qubit q2: ge_drive_length must be in seconds"):
        import_chip(qpu)


def test_the_controller_plays_the_labs_pulses_and_no_flux():
    platform = transmons.demo_platform(1)
    controls = pulses.Controls.for_circuit(CIRCUIT, chip=import_chip(platform.qpu).chip)
    session, signals = emulated_session(controls)
    controller = LabOneQController(session, controls, signals, shots=1, rest=20e-6)
    assert controller.play(controls.parameter_space().values[None], 1).bits.shape == (1, 1, 2)
    played, _ = outputs(controller.compiled, session, signals, 12_000)
    session.disconnect()
    assert not controls.assumed
    assert not any(samples.any() for name, samples in played.items() if name.startswith(("flux", "coupler")))
    theirs = [labs_own(platform, platform.qpu["q0"], operation) for operation in ("x180", "x90")]
    drive = played["drive_0"]
    np.testing.assert_allclose(drive[drive != 0], np.concatenate(theirs), atol=1e-6)
