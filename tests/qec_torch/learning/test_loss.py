"""The policy and the paper's loss, against the Gaussian's closed forms."""

import numpy as np
import pytest
import scipy.sparse
import torch

from qec_torch import GaussianPolicy, InputError, MaskedLoss, ReplayBuffer

MASK = torch.tensor([[1, 1, 0, 0], [0, 1, 1, 0], [0, 0, 0, 1]], dtype=torch.bool)
OPTIMUM = torch.tensor([1.0, -0.5, 0.8, -1.2], dtype=torch.float64)


def make(mask=MASK, **options):
    policy = GaussianPolicy(torch.zeros(4), 1.0, std=0.5, dtype=torch.float64)
    return policy, MaskedLoss(mask, reward_unit=0.01, dtype=torch.float64, **options)


def rates_of(values):
    return 0.05 + 0.01 * (values - OPTIMUM) ** 2 @ MASK.double().T


def gradients(policy, loss, batch, rates):
    return torch.autograd.grad(loss(policy, batch, rates), [policy.shift, policy.log_std, loss.baseline])


@pytest.mark.parametrize("moved", [0.0, 0.08])
def test_autograd_equals_the_analytic_gradient(moved):
    policy, loss = make(entropy=0.03, clip=0.2)
    loss.weigh_by([1, 2, 3])
    batch = policy.sample(30)
    rates = rates_of(batch.values)
    with torch.no_grad():
        policy.shift += moved
        policy.log_std -= moved
        loss.baseline += 0.3
    old, new = torch.distributions.Normal(0.0, 0.5), torch.distributions.Normal(policy.mean, policy.std)
    ratios = (new.log_prob(batch.values) - old.log_prob(batch.values)).exp()
    clipped = ratios.clamp(0.8, 1.2)
    assert (clipped != ratios).any() == (moved > 0)

    advantages = (rates.mean(0) - rates) / 0.01 - 0.3
    importance = torch.stack([clipped[:, row].prod(1) for row in MASK], dim=1)
    credit = (torch.tensor([0.5, 1, 1.5]) * advantages * importance) @ MASK.double() * (clipped == ratios)
    z = (batch.values - policy.mean) / policy.std
    expected = (
        -(credit * z / policy.std).mean(0),
        -(credit * (z**2 - 1)).mean(0) - 0.03,
        -2 * advantages.mean(0),
    )
    for ours, analytic in zip(gradients(policy, loss, batch, rates), expected, strict=True):
        torch.testing.assert_close(ours, analytic, atol=1e-6, rtol=1e-6)


def test_the_mask_keeps_the_mean_and_lowers_the_variance():
    policy, masked = make()
    unmasked = make(torch.ones(3, 4))[1]
    first = policy.sample(10_000)
    estimates = {masked: [], unmasked: []}
    for loss in estimates:
        loss(policy, first, rates_of(first.values))
    for _ in range(600):
        batch = policy.sample(20)
        for loss, found in estimates.items():
            found.append(gradients(policy, loss, batch, rates_of(batch.values))[0])
    exact = -2 * OPTIMUM * MASK.sum(0)
    with_mask, without = (torch.stack(found) for found in estimates.values())
    for found in (with_mask, without):
        assert ((found.mean(0) - exact).abs() < 4 * found.std(0) / 600**0.5).all()
    assert (with_mask.var(0) < without.var(0)).all()
    assert with_mask.var(0).sum() < 0.75 * without.var(0).sum()


def test_entropy_is_the_gaussians():
    policy, _ = make()
    assert policy.entropy().item() == pytest.approx(4 * torch.distributions.Normal(0, 0.5).entropy().item())


@pytest.mark.parametrize(
    "optimizer_of",
    [
        lambda parameters: torch.optim.Adam(parameters, lr=0.05),
        lambda parameters: torch.optim.SGD(parameters, lr=0.03),
        lambda parameters: torch.optim.RMSprop(parameters, lr=0.02),
    ],
)
@pytest.mark.parametrize(("steps", "replay"), [(1, 1), (3, 2)])
def test_any_optimizer_learns_with_replay_clipping_and_several_steps(optimizer_of, steps, replay):
    policy, loss = GaussianPolicy(torch.zeros(4), 1.0), MaskedLoss(MASK)
    optimizer, buffer = optimizer_of([*policy.parameters(), *loss.parameters()]), ReplayBuffer(replay)
    for _ in range(150 // steps + 20):
        batch = policy.sample(40)
        buffer.add(batch, rates_of(batch.values))
        for _ in range(steps):
            optimizer.zero_grad()
            loss(policy, *buffer.contents()).backward()
            torch.nn.utils.clip_grad_norm_(policy.parameters(), 5.0)
            optimizer.step()
    assert (policy.mean - OPTIMUM).square().sum() < 0.05 * OPTIMUM.square().sum()


def replayed_gradients(policy, loss, *epochs):
    replay = ReplayBuffer(len(epochs))
    for batch, rates in epochs:
        replay.add(batch, rates)
    return torch.autograd.grad(loss.replay_terms(policy, replay).total, [policy.shift, policy.log_std])


def test_the_replay_gradient_has_clipped_products_and_centred_advantages():
    policy, loss = make(entropy=0.03)
    batch = policy.sample(30)
    rates = rates_of(batch.values)
    with torch.no_grad():
        policy.shift += 0.08
        loss.baseline += 0.3
    old, new = torch.distributions.Normal(0.0, 0.5), torch.distributions.Normal(policy.mean, policy.std)
    ratios = (new.log_prob(batch.values) - old.log_prob(batch.values)).exp()
    products = torch.stack([ratios.clamp(0.8, 1.2)[:, row].prod(1) for row in MASK], dim=1)
    assert products.max() > 1.25

    credit = ((rates.mean(0) - rates) / 0.01 * products.clamp(0.8, 1.2)) @ MASK.double()
    credit *= (ratios - 1).abs() < 0.2
    z = (batch.values - policy.mean) / policy.std
    expected = -(credit * z / policy.std).mean(0), -(credit * (z**2 - 1)).mean(0) - 0.03
    torch.testing.assert_close(replayed_gradients(policy, loss, (batch, rates)), expected)


def test_a_replayed_batch_that_is_worse_throughout_moves_nothing():
    policy, loss = make()
    old, new = policy.sample(7), policy.sample(12)
    rates = rates_of(old.values)
    rates[:, 2] = rates[3, 0] = torch.nan
    with torch.no_grad():
        policy.shift += 0.1
    level, raised = (
        replayed_gradients(policy, loss, (old, rates + rise), (new, rates_of(new.values)))
        for rise in (0, 0.05)
    )
    torch.testing.assert_close(level, raised)
    assert level[0].abs().min() > 0


def test_a_missing_rate_is_left_out():
    policy, loss = make()
    batch = policy.sample(10)
    rates = rates_of(batch.values)
    rates[:, 2] = rates[3, 0] = torch.nan
    shift, _, baseline = gradients(policy, loss, batch, rates)
    assert shift[:3].abs().min() > 0
    assert shift[3] == baseline[2] == 0


def test_a_huge_sparse_mask_is_never_made_dense():
    size = 300_000
    policy, loss = GaussianPolicy(np.zeros(size), 1.0), MaskedLoss(scipy.sparse.eye_array(size))
    batch = policy.sample(4)
    loss(policy, batch, 0.1 + 0.01 * batch.values).backward()
    assert policy.shift.grad.mean() > 0


def test_candidates_stay_within_bounds_and_in_their_own_units():
    policy = GaussianPolicy([5e9, 0.9], [1e3, 1.0], std=1.0, lower=[0, -1], upper=[6e9, 1])
    values = policy.sample(4000).values
    assert values[:, 0].std() == pytest.approx(1e3, rel=0.05)
    assert (values[:, 1].min(), values[:, 1].max()) == (-1, 1)


@pytest.mark.parametrize(
    ("act", "cause"),
    [
        (lambda: GaussianPolicy([0.0, 1.0], [1.0, 0.0]), "parameter 1: its scale"),
        (lambda: GaussianPolicy([0.0, 1.0], [1.0]), "scale must have shape"),
        (lambda: GaussianPolicy([0.0, 1.0]), "need a scale"),
        (lambda: GaussianPolicy([2.0], 1.0, upper=1.0), "outside its bounds"),
        (lambda: MaskedLoss([1, 0]), "shape"),
        (
            lambda: make()[1](policy := make()[0], policy.sample(5), torch.zeros(5, 4)),
            r"\[5, 3\], not \[5, 4\]",
        ),
    ],
)
def test_mistakes_are_named(act, cause):
    with pytest.raises(InputError, match=cause):
        act()
