"""Ask and tell, and a device that misbehaves."""

import io

import numpy as np
import pytest
import scipy.sparse
import torch

from qec_torch import InputError, Learner, PaperSettings, circuits, fit_sensitivities, measure_sensitivity
from qec_torch.adapters import QuadraticDevice

ALGORITHMS = pytest.mark.parametrize(
    "algorithm", [None, PaperSettings(steps=2, replay=2, learning_rate=0.03)], ids=["default", "paper"]
)


def setup(**options):
    device = QuadraticDevice(circuits.surface_code(3, 10), params_per_gate=3)
    graph = device.factor_graph
    learner = Learner(graph.mask, graph.space.values, graph.space.scale, **options)
    return device, learner, graph.detector_counts * 4000


def gap_closed(device, values):
    graph = device.factor_graph
    policies = torch.stack([graph.space.values, values, device.optimal_values()])
    initial, learned, optimal = graph.mean_rate(device.exact_rates(policies)).tolist()
    return (initial - learned) / (initial - optimal)


def train_with(fault, epochs=160, **options):
    device, learner, trials = setup(**options)
    rng, updates = np.random.default_rng(0), []
    for _ in range(epochs):
        rates = device.run(learner.ask(40), 4000).numpy()
        fault(rates, rng)
        updates.append(learner.tell(rates, trials))
    return gap_closed(device, learner.mean), updates


@ALGORITHMS
def test_a_clean_run_closes_the_gap_and_raises_no_alarm(algorithm):
    closed, updates = train_with(lambda rates, rng: None, algorithm=algorithm)
    assert closed > 0.9
    assert not any(update.missing or update.stuck or update.bursts for update in updates)


@ALGORITHMS
@pytest.mark.parametrize("lift", [0.03, 0.3])
def test_cosmic_rays_on_two_percent_of_candidates_cost_under_five_percent(algorithm, lift):
    hits = []

    def burst(rates, rng):
        hits.append(np.flatnonzero(rng.random(len(rates)) < 0.02).tolist())
        rates[hits[-1]] += lift

    closed, updates = train_with(burst, algorithm=algorithm)
    assert closed > train_with(lambda rates, rng: None, algorithm=algorithm)[0] - 0.05
    if lift > 0.1:
        assert [update.bursts for update in updates] == hits


@ALGORITHMS
def test_missing_rates_and_stuck_detectors_are_survived_and_reported(algorithm):
    def faults(rates, rng):
        rates[:, 0] = 0
        rates[:, 13] = rng.binomial(4000, 0.5, len(rates)) / 4000
        rates[rng.random(rates.shape) < 0.05] = np.nan
        rates[rng.integers(40)] = np.inf if rng.random() < 0.5 else -1
        if rng.random() < 0.03:
            rates[:] = np.nan

    closed, updates = train_with(faults, algorithm=algorithm)
    assert closed > 0.9
    assert all(update.missing >= 16 for update in updates)
    assert np.mean([update.stuck == [0, 13] for update in updates]) > 0.9


@ALGORITHMS
def test_bounds_and_the_step_limit_hold(algorithm):
    device, learner, trials = setup(lower=-0.2, upper=0.1, max_step=0.02, algorithm=algorithm)
    limited = 0
    for _ in range(30):
        before, candidates = learner.mean, learner.ask(40)
        assert -0.2 <= candidates.min() < candidates.max() <= 0.1
        limited += learner.tell(device.run(candidates, 4000), trials).limited_steps
        assert (learner.mean - before).abs().max() <= 0.02 * 0.5 + 1e-6
    assert limited > 0
    assert learner.mean.max() == pytest.approx(0.1)


@ALGORITHMS
def test_a_saved_learner_goes_on_exactly(algorithm):
    device, learner, trials = setup(algorithm=algorithm)
    for _ in range(3):
        learner.tell(device.run(learner.ask(9), 4000), trials)
    rates = device.run(learner.ask(9), 4000)
    saved = io.BytesIO()
    torch.save(learner.state_dict(), saved)
    saved.seek(0)
    restored = setup(algorithm=algorithm, seed=99)[1]
    restored.load_state_dict(torch.load(saved, weights_only=True))
    for each in (learner, restored):
        each.tell(rates, trials)
    assert torch.equal(learner.ask(9), restored.ask(9))


def test_masks_and_vectors_in_any_form_give_the_same_result():
    dense = np.array([[1, 1, 0], [0, 1, 1]], bool)
    masks = [
        dense,
        dense.tolist(),
        torch.tensor(dense),
        torch.tensor(dense).to_sparse(),
        scipy.sparse.coo_matrix(dense),
    ]
    means = []
    for mask in masks:
        learner = Learner(mask, np.zeros(3), [1.0, 2.0, 3.0])
        for _ in range(3):
            candidates = learner.ask(8).numpy()
            learner.tell(0.1 + 0.001 * (candidates - 1) ** 2 @ dense.T, np.array([10**6, 10**6]))
        means.append(learner.mean)
    assert means[0].abs().min() > 0
    assert all(torch.equal(mean, means[0]) for mean in means)


def test_a_refused_tell_loses_nothing():
    device, learner, trials = setup()
    with pytest.raises(InputError, match="ask first"):
        learner.tell(torch.zeros(40, 16), trials)
    rates = device.run(learner.ask(40), 4000)
    for wrong, cause in [
        ((rates.T, trials), "shape"),
        ((rates * trials, trials), "fractions"),
        ((rates, -trials), "trials"),
    ]:
        with pytest.raises(InputError, match=cause):
            learner.tell(*wrong)
    assert learner.tell(rates, trials).rate == pytest.approx(
        device.factor_graph.mean_rate(rates).mean().item()
    )


def test_the_sensitivity_fit_finds_the_curvature():
    device = QuadraticDevice(circuits.surface_code(3, 5), params_per_gate=10, sensitivity=1e-3)
    graph, space = device.factor_graph, device.factor_graph.space
    base = graph.mean_rate(device.exact_rates(space.values))
    scale = measure_sensitivity(device, rise=0.02, pairs=15, shots=10**6)
    for kind, fit in fit_sensitivities(device, pairs=15, shots=10**6).items():
        # The rate is linear in the errors, so ±1 on every parameter has the mean effect of N(0, 1).
        unit = torch.tensor([k == kind for k in space.kinds]) * torch.tensor([[1.0], [-1.0]])
        rise = graph.mean_rate(device.exact_rates(unit * space.scale)).mean() - base
        assert fit.sigma_0**-2 == pytest.approx(rise.item(), rel=0.15)
        scaled_rise = graph.mean_rate(device.exact_rates(unit * scale)).mean() / base - 1
        assert scaled_rise.item() == pytest.approx(0.02, rel=0.15)


@ALGORITHMS
def test_a_small_clean_device_seldom_seems_to_burst(algorithm):
    learner = Learner([[True, True]], [1.0, -1.0], 0.5, algorithm=algorithm)
    rejected = 0
    for _ in range(20):
        rates = 0.02 + 0.01 * learner.ask(40).square().sum(1, keepdim=True)
        rejected += len(learner.tell(rates, [10**6]).bursts)
    assert rejected <= 2


def test_masked_rates_are_missing():
    device, learner, trials = setup()
    rates = np.ma.masked_array(device.run(learner.ask(40), 4000).numpy())
    rates[:3, 5] = np.ma.masked
    assert learner.tell(rates, trials).missing == 3
