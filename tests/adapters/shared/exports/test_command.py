import csv
import shutil

import numpy as np
import pytest
import qiskit
from played_pulses import padded, through_line
from read_back import OpenPulseRun, needs_oqpy, needs_qblox, replay_qblox

from qec_torch import pulses
from qec_torch.adapters.export import Playlist
from qec_torch.cli.main import main
from qec_torch.cli.stored_run import learned_controls

CIRCUIT = """
R 0 1
TICK
CX sweep[0] 0
REPEAT 4 {
    CX 0 1
    TICK
    M 1
    TICK
    R 1
    TICK
    DETECTOR rec[-1]
}
M 0
OBSERVABLE_INCLUDE(0) rec[-1]
"""
QUICKLY = ["--epochs", "2", "--candidates", "4", "--shots", "2000", "--eval-shots", "0"]
LEARNS = ["--candidates", "40", "--shots", "20000"]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("export")
    (folder / "pair.stim").write_text(CIRCUIT)
    main(["train", str(folder / "pair.stim"), "--out", str(folder / "run"), *QUICKLY, *LEARNS])
    return folder / "run"


@pytest.fixture
def export(cli, run, tmp_path):
    def write(name, file, *options):
        status, _, errors = cli("export", run, "--to", name, "--out", tmp_path / file, *options)
        assert status == 0, errors
        return tmp_path / file

    return write


def learned(run, gate):
    with (run / "calibration.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["name"].startswith(f"{gate}.")]
    return {row["name"].removeprefix(f"{gate}."): float(row["value"]) for row in rows}


def test_a_gate_has_the_learned_values(export, run):
    values = learned(run, "SQRT_X(1)")
    assert values["amplitude"] != pytest.approx(0.2, abs=1e-6)
    drive = np.load(export("npz", "new/gate.data", "--gate", "SQRT_X(1)", "--sample-rate", "2.4e9"))[
        "drive_1"
    ]
    expected = pulses.Drag(**values).waveform(1 / 2.4e9).detach().numpy() * np.exp(
        -1j * values["phase_before"]
    )
    np.testing.assert_allclose(drive, expected, atol=1e-9)


def test_a_circuit_has_the_learned_predistortion(export, run):
    filtered, bare = np.load(export("npz", "a.npz")), np.load(export("npz", "b.npz", "--no-predistort"))
    at_qubit = through_line(filtered["flux_1"], learned_controls(run).lines["FLUX(1)"], 1e-9)
    np.testing.assert_allclose(at_qubit, padded(bare["flux_1"], len(at_qubit)), atol=1e-8)
    assert np.abs(filtered["flux_1"] - at_qubit).max() > 1e-3
    np.testing.assert_allclose(
        np.load(export("npz", "c.npz", "--conjugate"))["drive_1"], filtered["drive_1"].conj()
    )


@needs_oqpy
def test_openpulse_and_npz_hold_the_same_samples(export):
    arrays = np.load(export("npz", "a.npz"))
    outputs = OpenPulseRun(export("openpulse", "a.qasm").read_text()).played().outputs
    assert len(outputs) == 6
    for name, samples in outputs.items():
        np.testing.assert_allclose(samples, arrays[name], atol=1e-12)


@needs_qblox
def test_the_qblox_file_replays(export, run):
    from qblox_scheduler.schedules.schedule import TimeableSchedule

    playlist = Playlist.of(learned_controls(run))
    played = replay_qblox(TimeableSchedule.from_json_file(export("qblox", "a.json")), playlist)
    for channel, samples in playlist.render().items():
        np.testing.assert_allclose(played.outputs[str(channel)][: len(samples)], samples, atol=1e-3)


@pytest.mark.skipif(
    not qiskit.__version__.startswith("1."), reason="needs Qiskit 1.x: run `make test-stacks`"
)
def test_the_qiskit_files_load(export, run):
    from qiskit import qpy

    with export("qiskit", "a.qpy").open("rb") as file:
        assert qpy.load(file)[0].duration == len(np.load(export("npz", "a.npz"))["flux_0"])
    with export("qiskit-calibrations", "b.qpy").open("rb") as file:
        calibrations = qpy.load(file)[0].calibrations
    assert {"sx", "cz", "measure", "reset"} <= calibrations.keys()
    (play,) = [item for item in calibrations["sx"][(1,), ()].blocks if isinstance(item, qiskit.pulse.Play)]
    expected = pulses.Drag(**learned(run, "SQRT_X(1)")).waveform(1e-9).detach().numpy()
    np.testing.assert_allclose(play.pulse.samples, expected.conj(), atol=1e-9)


@pytest.mark.parametrize(("file", "mark"), [("a.png", b"\x89PNG"), ("a.PDF", b"%PDF")])
def test_a_plot_has_the_format_of_its_name(export, file, mark):
    assert export("plot", file).read_bytes().startswith(mark)


def test_unplayed_feedback_is_pointed_out(cli, run, tmp_path):
    assert "sweep bits are not played" in cli("export", run, "--to", "npz", "--out", tmp_path / "a.npz")[2]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--to", "qua"], "'qua' is not one of"),
        (["--to", "plot"], "a plot is a .png, .pdf, .svg file, not .out"),
        (["--to", "npz", "--gate", "X(9)"], "plays no 'X(9)'"),
        (["--to", "npz", "--sample-rate", "2.4e9"], "does not divide the grid"),
        (["--to", "npz", "--sample-rate", "nan"], "sample_rate must be positive"),
        (["--to", "npz", "--sample-rate", "2"], "such as 2e9"),
        (["--to", "npz", "--sample-rate", "1e18"], "such as 2e9"),
        (["--to", "qblox", "--sample-rate", "2e9"], "plays 1 GS/s, not 2 GS/s"),
        (["--to", "npz", "--max-amplitude", "0.1"], "flux_0 reaches"),
        (["--to", "npz", "--memory", "10"], "samples of waveform memory"),
        (["--to", "npz", "--granularity", "16"], "off the 16 ns grid"),
    ],
)
def test_bad_options_leave_the_old_file(cli, run, tmp_path, options, message):
    (tmp_path / "a.out").write_text("old")
    status, _, errors = cli("export", run, "--out", tmp_path / "a.out", *options)
    assert (status, (tmp_path / "a.out").read_text()) == (2, "old")
    assert message in errors


def test_a_run_is_not_overwritten(cli, run, tmp_path):
    copy = shutil.copytree(run, tmp_path / "run")
    status, _, errors = cli("export", copy, "--to", "npz", "--out", copy / ".." / "run" / "checkpoint.pt")
    assert (status, "one of the run's own files" in errors) == (2, True)
    assert (copy / "checkpoint.pt").read_bytes() == (run / "checkpoint.pt").read_bytes()


def test_a_run_without_pulses_is_refused(cli, run, tmp_path):
    cli("train", run / "circuit.stim", "--out", tmp_path / "run", "--model", "quadratic", *QUICKLY)
    for folder, cause in ((tmp_path / "run", "has no pulses"), (tmp_path / "none", "there is no run")):
        status, _, errors = cli("export", folder, "--to", "npz", "--out", tmp_path / "a.npz")
        assert (status, cause in errors) == (2, True)
