"""The report, as headless Chromium draws it, and the plots behind it."""

import json
import os
import re
import runpy
import shutil
import subprocess
from html import unescape
from pathlib import Path

import numpy as np
import pytest
import stim

import qec_torch
from qec_torch import InputError, Settings, adapters, circuits, plots, pulses
from qec_torch.core.tape.reading import read
from qec_torch.graph.cycles import Cycles
from qec_torch.graph.layout import lay_out
from qec_torch.pulses.chip.description import Chip, Qubit

HOSTILE = "<img src=x onerror=alert(1)></script>$x$\\frac"


def drawn(page, tmp_path, script=""):
    """The page's DOM after its script, and then ours, have run."""
    browser = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if browser is None:
        pytest.skip("Chromium is not on the PATH")
    driven = tmp_path / "driven.html"
    driven.write_text(
        page.read_text("utf-8").replace("</body>", f"<script>{script}</script></body>"), "utf-8"
    )
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync dump-dom enable-logging=stderr"
    flags += " no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [browser, *(f"--{flag}" for flag in flags.split()), f"--user-data-dir={tmp_path / 'profile'}"]
    command += ["--host-resolver-rules=MAP * ~NOTFOUND", driven.as_uri()]
    done = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120, check=True)
    assert ":CONSOLE" not in done.stderr, done.stderr
    return re.sub(r"(?s)<script.*?</script>", "", done.stdout)


def table_rows(dom):
    body = re.search(r'(?s)<tbody id="rows">(.*?)</tbody>', dom)[1]
    return [list(map(unescape, re.findall(r"<td>(.*?)</td>", row))) for row in body.split("</tr>")[:-1]]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """One drifting parameter, one at its bound, and a gate that no detector sees."""
    circuit = circuits.repetition_code(3, 5, basis="X") + stim.Circuit("X 9")
    controls = pulses.Controls.for_circuit(circuit)
    controls.freeze("*")
    # The echoes stay frozen, or their phases would make up for the gate that is held at its bound.
    controls.freeze("SQRT_X*.amplitude", frozen=False)
    controls.freeze("X(9).amplitude", frozen=False)
    controls.gates["SQRT_X(4)"].specs = {"amplitude": pulses.Spec(0.008, HOSTILE, 0.1, 0.2)}
    device = adapters.SimulatedDevice(circuit, controls, miscalibration=0)
    device.add_drift("SQRT_X(4).amplitude", adapters.drift.Step(0.02))
    device.add_drift("SQRT_X(2).amplitude", adapters.drift.Step(0.03, at=15))
    path, pages = tmp_path_factory.mktemp("report") / "a<b>&c", []

    def report_midway(row):
        if row["epoch"] == 12:
            pages.append(qec_torch.write_report(path, path.parent / "midway.html"))

    qec_torch.train(device, path, Settings(epochs=40, eval_every=5, eval_shots=500), callback=report_midway)
    return path


def test_the_page_answers_its_questions(cli, run, tmp_path):
    assert cli("report", run)[:2] == (0, f"{run / 'report.html'}\n")
    assert not re.search(r"(src|href)=\"(?!data:|#)", (run / "report.html").read_text("utf-8"))
    dom, record = drawn(run / "report.html", tmp_path), qec_torch.read_run(run)
    assert '<h1 id="name">a&lt;b&gt;&amp;c</h1>' in dom
    assert "logical error per cycle" in dom
    assert dom.count('class="component"') == 2 * 6
    assert re.search(r"Highest rates: qubit [13], detector D", dom)
    assert "nothing is amiss" in dom
    assert f": {record.chip.learned_rates[-1].max():.3g}," in dom
    counts = np.bincount(record.chip.component_of)
    assert np.average(record.chip.learned_rates[-1], weights=counts) == pytest.approx(
        record.summary["edr"]["learned"]
    )
    assert "drive, Q" in dom

    rows = {row[0]: row for row in table_rows(dom)}
    assert next(iter(rows)) == "SQRT_X(2).amplitude"
    assert float(rows["SQRT_X(2).amplitude"][1]) == pytest.approx(0.23, abs=0.01)
    assert 0 < float(rows["SQRT_X(2).amplitude"][2]) < 0.01
    assert rows["X(9).amplitude"][-1] == "no detector sees it"
    assert (rows["SQRT_X(4).amplitude"][4], rows["SQRT_X(4).amplitude"][-1]) == (HOSTILE, "at a bound")
    assert dom.count("<img") == 2


def test_the_controls_work_on_a_run_that_is_still_going(run, tmp_path):
    script = """
        function set(id, value) { byId(id).value = value; byId(id).dispatchEvent(new Event("input")); }
        set("whose", "candidates");
        set("epoch", 3);
        set("filter", "x(9)");
    """
    dom = drawn(run.parent / "midway.html", tmp_path, script)
    assert "Still going" in dom
    assert "At the last evaluation, epoch 10" in dom
    assert f": {qec_torch.read_run(run).chip.rates[2].max():.3g}," in dom
    assert [row[0] for row in table_rows(dom)] == ["X(9).amplitude"]


def test_the_map_of_a_chip_shows_its_bad_qubit_under_the_labs_name(tmp_path):
    qubits = {"D1": Qubit(t1=60e-6), HOSTILE: Qubit(t1=6e-6), "spare": Qubit(t1=60e-6)}
    circuit = stim.Circuit("R 0 1\nX 0 1\nM 0 1\nDETECTOR rec[-1]\nDETECTOR rec[-2]")
    chip = Chip(qubits=qubits, learn=("*.amplitude",))
    controls = pulses.Controls.for_circuit(circuit, chip=chip, qubits=["D1", HOSTILE])
    qec_torch.train(adapters.SimulatedDevice(circuit, controls), tmp_path / "run", Settings(epochs=0))
    dom = drawn(qec_torch.write_report(tmp_path / "run"), tmp_path)
    assert f"Worst qubits in use: {HOSTILE} (T1 6 µs)." in unescape(dom)
    assert "qubit D1, detector D1:" in dom
    good, bad, spare = re.findall(r'class="stated" fill="(.*?)"', dom)
    assert good == spare != bad
    assert dom.count("<img") == 2


def test_warnings_come_first_and_stay_text(run, tmp_path):
    copy = shutil.copytree(run, tmp_path / "copy")
    summary = json.loads((copy / "summary.json").read_text())
    (copy / "summary.json").write_text(json.dumps(summary | {"warnings": [HOSTILE]}))
    header = drawn(qec_torch.write_report(copy), tmp_path).partition("</header>")[0]
    assert unescape(re.search(r"<li>(.*?)</li>", header)[1]) == HOSTILE


def test_an_unfinished_run_says_that_its_cycles_are_a_guess(tmp_path, monkeypatch):
    def stop(row):
        raise KeyboardInterrupt

    monkeypatch.setattr("qec_torch.runs.evaluator.infer_cycles", lambda tape: Cycles(2, is_guess=True))
    device = adapters.QuadraticDevice(circuits.repetition_code(2, 2))
    with pytest.raises(KeyboardInterrupt):
        qec_torch.train(device, tmp_path, Settings(epochs=1, eval_every=1, eval_shots=50), callback=stop)
    assert "The count of 2 cycles is a guess" in qec_torch.write_report(tmp_path).read_text("utf-8")


def test_the_papers_largest_run_stays_under_five_megabytes(tmp_path):
    device = adapters.QuadraticDevice(circuits.surface_code(15, 3), params_per_gate=30)
    run = tmp_path / "run"
    qec_torch.train(device, run, Settings(epochs=1, candidates=4, eval_shots=0))
    # Stand in for 20,000 epochs, which the page must thin out.
    epochs = np.random.default_rng(0).random((20_000, 1 + device.factor_graph.mask.shape[0]), np.float32)
    epochs[:, 0] = np.arange(1, 20_001)
    epochs.tofile(run / "rates.f32")
    epochs.tofile(run / "learned_rates.f32")
    page = qec_torch.write_report(run)
    assert page.stat().st_size < 5_000_000
    dom = drawn(page, tmp_path)
    assert "1 to 20 of 38,670" in dom
    assert "to 20,000</output>" in dom


def test_the_plots_show_the_runs_numbers(run):
    record = qec_torch.read_run(run)
    np.testing.assert_array_equal(
        plots.learning_curve(run).axes[0].lines[0].get_ydata(), record.history["candidates_edr"]
    )
    np.testing.assert_array_equal(
        plots.health(record).axes[0].lines[0].get_ydata(), record.history["exploration_width"]
    )
    moved = plots.parameters(record)
    assert moved.axes[0].get_title() == "SQRT_X(2).amplitude"
    moved.draw_without_rendering()
    after, before = (line.get_ydata().max() for line in plots.waveform(record, "SQRT_X(2)").axes[0].lines)
    assert after / before == pytest.approx(0.23 / 0.2, rel=0.05)
    before, after = (plots.chip(record, epoch).axes[0].collections[-1].get_array() for epoch in (0, 16))
    assert (after > before + 0.01).all()
    with pytest.raises(InputError, match="no epoch 99"):
        plots.chip(record, 99)
    with pytest.raises(InputError, match="no waveform"):
        plots.waveform(record, "CZ(7-8)")


def test_a_circuit_without_coordinates_gets_its_grid_back():
    circuit = circuits.surface_code(5, 2)
    bare = stim.Circuit(re.sub("QUBIT_COORDS.*", "", str(circuit)))
    stated, inferred = (lay_out(read(c), np.arange(c.num_detectors)) for c in (circuit, bare))
    distances = [
        np.linalg.norm(x.qubit_positions[:, None] - x.qubit_positions, axis=2).ravel()
        for x in (stated, inferred)
    ]
    assert (stated.has_coordinates, inferred.has_coordinates) == (True, False)
    assert np.corrcoef(distances)[0, 1] > 0.98
    assert stated.component_positions.tolist() == [
        place[:2] for place in circuit.get_detector_coordinates().values()
    ]


def test_a_run_shorter_than_its_first_evaluation_still_shows_its_start_and_end(tmp_path):
    controller = runpy.run_path(str(Path(__file__).parents[3] / "examples" / "my_controller.py"))[
        "MyController"
    ]
    device = adapters.ControllerDevice(controller(circuits.repetition_code(2, 2)))
    settings = Settings(epochs=2, candidates=4, shots=300, eval_shots=2000, max_step=1e-4)
    summary = qec_torch.train(device, tmp_path / "run", settings)
    record = qec_torch.read_run(tmp_path / "run")
    learned = record.evaluations("learned")
    assert learned["epoch"].tolist() == [0, 2]
    assert (learned["edr"][-1], learned["ler"][-1]) == (summary["edr"]["learned"], summary["ler"]["learned"])
    assert len(plots.learning_curve(record).axes) == 2
    assert "CZ(0-1)" in record.waveforms
    assert "of steps were cut" in qec_torch.write_report(tmp_path / "run").read_text("utf-8")


def test_a_missing_run_is_named(cli, tmp_path):
    status, _, error = cli("report", tmp_path)
    assert (status, "no run in" in error) == (2, True)
