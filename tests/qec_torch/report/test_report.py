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
from qec_torch.report.progress import what_mattered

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


def table_rows(dom, name="rows"):
    table = re.search(rf'(?s) id="{name}">(.*?)</tbody>', dom)[1].rpartition("</thead>")[2]
    return [list(map(unescape, re.findall(r"<td.*?>(.*?)</td>", row))) for row in table.split("</tr>")[:-1]]


def page_data(run, out):
    """What the page's script is given, for checks that need no browser."""
    page = qec_torch.write_report(run, out / "page.html").read_text("utf-8")
    return json.loads(page.partition('type="application/json">')[2].partition("</script>")[0])


def percent(cell):
    return float(cell.removesuffix("%")) / 100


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

    qec_torch.train(device, path, Settings(epochs=38, eval_every=5, eval_shots=500), callback=report_midway)
    return path


def test_the_page_answers_its_questions(cli, run, tmp_path):
    assert cli("report", run)[:2] == (0, f"{run / 'report.html'}\n")
    assert not re.search(r"(src|href)=\"(?!data:|#)", (run / "report.html").read_text("utf-8"))
    dom, record = drawn(run / "report.html", tmp_path), qec_torch.read_run(run)
    assert '<span id="name">a&lt;b&gt;&amp;c</span> <span id="badge">simulated</span>' in dom
    assert "6 qubits, 5 cycles and 12 detectors" in dom
    assert f"<dd>{record.times[0].started:%Y-%m-%d, %H:%M}" in dom
    assert "logical error per cycle" in dom
    assert dom.count('class="component"') == 2 * 6
    assert "nothing is amiss" in dom
    assert "the changes that gained most were to SQRT_X(2).amplitude (" in dom
    assert '<output id="epoch-label">38</output>' in dom
    worst = table_rows(dom, "worst")
    assert worst[0][1] in ("1", "3")
    assert [percent(row[2]) for row in worst] == pytest.approx(-np.sort(-record.chip.learned_rates[-1]), 5e-3)
    counts = np.bincount(record.chip.component_of)
    assert np.average(record.chip.learned_rates[-1], weights=counts) == pytest.approx(
        record.summary["edr"]["learned"]
    )
    costs = {re.match(r"\w+", row[0])[0]: row[1:3] for row in table_rows(dom, "cost")}
    learning, checking = 38 * 40 * 4000, record.verdict["shots"]
    assert checking > 0
    epochs, *_, total = costs.values()
    for row, shots in ((epochs, learning), (costs["checks"], checking), (total, learning + checking)):
        assert row == [f"{shots:,}", f"{5 * shots:,}"]

    assert "drive, Q" in dom
    assert re.search(r"<option[^>]*>(.*?)</option>", dom.partition('id="gate"')[2])[1] == "SQRT_X(2)"
    assert re.findall(r'"x-tick">(.*?)<', dom)[:3] == ["0", "5", "10"]
    # The drawn pulse, read off its own axis.
    trace = dom.partition('id="traces"')[2].partition("</svg>")[0]
    heights, values = np.array(re.findall(r'y="([\d.]+)"[^>]*"y-tick">(.*?)<', trace)[:2], float).T
    top = min(float(x.split(",")[1]) for x in re.search(r'points="(.*?)"', trace)[1].split())
    peak = np.polyval(np.polyfit(heights - 4, values, 1), top)
    assert peak == pytest.approx(record.waveforms["SQRT_X(2)"].traces["drive, I"][1].max(), rel=1e-3)

    rows = {row[0]: row for row in table_rows(dom)}
    assert next(iter(rows)) == max(rows, key=lambda name: float(rows[name][7])) == "SQRT_X(2).amplitude"
    assert float(rows["SQRT_X(2).amplitude"][2]) == pytest.approx(0.23, abs=0.01)
    assert 0 < float(rows["SQRT_X(2).amplitude"][3]) < 0.01
    assert rows["X(9).amplitude"][-1] == "no detector sees it"
    assert (rows["SQRT_X(4).amplitude"][5], rows["SQRT_X(4).amplitude"][-1]) == (HOSTILE, "at a bound")
    assert "At a bound: SQRT_X(4).amplitude. Wider bounds are needed" in dom
    assert dom.count("<img") == 2


def test_no_change_is_praised_when_the_evaluation_found_no_gain(run):
    record = qec_torch.read_run(run)
    record.summary["edr"]["learned"] = 1.1 * record.summary["edr"]["initial"]
    assert what_mattered(record).endswith("but the evaluation found none.")


def test_the_controls_work_on_a_run_that_is_still_going(run, tmp_path):
    script = """
        function set(id, value) { byId(id).value = value; byId(id).dispatchEvent(new Event("input")); }
        document.title = `opened at ${byId("epoch-label").textContent}`;
        set("epoch", 3);
        set("filter", "x(9)");
    """
    dom = drawn(run.parent / "midway.html", tmp_path, script)
    assert "Still going" in dom
    assert "At the last evaluation, epoch 10" in dom
    assert "<title>opened at 12</title>" in dom
    highest = qec_torch.read_run(run).chip.rates[2].max()
    assert percent(table_rows(dom, "worst")[0][2]) == pytest.approx(highest, 5e-3)
    assert [row[0] for row in table_rows(dom)] == ["X(9).amplitude"]


def test_a_chips_bad_qubit_has_the_labs_name_and_warnings_come_first(tmp_path):
    qubits = {"D1": Qubit(t1=60e-6), HOSTILE: Qubit(t1=6e-6), "spare": Qubit(t1=60e-6)}
    circuit = stim.Circuit("R 0 1\nX 0 1\nM 0 1\nDETECTOR rec[-1]\nDETECTOR rec[-2]")
    chip = Chip(qubits=qubits, learn=("*.amplitude",))
    controls = pulses.Controls.for_circuit(circuit, chip=chip, qubits=["D1", HOSTILE])
    run = tmp_path / "run"
    summary = qec_torch.train(adapters.SimulatedDevice(circuit, controls), run, Settings(epochs=0))
    (run / "summary.json").write_text(json.dumps(summary | {"warnings": [HOSTILE]}))
    dom = drawn(qec_torch.write_report(run), tmp_path)
    outcome, warning, *_ = re.findall(r"<li>(.*?)</li>", dom.partition("</header>")[0])
    assert outcome.startswith("Unchanged: the run keeps its starting calibration")
    assert unescape(warning) == HOSTILE
    assert "<dd>chip, on 2 of its qubits</dd>" in dom
    assert any(HOSTILE in row[0] for row in table_rows(dom, "budget"))
    assert f"Worst qubits in use: {HOSTILE} (T1 6 µs)." in unescape(dom)
    assert "qubit D1, detector D1:" in dom
    good, bad, spare = re.findall(r'class="stated" fill="(.*?)"', dom)
    assert good == spare != bad
    assert dom.count("<img") == 2


@pytest.mark.parametrize(
    ("name", "reason", "last_measure"),
    [("paper", "keeps no model", "share of ratios clipped"), ("default", "stored without", "(scales)")],
)
def test_a_run_without_the_learners_estimates_says_so(tmp_path, name, reason, last_measure):
    stored = Path(__file__).parents[2] / "stored" / "format_1" / name
    data = page_data(stored, tmp_path)
    assert (data["texts"]["badge"], data["facts"]["Date"]) == ("simulated", "not recorded")
    assert data["facts"]["Circuit"].startswith("repetition code of distance 2")
    assert all(reason in data["texts"][part] for part in ("gain-check", "tuning"))
    assert "gain" not in data["parameters"]["columns"]
    assert (data["texts"]["start-note"], data["tables"]["cost"][-1][0]) == ("", "in all, besides start-up")
    assert {row[3] for row in data["tables"]["budget"][1:]} == {"not known"}
    panels = plots.health(stored).axes
    assert all(np.any(panel.lines[0].get_ydata()) for panel in panels)
    assert any(panel.get_ylabel().endswith(last_measure) for panel in panels)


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
    assert "1 to 12 of 38,670" in dom
    assert "to 20,000</output>" in dom


def test_the_plots_show_the_runs_numbers(run):
    record = qec_torch.read_run(run)
    np.testing.assert_array_equal(
        plots.learning_curve(run).axes[0].lines[0].get_ydata(), record.history["candidates_edr"]
    )
    np.testing.assert_array_equal(
        plots.health(record).axes[0].lines[0].get_ydata(), record.history["exploration_width"]
    )
    assert not any("ratios" in panel.get_ylabel() for panel in plots.health(record).axes)
    assert plots.chip(record).axes[0].get_title().endswith("of the policy at epoch 38")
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
    settings = Settings(epochs=2, candidates=4, shots=300, eval_shots=2000, max_step=1e-7)
    summary = qec_torch.train(device, tmp_path / "run", settings)
    record = qec_torch.read_run(tmp_path / "run")
    learned = record.evaluations("learned")
    assert learned["epoch"].tolist() == [0, 2]
    assert (learned["edr"][-1], learned["ler"][-1]) == (summary["edr"]["learned"], summary["ler"]["learned"])
    assert len(plots.learning_curve(record).axes) == 2
    assert "CZ(0-1)" in record.waveforms
    data = page_data(tmp_path / "run", tmp_path)
    assert "of steps were cut" in data["texts"]["verdict"]
    assert data["texts"]["badge"] == ""
    assert "inferred from the first epoch" in data["texts"]["start-note"]
    assert data["facts"]["Device"].startswith("The controller MyController took the shots.")
    # Four rounds of eight candidates, and sixteen to test the order; the start is evaluated once.
    assert [row[1] for row in data["tables"]["cost"][1:]] == ["2,400", "24,000", "2,000", "28,400"]
    assert data["warnings"][0].startswith("Unchanged: the run keeps its starting calibration.")


def test_a_missing_run_is_named(cli, tmp_path):
    status, _, error = cli("report", tmp_path)
    assert (status, "no run in" in error) == (2, True)
