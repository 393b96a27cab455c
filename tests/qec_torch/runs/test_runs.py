"""A run survives whatever happens to its process, its disk and its device."""

import csv
import errno
import os
import shutil
import signal
import subprocess
import sys
import time
from dataclasses import replace

import pytest
import torch

import qec_torch
from qec_torch import InputError, Settings, circuits
from qec_torch.adapters import QuadraticDevice
from qec_torch.runs import stages
from qec_torch.runs.directory import CURVE, hold
from qec_torch.runs.state import RunState

SMALL = ["--model", "quadratic", "--code", "repetition", "--candidates", 8, "--eval-shots", 200]
DRIFT = ["--drift", "PAIR* random-walk amplitude=0.02 within-epoch"]
RESULTS = [
    "history.csv",
    "summary.json",
    "calibration.csv",
    "learned.stim",
    "optimal.stim",
    "rates.f32",
    "means.f64",
]


def results(run):
    return {name: (run / name).read_bytes() for name in RESULTS}


def history(run):
    return list(csv.DictReader((run / "history.csv").read_text().splitlines()))


def small_device():
    return QuadraticDevice(circuits.repetition_code(3, 4))


SETTINGS = Settings(epochs=12, candidates=8, eval_shots=0, eval_every=5)


@pytest.mark.parametrize(
    "extra",
    [DRIFT, ["--sampler", "stim", "--shots", 300], ["--model", "pulse"], "[paper]\nreplay = 3\nsteps = 2"],
    ids=["drift", "stim", "pulse", "replay"],
)
def test_resuming_equals_an_undisturbed_run(cli, tmp_path, extra):
    if isinstance(extra, str):
        (tmp_path / "given.toml").write_text(extra)
        extra = ["--settings", tmp_path / "given.toml"]
    assert cli("train", *SMALL, *extra, "--out", tmp_path / "plain", "--epochs", 12)[0] == 0
    assert cli("train", *SMALL, *extra, "--out", tmp_path / "resumed", "--epochs", 5)[0] == 0
    assert cli("train", "--out", tmp_path / "resumed", "--epochs", 12, "--resume")[0] == 0
    assert results(tmp_path / "resumed") == results(tmp_path / "plain")
    assert [row["epoch"] for row in history(tmp_path / "plain")] == [str(epoch) for epoch in range(1, 13)]


class Killed(BaseException):
    pass


def test_dying_at_any_write_loses_and_doubles_nothing(tmp_path, monkeypatch):
    """Each rename and sync in turn is the process's last act, so every order of events on disk is met."""
    monkeypatch.setattr(stages, "CHECKPOINT_SECONDS", 0)
    monkeypatch.setattr("qec_torch.training.learning_curve_png", lambda record: b"")
    settings, countdown = Settings(epochs=2, candidates=8, eval_shots=0, eval_every=1), [-1]

    def mortal(function):
        def call(*arguments):
            countdown[0] -= 1
            if countdown[0] == 0:
                raise Killed
            return function(*arguments)

        return call

    monkeypatch.setattr(os, "replace", mortal(os.replace))
    monkeypatch.setattr(os, "fsync", mortal(lambda descriptor: None))
    qec_torch.train(small_device(), tmp_path / "plain", settings)
    writes = -1 - countdown[0]
    assert writes > 25
    for moment in range(1, writes + 1):
        countdown[0] = moment
        with pytest.raises(Killed):
            qec_torch.train(small_device(), tmp_path / str(moment), settings)
        qec_torch.train(small_device(), tmp_path / str(moment), settings, resume=True)
        assert results(tmp_path / str(moment)) == results(tmp_path / "plain"), moment


def start_process(run, *arguments, until):
    command = [sys.executable, "-m", "qec_torch", "train", "--out", run, *arguments]
    process = subprocess.Popen(
        list(map(str, command)), stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
    )
    while not until():
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.005)
    return process


def test_a_real_process_is_killed_interrupted_and_not_shared(cli, tmp_path):
    run, endless = tmp_path / "run", ["--epochs", 10**6, "--eval-every", 100]

    def rows():
        return (run / "history.csv").read_text().count("\n") if (run / "history.csv").exists() else 0

    before_torch_loads = start_process(run, *SMALL, *DRIFT, *endless, until=(run / "settings.toml").exists)
    before_torch_loads.kill()
    before_torch_loads.communicate()

    interrupted = start_process(run, "--resume", until=lambda: rows() > 20)
    status, _, error = cli("train", "--out", run, "--resume")
    interrupted.send_signal(signal.SIGINT)
    message = interrupted.communicate()[1]
    assert (status, "another process" in error) == (2, True)
    assert (interrupted.returncode, "--resume" in message, "Traceback" in message) == (130, True, False)
    saved = torch.load(run / "checkpoint.pt", weights_only=True)
    assert saved["epoch"] == saved["device"]["time"] == rows() - 1

    killed = start_process(run, "--resume", until=lambda: rows() > saved["epoch"] + 20)
    killed.kill()
    killed.communicate()
    total = ["--epochs", rows() + 5]
    assert cli("train", "--out", run, "--resume", *total)[0] == 0
    assert cli("train", "--out", tmp_path / "plain", *SMALL, *DRIFT, *endless, *total)[0] == 0
    assert results(run) == results(tmp_path / "plain")


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    run = tmp_path_factory.mktemp("finished") / "run"
    qec_torch.train(small_device(), run, SETTINGS)
    return run


@pytest.fixture(scope="module")
def six_epochs(tmp_path_factory):
    run = tmp_path_factory.mktemp("halfway") / "run"
    qec_torch.train(small_device(), run, replace(SETTINGS, epochs=6))
    return run


@pytest.fixture
def halfway(six_epochs, tmp_path):
    return shutil.copytree(six_epochs, tmp_path / "run")


def test_a_finished_run_has_its_picture(finished):
    assert (finished / CURVE).read_bytes().startswith(b"\x89PNG")


def test_a_full_disk_is_named_and_leaves_the_checkpoint_usable(halfway, finished, monkeypatch):
    good, real_sync = (halfway / "checkpoint.pt").read_bytes(), os.fsync

    def sync(descriptor):
        if (halfway / ".checkpoint.pt.partial").exists():
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        real_sync(descriptor)

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", sync)
        with pytest.raises(InputError, match=r"cannot write .*checkpoint.pt: No space left"):
            qec_torch.train(small_device(), halfway, SETTINGS, resume=True)
    assert (halfway / "checkpoint.pt").read_bytes() == good
    qec_torch.train(small_device(), halfway, SETTINGS, resume=True)
    assert results(halfway) == results(finished)


@pytest.mark.parametrize(
    "damage", [lambda data: b"", lambda data: data[:-900], lambda data: data.replace(b"epoch", b"epocj")]
)
def test_a_damaged_checkpoint_is_named_and_the_one_before_is_usable(halfway, finished, damage):
    checkpoint = halfway / "checkpoint.pt"
    checkpoint.write_bytes(damage(checkpoint.read_bytes()))
    with pytest.raises(InputError, match=r"checkpoint.pt is damaged.*checkpoint.previous.pt"):
        qec_torch.train(small_device(), halfway, SETTINGS, resume=True)
    checkpoint.unlink()
    qec_torch.train(small_device(), halfway, SETTINGS, resume=True)
    assert results(halfway) == results(finished)


def test_what_would_spoil_a_run_is_refused(halfway):
    before = results(halfway)
    with pytest.raises(InputError, match="already holds a run"):
        qec_torch.train(small_device(), halfway, SETTINGS)
    with pytest.raises(InputError, match="another circuit"):
        qec_torch.train(QuadraticDevice(circuits.repetition_code(3, 5)), halfway, SETTINGS, resume=True)
    with pytest.raises(InputError, match="another simulated chip"):
        qec_torch.train(
            QuadraticDevice(circuits.repetition_code(3, 4), seed=1), halfway, SETTINGS, resume=True
        )
    with pytest.raises(InputError, match="another candidates: 8, not 40"):
        qec_torch.train(small_device(), halfway, Settings(), resume=True)
    with pytest.raises(InputError, match="past the total"):
        qec_torch.train(small_device(), halfway, Settings(epochs=2, candidates=8), resume=True)
    with hold(halfway, resume=True), pytest.raises(InputError, match="another process"):
        qec_torch.train(small_device(), halfway, SETTINGS, resume=True)
    assert results(halfway) == before

    (halfway / "history.csv").write_text("epoch\n")
    with pytest.raises(InputError, match=r"history\.csv was changed"):
        qec_torch.train(small_device(), halfway, SETTINGS, resume=True)
    torch.save({"format_version": 4}, halfway / "checkpoint.pt")
    with pytest.raises(InputError, match="format 4"):
        qec_torch.train(small_device(), halfway, SETTINGS, resume=True)


class Faulty(QuadraticDevice):
    def run(self, candidates, shots):
        rates = super().run(candidates, shots)
        if self.time == 3:
            rates[2] += 0.3
        if self.time == 5:
            rates[0, 1] = torch.nan
        if self.time > 6:
            rates[:, 0] = 0
        return rates


def test_faults_are_logged(tmp_path):
    qec_torch.train(Faulty(circuits.repetition_code(3, 4)), tmp_path, SETTINGS)
    rows = history(tmp_path)
    assert (rows[2]["rejected_candidates"], rows[4]["missing_rates"], rows[8]["stuck_components"]) == (
        "1",
        "1",
        "1",
    )
    first, second, third = (line.partition(" ")[2] for line in qec_torch.read_run(tmp_path).events)
    assert first.startswith("epoch 3: ignored candidates [2]")
    assert second == "epoch 5: ignored 1 missing rates"
    assert third.startswith("epoch 7: ignoring the components of detector D0")


@pytest.mark.parametrize("rollback", [False, True])
def test_a_rate_far_above_its_best_is_reported_and_can_be_rolled_back(tmp_path, rollback):
    device = small_device()
    settings = Settings(epochs=75, eval_shots=0, eval_every=1, max_step=0.1, rollback=rollback)
    with hold(tmp_path, resume=False) as directory:
        state = RunState(directory, device, settings)
        with stages.started_run(state) as run:
            run.train(lambda row: row["epoch"] == 60 and state.learner.move_to(torch.full((9,), 4.0)))
    assert "far above its best" in (tmp_path / "events.log").read_text()
    rates = [float(row["learned_edr"]) for row in history(tmp_path)]
    assert (rates[-1] < 1.1 * rates[59]) == rollback
    best = qec_torch.read_calibration(tmp_path / "best_calibration.csv", device.factor_graph.space).values
    assert device.factor_graph.mean_rate(device.exact_rates(best)) < 1.1 * rates[59]


def test_a_recovery_from_drift_is_not_rolled_back(tmp_path):
    device = QuadraticDevice(circuits.surface_code(3, 10))
    device.add_drift("QUBIT(*).p0", qec_torch.adapters.drift.Step(2.0, at=35))
    summary = qec_torch.train(device, tmp_path, Settings(epochs=70, eval_shots=0, rollback=True))
    assert "going back" not in (tmp_path / "events.log").read_text()
    assert summary["gap_closed"] > 0.98


def test_a_run_from_python_exports_but_its_settings_do_not_stand_for_its_device(cli, tmp_path):
    circuit, settings = circuits.repetition_code(2, 2), Settings(epochs=1, candidates=4, eval_shots=0)
    controls = qec_torch.pulses.Controls.for_circuit(circuit)
    qec_torch.train(qec_torch.adapters.SimulatedDevice(circuit, controls), tmp_path / "plain", settings)
    assert cli("export", tmp_path / "plain", "--to", "npz", "--out", tmp_path / "a.npz")[0] == 0
    status, _, error = cli(
        "train", "--settings", tmp_path / "plain" / "settings.toml", "--out", tmp_path / "again"
    )
    assert (status, "started from Python" in error) == (2, True)


def test_epochs_in_which_the_device_ignores_its_candidates_are_logged(tmp_path):
    class FailedUpload(QuadraticDevice):
        def run(self, candidates, shots):
            return super().run(0 * candidates if 6 <= self.time < 8 else candidates, shots)

    qec_torch.train(
        FailedUpload(circuits.repetition_code(3, 10)), tmp_path, Settings(epochs=10, eval_shots=0)
    )
    assert [row["epoch"] for row in history(tmp_path) if row["unresponsive"] == "1"] == ["7", "8"]
    assert "did not depend on the candidates" in (tmp_path / "events.log").read_text()
