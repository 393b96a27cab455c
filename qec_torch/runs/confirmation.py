"""The check that decides which calibration a run holds: one that is measured to be better, or its start."""

import math
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from ..core.arrays import Array
from ..graph.factor_graph import FactorGraph
from ..learning.algorithm import Penalty
from .comparison import ROUND, SideBySide
from .outcome import Verdict
from .replies import ORDER_TEST, Play, check_order
from .settings import Settings

_CLEAR, _LIKELY = 3.0, 2.0
"""Standard errors that confirm a new calibration, and one that has been confirmed before."""
_NEGLIGIBLE = 0.002
"""A standard error, as a share of the rate, at which no further round is worth its shots."""
_FIRST_CHECKS, _BETWEEN_CHECKS = (80, 200), 400
"""In candidates that the epochs have played."""
_ROUNDS, _CLOSING_ROUNDS = 2, (4, 25)
"""The most rounds of a check. Within its range, the closing one may take a quarter of the run's."""
_FEWEST_SHOTS = 500
"""Of a candidate in the closing check and in the test of order, however few the epochs have."""
_SATURATED = 0.4
_COARSE = "check the order and polarity of the bits, and calibrate coarsely first"


@dataclass(frozen=True)
class Held:
    """The calibration [P] that a run holds, writes and exports, and the verdict that it rests on."""

    values: Tensor
    verdict: Verdict

    def amended(self, **fields: Any) -> "Held":
        """With some fields of the verdict replaced."""
        return Held(self.values, cast(Verdict, self.verdict | fields))


def is_check_due(epoch: int, candidates: int) -> bool:
    """After an epoch. Checks come by the candidates played, so that they cost small batches no more."""
    before, now = (epoch - 1) * candidates, epoch * candidates
    return now // _BETWEEN_CHECKS > before // _BETWEEN_CHECKS or any(before < x <= now for x in _FIRST_CHECKS)


def check_size(settings: Settings, epoch: int, *, is_closing: bool) -> tuple[int, int]:
    """The most rounds of a check, and the shots of each of their candidates."""
    if not is_closing:
        return _ROUNDS, settings.shots
    rounds = np.clip(epoch * settings.candidates // (4 * ROUND), *_CLOSING_ROUNDS)
    return int(rounds), order_test_size(settings)[1]


def order_test_size(settings: Settings) -> tuple[int, int]:
    """Its candidates, and the shots of each."""
    return ORDER_TEST.size, max(settings.shots, _FEWEST_SHOTS)


class Check:
    """Plays the learner's mean beside the start, and beside the calibration that the run holds so far.

    Attributes:
        result: What the run is to hold. Until `make` has ended, that is the same, with what has been spent.
    """

    def __init__(
        self,
        play: Play,
        graph: FactorGraph,
        settings: Settings,
        penalty: Penalty | None,
        start: Tensor,
        held: Held,
    ) -> None:
        self._device, self._graph, self._settings, self._penalty = play, graph, settings, penalty
        self._start, self.result = start, held

    def make(self, mean: Tensor, epoch: int, *, is_closing: bool) -> None:
        """Raises a ReplyError if the controller's replies cannot be trusted."""
        settings, start, held = self._settings, self._start, self.result
        calibrations = {"start": start, "mean": mean}
        if not any(torch.equal(held.values, other) for other in (start, mean)):
            calibrations["held"] = held.values
        rounds, shots = check_size(settings, epoch, is_closing=is_closing)
        found = SideBySide(calibrations, self._graph, shots, self._penalty)
        rng = np.random.default_rng([settings.seed, epoch])
        while True:
            found.play_round(self._play, rng)
            change, error = found.change("mean", "start")
            winner = _winner(found, has_held="held" in calibrations, is_closing=is_closing)
            is_worse = change > _CLEAR * error
            is_settled = winner == "mean" or error < _NEGLIGIBLE or (is_worse and "held" not in calibrations)
            if is_settled or found.rounds == rounds:
                break
        # Detuned candidates would disturb a live computation, so there the order is tested only for a reason.
        is_first = held.verdict["checked_at"] == 0 and not settings.live
        has_effect = True
        if is_first or is_worse or found.is_erratic or (is_closing and winner is None):
            has_effect = check_order(self._play, self._graph, held.values, order_test_size(settings)[1])

        verdict: dict[str, Any] = {"checked_at": epoch, "outcome": "better", "cause": None}
        if winner is None:
            cause = self._cause(found.component_rates("start"), mean, is_worse, error, has_effect=has_effect)
            verdict |= {"outcome": "worse" if is_worse else "unchanged", "cause": cause, "epoch": 0}
        elif winner == "mean":
            verdict["epoch"] = epoch
        else:
            change, error = found.change("held", "start")
        is_known = math.isfinite(error)
        verdict |= {"change": change if is_known else None, "error": error if is_known else None}
        self.result = Held(calibrations[winner or "start"], self.result.verdict).amended(**verdict)

    def _play(self, candidates: Tensor, shots: int) -> Tensor:
        rates, spent, count = self._device(candidates, shots), self.result.verdict, len(candidates)
        self.result = self.result.amended(
            candidates=spent["candidates"] + count, shots=spent["shots"] + count * shots
        )
        return rates

    def _cause(self, rates: Array, mean: Tensor, is_worse: bool, error: float, *, has_effect: bool) -> str:
        """Why the mean is no better than the start, whose components have these rates [O]."""
        space, counts = self._graph.space, self._graph.detector_counts.numpy()
        if np.isnan(rates).all():
            return "the device gave no rates"
        if (saturated := int(counts[rates > _SATURATED].sum())) == counts.sum():
            return f"every detector is at 1/2 or near it, so nothing was learned; {_COARSE}"
        if 4 * saturated >= counts.sum():
            return f"{saturated:,} of {int(counts.sum()):,} detectors are at 1/2 or near it; {_COARSE}"
        at_bounds = (torch.minimum(mean - space.lower, space.upper - mean) < 0.1 * space.scale).nonzero()
        if 4 * len(at_bounds) >= len(space):
            return (
                f"{len(at_bounds):,} of {len(space):,} parameters, such as {space.names[int(at_bounds[0])]}, "
                "are at a bound, which may keep them from their optimum"
            )
        if is_worse:
            return "the learner's steps followed noise; give it more candidates or shots, or smaller scales"
        if not has_effect:
            return (
                "detuned candidates detected no more than the others, so they may not be played, or the "
                "scales are too small; try check-controller"
            )
        return (
            "the start was already good, or the run was too short to find a gain; the check could confirm "
            f"one of about {_CLEAR * error:.1%} or more"
        )


def _winner(found: SideBySide, *, has_held: bool, is_closing: bool) -> str | None:
    """The mean if it is clearly better than the start, unless the held calibration is better still."""
    change, error = found.change("mean", "start")
    if not has_held:
        return "mean" if change < -_CLEAR * error else None
    loss, loss_error = found.change("mean", "held")
    if change < -_CLEAR * error and loss < _LIKELY * loss_error:
        return "mean"
    change, error = found.change("held", "start")
    # A check during the run is too short to confirm a small gain again.
    return "held" if change < (-_LIKELY * error if is_closing else 0) else None
