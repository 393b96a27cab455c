"""Each experiment at its toy size."""

import json
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import qec_torch
from qec_torch.experiments import EXPERIMENTS, ablation
from qec_torch.experiments.shared.reproduce import make_plan, reproduce
from qec_torch.experiments.shared.training import learn


@pytest.fixture(scope="module")
def quick(tmp_path_factory):
    folder = tmp_path_factory.mktemp("paper")

    def run(name, *changes):
        with ThreadPoolExecutor(1) as executor:
            report = reproduce(name, make_plan(name, changes, quick=True), folder, executor)
        assert json.loads((folder / f"{name}.json").read_text(encoding="utf-8")) == report
        assert (folder / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        assert report["learner"] == report["plan"].get("learner")
        return report["data"]

    return run


def test_steering_wins_only_when_drift_is_slow_and_exploring_is_mild(quick):
    data = quick("steering")
    ((slow, fast),) = data["r"]["sampled"]
    assert data["parameters"] == 41
    assert 0.7 < slow[0] < 1
    assert max(fast) < 0.1
    assert slow[1] < 0 < data["r"]["learned"][0][0][1]
    assert data["stim"]["r"] == pytest.approx(slow[0], abs=0.05)
    assert data["stim"]["r"] != slow[0]


def test_scaling_crosses_the_threshold_and_converges_alike_at_each_distance(quick):
    data = quick("scaling")
    small, large = data["families"][0]["runs"]
    assert (small["parameters"], large["parameters"]) == (41, 129)
    assert large["rate"][0] > small["rate"][0]
    assert large["rate"][-1] < small["rate"][-1]
    assert large["physical"][-1] < data["thresholds"][0] < large["physical"][0]
    assert large["gap_rate"][0] == pytest.approx(small["gap_rate"][0], rel=0.35)
    assert data["stim"]["gap_rate"][0] == pytest.approx(small["gap_rate"][0], rel=0.2)


def test_the_default_learner_crosses_the_threshold_in_a_fraction_of_the_epochs(quick):
    data = quick("scaling", "learner=default", "epochs=12", "evaluations=4")
    small, large = data["families"][0]["runs"]
    assert large["rate"][0] > small["rate"][0]
    assert large["rate"][-1] < small["rate"][-1]
    assert max(small["gap"][-1], large["gap"][-1], data["stim"]["gap"][-1]) < 0.1


def test_a_rate_too_low_to_sample_is_a_bound_and_gives_no_lambda(quick):
    data = quick("scaling", "most_shots=2")
    assert data["floor"]["is_bound"][-1]
    assert data["lambda_at_floor"] == [None, None]
    assert set(data["families"][0]["runs"][-1]["lambda_ratio"]) == {None}


def test_without_the_mask_learning_slows_with_distance(quick):
    masked, unmasked = (np.ravel(arm["epochs"]) for arm in quick("ablation")["arms"].values())
    assert masked[1] < 1.5 * masked[0]
    assert unmasked[1] > 2 * unmasked[0] > 2 * masked[0]


def test_the_surrogate_slope_is_two_at_distance_three(quick):
    slope, error = quick("surrogate")["codes"][0]["slope"]
    assert error < 0.35
    assert slope == pytest.approx(2, abs=3 * error)


def test_errors_that_all_grow_alike_give_the_laws_slope_and_readout_alone_less(quick):
    rows = quick("slope")["codes"][0]["rows"]
    (alike, error), (readout, _) = (rows[name]["slope"] for name in ("all errors", "readout and reset"))
    assert error < 0.15
    assert alike == pytest.approx(2, abs=3 * error)
    assert readout < alike - 3 * error


def test_learning_on_qutrits_lowers_the_logical_error_of_the_trained_basis(quick):
    (code,) = quick("exact")["codes"]
    assert [memory["basis"] for memory in code["memories"]] == ["X", "Z"]
    for memory in code["memories"]:
        detection, logical, last = memory["exact"]["detection"], memory["exact"]["logical"], memory["own"][-1]
        assert detection[last] < 0.9 * detection[0]
        assert logical[last][0] < logical[0][0] - 3 * logical[0][1]


def test_sensitivities_are_quadratic(quick):
    powers = np.array([kind["power"][0] for kind in quick("sensitivities")["kinds"]], float)
    assert np.isfinite(powers).sum() >= 20
    assert np.nanmedian(powers) == pytest.approx(2, abs=0.3)


def test_fine_tuning_helps_each_code_and_a_sub_patch(quick):
    pytest.importorskip("chromobius")
    data = quick("fine-tuning")
    for code in data["codes"]:
        (run,) = code["runs"]
        assert run["gain"][0] > 2 * run["gain"][1]
        assert code["first_optimal_detection"] < run["learned"]["detection"] < run["initial"]["detection"]
    (patch,) = data["patches"]
    assert patch["learned"][0] < patch["initial"][0] - 3 * patch["initial"][1]


def test_the_ladder_descends(quick):
    pytest.importorskip("tesseract_decoder")
    rungs = quick("ladder")["codes"][0]["rungs"]
    rate, error = rungs["rate"], rungs["error"]
    assert rate[1] < rate[0] - 4 * error[0]
    assert rungs["failures"][2] < rungs["failures"][1]
    assert 0.5 * rate[1] < min(rate[3:]) <= max(rate[3:]) < rate[1] + 2 * error[3]
    assert rungs["shots"][5] == rungs["shots"][2]
    assert rungs["failures"][5] < rungs["failures"][2]


def test_a_scrambled_policy_recovers(quick):
    (run,) = quick("scrambled")["runs"]
    assert run["learned"][0][0] > 0.23
    assert run["calibrated"][0] < run["learned"][-1][0] < 0.7 * run["learned"][0][0]


def test_the_default_learner_recovers_all_the_way_in_as_few_epochs(quick):
    (run,) = quick("scrambled", "learner=default")["runs"]
    (calibrated, error), (learned, its_error) = run["calibrated"], run["learned"][-1]
    assert run["learned"][0][0] > 0.23
    assert learned < calibrated + 3 * np.hypot(error, its_error)


def test_injected_drift_reaches_only_the_expected_detectors_and_is_followed(quick):
    data = quick("injected-drift")
    expected, rises = (np.array(data["components"][key]) for key in ("expected", "largest_rise"))
    assert rises[expected].max() > 0.49
    assert abs(rises[~expected]).max() < 1e-6
    step = data["sites"][0]
    assert 0.1 < step["learned"][-1] / step["amplitude"] < 1
    logical = data["logical"]
    assert max(logical["fixed"]["rate"]) > 1.3 * data["undrifted"]
    assert logical["steered"]["failures"] != logical["learned"]["failures"]


def test_injected_drift_is_as_large_on_the_realistic_chip(quick):
    sizes = "epochs=16", "eval_shots=24000", "steer_shots=2000"
    data = quick("injected-drift", "chip=realistic", "learner=default", *sizes)
    assert data["sites"][2]["name"].endswith("coupler.amplitude")
    expected, rises = (np.array(data["components"][key]) for key in ("expected", "largest_rise"))
    assert rises[expected].max() > 0.49
    gain, error = data["gain"]["learned"]
    assert gain > 2 * error


@pytest.mark.parametrize("learner", ["paper", "default"])
def test_steering_holds_back_natural_drift(quick, learner):
    data = quick("natural-drift", f"learner={learner}")
    fixed, learned = (data["runs"][0][name]["detection"] for name in ("fixed", "learned"))
    assert fixed[-1] > 1.1 * fixed[0]
    assert learned[-1] < fixed[-1]
    assert data["detection_suppression"][0] > 0


def test_the_default_learner_steers_without_an_entropy_weight(cli, quick):
    data = quick("steering", "learner=default", "periods=400")
    (((r,),),) = data["r"]["sampled"]
    assert data["entropies"] == [None]
    assert 0.7 < r < 1
    shown = cli("reproduce", "steering", "--learner", "default", "--show-plan")[1].split()
    assert not [line for line in shown if line.startswith(("algorithm", "entropies"))]
    assert make_plan("steering", shown) == make_plan("steering", ["learner=default"])


def test_the_default_learner_learns_in_an_experiment_as_in_a_run(tmp_path):
    """So with the model of the chip as its prior, and with no measurement of sensitivities."""
    plan = make_plan("fine-tuning", ["learner=default"], quick=True)
    chip = plan.pulse_chip(3, code="repetition")
    record = learn(plan.training(chip, 3, keep=(3,)))
    device, settings = chip.build(), qec_torch.Settings(epochs=3, candidates=plan.candidates, eval_shots=0)
    summary = qec_torch.train(device, tmp_path, settings)
    assert record["learned"][-1] == pytest.approx(summary["edr"]["learned"], rel=1e-9)
    assert summary["gap_closed"] > 0.5


def test_the_papers_learner_repeats_a_result_of_the_manual():
    stored = json.loads((Path(__file__).parents[3] / "docs/paper/ablation.json").read_text("utf-8"))
    arm = stored["data"]["arms"]["with the mask"]
    training = ablation._training(make_plan("ablation"), True, 5, arm["learning_rates"][1], seed=0)
    assert ablation._epochs_to(0.2, learn(training)) == pytest.approx(arm["epochs"][1][0], rel=1e-3)


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_the_shown_plan_can_be_typed_back(cli, name):
    status, shown, _ = cli("reproduce", name, "--show-plan")
    assert status == 0
    assert make_plan(name, shown.split(), quick=True) == make_plan(name)


def test_the_command_resumes_and_its_workers_agree_with_this_process(cli, quick, tmp_path):
    changes = ("distances=3,5", "gap=0.7")
    command = [
        "reproduce",
        "ablation",
        "--quick",
        "--out",
        tmp_path,
        "--set",
        changes[0],
        "--set",
        changes[1],
    ]
    status, first, _ = cli(*command, "--workers", 1)
    assert (status, "earlier runs" in first, "paper's learner, at a toy size" in first) == (0, False, True)
    assert "8 points (8 from earlier runs)" in cli(*command)[1]
    written = json.loads((tmp_path / "ablation.json").read_text(encoding="utf-8"))["data"]
    for name, arm in quick("ablation", *changes)["arms"].items():
        assert np.array(written["arms"][name]["epochs"]) == pytest.approx(np.array(arm["epochs"]), rel=1e-3)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("figure-5", "'steering'"),
        ("steering --set epoch=5", "one of seed"),
        ("steering --set algorithm=3", "algorithm.NAME"),
        ("steering --set epochs=2.5", "whole number"),
        ("steering --set periods=100,nan", "positive"),
        ("steering --set periods=", "at least 1 values"),
        ("steering --set periods=5,5", "twice"),
        ("steering --set algorithm.optimizer=lion", "adam or sgd"),
        ("steering --seed -1", "seed"),
        ("steering --workers 0", "at least 1"),
        ("scaling --set params_per_gate=1,2", "one value for each"),
        ("injected-drift --set eval_every=7", "divide"),
        ("natural-drift --set epochs=200", "slow_period"),
        ("surrogate --set chip=willow", "default or realistic"),
        ("exact --set codes=color,surface", "repetition and surface"),
        ("exact --set codes=surface", "one value for each"),
        ("slope --learner default", "trains nothing"),
        ("ablation --learner default", "only with the paper's learner"),
        ("ladder --set learner=best", "paper or default"),
        ("scaling --learner default --set algorithm.std=1", "use for algorithm"),
        ("steering --learner default --set entropies=1", "use for entropies"),
        ("ladder --set large_distance=5", "cannot exceed"),
    ],
)
def test_a_bad_plan_is_refused_before_anything_is_written(cli, tmp_path, arguments, cause):
    status, _, error = cli("reproduce", *arguments.split(), "--out", tmp_path / "out")
    assert status == 2
    assert cause in error
    assert not (tmp_path / "out").exists()
