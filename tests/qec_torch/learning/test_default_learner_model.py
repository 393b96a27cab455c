"""The default learner's prior, its covariance, its torch manners, and its earlier states."""

import io
import runpy

import numpy as np
import pytest
import scipy.linalg
import torch
from manual import ROOT
from parabolas import FLOOR, Parabolas, summing_device

import qec_torch
from qec_torch import (
    GaussianPolicy,
    InputError,
    Learner,
    ModelLoss,
    Newton,
    PaperSettings,
    adapters,
    circuits,
)
from qec_torch.learning.algorithm import Diagnostics
from qec_torch.learning.prior import Curvature
from qec_torch.runs.summary_text import closing_table


def test_a_prior_calibrates_pulses_in_four_epochs():
    device = adapters.SimulatedDevice(circuits.repetition_code(3, 10), seed=7)
    graph, space = device.factor_graph, device.factor_graph.space
    learner = Learner(graph.mask, space.values, space.scale, prior=device.prior())
    for _ in range(4):
        learner.tell(device.run(learner.ask(40), 4000), graph.detector_counts * 4000)
    policies = torch.stack([space.values, learner.mean, device.optimal_values()])
    initial, learned, optimal = graph.mean_rate(device.exact_rates(policies)).tolist()
    assert learned - optimal < 0.1 * (initial - optimal)


@pytest.mark.parametrize("factor", [0.1, 1, 10])
def test_a_prior_may_be_off_by_ten_and_what_no_detector_sees_stays_put(factor):
    device, prior = summing_device()
    learner = device.train(device.learner(prior=prior._replace(weights=factor * prior.weights)), 10)
    assert device.gap_left(learner.mean) < 0.02
    unseen = scipy.linalg.null_space(device.sums)
    assert np.std(learner.mean.numpy() @ unseen) < 0.1
    assert learner.uncertainty.median() > 0.5


def test_another_devices_prior_is_given_up():
    device = summing_device()[0]
    learner = device.train(device.learner(prior=summing_device(1)[1]), 40)
    assert learner.algorithm.loss.belief.prior is None
    assert device.gap_left(learner.mean) < 0.02


@pytest.mark.parametrize("seed", range(3))
def test_errors_that_the_prior_lacks_are_found_and_removed(seed):
    device, prior = summing_device(seed)
    is_known = np.arange(len(device.sums)) % 10 > 0
    learner = device.learner(prior=Curvature(prior.jacobian[is_known], prior.weights[:, is_known]))
    gaps = [device.gap_left(device.train(learner, 1).mean) for _ in range(30)]
    unknown = (device.sums[~is_known] @ device.optimum) ** 2 @ device.weights[:, ~is_known].mean(0)
    assert gaps[-1] < unknown / device.excess(np.zeros(device.size)).mean() / 5
    assert max(gaps[2:]) < 0.5
    assert learner.algorithm.loss.belief.prior is not None


def test_a_saved_learner_goes_on_with_its_own_prior():
    device, prior = summing_device()
    learner, restored = device.train(device.learner(prior=prior), 2), device.learner()
    restored.load_state_dict(learner.state_dict())
    assert torch.equal(*(summing_device()[0].train(each, 3).mean for each in (learner, restored)))
    state = learner.state_dict()
    state["algorithm"]["loss"]["_extra_state"]["prior"]["jacobian"]["columns"][0] = device.size
    with pytest.raises(InputError, match=r"prior\.jacobian is no sparse matrix"):
        restored.load_state_dict(state)


def test_a_prior_of_another_shape_is_refused():
    with pytest.raises(InputError, match="same circuit and controls"):
        Parabolas().learner(prior=summing_device()[1])


@pytest.mark.parametrize("has_prior", [False, True])
def test_correlated_probes_are_saved_bit_for_bit(has_prior):
    (device, prior), file = summing_device(), io.BytesIO()
    learner, restored = (device.learner(prior=prior if has_prior else None, seed=k) for k in (0, 1))
    torch.save(device.train(learner, 14).state_dict(), file)
    assert learner.policy.correlation is not None
    file.seek(0)
    restored.load_state_dict(torch.load(file, weights_only=True))
    assert torch.equal(*(summing_device()[0].train(each, 3).ask(4) for each in (learner, restored)))


def own_loop(device, objective, optimizer_for=Newton, epochs=20):
    policy, loss = GaussianPolicy(np.zeros(device.size), 1.0), ModelLoss(device.mask)
    optimizer = optimizer_for(policy, loss)
    for _ in range(epochs):
        batch = policy.sample_pairs(40)
        rates = device.run(batch.values)

        def closure(batch=batch, rates=rates):
            optimizer.zero_grad()
            value = objective(loss(policy, batch, rates, device.trials), policy.shift)
            value.backward()
            return value

        optimizer.step(closure)
    return policy.mean.numpy()


def test_a_penalty_gives_the_penalised_optimum():
    device = Parabolas()
    curvatures = device.weights.mean(0)
    best = device.optimum * curvatures / (curvatures + 1e-3)

    def gap_left(values):
        """Of the penalised rate. It is near 1 at the optimum without the penalty."""
        return (curvatures + 1e-3) @ (np.asarray(values) - best) ** 2 / ((curvatures + 1e-3) @ best**2)

    def penalty(values):
        return 1e-3 * values.square().sum()

    assert gap_left(own_loop(device, lambda loss, shift: 50 * (loss + penalty(shift)))) < 0.02
    assert gap_left(device.train(device.learner(penalty=penalty), 20).mean) < 0.02
    assert gap_left(device.train(device.learner(penalty=penalty, algorithm=PaperSettings()), 150).mean) < 0.3


def test_a_rescaled_loss_and_lbfgs_converge():
    device = Parabolas()
    assert device.gap_left(own_loop(device, lambda loss, _: 1000 * loss)) < 0.01

    def lbfgs(policy, _):
        return torch.optim.LBFGS(policy.parameters(), max_iter=10, line_search_fn="strong_wolfe")

    assert device.gap_left(own_loop(device, lambda loss, _: 1000 * loss, lbfgs, 8)) < 0.02


def test_the_loss_is_the_function_that_it_differentiates_and_counts_each_batch_once():
    device = Parabolas()
    policy, loss = GaussianPolicy(np.zeros(device.size), 1.0, dtype=torch.float64), ModelLoss(device.mask)
    batches = [(batch := policy.sample_pairs(40), device.run(batch.values)) for _ in range(2)]
    for batch, rates in 10 * batches:
        value = loss(policy, batch, rates, device.trials)
    assert loss.belief.epochs == 2
    value.backward()
    for parameter in policy.parameters():
        before = loss(policy, batch, rates, device.trials).item()
        parameter.data[3] += 1e-6
        slope = (loss(policy, batch, rates, device.trials).item() - before) / 1e-6
        assert slope == pytest.approx(parameter.grad[3].item(), rel=1e-3)


def test_a_third_algorithm_needs_no_edit_to_the_learner():
    class Greedy:
        max_step = 1.0

        def __init__(self, policy, mask):
            self.policy, self.sample = policy, policy.sample

        def learn(self, batch, rates, trials):
            self.policy.shift.data += 0.2 * (
                batch.samples[rates.nanmean(1).argmin()] - self.policy.shift.data
            )
            return Diagnostics()

        def left_to_gain(self):
            return None

    device = Parabolas(5, 1)
    assert device.gap_left(device.train(device.learner(algorithm=Greedy), 40).mean) < 0.2


@pytest.mark.parametrize("live", [False, True])
def test_a_state_of_format_1_keeps_its_policy_and_uncertainty_and_goes_on(live):
    stored = torch.load(ROOT / "tests" / "stored" / "learner_1" / "states.pt", weights_only=True)[live]
    device = Parabolas(5, 2, 4)
    learner = device.learner(live=live)
    learner.load_state_dict(stored["state"])
    assert torch.equal(learner.mean, stored["mean"])
    torch.testing.assert_close(learner.uncertainty, stored["uncertainty"])
    learner.tell(stored["rates"], device.trials)
    assert learner.algorithm.loss.belief.epochs == 4
    assert device.gap_left(learner.mean) < 1.5 * device.gap_left(stored["mean"])
    assert device.gap_left(device.train(learner, 30).mean) < 0.5 * device.gap_left(stored["mean"])
    assert device.excess(learner.mean).mean() < 0.01 * FLOOR


@pytest.mark.parametrize("max_step", [None, 0.2])
def test_what_is_left_to_gain_is_not_understated_on_a_lab_that_is_no_parabola(max_step):
    circuit = qec_torch.read_circuit(ROOT / "examples" / "ion_memory.stim")
    lab = runpy.run_path(ROOT / "examples" / "ion_lab.py")["Lab"](circuit)
    device = adapters.ControllerDevice(
        adapters.TableController(lab, circuit, ROOT / "examples" / "ion_knobs.csv")
    )
    graph, space = device.factor_graph, device.factor_graph.space
    learner = Learner(graph.mask, space.values, space.scale, max_step=max_step)
    for _ in range(3):
        update = learner.tell(device.run(learner.ask(40), 4000), graph.detector_counts * 4000)
        rate = lab.trap.detection_rate(dict(zip(space.names, learner.mean.tolist(), strict=True)))
        assert update.left_to_gain > (1 - lab.trap.detection_rate(lab.trap.best) / rate) / 3


def test_a_device_that_never_answered_its_candidates_is_not_taken_for_tuned(tmp_path):
    device = adapters.QuadraticDevice(circuits.repetition_code(3, 10))
    run = device.run
    device.run = lambda candidates, shots: run(0 * candidates, shots)
    summary = qec_torch.train(device, tmp_path, qec_torch.Settings(epochs=12, stop_below=0.05, eval_shots=0))
    assert (summary["epochs"], summary["left_to_gain"]) == (12, None)


def test_a_run_stops_when_little_is_left_and_says_what_it_spent(tmp_path):
    def run(resume):
        device = adapters.QuadraticDevice(circuits.repetition_code(3, 10), params_per_gate=3)
        settings = qec_torch.Settings(stop_below=0.005, eval_shots=0)
        return qec_torch.train(device, tmp_path / "run", settings, resume=resume)

    summary = run(resume=False)
    epochs, edr = summary["epochs"], summary["edr"]
    assert 3 <= epochs < 50
    assert 1 - edr["optimal"] / edr["learned"] < 0.01
    assert summary["spent"] == {
        "candidates": 40 * epochs,
        "shots": 160_000 * epochs,
        "cycles": 1_600_000 * epochs,
        "start_up_candidates": 0,
    }
    assert f"Spent {40 * epochs:,} candidates" in closing_table(summary)
    assert run(resume=True) == summary
