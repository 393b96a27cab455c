"""What a lab would do next: which gates hold the error that is left, and whether tuning can remove it."""

from typing import NamedTuple

import numpy as np

from ..core.arrays import Array
from ..core.errors import InputError
from ..core.tape.reading import read
from ..files.circuit import read_circuit
from ..runs.directory import CIRCUIT
from ..runs.record import RunRecord
from .budget import Budget, error_budget
from .exposure import exposure
from .progress import MOST_LISTED, last_rates, listed, why_no_model

_WORTH_TUNING = 0.02
"""A share of the detection rate."""
_MOSTLY_FLOOR = 0.25
"""Tuning hardly helps a gate if it can remove less than this share of its error."""
_MOST_COMPONENTS = 3000
"""The budget inverts a dense matrix of this size."""
_MOST_ROWS = 100


class NextSteps(NamedTuple):
    """Sentences, and a table whose first row is its heading.

    Attributes:
        expected: [O]: up to a factor, each component's y if all gates of a kind were alike.
    """

    tuning: str
    tuning_notes: str
    gates: str
    table: list[list[str]]
    expected: Array | None


def next_steps(record: RunRecord) -> NextSteps:
    try:
        budget = budget_of(record)
    except InputError as error:
        return NextSteps(*_tuning(record), f"No gate is singled out: {error}.", [], None)
    removable, is_early = removable_shares(record, budget), bool(_why_unsettled(record))
    answers = (
        ["not known"] * len(budget.gates) if removable is None else [_answer(x, is_early) for x in removable]
    )
    ranked = [*budget.suspects, *np.argsort(-budget.shares, kind="stable").tolist()]
    table = [["Gates", "Share of the errors", "Times the usual", "Can tuning remove it?", "Note"]]
    digits = 1 if len(budget.gates) < 200 else 3
    for group in list(dict.fromkeys(ranked))[:_MOST_ROWS]:
        rivals = "; ".join(listed(budget.gates[x]) for x in budget.suspects.get(group, [])[:MOST_LISTED])
        table.append(
            [
                listed(budget.gates[group]),
                f"{budget.shares[group]:.{digits}%} ± {budget.errors[group]:.{digits}%}",
                f"{budget.shares[group] / budget.usual[group]:.1f}",
                answers[group],
                "stands out" * (group in budget.suspects) + f", or instead {rivals}" * bool(rivals),
            ]
        )
    return NextSteps(*_tuning(record), _gates(record, budget, answers), table, budget.patterns @ budget.usual)


def budget_of(record: RunRecord) -> Budget:
    """From the learned policy's rates at the last evaluation. An InputError says why there is none."""
    chip = record.chip
    if len(chip.learned_rates) == 0:
        raise InputError("the learned calibration has not been evaluated yet")
    if len(chip.counts) > _MOST_COMPONENTS:
        raise InputError(f"the estimate is made for up to {_MOST_COMPONENTS:,} sets of detectors")
    tape = read(read_circuit(record.path / CIRCUIT))
    if tape.detector_count != len(chip.component_of):
        raise InputError(f"{CIRCUIT} is no longer the circuit of this run")
    rates, evaluations = chip.learned_rates[-1].astype(np.float64), record.evaluations("learned")
    # A component has the mean's relative error, scaled up to its fewer detectors.
    relative = np.nan_to_num(evaluations["edr_error"][-1] / np.maximum(evaluations["edr"][-1], 1e-12))
    errors = rates * relative * np.sqrt(chip.counts.sum() / chip.counts)
    names = dict(zip(chip.qubits.tolist(), chip.qubit_names, strict=False))
    budget = error_budget(exposure(tape, chip.component_of, names), rates, chip.counts, errors)
    if budget is None:
        raise InputError("too few detectors have a rate between 0 and 1/2")
    return budget


def removable_shares(record: RunRecord, budget: Budget) -> Array | None:
    """[G]: of each group's error, if all that the learner expects to gain on its detectors were its own."""
    if (tunable := record.chip.tunable) is None:
        return None
    counts, patterns = record.chip.counts, budget.patterns
    fitted = (counts * tunable) @ patterns / (counts @ patterns.power(2))
    shares: Array = np.minimum(fitted / np.maximum(budget.shares, 1e-12), 1)
    return shares


def _why_unsettled(record: RunRecord) -> str | None:
    """Without a prior, the learner's estimate can be several times off until the run has levelled off."""
    if record.has_prior:
        return None
    learned = record.evaluations("learned")
    epochs, rates, errors = learned["epoch"], learned["edr"], np.nan_to_num(learned["edr_error"])
    halfway = np.flatnonzero(epochs <= epochs[-1] / 2)[-1]
    if epochs[halfway] == 0:
        return "no evaluation in the first half of the run shows whether the rate has levelled off"
    fall = rates[halfway] - rates[-1]
    if fall > max(_WORTH_TUNING * rates[-1], 2 * np.hypot(errors[halfway], errors[-1])):
        return f"the rate is still falling: it was {rates[halfway]:.2%} at epoch {epochs[halfway]:,.0f}"
    return (
        "its last epoch had a step that was cut to the limit" if record.history["limited_steps"][-1] else None
    )


def _answer(share: float, is_early: bool) -> str:
    part = "all" if share > 0.99 else f"{max(share, 0.01):.0%}"
    if is_early:
        return "too early to say" if share < _MOSTLY_FLOOR else "perhaps"
    return f"{'hardly' if share < _MOSTLY_FLOOR else 'perhaps'}: up to {part} of it"


def _gates(record: RunRecord, budget: Budget, answers: list[str]) -> str:
    epoch = f"By an estimate from the rates of epoch {record.chip.evaluated_epochs[-1]:,.0f}"
    if not budget.suspects:
        largest = budget.shares.argmax()
        return (
            f"{epoch}, no gate stands out, though one with five times the usual error can go unseen. "
            f"The largest share, about {100 * budget.shares[largest]:.2g}%, falls to "
            f"{listed(budget.gates[largest])}."
        )
    (worst, rivals), *others = budget.suspects.items()
    text = (
        f"{epoch}, look first at {listed(budget.gates[worst])}, with {budget.shares[worst]:.0%} of the "
        f"errors that are left, {budget.shares[worst] / budget.usual[worst]:.1f} times what is usual."
    )
    if rivals:
        text += f" It could instead be {listed([budget.gates[group][0] for group in rivals], 'or')}."
    if worst not in budget.pairs:
        text += " A two-qubit gate whose error falls on just that qubit would look the same."
    text += f" Can tuning remove it? {answers[worst].capitalize()}."
    return text + f" Also standing out: {listed([budget.gates[x][0] for x, _ in others])}." * bool(others)


def _tuning(record: RunRecord) -> tuple[str, str]:
    """The answer, and what to know of it."""
    notes, summary = [], record.summary
    if record.chip.tunable is None:
        answer = f"Whether more tuning would help is not known, since {why_no_model(record)}."
    elif reason := _why_unsettled(record):
        answer = (
            "More epochs may still help. The learner has no model of the chip, so it cannot tell what is "
            f"left to gain until the run has settled, and {reason}."
        )
    else:
        left, (epoch, _, rate) = record.chip.mean(record.chip.tunable), last_rates(record)
        is_worth_it = left - record.behind_bounds > _WORTH_TUNING
        points = f", or {100 * left * rate:.2g} percentage points" * (epoch == record.epoch)
        verdict = "should still help" if is_worth_it else "will gain little, unless the device drifts"
        answer = (
            f"More epochs {verdict}: the learner estimates that tuning can remove {100 * left:.2g}% of the "
            f"remaining detections{points}."
        )
        if not record.has_prior:
            notes.append("It has no model of the chip, so a few times as much may be left.")
    if held := [record.parameters.names[i] for i in np.flatnonzero(record.parameters.is_at_bound)]:
        price = f" Wider bounds are needed for {100 * record.behind_bounds:.2g}% of the rate."
        answer += f" At a bound: {listed(held)}." + price * (record.behind_bounds > 1e-4)
    if summary and summary["edr"]["optimal"] is not None and summary["edr"]["learned"]:
        truth = max(1 - summary["edr"]["optimal"] / summary["edr"]["learned"], 0)
        notes.append(f"The simulation knows its optimum, which has {100 * truth:.2g}% fewer detections.")
    if summary and summary.get("proposed_edges", {}).get("found"):
        notes.append("Some parameters act on detectors outside their mask, so try a new run with --edges.")
    return answer, " ".join(notes)
