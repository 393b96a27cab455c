"""Amplitudes in volts stay within what their ports can play."""

from dataclasses import replace

import numpy as np
import pytest
import stim
from quam_states import MACRO, X180, account_of, controls_of, edited, pulse

from qec_torch import InputError, Settings, adapters, pulses, read_run, train, write_chip
from qec_torch.adapters import export
from qec_torch.adapters.shared.chips.formats import import_chip, write_back

PORT, FLUX = "ports/analog_outputs/con1/2/2", "qubits/b/z/operations/const"
IQ = {"qubits/a/xy/opx_output": None, "qubits/a/xy/opx_output_I": ["con1", 1], f"{X180}/amplitude": 0.45}
AMPLIFIED = {f"{PORT}/output_mode": "amplified", f"{FLUX}/amplitude": 1.15}
BIPOLAR = pulse("WaveformPulse", waveform_I=[0.1] * 8 + [-0.2] * 8)


@pytest.mark.parametrize(
    ("edits", "name", "bounds"),
    [
        ({f"{X180}/amplitude": 0.45}, "X(a)", (0.36, 0.54)),
        (IQ, "X(a)", (0.36, 0.5)),
        (IQ | {"qubits/a/xy/opx_output_offset_I": -0.02}, "X(a)", (0.36, 0.48)),
        (IQ | {"qubits/a/xy/operations/x90": None}, "X(a)", (0.36, 0.5)),
        ({}, "CZ(*).flux_1", (-0.5, 0.5)),
        ({f"{PORT}/offset": 0.2}, "CZ(*).flux_1", (-0.5, 0.3)),
        ({"qubits/b/z/flux_point": "min", "qubits/b/z/min_offset": -0.1}, "CZ(*).flux_1", (-0.4, 0.5)),
        ({"qubits/b/z/joint_offset": 0.3, FLUX: BIPOLAR}, "CZ(*).flux_1", (-1, 2)),
        (AMPLIFIED, "CZ(*).flux_1", (-2.5, 2.5)),
        (AMPLIFIED | {"qubits/b/z/opx_output": "#/gone/z"}, "CZ(*).flux_1", (-2.5, 2.5)),
        ({f"{FLUX}/amplitude": 0.6}, "CZ(*).flux_1", (-0.5, 0.6)),
        (
            {
                "qubit_pairs/a-b/coupler": {"decouple_offset": -0.15, "opx_output": ["con1", 7]},
                f"{MACRO}/coupler_flux_pulse": pulse("SquarePulse", length=36, amplitude=-0.2),
            },
            "CZ(*).coupler",
            (-0.35, 0.5),
        ),
    ],
)
def test_bounds_follow_the_ports_range_and_its_offset(tmp_path, edits, name, bounds):
    space = controls_of(edited(tmp_path, edits)).parameter_space()
    (column,) = space.select(f"{name}.amplitude")
    assert (space.lower[column], space.upper[column]) == pytest.approx(bounds, abs=2e-4)


def test_a_value_beyond_the_port_is_not_written(tmp_path):
    source = edited(tmp_path, IQ)
    controls = controls_of(source)
    controls.gates["X(0)"].amplitude.data.fill_(0.518)
    with pytest.raises(InputError, match=r"qubits\.a\.x reaches 0\.518 V"):
        write_back(import_chip(source).chip, controls.calibrated_chip(), tmp_path / "copy.json")
    assert not (tmp_path / "copy.json").exists()


@pytest.mark.parametrize(
    ("edits", "is_marked"),
    [(AMPLIFIED, False), (AMPLIFIED | {f"{PORT}/offset": 1.5}, True), ({f"{FLUX}/amplitude": 0.6}, True)],
)
def test_a_dry_run_marks_what_the_port_cannot_play(tmp_path, cli, edits, is_marked):
    source, chip, circuit = edited(tmp_path, edits), tmp_path / "chip.toml", tmp_path / "pair.stim"
    circuit.write_text("H 0\nCX 0 1\nM 0 1\nDETECTOR rec[-1] rec[-2]")
    cli("import-chip", source, "--out", chip)
    lines = cli("train", circuit, "--chip", chip, "--dry-run")[1].splitlines()
    (row,) = (line.split() for line in lines if line.startswith("  flux b"))
    assert (row[3], row[4] == "!") == ("V", is_marked)
    assert ("passes the end of its port" in account_of(source)) == is_marked


def test_a_doubled_amplitude_stays_within_the_port(tmp_path):
    x90 = pulse("SquarePulse", length=32, amplitude=0.24)
    source = edited(tmp_path, {**IQ, "qubits/a/xy/operations": {"x90": x90}})
    controls = controls_of(source)
    controls.assign(controls.parameter_space().upper.clamp(max=1))
    assert controls.gates["X(0)"].waveform(1e-9).abs().max().item() == pytest.approx(0.5, abs=1e-4)


def test_an_amplified_ports_volts_are_exported_as_far_as_it_reaches(tmp_path, cli):
    circuit, run = stim.Circuit("H 0\nCX 0 1\nM 0 1\nDETECTOR rec[-1] rec[-2]"), tmp_path / "run"
    undershoot = {f"{PORT}/exponential_filter": [[-0.02, 50.0]]}
    chip = import_chip(edited(tmp_path, AMPLIFIED | undershoot)).chip
    controls = pulses.Controls.for_circuit(circuit, chip=chip, qubits=["a", "b"])
    train(adapters.SimulatedDevice(circuit, controls), run, Settings(epochs=0, eval_shots=0))
    assert cli("export", run, "--to", "openpulse", "--out", tmp_path / "p.qasm")[0] == 0
    assert cli("export", run, "--to", "npz", "--no-predistort", "--out", tmp_path / "p.npz")[0] == 0
    assert np.load(tmp_path / "p.npz")["flux_1"].max() == pytest.approx(1.15)
    controls.gates["CZ(0-1)"].flux_1.amplitude.data.fill_(2.49)
    with pytest.raises(InputError, match=r"flux_1 reaches 2\.\d+ V .* its port plays at most 2\.4999"):
        export.to_arrays(export.Playlist.of(controls))


def test_a_run_that_left_its_port_comes_back_on_a_new_import_and_is_written_back(tmp_path, cli):
    chip = import_chip(edited(tmp_path, IQ | {f"{X180}/amplitude": 0.495})).chip
    qubits = {name: replace(x, drive_volts=None, flux_volts=None) for name, x in chip.qubits.items()}
    circuit, run = stim.Circuit("X 0\nM 0\nDETECTOR rec[-1]"), tmp_path / "run"
    controls = pulses.Controls.for_circuit(circuit, chip=replace(chip, qubits=qubits), qubits=["a"])
    controls.gates["X(0)"].amplitude.data.fill_(0.518)
    train(adapters.SimulatedDevice(circuit, controls), run, Settings(epochs=0, eval_shots=0))
    write = ("export", run, "--to", "quam", "--out", tmp_path / "copy.json")
    assert "resume the run" in cli(*write)[2]
    write_chip(tmp_path / "new.toml", chip)
    status, _, said = cli("train", "--out", run, "--resume", "--epochs", 1, "--chip", tmp_path / "new.toml")
    assert status == 0, said
    assert cli(*write)[0] == 0
    assert import_chip(tmp_path / "copy.json").chip.qubits["a"].x.amplitude <= 0.5


def test_a_new_import_may_differ_away_from_a_runs_qubits(tmp_path):
    circuit = stim.Circuit("X 0\nM 0\nDETECTOR rec[-1]")

    def go_on(epochs, edits):
        chip = import_chip(edited(tmp_path, edits)).chip
        device = adapters.SimulatedDevice(
            circuit, pulses.Controls.for_circuit(circuit, chip=chip, qubits=["a"])
        )
        train(device, tmp_path / "run", Settings(epochs=epochs, eval_shots=0), resume=epochs > 1)

    go_on(1, {"qubit_pairs/a-b/macros": {}, "qubits/b/T1": None})
    go_on(2, {"active_qubit_names": ["b"]})
    assert read_run(tmp_path / "run").epoch == 2
    with pytest.raises(InputError, match=r"qubits\.a\.t1 was .* run's own copy, .*chip\.toml, .* 0 on a"):
        go_on(3, {"qubits/a/T1": 30e-6})
