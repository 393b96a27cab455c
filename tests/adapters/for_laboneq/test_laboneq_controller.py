import numpy as np
import pytest
import stim
import torch
from emulated_lab import EmulatedLab, by_port
from laboneq.controller.controller import Controller
from laboneq.simple import UHFQA, ModulationType

from qec_torch import ControllerError, GaussianPolicy, InputError, circuits, pulses
from qec_torch.adapters import ControllerDevice, LabOneQController, emulated_session

SIXTEEN_BITS = 1.5 / 2**15
"""LabOne Q truncates each quadrature."""


@pytest.fixture
def emulate():
    sessions = []

    def start(circuit):
        controls = pulses.Controls.for_circuit(circuit)
        session, signals = emulated_session(controls)
        sessions.append(session)
        return session, controls, signals

    yield start
    for session in sessions:
        session.disconnect()


def test_seventeen_qubits_compile_once_and_each_step_plays_its_candidate(emulate, monkeypatch):
    session, controls, signals = emulate(circuits.surface_code(3, 10))
    controller = LabOneQController(session, controls, signals, shots=5)
    monkeypatch.setattr(session, "compile", None)
    candidates = torch.cat(
        [GaussianPolicy(controls).sample(2).values, controls.parameter_space().values[None]]
    )
    schedule = controls.compile(0.5e-9, filter_memory=2e-6).schedule(candidates)
    timeline, rng = schedule.timeline, np.random.default_rng(0)
    positions = np.flatnonzero(timeline.tape.each(lambda operation: operation.name == "M"))
    order = [(timeline.tape.at(t).qubits[0], timeline.start[t]) for t in positions]
    length, played, answers = int(timeline.window_start[-1]), [], []

    def respond(channels, readouts):
        assert sorted((qubit, t) for qubit, starts in readouts.items() for t in starts) == sorted(order)
        played.append(channels)
        answers.append(bits := rng.random((5, len(order))) < 0.5)
        return {
            qubit: bits[:, [order.index((qubit, t)) for t in starts]] for qubit, starts in readouts.items()
        }

    EmulatedLab(monkeypatch, session, signals, controller, length, respond)
    bits = controller.play(candidates, 8).bits
    controller.hold(candidates[1])

    assert len(timeline.qubits) == 17
    assert np.array_equal(bits, np.concatenate([answers[:3], answers[3:6]], axis=1)[:, :8])
    expected = [by_port(pulses.render(schedule, index), session, signals, length) for index in range(3)]
    for channels, candidate in zip(played, [0, 1, 2, 0, 1, 2, 1], strict=True):
        for name, samples in expected[candidate].items():
            assert abs(channels[name] - samples).max() < SIXTEEN_BITS, (name, candidate)


def test_plain_emulation_runs_and_says_that_its_bits_are_not_real(emulate, caplog):
    session, controls, signals = emulate(circuits.repetition_code(2, 2))
    controller = LabOneQController(session, controls, signals, shots=10)
    controller._steps = 2  # So that the candidates take several runs.
    bits = controller.play(GaussianPolicy(controls).sample(3).values, 10).bits
    assert (bits.shape, bits.any()) == ((3, 10, 4), False)
    assert [record.getMessage() for record in caplog.records if record.levelname == "WARNING"] == [
        "an emulated LabOne Q session acquires nothing, so all bits read 0"
    ]


def test_a_step_that_times_out_is_retried_on_a_session_that_is_still_emulated(emulate, monkeypatch):
    session, controls, signals = emulate(circuits.repetition_code(2, 1))
    device = ControllerDevice(LabOneQController(session, controls, signals, shots=10), retries=1, pause=0)
    wait, connect, faults, connections = Controller._wait_execution_to_stop, session.connect, [1], []

    async def flaky(controller, execution_context):
        await wait(controller, execution_context)
        if faults and faults.pop():
            raise TimeoutError

    monkeypatch.setattr(Controller, "_wait_execution_to_stop", flaky)
    monkeypatch.setattr(session, "connect", lambda **options: connections.append(options) or connect(True))
    device.run(controls.parameter_space().values, 10)
    assert (device.faults, connections) == (1, [{"do_emulation": True}])
    faults += [1, 1]
    with pytest.raises(ControllerError, match="Timeout during execution"):
        device.run(controls.parameter_space().values, 10)


def test_a_candidate_past_full_scale_stops_the_whole_batch_before_it_is_sent(emulate, monkeypatch):
    session, controls, signals = emulate(circuits.repetition_code(2, 1))
    controller, space = LabOneQController(session, controls, signals), controls.parameter_space()
    monkeypatch.setattr(session, "run", None)
    candidates = space.values.repeat(2, 1)
    candidates[1, space.select("CZ(0-1).detuning_0")] = 1e9
    candidates[1, space.select("FLUX(0).settling_amplitude*")] = -0.1
    with pytest.raises(InputError, match="flux_0 reaches"):
        controller.play(candidates, 10)


def test_what_cannot_work_is_refused(emulate):
    session, controls, signals = emulate(stim.Circuit("X 0\nM 0\nDETECTOR rec[-1]"))
    with pytest.raises(InputError, match="qubit 0 does not start with a reset"):
        LabOneQController(session, controls, signals)
    with pytest.raises(InputError, match=r"nowhere.*setup lacks"):
        LabOneQController(session, controls, signals | {"drive_0": "chip/nowhere"}, rest=1e-4)
    LabOneQController(session, controls, signals, rest=1e-4)
    drive = session.device_setup.logical_signal_by_uid(signals["drive_0"])
    drive.calibration.oscillator.modulation_type = ModulationType.SOFTWARE
    with pytest.raises(InputError, match="HW oscillator"):
        LabOneQController(session, controls, signals, rest=1e-4)
    session.device_setup.add_instruments(UHFQA(uid="old", address="dev2000"))
    with pytest.raises(InputError, match="UHFQA"):
        LabOneQController(session, controls, signals, rest=1e-4)
    session.disconnect()
    with pytest.raises(InputError, match="connect first"):
        LabOneQController(session, controls, signals, rest=1e-4)
