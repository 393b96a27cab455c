import numpy as np
import pytest
import torch
from fake_controllers import StimController

from qec_torch import circuits
from qec_torch.adapters import check_controller

CIRCUIT = circuits.surface_code(3, 2)


def test_a_sound_controller_passes_and_is_left_holding():
    controller = StimController(CIRCUIT)
    report = check_controller(controller)
    assert report, str(report)
    assert len(report.checks) == 6
    assert torch.equal(controller.loaded, controller.space.values)


def reseeded(play, controller, candidates, shots):
    controller.rng = np.random.default_rng(0)
    return play(candidates, shots)


MISTAKES = {
    "shots first": ("shapes", lambda play, _, c, n: play(c, n).swapaxes(0, 1)),
    "crash": ("shapes", lambda play, _, c, n: {}["q0"]),
    "bits reversed": ("detectors", lambda play, _, c, n: play(c, n)[..., ::-1]),
    "one qubit inverted": ("detectors", lambda play, _, c, n: play(c, n) ^ (np.arange(25) == 20)),
    "same seed": ("fresh shots", reseeded),
    "candidates reversed": ("candidates", lambda play, _, c, n: play(c, n)[::-1]),
    "one candidate late": ("candidates", lambda play, _, c, n: play(c.roll(1, 0), n)),
    "candidates ignored": ("candidates", lambda play, _, c, n: play(c[:1].expand_as(c), n)),
    "interleaved": ("candidates", lambda play, _, c, n: play(c, n).swapaxes(0, 1).reshape(len(c), n, -1)),
}


@pytest.mark.parametrize(("check", "mistake"), MISTAKES.values(), ids=MISTAKES)
def test_each_mistake_fails_its_check(check, mistake):
    controller = StimController(CIRCUIT)
    play = controller.play
    controller.play = lambda candidates, shots: mistake(play, controller, candidates, shots)
    report = check_controller(controller)
    assert not report
    assert next(each.name for each in report.checks if not each.passed) == check
    assert controller.log[-1] == "hold"
