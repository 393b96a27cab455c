"""The prior that a controller's pulses give the learner."""

import runpy
from pathlib import Path

import numpy as np
import torch

from qec_torch import Parameter, adapters, circuits

MyController = runpy.run_path(str(Path(__file__).parents[4] / "examples" / "my_controller.py"))[
    "MyController"
]
CIRCUIT = circuits.repetition_code(2, 3, basis="X")


def test_it_predicts_the_curvature_of_real_shots_and_plays_none():
    controller = MyController(CIRCUIT)
    device, space = adapters.ControllerDevice(controller), controller.controls.parameter_space()
    prior = device.prior(space.values)
    assert controller.loaded is None

    shots, step = 200_000, 3 * space.scale * torch.tensor([x == "SQRT_X.amplitude" for x in space.kinds])
    rates = device.run(space.values + torch.tensor([[-1], [0], [1]]) * step, shots).numpy()
    below, centre, above = -np.log(1 - 2 * rates) / 2
    measured = (below + above) / 2 - centre
    predicted = prior.weights @ (prior.jacobian @ step.numpy()) ** 2
    noise = np.sqrt(1.5 * rates.max() / shots) / (1 - 2 * rates.max())
    assert predicted.max() > 15 * noise
    # The rack's hidden drive strengths differ from the believed ones by a few per cent, which enters squared.
    np.testing.assert_allclose(predicted, measured, rtol=0.1, atol=4 * noise)


def test_a_table_beside_the_pulses_leaves_none():
    mixed = adapters.TableController(MyController(CIRCUIT), CIRCUIT, [Parameter("pump", 1, 0.1, "M(*)")])
    assert adapters.ControllerDevice(mixed).prior() is None
