"""The default learner under drift, and its uncertainties."""

import numpy as np
import pytest
import torch
from parabolas import FLOOR, Parabolas

from qec_torch import Learner, circuits
from qec_torch.adapters import QuadraticDevice, drift


def steer(device, path):
    """The paper's r for the sampled candidates, and the share that they add to the lowest rate."""
    learner, sampled, fixed = device.learner(live=True), 0.0, 0.0
    for optimum in path:
        device.optimum = optimum
        candidates = learner.ask(50)
        learner.tell(device.run(candidates), device.trials)
        sampled += device.excess(candidates).mean()
        fixed += device.excess(np.zeros(device.size)).mean()
    return 1 - sampled / max(fixed, 1e-30), sampled / len(path) / FLOOR


def test_it_steers_the_papers_device_against_a_period_of_25_epochs():
    device = QuadraticDevice(circuits.surface_code(3, 10), sensitivity=2e-3, miscalibration=0, seed=7)
    device.add_drift("*", drift.Sinusoid(1, 25))
    graph, totals = device.factor_graph, np.zeros(3)
    learner = Learner(graph.mask, graph.space.values, graph.space.scale, live=True)
    for _ in range(200):
        candidates = learner.ask(50)
        policies = candidates, graph.space.values, device.optimal_values()
        totals += [graph.mean_rate(device.exact_rates(each)).mean().item() for each in policies]
        learner.tell(device.run(candidates, 3600), graph.detector_counts * 3600)
    sampled, fixed, optimal = totals
    assert (sampled - fixed) / (optimal - fixed) > 0.7


@pytest.mark.parametrize(("per_gate", "trials"), [(1, 40_000), (10, 40_000), (30, 40_000), (3, 2000)])
def test_exploring_costs_under_two_percent_without_drift(per_gate, trials):
    device = Parabolas(per_gate=per_gate, trials=trials)
    assert 0 < steer(device, np.zeros((150, device.size)))[1] < 0.02


def test_it_follows_a_ramp_far_from_the_start():
    assert steer(Parabolas(), np.linspace(0, 30, 300)[:, None] * np.linspace(-1, 1, 40))[1] < 0.1


def test_it_wakes_up_for_a_step_after_a_long_calm():
    device = Parabolas()
    path = np.zeros((340, 40))
    path[300:, :3] = 1.5
    assert steer(device, path)[0] > 0.5


def test_only_the_parameters_that_drift_are_probed_widely():
    device = Parabolas()
    learner = device.learner(live=True)
    for _ in range(200):
        device.optimum[:10] += 0.1 * device.rng.normal(size=10)
        device.train(learner, 1)
    assert learner.policy.std[:10].mean() > 1.5 * learner.policy.std[10:].mean()


def test_drift_within_an_epoch_cancels_in_the_pairs():
    calm, warming = Parabolas(), Parabolas()
    learner = warming.learner()
    for _ in range(20):
        learner.tell(warming.run(learner.ask(40)) + np.linspace(0, 0.01, 40)[:, None], warming.trials)
    assert warming.gap_left(learner.mean) < 2 * calm.gap_left(calm.train(calm.learner(), 20).mean)


@pytest.mark.parametrize(("live", "walk"), [(False, 0), (True, 0), (True, 0.03)])
def test_two_uncertainties_cover_the_error_about_95_percent_of_the_time(live, walk):
    scores = {epoch: [] for epoch in (3, 10, 30, 100)}
    for seed in range(2):
        device = QuadraticDevice(circuits.surface_code(3, 10), params_per_gate=3, seed=seed)
        device.add_drift("*", drift.RandomWalk(walk))
        graph = device.factor_graph
        learner = Learner(graph.mask, graph.space.values, graph.space.scale, live, seed)
        for epoch in range(1, 101):
            learner.tell(device.run(learner.ask(40), 4000), graph.detector_counts * 4000)
            if epoch in scores:
                scores[epoch] += (
                    ((learner.mean - device.optimal_values()) / learner.uncertainty).abs().tolist()
                )
    for epoch, sizes in scores.items():
        # Of 246 Gaussian errors, 95.4% ± 1.3% are within 2σ, and their median is 0.67σ ± 0.05σ.
        # Until a drift has shown itself, the errors are somewhat larger than the learner can know.
        assert np.mean(np.array(sizes) < 2) > (0.8 if walk and epoch < 100 else 0.9), epoch
        assert np.median(sizes) > 0.35, epoch


def test_a_tuned_chip_stays_tuned_though_neighbouring_detectors_share_their_noise():
    circuit = circuits.surface_code(3, 10)
    device = QuadraticDevice(circuit, params_per_gate=30, sensitivity=1e-2, miscalibration=0, seed=7)
    graph = device.factor_graph
    learner = Learner(graph.mask, graph.space.values, graph.space.scale, live=True)
    for _ in range(10):
        learner.tell(device.run(learner.ask(40), 4000), graph.detector_counts * 4000)
        learned, optimal = graph.mean_rate(
            device.exact_rates(torch.stack([learner.mean, graph.space.values]))
        )
        assert learned < 1.01 * optimal
