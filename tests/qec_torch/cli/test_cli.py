import io
import json
from contextlib import redirect_stderr, redirect_stdout

import numpy as np
import pytest
import stim
from references import error_model_rates, matching_failures

from qec_torch import circuits
from qec_torch.adapters import SimulatedDevice
from qec_torch.cli.main import main

QUICK = ["--epochs", 0, "--eval-shots", 0]


def summary_of(run):
    return json.loads((run / "summary.json").read_text())


@pytest.fixture(scope="module")
def main_job(tmp_path_factory):
    """The default run, cut short: its folder, standard output and standard error."""
    run, output, error = tmp_path_factory.mktemp("main_job"), io.StringIO(), io.StringIO()
    with redirect_stdout(output), redirect_stderr(error):
        main(["train", "--out", str(run), "--epochs", "60", "--eval-every", "30"])
    return run, output.getvalue(), error.getvalue()


def test_the_main_job_is_confirmed_by_stim_and_pymatching_alone(main_job):
    run, table, progress = main_job
    assert "+/-" in table
    assert "60/60" in progress
    assert (run / "learning_curve.png").read_bytes().startswith(b"\x89PNG")
    summary, edr, ler = summary_of(run), {}, {}
    assert (summary["reward_components"], summary["epochs"], summary["ler_per"]) == (16, 60, "cycle")
    for name in ("initial", "learned", "optimal"):
        circuit = stim.Circuit.from_file(run / f"{name}.stim")
        edr[name] = circuit.compile_detector_sampler(seed=0).sample(20_000).mean()
        # A shot's 80 detectors are correlated, so count them as 20.
        assert summary["edr"][name] == pytest.approx(edr[name], abs=5 * np.sqrt(edr[name] / (20 * 20_000)))
        failures = matching_failures(circuit, 20_000)
        ler[name] = (1 - (1 - 2 * failures) ** 0.1) / 2
        assert summary["ler"][name] == pytest.approx(ler[name], rel=5 * np.sqrt(2 / (failures * 20_000)))
    assert ler["initial"] > 2 * ler["optimal"]
    assert edr["initial"] - edr["learned"] > 0.9 * (edr["initial"] - edr["optimal"])


def test_graph_prints_the_fixed_fields(cli):
    status, output, _ = cli("graph", "--model", "quadratic", "--json")
    graph = json.loads(output)
    assert (status, len(graph["parameters"]), len(graph["mask"])) == (0, 41, 16)
    assert sorted(detector for component in graph["components"] for detector in component) == list(range(80))
    assert graph["parameters"][17] == {"name": "PAIR(0-2).p0", "qubits": [0, 2], "unit": ""}
    assert {index for row in graph["mask"] for index in row} == set(range(41))
    assert "16 reward components" in cli("graph")[1]


def test_settings_come_from_a_file_and_a_run_stores_its_own(cli, tmp_path):
    (tmp_path / "code.stim").write_text("X 0\nX_ERROR(0.0123456789) 0\nM 0\nDETECTOR rec[-1]")
    (tmp_path / "given.toml").write_text(
        'circuit = "code.stim"\nmodel = "Quadratic"\nepochs = 9\nshots = 1e4\neval-shots = 0'
    )
    assert cli("train", "--settings", tmp_path / "given.toml", "--epochs", 3, "--out", tmp_path / "a")[0] == 0
    (tmp_path / "code.stim").unlink()
    assert cli("train", "--settings", tmp_path / "a" / "settings.toml", "--out", tmp_path / "b")[0] == 0
    assert summary_of(tmp_path / "a")["epochs"] == 3
    assert summary_of(tmp_path / "a") == summary_of(tmp_path / "b")
    assert "X_ERROR(0.0123456789)" in (tmp_path / "b" / "learned.stim").read_text()


@pytest.mark.parametrize(
    "circuit",
    [circuits.surface_code(3, 4), circuits.surface_code(3, basis="X"), circuits.surface_code(2, within=3)],
    ids=["other rounds", "other basis", "sub-patch"],
)
def test_a_calibration_starts_another_run(cli, main_job, tmp_path, circuit):
    circuit.to_file(tmp_path / "other.stim")
    start = ["--start", main_job[0] / "calibration.csv"]
    status, _, notes = cli("train", tmp_path / "other.stim", *QUICK, *start, "--out", tmp_path / "run")
    device, warm = SimulatedDevice(circuit), summary_of(tmp_path / "run")["edr"]
    cold = device.factor_graph.mean_rate(device.exact_rates(device.factor_graph.space.values))
    assert status == 0
    assert warm["initial"] - warm["optimal"] < 0.2 * (cold - warm["optimal"])
    assert ("rows match no parameter" in notes) == (circuit.num_detectors != 32)


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("X 0\nM 0\nDETECTOR rec[-1]", "no observable"),
        ("X 0\nH 1\nM 0 1\nDETECTOR rec[-2]\nOBSERVABLE_INCLUDE(0) rec[-1]", "non-deterministic"),
    ],
)
def test_a_circuit_that_cannot_be_decoded_trains_and_says_why(cli, tmp_path, text, reason):
    (tmp_path / "c.stim").write_text(text)
    status, table, _ = cli("train", tmp_path / "c.stim", "--epochs", 10, "--out", tmp_path / "run")
    summary = summary_of(tmp_path / "run")
    assert (status, summary["ler"]["learned"], summary["ler_per"]) == (0, None, "shot")
    assert reason in table
    assert summary["edr"]["learned"] == pytest.approx(
        error_model_rates(
            stim.Circuit((tmp_path / "run" / "learned.stim").read_text().replace("OBSERVABLE", "# "))
        ).mean(),
        rel=0.01,
    )


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["missing.stim"], "cannot read missing.stim"),
        (["bad.stim"], "bad.stim, line 2"),
        (["random.stim"], "D0 is not deterministic"),
        (["endless.stim"], "limit"),
        (["random.stim", "--distance", 3], "cannot go with a circuit file"),
        (["--rounds", 10**12], "limit"),
        (["--distance", 0], "distance must be"),
        (["--epochs", -1], "epochs must be"),
        (["--candidates", 1], "candidates must be"),
        (["--seed", -1], "seed must be"),
        (["--model", "magic"], "magic"),
        (["--params-per-gate", 3], "--model quadratic"),
        (["--start", "bad.stim"], "no header"),
        (["--drift", "nothing step amplitude=1"], "no parameter matches"),
        (["--resume"], "no run in run"),
    ],
)
def test_bad_input_exits_with_2_and_leaves_no_run(cli, tmp_path, monkeypatch, arguments, cause):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "bad.stim").write_text("H 0\nH\t0 zero")
    (tmp_path / "random.stim").write_text("RX 0\nM 0\nDETECTOR rec[-1]")
    (tmp_path / "endless.stim").write_text("REPEAT 1000000000000 {\nX 0\n}")
    status, output, error = cli("train", "--out", "run", *arguments)
    assert (status, output) == (2, "")
    assert cause in error
    assert not (tmp_path / "run").exists()


def test_resuming_with_other_inputs_and_writing_over_files_are_refused(cli, tmp_path):
    run, other = tmp_path / "run", tmp_path / "circuit.stim"
    other.write_text("X 0\nM 0\nDETECTOR rec[-1]")
    assert cli("train", "--out", run, "--model", "quadratic", *QUICK)[0] == 0
    for arguments, cause in [
        ([], "already holds a run"),
        (["--resume", other], "another circuit"),
        (["--resume", "--distance", 5], "distance = 3, not 5"),
        (["--resume", "--model", "pulse"], "model = 'quadratic'"),
        (["--out", tmp_path], "would write over"),
        (["--out", tmp_path, "--resume"], "would write over"),
        (["--out", other], "is a file"),
    ]:
        status, _, error = cli("train", "--out", run, *arguments)
        assert (status, cause in error) == (2, True), error
    assert (
        cli("train", "--out", run, "--model", "quadratic", "--distance", 3, "--resume", "--epochs", 1)[0] == 0
    )
    (run / "circuit.stim").write_text((run / "circuit.stim").read_text().replace("REPEAT 8", "REPEAT 9"))
    assert "another circuit" in cli("train", "--out", run, "--resume")[2]


def test_other_peoples_circuits_train_or_are_refused(cli, shared, tmp_path):
    """benchmarks/circuits.py also trains them at pulse level."""
    without_gates = {"bacon_shor_crumble", "color_phenom_mpp_d5_r5", "honeycomb_crumble"}
    for path in sorted((shared / "circuits").glob("*.stim")):
        if path.stem in without_gates:
            assert "no gate to tune" in cli("graph", path, "--model", "quadratic")[2]
        else:
            options = ["--model", "quadratic", "--epochs", 15, "--eval-shots", 0]
            assert cli("train", path, *options, "--out", tmp_path / path.stem)[0] == 0
            assert summary_of(tmp_path / path.stem)["gap_closed"] > 0.9, path.name
