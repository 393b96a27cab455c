"""A learner's saved state loads whole, or not at all."""

import re
from copy import deepcopy

import numpy as np
import pytest
import torch
from damaged_states import damaged, equal

from qec_torch import InputError, Learner, PaperSettings

ALGORITHMS = {
    "default": None,
    "adam": PaperSettings(replay=3, steps=2),
    "sgd": PaperSettings(optimizer="sgd"),
    "plain sgd": PaperSettings(optimizer="sgd", momentum=0.0),
}
IMPLEMENTATION_FLAGS = {"foreach", "fused", "capturable", "differentiable", "decoupled_weight_decay"}


def trained(algorithm, epochs, seed=0):
    learner = Learner(np.eye(3, 4, dtype=bool), np.zeros(4), 1.0, seed=seed, algorithm=algorithm)
    for _ in range(epochs):
        learner.tell(0.05 + 0.01 * (learner.ask(6)[:, :3] - 0.5) ** 2, 10_000)
    return learner


@pytest.mark.parametrize("algorithm", ALGORITHMS.values(), ids=ALGORITHMS)
def test_each_missing_or_misshapen_part_is_refused_by_name_and_changes_nothing(algorithm):
    source, target = trained(algorithm, 2), trained(algorithm, 1, seed=1)
    source.ask(6)
    before, count = target.state_dict(), 0
    for name, state in damaged(source.state_dict(), skip=IMPLEMENTATION_FLAGS):
        with pytest.raises(InputError, match=re.escape(name)):
            target.load_state_dict(state)
        assert equal(target.state_dict(), before), name
        count += 1
    assert count > 50


@pytest.mark.parametrize("algorithm", ALGORITHMS.values(), ids=ALGORITHMS)
def test_a_state_without_momentum_yet_is_whole(algorithm):
    moved = trained(algorithm, 2)
    moved.move_to(np.ones(4))
    for source in (trained(algorithm, 0), moved, trained(algorithm, 4)):
        target = trained(algorithm, 1, seed=1)
        target.load_state_dict(source.state_dict())
        assert torch.equal(target.ask(4), source.ask(4))


def test_emptied_moments_or_a_lost_batch_are_refused():
    learner = trained(ALGORITHMS["adam"], 4)
    no_moments, short = learner.state_dict(), deepcopy(learner.state_dict())
    no_moments["algorithm"]["optimizer"]["state"].clear()
    short["algorithm"]["replay"]["entries"].pop()
    for state, name in ((no_moments, "optimizer.state"), (short, "replay.entries")):
        with pytest.raises(InputError, match=f"lacks .*{name}"):
            learner.load_state_dict(state)
