import numpy as np
import pytest
import stim
import torch
from emulated_lab import by_port, outputs
from laboneq.simple import load
from scipy.linalg import expm

from qec_torch import InputError, circuits, pulses
from qec_torch.adapters import emulated_session
from qec_torch.adapters.export import Playlist, to_laboneq
from qec_torch.adapters.for_laboneq.export import EXACT_PHASES
from qec_torch.cli.stored_run import learned_controls


def detuned(circuit):
    controls = pulses.Controls.for_circuit(circuit)
    space, generator = controls.parameter_space(), torch.Generator().manual_seed(0)
    controls.assign(space.values + space.scale * torch.randn(len(space), generator=generator))
    return controls


def simulated(controls, experiment, length):
    """The output simulator's arrays, and a function that gives those that some channels should make."""
    session, signals = emulated_session(controls)
    signals = {name: signals[name] for name in experiment.signals}
    experiment.set_signal_map(signals)
    played, _ = outputs(session.compile(experiment, dict(EXACT_PHASES)), session, signals, length)
    session.disconnect()
    return played, lambda rendered: by_port(rendered, session, signals, length)


@torch.no_grad()
def assert_plays(controls, experiment):
    """Against `render`, which filters whole channels at once and knows nothing of playlists."""
    program = controls.compile(0.5e-9, filter_memory=2e-6)
    schedule = program.schedule(program.space.values)
    timeline = schedule.timeline
    played, expected = simulated(controls, experiment, int(timeline.window_start[-1]) + 1000)
    for name, samples in expected(pulses.render(schedule)).items():
        assert abs(played[name] - samples).max() < 1e-6, name
    readouts = timeline.start[timeline.tape.each(lambda operation: operation.name == "M")]
    first = next(name for name in played if name.startswith("acquire"))
    return played[first].nonzero()[0], np.unique(readouts)


def test_the_output_simulator_gives_back_waveforms_and_timing():
    controls = detuned(circuits.surface_code(3, 12))
    experiment = to_laboneq(Playlist.of(controls, sample_rate=2e9))
    assert len(experiment.sections[0].children) < 8  # Cycles are still a loop.
    acquired, readouts = assert_plays(controls, experiment)
    assert len(acquired) > 0
    assert set(acquired) <= set(readouts)


def test_a_virtual_z_between_two_x90s_gives_the_circuits_unitary():
    circuit = stim.Circuit("SQRT_X 0\nS 0\nSQRT_X 0")
    controls = pulses.Controls.for_circuit(circuit)
    controls.gates["SQRT_X(0)"].alpha.data.zero_()  # Two levels need no DRAG.
    playlist = Playlist.of(controls, sample_rate=2e9)
    played, _ = simulated(controls, to_laboneq(playlist), playlist.length)
    unitary = np.eye(2)
    for rabi in played["drive_0"] * controls.datasheet.drive_strength:
        unitary = expm(-1j * np.pi * 0.5e-9 * np.array([[0, rabi.conjugate()], [rabi, 0]])) @ unitary
    in_frame = np.diag([1, 1j]) @ unitary  # The frame has turned by S.
    ideal = circuit.to_tableau().to_unitary_matrix(endian="little")
    assert abs(np.trace(ideal.conj().T @ in_frame)) / 2 == pytest.approx(1, abs=1e-6)


def test_one_gate():
    controls = detuned(circuits.repetition_code(2, 1))
    playlist = Playlist.of(controls, gate="CZ(0-1)", sample_rate=2e9)
    played, expected = simulated(controls, to_laboneq(playlist), playlist.length)
    assert sorted(expected(playlist.render())) == ["coupler_0_1", "flux_0", "flux_1"]
    for name, samples in expected(playlist.render()).items():
        assert abs(played[name] - samples).max() < 1e-6


def test_the_command_line_writes_the_learned_experiment(cli, tmp_path):
    options = ("--code", "repetition", "--distance", 2, "--rounds", 3, "--epochs", 2, "--eval-shots", 0)
    assert cli("train", *options, "--out", tmp_path)[0] == 0
    assert cli("export", tmp_path, "--to", "laboneq", "--out", tmp_path / "x.json")[0] == 0
    assert_plays(learned_controls(tmp_path), load(tmp_path / "x.json"))
    status, _, error = cli(
        "export", tmp_path, "--to", "laboneq", "--sample-rate", 1e9, "--out", tmp_path / "y"
    )
    assert (status, "2 or 2.4 GS/s, not 1 GS/s" in error) == (2, True)


@pytest.mark.parametrize(
    ("text", "datasheet", "replacement", "message"),
    [
        ("X 0\nX 0", {"grid": 4e-9}, None, "no room|off the 8 ns grid"),
        ("MPP X0*X1", {}, None, "one qubit at a time"),
        (
            "R 0",
            {"settling": ((-0.2, 8e7),)},
            ("R", pulses.Reset(amplitude=-0.95)),
            "flux_0 reaches 1.0.* at .* ns",
        ),
        ("R 0", {}, ("R", pulses.Reset(width=50e-6)), "waveform memory"),
    ],
)
def test_limits_are_checked_first(text, datasheet, replacement, message):
    controls = pulses.Controls.for_circuit(stim.Circuit(text), datasheet=pulses.Datasheet(**datasheet))
    if replacement:
        controls.replace(*replacement)
    with pytest.raises(InputError, match=message):
        to_laboneq(Playlist.of(controls, sample_rate=2e9))


def test_a_signal_map_must_be_complete():
    playlist = Playlist.of(pulses.Controls.for_circuit(stim.Circuit("X 0\nM 0")), sample_rate=2e9)
    with pytest.raises(InputError, match="lacks readout_0, acquire_0"):
        to_laboneq(playlist, signals={"drive_0": "q0/drive"})
