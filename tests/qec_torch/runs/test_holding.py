import os
import signal
from dataclasses import replace

import pytest
import torch
from fake_controllers import StimController, raising
from torch_loop import descend

import qec_torch
from qec_torch.adapters import ControllerDevice
from qec_torch.runs.checkpoint import load_checkpoint
from qec_torch.runs.logs import read_history

SETTINGS = qec_torch.Settings(epochs=5, candidates=40, shots=200, eval_shots=0, eval_every=2)


def signalling(*numbers):
    def fault(bits):
        for number in numbers:
            os.kill(os.getpid(), number)
        return bits

    return fault


class WithoutPrior(ControllerDevice):
    """The controller's errors are not those of its pulses. With their prior, the mean would oscillate."""

    def prior(self, values=None):
        return None


def train(out, fault=None, *, calls=()):
    """From a poor start. The fault strikes in these calls, counted from the end of the third epoch."""
    controller = StimController(learned="CZ(0-1).phase_after_1")
    space = controller.space
    start = (space.values + 2 * space.scale).clamp(space.lower, space.upper)

    def callback(row):
        if row["epoch"] == 3:
            controller.faults |= {controller.calls + later: fault for later in calls}

    device = WithoutPrior(controller, retries=1, pause=0)
    return controller, lambda: qec_torch.train(device, out, SETTINGS, initial=start, callback=callback)


def assert_holds_confirmed(controller, out, epoch, confirmed):
    saved, space = load_checkpoint(out), controller.space
    assert (saved["epoch"], saved["verdict"]["epoch"]) == (epoch, confirmed)
    held, start = (((saved[key] - space.values) / space.scale).square().mean() for key in ("mean", "initial"))
    assert held < start
    assert controller.log[-1] == "hold"
    assert torch.equal(controller.loaded, saved["mean"])
    assert torch.equal(qec_torch.read_calibration(out / "calibration.csv", space).values, saved["mean"])


def test_after_a_finished_run(tmp_path):
    controller, run = train(tmp_path)
    run()
    assert_holds_confirmed(controller, tmp_path, 5, 5)


@pytest.mark.parametrize(
    ("fault", "calls", "error", "epoch", "confirmed"),
    [
        (raising(ConnectionError()), [1, 2], qec_torch.ControllerError, 3, 2),
        (raising(ConnectionError()), [2, 3], qec_torch.ControllerError, 4, 2),
        (raising(ConnectionError()), [5, 6], qec_torch.ControllerError, 5, 2),
        (raising(KeyError()), [1], KeyError, 3, 2),
        (raising(SystemExit(0)), [1], qec_torch.ControllerError, 3, 2),
        (signalling(signal.SIGINT), [1], KeyboardInterrupt, 4, 4),
        (raising(KeyboardInterrupt()), [1], KeyboardInterrupt, 3, 2),
    ],
    ids=[
        "dropped",
        "dropped in an evaluation",
        "dropped in a check",
        "bug",
        "exit",
        "ctrl-c",
        "second ctrl-c",
    ],
)
def test_after_a_fault_the_run_is_saved_too(tmp_path, fault, calls, error, epoch, confirmed):
    controller, run = train(tmp_path, fault, calls=calls)
    with pytest.raises(error):
        run()
    assert_holds_confirmed(controller, tmp_path, epoch, confirmed)
    assert read_history(tmp_path)["epoch"].tolist() == list(range(1, epoch + 1))


def test_after_termination_while_measuring_sensitivities(tmp_path):
    controller = StimController(faults={2: signalling(signal.SIGTERM)})
    with pytest.raises(KeyboardInterrupt):
        qec_torch.train(
            ControllerDevice(controller), tmp_path, replace(SETTINGS, paper=qec_torch.PaperSettings())
        )
    assert controller.log[-1] == "hold"
    assert torch.equal(controller.loaded, controller.space.values)
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


def test_after_a_plain_torch_loop():
    controller = StimController(faults={3: raising(KeyboardInterrupt())})
    device, policy = ControllerDevice(controller), qec_torch.GaussianPolicy(controller.controls)
    with pytest.raises(KeyboardInterrupt):
        descend(device, policy, epochs=5, candidates=6, shots=100, lr=0.05)
    assert not torch.equal(policy.mean, controller.space.values)
    assert torch.equal(controller.loaded, policy.mean)


def test_a_failure_to_hold_is_reported_with_the_first_fault():
    controller = StimController()
    controller.hold = raising(ConnectionError("gone"))
    device = ControllerDevice(controller, retries=0)
    with pytest.raises(KeyError) as caught, qec_torch.holding(device, controller.space.values):
        raise KeyError
    assert "may still hold a random candidate" in caught.value.__notes__[0]
