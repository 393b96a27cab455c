"""The two promises: what was written against a release, or stored with it, works today.

`stored/format_1` has runs of the command line, and `stored/format_1_extra` runs from Python, with what that
release exported of them. `stored/format_2` has both of the second release. `stored/learner_N` has a release's
saved learners, `stored/network_N` its neural decoder, and `stored/manual_N` the programs of its manual.
"""

import csv
import hashlib
import json
import re
import runpy
import shutil

import numpy as np
import pytest
import torch
from damaged_states import equal
from manual import PAGES, ROOT, blocks, run_commands, run_in_order, run_python

import qec_torch
from qec_torch import adapters, decoding

STORED = ROOT / "tests" / "stored"
EXTRA = STORED / "format_1_extra"
FROZEN = {
    "format_1": "bf5967b962e05c6b",
    "format_1_extra": "b4b3f45abf3d8b4d",
    "learner_1": "6b243ba17ab2f342",
    "manual_1": "ce3052bda3b48bb0",
    "public_api.json": "f51adfd7f9fc1d0c",
    "format_2": "8685094ca297c67c",
    "learner_2": "89aea2530f4315f0",
    "manual_2": "12c916dcc46a79ff",
    "network_2": "a42e7fa94fdba4e6",
    "public_api_2.json": "3cfaac9fa24cc920",
}
COMMAND_LINE_RUNS = ["format_1/default", "format_1/paper"]
FORMAT_2_RUNS = ["format_2/chip", "format_2/live", "format_2/paper", "format_2/table"]
MANUALS = [STORED / "manual_1", STORED / "manual_2"]
PYTHON_RUNS = ["format_1_extra/own_gates", "format_1_extra/controller"]


@pytest.mark.parametrize("name", FROZEN)
def test_what_a_release_left_is_never_edited(name):
    path, digest = STORED / name, hashlib.sha256()
    files = [path] if path.is_file() else [x for x in path.rglob("*") if x.is_file()]
    for file in sorted(file for file in files if "__pycache__" not in file.parts):
        digest.update(file.relative_to(STORED).as_posix().encode() + file.read_bytes())
    assert digest.hexdigest()[:16] == FROZEN[name]


def copy_of(name, folder):
    return shutil.copytree(STORED / name, folder / "run")


def rows_of(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def summary_of(run):
    return json.loads((run / "summary.json").read_text())


@pytest.mark.parametrize("name", [*COMMAND_LINE_RUNS, *PYTHON_RUNS, *FORMAT_2_RUNS])
def test_a_stored_run_opens_whole_and_reports(cli, tmp_path, name):
    run = copy_of(name, tmp_path)
    record = qec_torch.read_run(run)
    table, history = rows_of(run / "calibration.csv"), rows_of(run / "history.csv")
    assert record.parameters.names == [row["name"] for row in table]
    assert record.parameters.learned.tolist() == [float(row["value"]) for row in table]
    assert record.history["candidates_edr"].tolist() == [float(row["candidates_edr"]) for row in history]
    assert record.chip.epochs.tolist() == list(range(1, len(history) + 1))
    assert record.summary.items() >= summary_of(run).items()
    assert cli("report", run)[0] == 0
    assert table[0]["name"] in (run / "report.html").read_text("utf-8")


@pytest.mark.parametrize("name", ["format_1/default", "format_1_extra/controller", *FORMAT_2_RUNS[:2]])
def test_a_stored_run_exports_the_samples_that_its_release_did(cli, tmp_path, name):
    run = copy_of(name, tmp_path)
    assert cli("export", run, "--to", "npz", "--out", tmp_path / "now.npz")[0] == 0
    assert_same_samples(tmp_path / "now.npz", STORED / f"{name.replace('1/', '1_extra/')}.npz")


def test_a_stored_run_writes_back_the_chip_that_its_release_did(cli, tmp_path):
    run, out = copy_of("format_2/chip", tmp_path), tmp_path / "now.toml"
    assert cli("export", run, "--to", "chip", "--out", out)[0] == 0
    assert qec_torch.read_chip(out) == qec_torch.read_chip(STORED / "format_2" / "chip_calibrated.toml")


def test_a_stored_imported_chip_trains_and_is_written_back(cli, tmp_path):
    chip, original = STORED / "format_2" / "imported_chip.toml", MANUALS[1] / "examples" / "quam_state.json"
    run, out = tmp_path / "run", tmp_path / "state.json"
    memory = "--code", "repetition", "--distance", 2, "--basis", "X"
    assert cli("train", *memory, "--chip", chip, "--epochs", 4, "--eval-shots", 0, "--out", run)[0] == 0
    assert cli("export", run, "--to", "quam", "--original", original, "--out", out)[0] == 0
    assert json.loads(out.read_text()) != json.loads(original.read_text())


def test_a_stored_network_gives_the_probabilities_that_its_release_did():
    shots = np.load(STORED / "network_2" / "shots.npz")
    network = decoding.NeuralDecoder.load(STORED / "network_2" / "network.pt")
    np.testing.assert_allclose(network.probabilities(shots["events"]), shots["probabilities"], atol=1e-4)


def assert_same_samples(first, second):
    now, then = np.load(first), np.load(second)
    assert set(now) == set(then)
    for channel in then:
        np.testing.assert_allclose(now[channel], then[channel], atol=1e-12, rtol=0)


def test_a_stored_run_with_own_gates_exports_once_they_are_named(cli, tmp_path):
    export = (
        "export",
        copy_of("format_1_extra/own_gates", tmp_path),
        "--to",
        "npz",
        "--out",
        tmp_path / "now.npz",
    )
    status, _, error = cli(*export)
    assert (status, "export --controls FILE.py:NAME" in error) == (2, True)
    (tmp_path / "wider.py").write_text((EXTRA / "lab.py").read_text().replace("6e-9) **", "7e-9) **"))
    status, _, error = cli(*export, "--controls", tmp_path / "wider.py:own_gates")
    assert (status, "SQRT_X(1) plays another waveform" in error) == (2, True)
    shutil.copy(EXTRA / "lab.py", tmp_path)
    assert cli(*export, "--controls", tmp_path / "lab.py:own_gates")[0] == 0
    assert_same_samples(tmp_path / "now.npz", EXTRA / "own_gates.npz")


@pytest.mark.parametrize(
    ("gate", "setting", "value"), [("SQRT_X(1)", "width", 24e-9), ("M(1)", "duration", 4e-7)]
)
def test_a_stored_run_refuses_other_pulses(tmp_path, gate, setting, value):
    run, lab = copy_of("format_1_extra/controller", tmp_path), runpy.run_path(str(EXTRA / "lab.py"))
    rack = lab["Rack"](qec_torch.read_circuit(run / "circuit.stim"))
    setattr(rack.controls.gates[gate], setting, value)
    with pytest.raises(
        qec_torch.InputError, match=re.escape(f"other pulses: {gate} lasts {value * 1e9:g} ns")
    ):
        qec_torch.train(adapters.ControllerDevice(rack), run, qec_torch.Settings(candidates=8), resume=True)


def test_a_stored_run_becomes_format_3_on_resuming_and_then_knows_its_pulses(cli, tmp_path):
    run, lab = copy_of("format_1_extra/own_gates", tmp_path), runpy.run_path(str(EXTRA / "lab.py"))
    status, _, error = cli("train", "--out", run, "--resume")
    assert (status, "of format 1, does not say what its device was made from" in error) == (2, True)
    circuit, before = qec_torch.read_circuit(run / "circuit.stim"), torch.load(run / "checkpoint.pt")
    settings = qec_torch.Settings(epochs=before["epoch"], candidates=8, eval_shots=0)
    qec_torch.train(adapters.SimulatedDevice(circuit, lab["own_gates"](circuit)), run, settings, resume=True)
    after = torch.load(run / "checkpoint.pt", weights_only=True)
    assert (before["format_version"], after["format_version"]) == (1, 3)
    assert all(equal(before[part], after[part]) for part in ("watchdog", "epoch", "scale"))
    assert equal(*(saved["learner"]["algorithm"]["loss"] for saved in (before, after)))
    # By its own summary this run ended above its start, which it now holds. Its last mean is not lost.
    assert torch.equal(after["mean"], before["initial"])
    assert rows_of(run / "unconfirmed.csv") == rows_of(EXTRA / "own_gates" / "calibration.csv")
    status, text, _ = cli("export", run, "--to", "npz", "--out", tmp_path / "now.npz")
    assert (status, "the run keeps its starting calibration" in text.splitlines()[0]) == (0, True)
    assert abs(np.load(tmp_path / "now.npz")["drive_1"]).max() > 0.1


@pytest.mark.parametrize("name", COMMAND_LINE_RUNS)
def test_a_stored_run_of_the_command_line_goes_on(cli, tmp_path, name):
    run = copy_of(name, tmp_path)
    before, rows, table = summary_of(run), rows_of(run / "history.csv"), (run / "calibration.csv").read_text()
    assert cli("train", "--out", run, "--resume")[0] == 0
    # The quadratic device is as it was. The pulse device keeps its chip, and so its floor.
    has_pulses, rates = name.endswith("default"), summary_of(run)["edr"]
    assert rates["optimal"] == pytest.approx(before["edr"]["optimal"], rel=1e-4)
    assert (rates == pytest.approx(before["edr"], rel=1e-4)) != has_pulses
    assert (run / "calibration.csv").read_text() == table
    assert cli("train", "--out", run, "--resume", "--epochs", 60)[0] == 0
    assert rows_of(run / "history.csv")[: len(rows)] == rows
    assert summary_of(run)["edr"]["learned"] < rates["learned"]
    assert (run / "events.log").read_text().count("same hidden chip under corrected physics") == has_pulses


@pytest.mark.parametrize("name", PYTHON_RUNS)
def test_a_stored_run_from_python_goes_on(tmp_path, name):
    run, lab = copy_of(name, tmp_path), runpy.run_path(str(EXTRA / "lab.py"))
    before, rows = summary_of(run), rows_of(run / "history.csv")
    circuit = qec_torch.read_circuit(run / "circuit.stim")
    if name.endswith("controller"):
        device = adapters.ControllerDevice(lab["Rack"](circuit))
    else:
        device = adapters.SimulatedDevice(circuit, lab["own_gates"](circuit))
    settings = qec_torch.Settings(epochs=30, candidates=8, eval_shots=0, eval_every=100)
    summary = qec_torch.train(device, run, settings, resume=True)
    assert rows_of(run / "history.csv")[: len(rows)] == rows
    assert summary["epochs"] == 30
    assert summary["edr"]["learned"] < before["edr"]["initial"]


@pytest.mark.parametrize("name", FORMAT_2_RUNS)
def test_a_stored_run_of_format_2_goes_on(cli, tmp_path, monkeypatch, name):
    monkeypatch.syspath_prepend(MANUALS[1] / "examples")  # For the table's controller.
    run = copy_of(name, tmp_path)
    before, rows, table = summary_of(run), rows_of(run / "history.csv"), (run / "calibration.csv").read_text()
    assert cli("train", "--out", run, "--resume", "--eval-shots", 4000)[0] == 0
    assert (run / "calibration.csv").read_text() == table
    if before["edr_is_exact"]:
        assert summary_of(run)["edr"] == pytest.approx(before["edr"], rel=1e-4)
    assert cli("train", "--out", run, "--resume", "--epochs", 30, "--eval-every", 100)[0] == 0
    assert rows_of(run / "history.csv")[: len(rows)] == rows
    rates = summary_of(run)["edr"]
    assert rates["learned"] < (before["edr"]["learned"] if before["edr_is_exact"] else 0.7 * rates["initial"])


def released_pages(language):
    """A page whose programs still open one of today's pages is run with today's manual."""
    today = [blocks(page, language) for page in PAGES]
    pages = [page for manual in MANUALS for page in sorted(manual.glob("*.md")) if page.stem != "tutorial"]
    released = {page: blocks(page, language) for page in pages}
    return [page for page, old in released.items() if not any(new[: len(old)] == old for new in today)]


def released_examples():
    examples = [example for manual in MANUALS for example in sorted((manual / "examples").glob("*.py"))]
    today = [example.read_bytes() for example in (ROOT / "examples").glob("*.py")]
    return [example for example in examples if example.read_bytes() not in today]


def stored_name(path):
    return path.relative_to(STORED).as_posix()


@pytest.mark.parametrize("page", released_pages("python"), ids=stored_name)
def test_the_released_manuals_python_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_python(page, page.parent / "examples")


@pytest.mark.parametrize("page", released_pages("sh"), ids=stored_name)
def test_the_released_manuals_commands_run(page, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_commands(page, cli, page.parent / "examples")


def test_the_released_tutorial_runs(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_in_order(MANUALS[1] / "tutorial.md", cli)
    assert json.loads((tmp_path / "calibrated_state.json").read_text())["qubits"]


@pytest.mark.parametrize("example", released_examples(), ids=stored_name)
def test_the_released_examples_run(example, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(example))
