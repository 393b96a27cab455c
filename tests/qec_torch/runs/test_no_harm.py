"""A run holds a calibration that is confirmed to be better, or its start, and says which."""

import json
import runpy
from dataclasses import replace
from pathlib import Path

import knob_labs
import numpy as np
import pytest
import stim
import torch
from knob_labs import ORDERS, Buffered, KnobLab, Lagging, Reordering, Repeating
from manual import ROOT

import qec_torch
from qec_torch import ControllerError, PaperSettings, Settings, adapters, circuits, pulses
from qec_torch.pulses import Chip, Pair, Qubit
from qec_torch.runs.comparison import SideBySide

EXAMPLES = ROOT / "examples"
SETTINGS = Settings(epochs=12, candidates=20, shots=1000, eval_shots=0, eval_every=100)
START = {row.name: 0.0 for row in knob_labs.TABLE}


def summary_of(run):
    return json.loads((run / "summary.json").read_text())


def table_of(run):
    rows = [line.split(",") for line in (run / "calibration.csv").read_text().splitlines()[1:]]
    return {row[0]: float(row[1]) for row in rows}


def highest_mean(run):
    """Over the initial rate, of a simulation that was evaluated in every epoch."""
    history = qec_torch.read_run(run).history
    return (history["learned_edr"] / history["fixed_edr"]).max()


def test_a_good_run_is_better_by_what_it_says(tmp_path):
    summary = qec_torch.train((lab := KnobLab()).device(), tmp_path, SETTINGS)
    verdict = summary["confirmation"]
    assert (summary["outcome"], verdict["epoch"], summary["warnings"]) == ("better", 12, [])
    assert lab.loaded == table_of(tmp_path)
    assert verdict["change"] == pytest.approx(
        lab.rate(lab.loaded) / lab.rate(START) - 1, abs=4 * verdict["error"]
    )
    assert lab.rate(lab.loaded) < 1.05 * knob_labs.FLOOR
    assert not (tmp_path / "unconfirmed.csv").exists()


def test_a_learner_that_goes_wrong_leaves_the_start_and_says_so_everywhere(cli, tmp_path):
    """The paper's learner has no trust region, and this learning rate ruins a tuned chip."""
    run, settings = tmp_path / "run", tmp_path / "wild.toml"
    settings.write_text("[paper]\nlearning_rate = 3.0\n")
    flags = "--code", "repetition", "--rounds", 3, "--chip", EXAMPLES / "chip.toml", "--miscalibration", 0
    sizes = "--epochs", 4, "--candidates", 4, "--eval-shots", 0, "--eval-every", 1
    status, text, _ = cli("train", *flags, *sizes, "--settings", settings, "--out", run)
    summary, record = summary_of(run), qec_torch.read_run(run)
    assert (status, summary["outcome"], next(iter(summary))) == (0, "worse", "outcome")
    assert highest_mean(run) > 1.25
    assert summary["edr"]["learned"] == summary["edr"]["initial"]
    assert list(table_of(run).values()) == record.parameters.initial.tolist()
    assert (run / "best_calibration.csv").read_text() == (run / "calibration.csv").read_text()
    assert (run / "unconfirmed.csv").read_text() != (run / "calibration.csv").read_text()
    opening = text.splitlines()[0]
    assert opening.startswith("Worse: the run keeps its starting calibration.")
    assert "Likely cause: the learner's steps followed noise" in opening
    assert summary["warnings"][0] == opening
    assert f'"warnings":[{json.dumps(opening)}' in qec_torch.write_report(run).read_text("utf-8")
    for name in ("npz", "openpulse", "chip"):
        assert cli("export", run, "--to", name, "--out", tmp_path / name)[1].startswith(opening)
    assert (tmp_path / "openpulse").read_text().startswith(f"// {opening}")
    assert (tmp_path / "chip").read_text().startswith("# Worse: the run keeps")
    assert "0 fields changed" in cli("export", run, "--to", "chip", "--out", tmp_path / "again")[1]


def test_a_confirmed_calibration_outlasts_a_mean_that_is_worse_but_still_beats_the_start(tmp_path):
    lab, settings = KnobLab(distance=2), replace(SETTINGS, paper=PaperSettings(learning_rate=0.1), epochs=40)
    qec_torch.train(lab.device(), tmp_path, settings)
    held, saved = lab.loaded, torch.load(tmp_path / "checkpoint.pt")
    saved["learner"]["algorithm"]["policy"]["shift"] *= 0.3
    torch.save(saved, tmp_path / "checkpoint.pt")
    summary = qec_torch.train(lab.device(), tmp_path, replace(settings, epochs=41), resume=True)
    assert (summary["outcome"], summary["confirmation"]["epoch"], lab.loaded) == ("better", 40, held)


def test_a_calibration_that_drift_has_overtaken_is_given_up(tmp_path):
    lab = KnobLab(distance=2)
    qec_torch.train(lab.device(), tmp_path, SETTINGS)
    lab.optimum = -lab.optimum / 2
    summary = qec_torch.train(lab.device(), tmp_path, replace(SETTINGS, epochs=13), resume=True)
    assert (summary["outcome"], lab.loaded) == ("worse", START)


def test_a_penalty_counts_in_the_check(tmp_path):
    """It pulls a tuned lab away from its lowest rate, as it is meant to."""
    lab = KnobLab(distance=0)
    pull = knob_labs.CURVATURE / knob_labs.QUBITS
    summary = qec_torch.train(
        lab.device(), tmp_path, SETTINGS, penalty=lambda x: pull * (x - 2).square().sum()
    )
    assert summary["outcome"] == "better"
    assert np.mean(list(lab.loaded.values())) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("paper", [None, PaperSettings()], ids=["default", "paper"])
@pytest.mark.parametrize(
    ("lab", "words"),
    [
        *((lambda order=order: Reordering(order), "do not belong to their candidates") for order in ORDERS),
        (Repeating, "repeats an earlier reply"),
        (Lagging, "replies lag"),
        (Buffered, "replies lag"),
    ],
    ids=[*ORDERS, "repeating", "lagging", "buffered"],
)
def test_replies_that_are_not_the_candidates_own_are_the_controllers_fault(tmp_path, lab, words, paper):
    lab = lab()
    with pytest.raises(ControllerError, match=words):
        qec_torch.train(lab.device(), tmp_path, replace(SETTINGS, epochs=100, shots=4000, paper=paper))
    summary = summary_of(tmp_path)
    assert lab.loaded == table_of(tmp_path) == START
    assert (summary["outcome"], summary["edr"]["learned"]) == ("unchanged", None)
    assert summary["epochs"] <= 4
    assert words in summary["warnings"][0]
    assert words in qec_torch.write_report(tmp_path).read_text("utf-8")


def test_a_fault_that_begins_later_leaves_the_last_confirmed_calibration_and_the_run_goes_on(tmp_path):
    lab, settings = Reordering("shuffled", after=12, distance=2), replace(SETTINGS, epochs=45, shots=4000)
    with pytest.raises(ControllerError, match="do not belong"):
        qec_torch.train(lab.device(), tmp_path, settings)
    assert summary_of(tmp_path)["confirmation"]["epoch"] == 4
    assert lab.rate(lab.loaded) < 0.6 * lab.rate(START)
    lab = KnobLab(distance=2)
    assert qec_torch.train(lab.device(), tmp_path, settings, resume=True)["warnings"] == []
    assert lab.rate(lab.loaded) < 1.05 * knob_labs.FLOOR


def test_one_stale_reply_is_played_again(tmp_path):
    summary = qec_torch.train(Repeating(calls=[3]).device(), tmp_path, SETTINGS)
    assert summary["outcome"] == "better"
    assert (
        "epoch 3: the controller repeated an earlier reply; retry 1" in (tmp_path / "events.log").read_text()
    )


@pytest.mark.parametrize(
    ("name", "words"), [("Exiting", "it called sys.exit(0)"), ("Repeating", "repeats an earlier reply")]
)
def test_the_command_fails_with_a_faulty_controller_and_says_what_it_holds(cli, tmp_path, name, words):
    knob_labs.CIRCUIT.to_file(tmp_path / "knobs.stim")
    rows = "".join(f"{row.name},0,1,{qubit}\n" for qubit, row in enumerate(knob_labs.TABLE))
    (tmp_path / "knobs.csv").write_text(f"name,value,scale,affects\n{rows}")
    flags = "--parameters", tmp_path / "knobs.csv", "--controller", f"{Path(knob_labs.__file__)}:{name}"
    status, _, error = cli("train", tmp_path / "knobs.stim", *flags, "--out", tmp_path / "run")
    assert (status, words in error, table_of(tmp_path / "run")) == (1, True, START)
    assert error.index("Unchanged: the run keeps its starting calibration.") < error.index("Error:")


def test_a_lab_that_ignores_its_candidates_is_named_as_the_cause(tmp_path):
    lab = KnobLab()
    lab.chances = lambda knobs: np.full(knob_labs.QUBITS, 0.03)
    summary = qec_torch.train(lab.device(), tmp_path, SETTINGS)
    assert (summary["outcome"], lab.loaded) == ("unchanged", START)
    assert "check-controller" in summary["confirmation"]["cause"]


def test_errors_of_a_comparison_are_honest_and_a_burst_does_not_hide_a_gain():
    graph, rng = (
        qec_torch.FactorGraph.from_parameters(knob_labs.CIRCUIT, knob_labs.TABLE),
        np.random.default_rng(0),
    )

    def score(scatter, gain=0.0, burst=0.0):
        def play(values, shots):
            chances = 0.05 * (1 - gain * values.numpy()) * rng.normal(1, scatter, (len(values), 1))
            chances[0] += burst * (found.rounds == 0)
            return torch.from_numpy(rng.binomial(shots, chances) / shots)

        found = SideBySide({"start": torch.zeros(6), "mean": torch.ones(6)}, graph, 4000, None)
        for _ in range(4):
            found.play_round(play, rng)
        change, error = found.change("mean", "start")
        return change / error

    # Student's t with 30 degrees of freedom has a spread of 1.035, which 200 draws know to 5%.
    assert np.std([score(0.15) for _ in range(200)]) == pytest.approx(1.035, abs=0.22)
    assert np.std([score(0.0) for _ in range(200)]) < 1
    assert max(score(0.0, gain=0.15, burst=0.4) for _ in range(20)) < -3


def test_a_tiny_batch_on_a_small_circuit(cli, tmp_path):
    sizes = "--epochs", 3, "--candidates", 4, "--shots", 200, "--eval-every", 1
    assert cli("train", EXAMPLES / "parity_check.stim", *sizes, "--out", tmp_path)[0] == 0
    rates = summary_of(tmp_path)["edr"]
    assert highest_mean(tmp_path) < 1.25
    assert rates["learned"] <= rates["initial"]


@pytest.mark.parametrize("seed", range(3))
def test_two_candidates_on_pulses_that_are_nearly_tuned(tmp_path, seed):
    device = adapters.SimulatedDevice(circuits.repetition_code(3, 5), miscalibration=0.25, seed=seed)
    device.optimal_values = lambda: device.factor_graph.space.values  # It is not needed, and is slow to find.
    settings = Settings(epochs=40, candidates=2, eval_shots=0, eval_every=1, seed=seed)
    rates = qec_torch.train(device, tmp_path, settings)["edr"]
    assert highest_mean(tmp_path) < 1.1
    assert rates["learned"] <= rates["initial"]


def ion_run(run, settings, table_for):
    """The summary, and the exact rates of the start, of each epoch's mean, and of what the lab holds."""
    circuit = qec_torch.read_circuit(EXAMPLES / "ion_memory.stim")
    lab = runpy.run_path(str(EXAMPLES / "ion_lab.py"))["Lab"](circuit)
    table = [
        table_for(row, lab.trap.best[row.name])
        for row in qec_torch.read_parameters(EXAMPLES / "ion_knobs.csv")
    ]
    device = adapters.ControllerDevice(adapters.TableController(lab, circuit, table))
    summary = qec_torch.train(device, run, replace(settings, eval_every=2))
    means = np.fromfile(run / "means.f64").reshape(-1, 1 + len(table))[:, 1:]
    knobs = [dict(zip(lab.loaded, row, strict=True)) for row in [[row.value for row in table], *means]]
    start, *rates = map(lab.trap.detection_rate, [*knobs, lab.loaded])
    return summary, max(rates) / start, rates[-1] / start


def test_a_start_on_bounds_that_exclude_the_optimum(tmp_path):
    def blocked(row, best):
        return replace(row, lower=row.value) if best < row.value else replace(row, upper=row.value)

    summary, highest, held = ion_run(tmp_path, replace(SETTINGS, epochs=8), blocked)
    assert (highest < 1.25, held <= 1) == (True, True)
    assert summary["outcome"] == "better" or "at a bound" in summary["confirmation"]["cause"]


@pytest.mark.parametrize("live", [False, True])
def test_a_tuned_lab_with_four_candidates_of_few_shots(tmp_path, live):
    settings = replace(SETTINGS, epochs=10, candidates=4, shots=200, live=live)
    summary, highest, held = ion_run(tmp_path, settings, lambda row, best: replace(row, value=best))
    assert (highest < 1.25, held, summary["outcome"] == "better") == (True, 1, False)


def test_scales_in_a_table_may_be_thirty_times_too_large(tmp_path):
    def too_large(row, best):
        return replace(
            row, scale=row.scale * (30 if row.name in ("MS 2-3 amplitude", "ion 4 frequency offset") else 1)
        )

    summary, _, held = ion_run(tmp_path, replace(SETTINGS, epochs=12), too_large)
    assert (summary["outcome"], held < 0.6) == ("better", True)


@pytest.mark.parametrize(
    ("misread", "cause"), [(0.4, "at 1/2 or near it"), (0.499, "every detector is at 1/2")]
)
def test_detectors_near_one_half_move_nothing(cli, tmp_path, misread, cause):
    qubits = {name: Qubit(readout_error=misread) for name in "abc"}
    qec_torch.write_chip(
        tmp_path / "chip.toml", Chip(qubits=qubits, pairs={("a", "b"): Pair(), ("b", "c"): Pair()})
    )
    flags = "--code", "repetition", "--distance", 2, "--rounds", 2, "--chip", tmp_path / "chip.toml"
    status, text, error = cli("train", *flags, "--epochs", 10, "--eval-shots", 0, "--out", tmp_path / "run")
    parameters = qec_torch.read_run(tmp_path / "run").parameters
    assert (status, parameters.learned.tolist()) == (0, parameters.initial.tolist())
    assert cause in text.splitlines()[0]
    assert "nan" not in text + error


@pytest.mark.parametrize("seed", range(3))
def test_a_small_live_run_does_not_stop_with_much_left(tmp_path, seed):
    device = adapters.SimulatedDevice(circuits.repetition_code(3, 5), seed=seed)
    device.optimal_values = lambda: device.factor_graph.space.values
    settings = Settings(
        epochs=20, candidates=5, shots=200, live=True, stop_below=0.005, eval_shots=0, seed=seed
    )
    assert not qec_torch.train(device, tmp_path, settings)["stopped_early"]


@pytest.mark.parametrize("shots", [10, 50])
def test_few_shots_do_not_make_healthy_detectors_stuck(tmp_path, shots):
    circuit = stim.Circuit.generated("surface_code:rotated_memory_z", distance=3, rounds=3)
    device = adapters.QuadraticDevice(circuit, miscalibration=0.5)
    qec_torch.train(device, tmp_path, Settings(epochs=20, candidates=8, shots=shots, eval_shots=0))
    assert not qec_torch.read_run(tmp_path).history["stuck_components"].any()


def test_the_realistic_chips_scales_are_all_of_a_kind():
    """No parameter's scale moves the rate ten times as much as the typical one's, by the exact rates."""
    circuit = circuits.repetition_code(3, 3, basis="X")
    device = adapters.SimulatedDevice(
        circuit, pulses.Controls.for_circuit(circuit, chip=pulses.realistic_chip(circuit))
    )
    graph, space = device.factor_graph, device.factor_graph.space
    up, down = (graph.mean_rate(device.exact_rates(space.values + x * space.scale.diag())) for x in (1, -1))
    rises = (up + down) / 2 - graph.mean_rate(device.exact_rates(space.values))
    assert rises.max() < 10 * rises[rises > 1e-6].median()
