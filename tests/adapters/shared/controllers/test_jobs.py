"""A queued controller that has nothing to do with Qiskit."""

import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import stim
from manual import ROOT

from qec_torch import ControllerError, pulses
from qec_torch.adapters import ControllerDevice
from qec_torch.adapters.shared.controllers.jobs import Jobs


class Job:
    def __init__(self, name, replies):
        self.id, self.replies = name, replies

    def result(self):
        if isinstance(reply := self.replies.pop(0), Exception):
            raise reply
        return np.array(reply)[None, :, None]

    def cancel(self):
        print("cancelled", self.id)


class Queued:
    """Each argument lists what the fetches from one job give."""

    def __init__(self, *replies):
        self.controls = pulses.Controls.for_circuit(stim.Circuit("X 0\nX 0\nM 0\nDETECTOR rec[-1]"))
        self.replies, self.sent, self.delays = replies, {}, []
        self.jobs = Jobs(self.submit, find=self.sent.get)

    def submit(self, candidates, shots):
        job = Job(f"j{len(self.sent)}", self.replies[len(self.sent)])
        return self.sent.setdefault(job.id, job)

    def play(self, candidates, shots):
        time.sleep(self.delays.pop() if self.delays else 0)
        return self.jobs.play(candidates, shots)

    def hold(self, values):
        pass


def rate(controller, **options):
    device = ControllerDevice(controller, pause=0, **options)
    return device.run(device.factor_graph.space.values, 2).item()


def test_a_misshapen_reply_is_fetched_once_more_before_a_new_job_is_sent():
    assert rate(Queued([[1], [0, 1]])) == 0.5
    assert rate(Queued([[1], [1]], [[1, 1]])) == 1


def test_a_call_that_reaches_the_queue_after_its_retry_sends_nothing():
    controller = Queued([[0, 1]], [[1, 1]])
    controller.delays = [0.6]
    assert rate(controller, timeout=0.3) == 0.5
    time.sleep(0.6)
    assert list(controller.sent) == ["j0"]


def test_without_a_device_a_failed_call_keeps_its_job_and_an_answered_one_does_not():
    controller = Queued([ConnectionError(), [0, 1]], [[1, 1]])
    values = controller.controls.parameter_space().values[None]
    with pytest.raises(ConnectionError):
        controller.play(values, 2)
    assert [controller.play(values, 2).sum() for _ in range(2)] == [1, 2]


def test_a_job_whose_id_nobody_stored_is_cancelled_when_python_exits():
    script = "from test_jobs import *\nrate(Queued([ConnectionError()]), retries=0)"
    paths = [str(ROOT), str(ROOT / "tests"), str(Path(__file__).parent)]
    command = [sys.executable, "-c", f"import sys\nsys.path[:0] = {paths}\n{script}"]
    ended = subprocess.run(command, capture_output=True, text=True, check=False)
    assert ControllerError.__name__ in ended.stderr
    assert ended.stdout == "cancelled j0\n"
