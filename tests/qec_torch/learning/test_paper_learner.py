"""The paper's learner when it reuses batches, and its KL divergence."""

import pytest
import torch
from torch.distributions import Normal, kl_divergence

from qec_torch import GaussianPolicy, Learner, PaperSettings, circuits, measure_sensitivity
from qec_torch.adapters import QuadraticDevice, SimulatedDevice
from qec_torch.learning.paper import PaperAlgorithm

REUSING = PaperSettings(steps=4, replay=4)


def gap_left(device, scale, settings, epochs, seed):
    graph, space = device.factor_graph, device.factor_graph.space
    learner = Learner(
        graph.mask, space.values, scale, seed=seed, lower=space.lower, upper=space.upper, algorithm=settings
    )
    for _ in range(epochs):
        learner.tell(device.run(learner.ask(40), 4000), graph.detector_counts * 4000)
    policies = torch.stack([space.values, learner.mean, device.optimal_values()])
    first, last, best = graph.mean_rate(device.exact_rates(policies))
    return (last - best) / (first - best)


def quadratic_gap_left(settings, epochs, seed):
    device = QuadraticDevice(circuits.surface_code(3, 10), params_per_gate=3, seed=seed)
    return gap_left(device, device.factor_graph.space.scale, settings, epochs, seed)


@pytest.mark.parametrize("seed", [3, 4, 5])
def test_reuse_closes_95_percent_on_the_quadratic_device(seed):
    assert quadratic_gap_left(REUSING, 100, seed) < 0.05


def test_reuse_closes_95_percent_at_pulse_level():
    device = SimulatedDevice(circuits.surface_code(3, 10), seed=3)
    assert gap_left(device, measure_sensitivity(device, seed=3), REUSING, 100, seed=3) < 0.05


@pytest.mark.parametrize(("steps", "replay"), [(4, 1), (1, 4), (4, 4)])
def test_either_kind_of_reuse_gains_on_one_step(steps, replay):
    reused = quadratic_gap_left(PaperSettings(steps=steps, replay=replay), 25, seed=3)
    assert reused < 0.7 * quadratic_gap_left(PaperSettings(), 25, seed=3)


@pytest.mark.parametrize("settings", [PaperSettings(), REUSING], ids=["one step", "reusing"])
def test_the_kl_divergence_is_torchs_over_the_whole_epoch(settings):
    policy = GaussianPolicy(torch.zeros(3), [1.0, 2.0, 5.0], dtype=torch.float64)
    algorithm = PaperAlgorithm(policy, torch.eye(3), settings)
    for _ in range(3):
        before, batch = Normal(policy.mean, policy.std), algorithm.sample(20)
        algorithm.update(batch, 0.05 + 0.001 * (batch.values - 3) ** 2, torch.ones(3))
        expected = float(kl_divergence(before, Normal(policy.mean, policy.std)).sum())
        assert algorithm.kl_divergence == pytest.approx(expected, rel=1e-9)
        assert expected > 1e-3
