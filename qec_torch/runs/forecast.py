"""What a run will play, worked out before it does: how far its candidates may stray, and what it costs."""

import math
from collections.abc import Mapping
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..graph.factor_graph import FactorGraph
from ..graph.stated import STATED
from ..learning import policy, probes, sensitivity
from ..learning.default import MAX_STEP, MAX_STEP_WITH_PRIOR
from ..learning.model import probing
from . import evaluator, start
from .comparison import ROUND
from .confirmation import check_size, is_check_due, order_test_size
from .decoding_plan import DEFAULT_SHOTS, DecodingPlan
from .settings import Settings

CHANCE_BEYOND = 1e-3
"""Offsets are Gaussian. This is the most chance that any one of a run's lies beyond its forecast."""


class Stray(NamedTuple):
    """The least and the greatest value [P] that candidates have in a part of the run."""

    lower: Tensor
    upper: Tensor


class Cost(NamedTuple):
    """The fewest and the most candidates of a stage, and the shots of each."""

    fewest: int
    most: int
    shots: int


class Forecast(NamedTuple):
    """`first` holds for the `opening` of what is left of the run, and `furthest` for all of it."""

    opening: str
    first: Stray
    furthest: Stray
    costs: dict[str, Cost]


class _Rules(NamedTuple):
    """What start-up and the learner may do. Widths are standard deviations.

    Attributes:
        start_up: Its fewest and most candidates.
        first_width: [P]: with which each parameter is first varied, in its own units.
        widest_sweep: [P]: of start-up, in the same.
        largest_scale: [P]: that start-up can give the learner.
        width: The learner's widest, in its scales.
    """

    start_up: tuple[int, int]
    first_width: Tensor
    widest_sweep: Tensor
    largest_scale: Tensor
    width: float


def _rules(graph: FactorGraph, settings: Settings) -> _Rules:
    """All that a forecast knows of start-up and the learner.

    Only the paper's algorithm has a start-up, and it sweeps no parameter of a table.
    """
    space, widths, pairs = graph.space, sensitivity._WIDTHS, 3
    if not settings.paper:
        grading = math.sqrt(1 + policy._GRADING)
        first = max(
            probing.FIRST_LIVE_STD if settings.live else probing.FIRST_STD, probing.WIDEST_STD_WITH_PRIOR
        )
        return _Rules(
            (0, 0), grading * first * space.scale, 0 * space.scale, space.scale, grading * probing.WIDEST_STD
        )
    kinds = np.array(space.kinds)
    is_swept = torch.from_numpy(kinds != STATED)
    sweeps = len(set(kinds[graph.mask.indices]) - {STATED}) * len(widths) * 2 * pairs
    unperturbed = 2 * pairs * bool(is_swept.any()) + start._REPEATS
    widened = sensitivity._RETRY_FACTOR**sensitivity._RETRIES * space.scale
    within_bounds = torch.maximum((space.upper - space.lower) / 10, sensitivity._NARROWEST * space.scale)
    measured = torch.minimum(sensitivity._WIDEST * widths[0] * widened, within_bounds)
    first, widest = settings.paper.std, math.exp(probes._LOG_STD_RANGE[1])
    return _Rules(
        start_up=(unperturbed + sweeps, unperturbed + sweeps * (1 + sensitivity._RETRIES)),
        first_width=torch.where(is_swept, widths[-1], first) * space.scale,
        widest_sweep=is_swept * widths[-1] * widened,
        largest_scale=torch.where(is_swept, measured, space.scale),
        width=widest,
    )


def forecast(
    graph: FactorGraph,
    settings: Settings,
    evaluation: DecodingPlan | None,
    initial: Tensor,
    saved: Mapping[str, Any] | None = None,
) -> Forecast:
    """Of a new run from `initial` [P], or of what is left of the one whose checkpoint is `saved`."""
    space, rules, done = graph.space, _rules(graph, settings), saved["epoch"] if saved else 0
    draws = len(space) * (rules.start_up[1] + settings.epochs * settings.candidates)
    sigmas = -NormalDist().inv_cdf(CHANCE_BEYOND / (2 * max(draws, 1)))
    # Near a bound, the learner's candidates centre up to one width further in.
    offset = (sigmas + 1) * rules.width
    kept = saved["identity"]["settings"].get("max_step") if saved else settings.max_step
    may_have_prior = not settings.paper and set(space.kinds) != {STATED}
    max_step = kept or (MAX_STEP_WITH_PRIOR if may_have_prior else MAX_STEP)
    learning = settings.epochs * max_step + offset if settings.epochs else offset

    def around(centre: Tensor, reach: Tensor) -> Stray:
        return Stray(torch.maximum(centre - reach, space.lower), torch.minimum(centre + reach, space.upper))

    costs = {}
    if saved and saved["start_up"] is None:
        opening, first = "the next epoch", around(saved["learners_mean"], offset * saved["scale"])
        furthest = around(initial, learning * saved["scale"])
    else:
        opening = "the first epoch"
        if settings.paper:
            opening = "the first sweep of start-up, or the first epoch, that varies a parameter"
        first = around(initial, (sigmas + 1) * rules.first_width)
        furthest = around(
            initial, torch.maximum((sigmas + 1) * rules.widest_sweep, learning * rules.largest_scale)
        )
        paid = sum(len(call["rates"]) for call in saved["start_up"]["calls"]) if saved else 0
        fewest, most = (max(0, count - paid) for count in rules.start_up)
        if settings.paper:
            costs["start-up"] = Cost(fewest, most, settings.shots)
    candidates = (settings.epochs - done) * settings.candidates
    costs["epochs"] = Cost(candidates, candidates, settings.shots)
    return Forecast(
        opening, first, furthest, costs | _checks(settings, done) | _evaluations(settings, evaluation, done)
    )


def _checks(settings: Settings, done: int) -> dict[str, Cost]:
    """A check ends once its result is clear, and may test the order of the replies."""
    due = sum(is_check_due(epoch + 1, settings.candidates) for epoch in range(done, settings.epochs))
    (rounds, shots), closes = check_size(settings, 0, is_closing=False), int(settings.epochs > 0)
    closing_rounds, closing_shots = check_size(settings, settings.epochs, is_closing=True)
    tested, test_shots = order_test_size(settings)
    return {
        "checks": Cost(due * ROUND, due * ROUND * rounds, shots),
        "closing check": Cost(0, closes * ROUND * closing_rounds, closing_shots),
        "tests of order": Cost(0, (due + closes) * tested, test_shots),
    }


def _evaluations(settings: Settings, plan: DecodingPlan | None, done: int) -> dict[str, Cost]:
    """Each plays the learned and the initial policy, as `Evaluator` does on hardware."""
    asked = settings.eval_shots

    def cost(count: int, *, is_decoded: bool) -> Cost:
        if is_decoded:
            return Cost(2 * count, 2 * count, asked or DEFAULT_SHOTS)
        shots, repeats = DEFAULT_SHOTS if asked is None else asked or settings.shots, evaluator.REPEATS
        return Cost(2 * count * repeats, 2 * count * repeats, math.ceil(shots / repeats))

    closing = cost(1, is_decoded=plan is not None)
    during = settings.epochs // settings.eval_every - done // settings.eval_every
    return {
        "evaluations": cost(during, is_decoded=plan is not None and not plan.closing_only),
        # It plays one calibration if the run holds its start.
        "closing evaluation": closing._replace(fewest=closing.fewest // 2),
    }
