"""Whether a run has made its chip better, and how it says so. It loads without torch."""

from collections.abc import Mapping
from typing import Any, Literal, TypedDict


class Verdict(TypedDict):
    """The result of a run's latest check.

    Attributes:
        outcome: `better` if the run holds a confirmed calibration. Otherwise it holds its start, and the
            learner's mean was measured to be `worse` than that, or was not (`unchanged`).
            None for a run of an earlier release, which made no check.
        cause: The likely reason why it is not better.
        epoch: That of the calibration which the run holds; 0 for the start.
        checked_at: The epoch of the check.
        change, error: The measured change of the detection rate from the start's, as a share of it, and its
            standard error: of what is held if that is better, and otherwise of the learner's mean.
        candidates, shots: What all checks so far have played.
    """

    outcome: Literal["better", "unchanged", "worse"] | None
    cause: str | None
    epoch: int
    checked_at: int
    change: float | None
    error: float | None
    candidates: int
    shots: int


def unchecked(epoch: int) -> Verdict:
    """Of a new run, or of one that an earlier release left at this epoch."""
    return {
        "outcome": None if epoch else "unchanged",
        "cause": None if epoch else "the run has not made its first check",
        "epoch": epoch,
        "checked_at": 0,
        "change": None,
        "error": None,
        "candidates": 0,
        "shots": 0,
    }


def outcome_text(verdict: Mapping[str, Any]) -> str:
    """In sentences, which begin with the outcome."""
    outcome, change = verdict["outcome"], verdict["change"]
    if outcome is None:
        return "Not confirmed: an earlier release made this run. Resume it to check it against its start."
    measured = None
    if change is not None:
        side = "fewer" if change < 0 else "more"
        measured = (
            f"{100 * abs(change):.1f} +/- {100 * verdict['error']:.1f}% {side} detections than the start"
        )
    if outcome == "better":
        return f"Better: the calibration of epoch {verdict['epoch']:,} was measured to have {measured}."
    found = (
        f" The learner's calibration of epoch {verdict['checked_at']:,} had {measured}." if measured else ""
    )
    cause = f"Likely cause: {verdict['cause']}."
    return f"{outcome.capitalize()}: the run keeps its starting calibration.{found} {cause}"


def outcome_warning(verdict: Mapping[str, Any]) -> str | None:
    """`outcome_text`, unless the run got better."""
    return None if verdict["outcome"] == "better" else outcome_text(verdict)
