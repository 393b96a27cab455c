"""Whole runs on IBM's jobs."""

import json
import shutil

import pytest

pytest.importorskip("qiskit_ibm_runtime")

from fake_ibm import QUEUED, Cloud

import qec_torch
from qec_torch import ControllerError

SETTINGS = qec_torch.Settings(epochs=3, candidates=4, shots=100, eval_every=1, eval_shots=100)


def test_a_run_that_is_killed_at_any_job_pays_for_none_twice(tmp_path):
    """A copy of the folder, made while a job is awaited, is what a kill leaves."""
    cloud = Cloud(status=[lambda: shutil.copytree(tmp_path / "run", tmp_path / str(len(cloud.bits)))] * 999)
    whole = qec_torch.train(cloud.device(max_shots=50), tmp_path / "run", SETTINGS)
    paid, table = cloud.bits, (tmp_path / "run" / "calibration.csv").read_text()
    assert json.loads((tmp_path / "run" / "jobs.json").read_text())["jobs"]
    # In the first evaluation, in the last epoch, in its evaluation, in the check, and at the close.
    for jobs in (4, 13, 17, 25, len(paid) - 1):
        cloud, folder = Cloud(), tmp_path / str(jobs)
        cloud.bits = paid[:jobs]
        summary = qec_torch.train(cloud.device(max_shots=50), folder, SETTINGS, resume=True)
        assert (len(cloud.bits), cloud.cancelled) == (len(paid), [])
        assert (summary["edr"], (folder / "calibration.csv").read_text()) == (whole["edr"], table)


def test_a_run_that_outwaits_its_retries_collects_the_job_when_resumed(tmp_path):
    cloud = Cloud()

    def block_the_next_job(row):
        cloud.states[len(cloud.bits)] = QUEUED

    device = cloud.device(timeout=1, retries=1)
    with pytest.raises(ControllerError, match="was not cancelled"):
        qec_torch.train(device, tmp_path, SETTINGS, callback=block_the_next_job)
    device.close()
    waiting = len(cloud.bits) - 1
    cloud.states.clear()
    verdict = qec_torch.train(cloud.device(), tmp_path, SETTINGS, resume=True)["confirmation"]
    events = (tmp_path / "events.log").read_text()
    assert all(text in events for text in ("retry 1 of 1", f"collected job job-{waiting}\n"))
    closing = verdict["candidates"] // 8 + 1 + (verdict["outcome"] == "better")
    assert (len(cloud.bits), cloud.cancelled) == (waiting + 2 * 3 + closing, [])
