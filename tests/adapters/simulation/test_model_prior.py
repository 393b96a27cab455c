import pytest
import torch
from manual import ROOT

from qec_torch import adapters, circuits, pulses, read_chip

CIRCUIT = circuits.repetition_code(3, 4, basis="X")


@pytest.mark.parametrize("chip", [None, read_chip(ROOT / "examples" / "chip.toml")], ids=["default", "file"])
def test_the_prior_has_the_curvature_of_the_nominal_chip(chip):
    controls = pulses.Controls.for_circuit(CIRCUIT, chip=chip)
    nominal, prior = (
        adapters.SimulatedDevice(CIRCUIT, controls, miscalibration=0),
        adapters.model_prior(controls),
    )
    space = controls.parameter_space()
    step = 0.1 * space.scale * torch.randn(len(space), generator=torch.Generator().manual_seed(0))
    y = -torch.log1p(-2 * nominal.exact_rates(space.values + step * torch.tensor([[0], [1], [-1]]))) / 2
    predicted = prior.weights @ (prior.jacobian @ step.numpy()) ** 2
    # Gauss-Newton leaves out the bending of the amplitudes, which counts as far as the gates are wrong.
    assert predicted == pytest.approx(((y[1] + y[2]) / 2 - y[0]).numpy(), rel=0.1)


def test_the_prior_knows_nothing_of_the_hidden_truth():
    first, second = (adapters.SimulatedDevice(CIRCUIT, seed=k, miscalibration=1 + k).prior() for k in (1, 2))
    assert all((a != b).nnz == 0 for a, b in zip(first, second, strict=True))
