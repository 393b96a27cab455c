import csv
import json
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymatching
import pytest
import stim
from noisy_memories import sample

import qec_torch
from qec_torch import circuits, decoding
from qec_torch.cli.device_settings import DeviceSettings
from qec_torch.runs import decoding_plan

SMALL = "--model", "quadratic", "--candidates", 4, "--shots", 200, "--eval-every", 1
REPETITION = "--code", "repetition", "--rounds", 3, "--miscalibration", 3


@pytest.fixture
def train(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    circuits.color_code(3, 2).to_file("colour.stim")

    def run(out, *arguments):
        status, table, err = cli("train", "--out", out, *SMALL, *arguments)
        assert status == 0, err
        history = list(csv.DictReader((tmp_path / out / "history.csv").read_text().splitlines()))
        return json.loads((tmp_path / out / "summary.json").read_text()), table, history

    return run


def test_the_default_is_confirmed_by_stim_and_pymatching_alone(train):
    summary, table, _ = train("run", *REPETITION, "--epochs", 1)
    circuit = stim.Circuit.from_file("run/initial.stim")
    events, actual = sample(circuit, 20_000)
    matching = pymatching.Matching.from_detector_error_model(
        circuit.detector_error_model(decompose_errors=True)
    )
    failures, reported = np.sum(matching.decode_batch(events) != actual), summary["ler_statistics"]["initial"]
    assert failures > 50
    assert (summary["decoder"], reported["shots"]) == ("matching", 20_000)
    assert reported["failures"] == pytest.approx(failures, abs=4 * np.sqrt(2 * failures))
    assert "Decoded with matching" in table


def test_a_colour_code_gets_a_logical_error_rate(train):
    summary, table, history = train("run", "colour.stim", "--epochs", 1, "--eval-shots", 2000)
    assert summary["decoder"] == "chromobius"
    assert 0 < summary["ler"]["optimal"] < summary["ler"]["initial"]
    assert float(history[0]["learned_ler"]) > 0
    assert "chromobius" in table


def test_without_the_extras_a_colour_code_trains_and_says_why(train, cli, monkeypatch):
    for module in ("chromobius", "tesseract_decoder"):
        monkeypatch.setitem(sys.modules, module, None)
    summary, table, _ = train("run", "colour.stim", "--epochs", 1)
    assert (summary["ler"]["learned"], summary["decoder"]) == (None, None)
    assert "`chromobius` extra" in table
    status, _, err = cli("train", "colour.stim", "--out", "other", *SMALL, "--decoder", "tesseract")
    assert status == 2
    assert "`tesseract` extra" in err


def test_tesseract_has_a_budget_unless_shots_are_asked_for(train, monkeypatch):
    monkeypatch.setattr(decoding_plan, "_TESSERACT_WORK", 10_000)
    arguments = *REPETITION, "--decoder", "tesseract"
    summary, table, history = train("whole", *arguments, "--epochs", 2)
    assert summary["decoded_only_at_end"]
    assert "only at the end" in table
    assert not any(row["learned_ler"] for row in history)
    assert all(0 < figures["shots"] < 1000 for figures in summary["ler_statistics"].values())
    train("resumed", *arguments, "--epochs", 1)
    assert train("resumed", "--resume", "--epochs", 2)[0] == summary

    summary, _, history = train("asked", *arguments, "--epochs", 1, "--eval-shots", 1500)
    assert history[0]["learned_ler"]
    assert {figures["shots"] for figures in summary["ler_statistics"].values()} == {1500}


def test_a_large_code_gets_few_shots_of_tesseract(shared):
    prior = stim.Circuit.from_file(shared / "circuits" / "bb72_si1000_r6.stim").detector_error_model()
    plan = decoding_plan.DecodingPlan.choose(prior, qec_torch.Settings())
    assert (plan.name, plan.closing_only) == ("tesseract", True)
    assert plan.max_failures < plan.shots < 200


def test_decoding_stops_at_the_last_failure_allowed():
    decoder = decoding.Decoder(stim.DetectorErrorModel("error(0.1) D0 L0"))
    errors = decoder.logical_errors(np.zeros((8, 1), bool), [0, 1, 0, 0, 1, 0, 1, 1], max_failures=2)
    assert (errors.shots, errors.failures) == (5, 2)


def test_the_decoder_changes_on_resume_and_may_be_the_users_own(train, cli, tmp_path, monkeypatch):
    (tmp_path / "mine.py").write_text("import sinter\nnever = sinter.BUILT_IN_DECODERS['vacuous']\n")
    matched = train("run", *REPETITION, "--epochs", 1)[0]
    undecoded = train("run", "--resume", "--decoder", "mine.py:never")[0]
    assert undecoded["decoder"] == "VacuousDecoder"
    assert undecoded["ler"]["initial"] > 2 * matched["ler"]["initial"]
    monkeypatch.chdir(tmp_path / "run")
    assert cli("train", "--out", ".", "--resume")[0] == 0


def test_a_decoder_that_does_not_suit_is_refused_before_training(train, cli, tmp_path):
    status, _, err = cli("train", *REPETITION, *SMALL, "--out", "run", "--decoder", "chromobius")
    assert status == 2
    assert "chromobius cannot decode" in err
    assert train("run", *REPETITION, "--epochs", 1)[0]["decoder"] == "matching"


class RealShots:
    """A device that hides its simulation, and gives detection events as hardware does."""

    def __init__(self, simulation):
        self._simulation, self.taken = simulation, []
        for name in ("source", "factor_graph", "run", "state_dict", "load_state_dict"):
            setattr(self, name, getattr(simulation, name))

    def detection_events(self, values, shots):
        self.taken.append(sample(self._simulation.noisy_circuit(values), shots))
        return tuple(np.packbits(bits, axis=1, bitorder="little") for bits in self.taken[-1])


def test_real_shots_are_decoded_with_si1000(tmp_path):
    circuit = circuits.repetition_code(3, 3)
    device = RealShots(DeviceSettings(model="quadratic", miscalibration=3).make_device(circuit, seed=0))
    summary = qec_torch.train(
        device, tmp_path / "run", qec_torch.Settings(epochs=1, candidates=4, eval_shots=5000)
    )
    events, actual = device.taken[-1]
    model = decoding.with_si1000_noise(circuit).detector_error_model(decompose_errors=True)
    failures = np.sum(pymatching.Matching.from_detector_error_model(model).decode_batch(events) != actual)
    assert summary["ler_statistics"]["learned"]["failures"] == failures > 0
    assert summary["edr"]["learned"] == pytest.approx(events.mean())
    assert (summary["decoder_prior"], summary["ler"]["optimal"]) == ("si1000", None)


class CountingExecutor(ThreadPoolExecutor):
    calls = 0

    def submit(self, *arguments):
        self.calls += 1
        return super().submit(*arguments)


def test_evaluations_give_the_same_result_on_any_executor(train, tmp_path):
    arguments = *REPETITION, "--epochs", 1, "--candidates", 40, "--eval-shots", 45_000
    alone = train("alone", *arguments)
    on_workers = train("workers", *arguments, "--workers", 2)
    assert (alone[0], alone[2]) == (on_workers[0], on_workers[2])

    device = DeviceSettings(model="quadratic", miscalibration=3).make_device(
        circuits.repetition_code(3, 3), 0
    )
    settings = qec_torch.Settings(epochs=1, candidates=40, shots=200, eval_every=1, eval_shots=45_000)
    with CountingExecutor(2) as executor:
        assert qec_torch.train(device, tmp_path / "threads", settings, executor=executor) == alone[0]
    blocks, policies = 3, 2 + 3
    assert executor.calls == blocks * policies


def test_a_prior_window_learns_a_bad_gate_from_the_events_alone(tmp_path):
    device = DeviceSettings(model="quadratic", miscalibration=0).make_device(
        circuits.repetition_code(5, 4), 0
    )
    for pair in ("PAIR(0-1).p0", "PAIR(2-3).p0", "PAIR(4-5).p0"):
        device.add_drift(pair, qec_torch.adapters.drift.Step(5.0))

    def failures(name, device, **options):
        summary = qec_torch.train(device, tmp_path / name, qec_torch.Settings(epochs=0, **options))
        return summary["ler_statistics"]["initial"]["failures"], summary["decoder_prior"]

    generic, best = failures("generic", RealShots(device))[0], failures("best", device)[0]
    for name, each in (("real", RealShots(device)), ("simulated", device)):
        fitted, prior = failures(name, each, prior_window=4000)
        assert prior == "fitted"
        assert best - 4 * np.sqrt(2 * best) < fitted < generic - 4 * np.sqrt(2 * generic)
