"""The default learner: how fast it converges, and what it copes with."""

import io
import pickle

import numpy as np
import pytest
import torch
from parabolas import FLOOR, Parabolas

from qec_torch import (
    GaussianPolicy,
    InputError,
    Learner,
    MaskedLoss,
    ModelLoss,
    Newton,
    PaperSettings,
    circuits,
)
from qec_torch.adapters import QuadraticDevice, SimulatedDevice
from qec_torch.learning.sensitivity import measure_sensitivity


def gap_left_on(device, scale, epochs, **options):
    graph, space = device.factor_graph, device.factor_graph.space
    learner = Learner(graph.mask, space.values, scale, lower=space.lower, upper=space.upper, **options)
    for _ in range(epochs):
        learner.tell(device.run(learner.ask(50), 3600), graph.detector_counts * 3600)
    policies = torch.stack([space.values, learner.mean, device.optimal_values()])
    initial, learned, optimal = graph.mean_rate(device.exact_rates(policies)).tolist()
    return (learned - optimal) / (initial - optimal)


def test_it_needs_under_a_quarter_of_the_epochs_of_the_tuned_paper_learner():
    device = QuadraticDevice(circuits.surface_code(3, 10), params_per_gate=10, seed=7)
    tuned = PaperSettings(optimizer="sgd", learning_rate=0.1, momentum=0.0, entropy=0.2, std=1.0)
    assert gap_left_on(device, 0.5, 18) < 0.02 < gap_left_on(device, 0.5, 4 * 18, algorithm=tuned)


def test_it_closes_the_gap_at_pulse_level():
    device = SimulatedDevice(circuits.repetition_code(3, 10), seed=7)
    assert gap_left_on(device, measure_sensitivity(device), 30) < 0.1


def test_it_settles_at_pulse_level_where_shot_noise_is_low():
    device = SimulatedDevice(circuits.repetition_code(4, 100), seed=7)
    assert gap_left_on(device, measure_sensitivity(device), 100) < 0.015


@pytest.mark.parametrize("live", [False, True])
@pytest.mark.parametrize("scale", [0.2, 5.0, np.tile([0.2, 1, 5, 1], 10)], ids=["small", "large", "mixed"])
def test_scales_may_be_wrong_by_a_factor_of_five(scale, live):
    for device in (Parabolas(seed=seed) for seed in range(3)):
        learner = device.train(device.learner(scale, live=live), 120 if live else 40)
        assert device.gap_left(learner.mean) < 0.02


@pytest.mark.parametrize(("candidates", "epochs"), [(2, 300), (3, 200), (7, 50), (10, 30)])
def test_few_or_an_odd_number_of_candidates_will_do(candidates, epochs):
    device = Parabolas()
    assert device.gap_left(device.train(device.learner(), epochs, candidates).mean) < 0.02


def test_two_hundred_trials_will_do():
    device = Parabolas(trials=200)
    assert device.gap_left(device.train(device.learner(), 150).mean) < 0.05


def test_the_units_of_the_parameters_do_not_matter():
    plain, physical = Parabolas(), Parabolas()
    units, start = np.geomspace(1e-9, 1e6, plain.size), np.linspace(-1e3, 1e3, plain.size)
    learner = Learner(physical.mask, start * units, units)
    for _ in range(3):
        learner.tell(physical.run(learner.ask(40).numpy() / units - start), physical.trials)
    expected = plain.train(plain.learner(), 3).mean.numpy()
    np.testing.assert_allclose(learner.mean.numpy() / units - start, expected, atol=1e-4)


@pytest.mark.parametrize("live", [False, True])
def test_parameters_without_effect_stay_near_their_start(live):
    device = Parabolas()
    device.weights[:, :4] = 0
    device.mask[:, :2] = False
    learner = device.train(device.learner(live=live), 300)
    assert device.gap_left(learner.mean) < 0.01
    assert learner.mean[:2].tolist() == [0, 0]
    assert learner.mean[2:4].abs().max() < (4 if live else 0.1)
    assert learner.uncertainty[:2].tolist() == [1, 1]
    if not live:  # Live probes are too narrow to show that a curvature is zero.
        assert learner.uncertainty[2:4].min() > 10 * learner.uncertainty[4:].median()


@pytest.mark.parametrize("live", [False, True])
@pytest.mark.parametrize("terms", [2, 12])
def test_parameters_that_act_only_as_a_sum_converge_and_do_not_wander(terms, live):
    device = Parabolas(10, terms)
    device.sums = np.kron(np.eye(10), np.ones((1, terms)))
    device.weights = device.weights[:, ::terms]
    learner = device.train(device.learner(live=live), 40)
    assert device.gap_left(learner.mean) < 0.02
    assert device.gap_left(device.train(learner, 200).mean) < 0.005
    assert learner.mean.abs().max() < 4


def test_detectors_that_disagree_get_the_compromise_with_the_lowest_mean_rate():
    rng, trials = np.random.default_rng(0), np.array([10**5, 10**5])
    learner = Learner(np.ones((2, 1)), [0.0], 1.0)
    for _ in range(100):
        rates = FLOOR + np.array([0.001, 0.004]) * (learner.ask(40).numpy() - [-1, 1]) ** 2
        learner.tell(rng.binomial(trials, rates.clip(max=1)) / trials, trials)
    assert learner.mean.item() == pytest.approx((0.004 - 0.001) / (0.004 + 0.001), abs=0.1)


def test_an_optimum_past_a_bound_is_met_at_the_bound_and_equal_bounds_freeze():
    device = Parabolas()
    lower, upper = np.full(device.size, -0.5), np.full(device.size, 1.0)
    lower[0] = upper[0] = 0
    learner = device.train(device.learner(lower=lower, upper=upper), 100)
    # Pairs centre a little inside a bound, so a best value just inside it is found by extrapolation.
    np.testing.assert_allclose(learner.mean, device.optimum.clip(lower, upper), atol=0.2)


def test_a_detector_that_fires_in_every_shot_of_a_few_candidates_costs_little():
    left = {}
    for share in (0, 0.02):
        left[share] = []
        for seed in range(4):
            device, rng = Parabolas(4, 2, 4, trials=2000, seed=seed), np.random.default_rng(seed)
            learner = device.learner()
            for _ in range(20):
                rates = device.run(learner.ask(20))
                learner.tell(np.where(rng.random(rates.shape) < share, 1, rates), device.trials)
            left[share].append(device.gap_left(learner.mean))
    assert np.mean(left[0.02]) < 4 * np.mean(left[0])


def test_pairs_with_a_member_missing_and_wild_single_readings_are_survived():
    device, clean = Parabolas(), Parabolas()
    learner = device.learner()
    for _ in range(30):
        rates = device.run(learner.ask(40))
        rates[device.rng.random(rates.shape) < 0.01] += 0.2
        rates[device.rng.random(rates.shape) < 0.1] = np.nan
        learner.tell(rates, device.trials)
    assert device.gap_left(learner.mean) < clean.gap_left(clean.train(clean.learner(), 30).mean) + 0.005


def test_an_epoch_without_readings_moves_nothing():
    device = Parabolas()
    learner = device.learner()
    for _ in range(2):
        before = learner.mean
        learner.ask(40)
        assert np.isnan(learner.tell(np.full((40, 10), np.nan), device.trials).rate)
        assert torch.equal(learner.mean, before)
        device.train(learner, 10)
    assert device.gap_left(learner.mean) < 0.01


def test_rates_without_noise_or_without_any_dependence_keep_it_finite():
    device = Parabolas()
    exact, flat = device.learner(), device.learner()
    for _ in range(100):
        exact.tell(FLOOR + device.excess(exact.ask(40)), 1e12)
        flat.tell(np.full((len(flat.ask(40)), 10), FLOOR), 1e4)
    assert device.gap_left(exact.mean) < 1e-4
    assert flat.mean.abs().max() < 1e-3


def test_the_policy_rate_leaves_out_what_exploring_adds():
    device = Parabolas()
    learner = device.train(device.learner(), 20)
    update = learner.tell(device.run(learner.ask(40)), device.trials)
    assert update.rate > 1.5 * FLOOR
    assert update.policy_rate == pytest.approx(FLOOR, rel=0.1)


def test_it_goes_on_from_where_it_is_moved():
    device = Parabolas()
    learner = device.train(device.learner(), 10)
    learner.move_to(np.ones(device.size))
    assert learner.mean.tolist() == [1] * device.size
    assert device.gap_left(device.train(learner, 12).mean) < 0.01


@pytest.mark.parametrize("epochs", [0, 1, 12])
def test_a_saved_learner_goes_on_bit_for_bit(epochs):
    device, file = Parabolas(), io.BytesIO()
    learner, restored = device.train(device.learner(live=True), epochs), device.learner(live=True, seed=5)
    torch.save(learner.state_dict(), file)
    file.seek(0)
    restored.load_state_dict(torch.load(file, weights_only=True))
    unpickled = pickle.loads(pickle.dumps(learner))
    for each in (learner, restored, unpickled):
        Parabolas().train(each, 10)
    assert torch.equal(learner.mean, restored.mean)
    assert torch.equal(learner.mean, unpickled.mean)
    assert torch.equal(learner.uncertainty, restored.uncertainty)


def own_loop(device, optimizer_for, epochs):
    policy, loss = GaussianPolicy(np.zeros(device.size), 1.0, std=0.65), ModelLoss(device.mask)
    optimizer = optimizer_for(policy, loss)
    for _ in range(epochs):
        batch = policy.sample_pairs(40)
        rates = device.run(batch.values)
        for _ in range(2):  # A batch that is given twice counts once.
            optimizer.zero_grad()
            value = loss(policy, batch, rates, device.trials)
            value.backward()
        assert value.item() == pytest.approx(rates.mean())
        optimizer.step()
    return policy.mean


def test_a_loop_of_ones_own_equals_ask_and_tell():
    device = Parabolas()
    assert torch.equal(
        own_loop(Parabolas(), Newton, 8), device.train(device.learner(max_step=np.inf), 8).mean
    )


def test_the_loss_works_with_any_torch_optimizer():
    device = Parabolas()
    mean = own_loop(device, lambda policy, _: torch.optim.Adam(policy.parameters(), 0.1, (0.5, 0.99)), 60)
    assert device.gap_left(mean) < 0.02


def test_pairs_are_mirrored_and_as_wide_as_the_policy():
    policy = GaussianPolicy(np.full(2000, 3.0), 2.0, std=0.5)
    values = policy.sample_pairs(41).values
    torch.testing.assert_close((values[:-1:2] + values[1::2]) / 2, values[-1].expand(20, -1))
    assert values[-1].tolist() == [3] * 2000
    assert values[:-1].std().item() == pytest.approx(1, abs=0.03)
    assert (torch.corrcoef(values[:-1:2]) - torch.eye(20)).abs().max() < 5 / 2000**0.5


def test_misuse_is_refused_with_the_remedy():
    device = Parabolas()
    policy = GaussianPolicy(np.zeros(device.size), 1.0)
    with pytest.raises(InputError, match="at least 2"):
        device.learner().ask(1)
    with pytest.raises(InputError, match="sample_pairs"):
        ModelLoss(device.mask)(policy, policy.sample(4), np.zeros((4, 10)), 100)
    with pytest.raises(InputError, match=r"policy\.sample$"):
        MaskedLoss(device.mask)(policy, policy.sample_pairs(4), np.zeros((4, 10)))
    with pytest.raises(InputError, match="39 parameters"):
        ModelLoss(device.mask[:, 1:])(policy, policy.sample_pairs(4), np.zeros((4, 10)), 100)
    with pytest.raises(InputError, match="another mask"):
        ModelLoss(device.mask[1:]).load_state_dict(ModelLoss(device.mask).state_dict())
    with pytest.raises(InputError, match="another algorithm"):
        device.learner().load_state_dict(device.learner(algorithm=PaperSettings()).state_dict())


def test_noise_far_above_the_binomial_is_not_taken_for_drift():
    device = Parabolas(per_gate=10, trials=4000)
    learner = device.learner()
    for _ in range(100):
        learner.tell(device.run(learner.ask(40)), 10 * device.trials)
    assert device.gap_left(learner.mean) < 0.01


@pytest.mark.parametrize(("gates", "components"), [(1, 3), (3, 3), (20, 10)])
def test_wide_probes_are_not_taken_for_bursts(gates, components):
    device = Parabolas(gates, 1, components)
    learner = device.learner()
    assert not any(learner.tell(device.run(learner.ask(40)), device.trials).bursts for _ in range(50))


@pytest.mark.parametrize(("hit", "lift"), [([5], 0.02), ([4, 5], 0.3), ([40], 0.3)])
def test_a_burst_is_found_in_one_of_a_pair_in_both_and_in_the_odd_one_out(hit, lift):
    device = Parabolas()
    learner = device.train(device.learner(), 10)
    rates = device.run(learner.ask(41))
    rates[hit] += lift
    assert learner.tell(rates, device.trials).bursts == hit


def test_bursts_too_small_to_be_reported_do_little_harm():
    def mean_gap(lift):
        device, rng, gaps = Parabolas(30, 12, 15), np.random.default_rng(1), []
        device.sums, device.weights = np.kron(np.eye(30), np.ones((1, 12))), device.weights[:, ::12]
        learner = device.learner()
        for _ in range(40):
            rates = device.run(learner.ask(40)) + lift * (rng.random((40, 1)) < 0.02)
            learner.tell(rates, device.trials)
            gaps.append(device.gap_left(learner.mean))
        return np.mean(gaps[20:])

    assert mean_gap(0.01) < 2 * mean_gap(0)


@pytest.mark.parametrize("trials", [40_000, 4_000_000])
@pytest.mark.parametrize(("gates", "components"), [(4, 4), (20, 10)])
def test_a_mask_with_edges_that_are_not_there_costs_time_but_leaves_no_bias(gates, components, trials):
    for seed in range(6):
        device = Parabolas(gates, 2, components, trials=trials, seed=seed)
        acts_on = [device.rng.choice(np.flatnonzero(column)) for column in device.mask.T]
        device.weights *= 3 * (np.arange(components)[:, None] == acts_on)
        assert device.gap_left(device.train(device.learner(), 50, 10).mean) < 0.02, seed


def test_saved_state_of_an_unknown_name_is_refused_and_not_dropped():
    learner = Parabolas().learner()
    state = learner.state_dict()
    state["algorithm"]["loss"]["_extra_state"]["gradient"]["renamed"] = 1
    with pytest.raises(InputError, match="renamed"):
        learner.load_state_dict(state)


def ignore_candidates(device, learner, epochs):
    """As after a failed upload: the device plays its first calibration, whatever it is sent."""
    return [
        learner.tell(device.run(0 * learner.ask(40)), device.trials).is_unresponsive for _ in range(epochs)
    ]


def test_a_device_that_stops_playing_its_candidates_is_reported_and_costs_nothing():
    device = Parabolas()
    learner = device.train(device.learner(), 10)
    assert all(ignore_candidates(device, learner, 25))
    assert device.gap_left(learner.mean) < 0.001
    assert not learner.tell(device.run(learner.ask(40)), device.trials).is_unresponsive


@pytest.mark.parametrize("live", [False, True])
@pytest.mark.parametrize(("before", "silent"), [(0, 5), (0, 40), (20, 80)])
def test_it_recovers_soon_from_a_silence_that_it_took_for_real(before, silent, live):
    device = Parabolas()
    learner = device.train(device.learner(live=live), before)
    ignore_candidates(device, learner, silent)
    assert device.gap_left(device.train(learner, 25).mean) < 0.02


@pytest.mark.parametrize("live", [False, True])
def test_a_first_guess_that_is_far_too_flat_is_mended_and_not_thrown_away(live):
    device = Parabolas()
    learner = device.train(device.learner(5.0, live=live), 10)
    assert learner.algorithm.loss.belief.epochs == 10
