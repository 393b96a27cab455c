"""The default learner's steps are checked, and what it says of the optimum can be relied on."""

import numpy as np
import pytest
import torch
from manual import ROOT
from parabolas import FLOOR, Parabolas, summing_device

from qec_torch import GaussianPolicy, InputError, Learner, ModelLoss, Newton, PaperSettings, circuits
from qec_torch.adapters import QuadraticDevice, drift


def test_the_last_pair_is_the_mean_and_where_it_came_from():
    device = Parabolas()
    learner = device.learner()
    for _ in range(2):
        before = learner.mean
        device.train(learner, 1)
        assert torch.equal(learner.ask(40)[-2:], torch.stack([learner.mean, before]))


def test_steps_that_rise_are_taken_back():
    """The pairs' replies are swapped, so the model leads uphill. Only the comparison tells the truth."""
    device, gaps = Parabolas(), []
    learner = device.learner()
    for _ in range(15):
        rates = device.run(learner.ask(40))
        learner.tell(rates[[*(np.arange(38) ^ 1), 38, 39]], device.trials)
        gaps.append(device.gap_left(learner.mean))
    assert 1.2 < gaps[0] == max(gaps) < 2
    assert gaps[-1] < 1.02


def test_a_rate_that_drifts_up_is_not_taken_for_bad_steps():
    steady, warming = Parabolas(), Parabolas()
    learner = warming.learner()
    for epoch in range(6):  # Each epoch adds more than all steps can gain.
        learner.tell(warming.run(learner.ask(40)) + 0.03 * epoch, warming.trials)
    assert warming.gap_left(learner.mean) < 0.02 > steady.gap_left(steady.train(steady.learner(), 6).mean)


def steer(profile, candidates, shots, epochs, seed):
    """The exact rates [epochs, 4] of the mean, the start, the optimum and the candidates."""
    device = QuadraticDevice(circuits.surface_code(3, 10), miscalibration=0, seed=seed)
    device.add_drift("*", profile)
    graph, rows = device.factor_graph, []
    learner = Learner(graph.mask, graph.space.values, graph.space.scale, live=True, seed=seed)
    for _ in range(epochs):
        asked = learner.ask(candidates)
        policies = torch.cat(
            [torch.stack([learner.mean, graph.space.values, device.optimal_values()]), asked]
        )
        exact = device.exact_rates(policies)
        rates, trials = graph.mean_rate(exact), graph.detector_counts * shots
        rows.append([*rates[:3].tolist(), rates[3:].mean().item()])
        learner.tell(device.run(asked, shots), trials)
    return np.array(rows)


def test_two_live_candidates_of_fifty_shots_stay_narrow_under_drift():
    mean, fixed, _, candidates = steer(drift.OneOverF(0.3), 2, 50, 500, seed=0).T
    assert (candidates / fixed).max() < 2
    assert mean.mean() < 1.1 * fixed.mean()


def test_few_live_shots_notice_a_slow_drift_as_it_begins():
    mean, fixed, optimal, _ = steer(drift.Sinusoid(1, 1000), 20, 50, 200, seed=0).T
    assert (fixed - mean).sum() > 0.75 * (fixed - optimal).sum()
    assert (fixed - mean)[90:100].sum() > 0.3 * (fixed - optimal)[90:100].sum()


def test_the_uncertainty_covers_the_optimum_of_an_asymmetric_knob():
    """A readout's error falls as exp(-t / 160 ns), and decay adds to it in proportion to t."""
    best, scores, errors = 690.0, [], []
    for seed in range(6):
        rng, trials = np.random.default_rng(seed), np.full(4, 160_000)
        learner = Learner(np.ones((4, 1)), [600.0], 60.0, seed=seed, lower=200, upper=1500)
        for epoch in range(1, 61):
            t = learner.ask(40).numpy()
            rates = FLOOR + 0.25 * (np.exp(-t / 160) + np.exp(-best / 160) * t / 160)
            learner.tell(rng.binomial(trials, np.tile(rates, 4)) / trials, trials)
            if epoch % 20 == 0:
                scores.append((learner.mean.item() - best) / learner.uncertainty.item())
        errors.append(learner.mean.item() - best)
    # Probes of 90 ns, taken for symmetric, would leave it 90² / (2 · 160) = 25 ns too long.
    assert abs(np.mean(errors)) < 8
    assert np.sqrt(np.mean(np.square(scores))) < 2


@pytest.mark.parametrize("wrong", [1, 5, 40])
def test_scales_that_are_thirty_times_too_large_cost_a_few_epochs(wrong):
    for device in (Parabolas(seed=seed) for seed in range(3)):
        scale = np.ones(device.size)
        scale[device.rng.permutation(device.size)[:wrong]] = 30
        assert device.gap_left(device.train(device.learner(scale), 16).mean) < 0.02


@pytest.mark.parametrize(
    "paper", [None, PaperSettings(learning_rate=0.02, std=1.0)], ids=["default", "paper"]
)
@pytest.mark.parametrize(("weights", "best"), [(None, 0.8), ([1, 1], 0.0), ([3, 1], -0.5), ([1, 0], -1.0)])
def test_the_weights_and_not_the_shots_set_the_objective(weights, best, paper):
    """Two components have their optima at -1 and 1, and the second has nine times the shots."""
    rng, trials, means = np.random.default_rng(0), np.array([10**5, 9 * 10**5]), []
    learner = Learner(np.ones((2, 1)), [0.0], 1.0, algorithm=paper)
    for _ in range(250 if paper else 60):
        rates = (FLOOR + 0.002 * (learner.ask(40).numpy() - [-1, 1]) ** 2).clip(max=0.5)
        learner.tell(rng.binomial(trials, rates) / trials, trials, weights=weights)
        means.append(learner.mean.item())
    assert np.mean(means[-30:]) == pytest.approx(best, abs=0.15)


def test_the_loss_is_the_weighted_mean_rate_and_bad_weights_are_refused():
    device, weights = Parabolas(), np.arange(10.0)
    policy = GaussianPolicy(np.zeros(device.size), 1.0)
    rates = device.run((batch := policy.sample_pairs(40)).values)
    value = ModelLoss(device.mask)(policy, batch, rates, device.trials, weights)
    assert value.item() == pytest.approx(np.average(rates.mean(0), weights=weights))
    learner = device.learner()
    rates = device.run(learner.ask(40))
    for bad in (-weights, 0 * weights, weights[1:], np.nan * weights):
        with pytest.raises(InputError, match="weights must"):
            learner.tell(rates, device.trials, bad)
    assert learner.tell(rates, device.trials, weights).rate == pytest.approx(
        np.average(rates.mean(0), weights=weights)
    )


@pytest.mark.parametrize(
    ("candidates", "trials", "live"), [(40, 40_000, False), (6, 2000, False), (6, 2000, True)]
)
def test_the_bound_on_what_is_left_holds(candidates, trials, live):
    ratios = []
    for seed in range(24):  # One chip's median scatters by 0.05 in the small batches.
        device = Parabolas(trials=trials, seed=seed)
        learner = device.learner(live=live, seed=seed)
        for _ in range(30):
            excess = device.excess(device.train(learner, 1, candidates).mean).mean()
            ratios.append(excess / (FLOOR + excess) / learner.algorithm.most_left_to_gain())
    assert np.mean(np.array(ratios) < 1) > 0.9
    assert 0.1 < np.median(ratios) < max(ratios) < 2


STORED = torch.load(ROOT / "tests" / "stored" / "learner_2" / "states.pt", weights_only=True)


@pytest.mark.parametrize("name", ["plain", "live", "rotated", "prior", "paper"])
def test_a_state_of_format_2_keeps_its_policy_and_uncertainty_and_goes_on(name):
    stored = STORED[name]
    device = summing_device()[0] if name in ("rotated", "prior") else Parabolas(5, 2, 4)
    learner = device.learner(live=name == "live", algorithm=PaperSettings() if name == "paper" else None)
    learner.load_state_dict(stored["state"])
    assert torch.equal(learner.mean, stored["mean"])
    torch.testing.assert_close(learner.uncertainty, stored["uncertainty"])
    learner.tell(stored["rates"], device.trials)
    assert device.gap_left(learner.mean) < device.gap_left(stored["mean"]) + 0.02
    assert device.gap_left(device.train(learner, 60).mean) < (0.1 if name == "paper" else 0.005)


def test_the_states_of_a_loop_of_format_2_go_on():
    stored, device = STORED["own loop"], Parabolas(5, 2, 4)
    policy, loss = GaussianPolicy(np.zeros(device.size), 1.0), ModelLoss(device.mask)
    optimizer = Newton(policy, loss)
    for name, part in {"policy": policy, "loss": loss, "optimizer": optimizer}.items():
        part.load_state_dict(stored[name])
    assert torch.equal(policy.mean, stored["mean"])
    torch.testing.assert_close(loss.uncertainty(policy), stored["uncertainty"])
    for _ in range(20):
        batch = policy.sample_pairs(40)
        optimizer.zero_grad()
        loss(policy, batch, device.run(batch.values), device.trials).backward()
        optimizer.step()
    assert device.gap_left(policy.mean) < 0.005
