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
from .progress import why_no_model

_WORTH_TUNING = 0.02
"""A share of the detection rate."""
_MOSTLY_FLOOR = 0.25
"""Tuning hardly helps a gate if it can remove less than this share of its error."""
_MOST_COMPONENTS = 3000
"""The budget inverts a dense matrix of this size."""
_MOST_ROWS, _MOST_NAMED = 100, 4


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
    removable = removable_shares(record, budget)
    ranked = [*budget.suspects, *np.argsort(-budget.shares, kind="stable").tolist()]
    table = [["Gates", "Share of the errors", "Times the usual", "Can tuning remove it?", "Note"]]
    digits = 1 if len(budget.gates) < 200 else 3
    for group in list(dict.fromkeys(ranked))[:_MOST_ROWS]:
        rivals = "; ".join(_some(budget.gates[x]) for x in budget.suspects.get(group, [])[:_MOST_NAMED])
        table.append(
            [
                _some(budget.gates[group]),
                f"{budget.shares[group]:.{digits}%} ± {budget.errors[group]:.{digits}%}",
                f"{budget.shares[group] / budget.usual[group]:.1f}",
                "not known" if removable is None else _answer(removable[group]),
                "stands out" * (group in budget.suspects) + f", or instead {rivals}" * bool(rivals),
            ]
        )
    return NextSteps(
        *_tuning(record), _gates(record, budget, removable), table, budget.patterns @ budget.usual
    )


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


def _answer(share: float) -> str:
    part = "all" if share > 0.99 else f"{max(share, 0.01):.0%}"
    return f"{'hardly' if share < _MOSTLY_FLOOR else 'perhaps'}: up to {part} of it"


def _gates(record: RunRecord, budget: Budget, removable: Array | None) -> str:
    epoch = f"By an estimate from the rates of epoch {record.chip.evaluated_epochs[-1]:,.0f}"
    if not budget.suspects:
        return f"{epoch}, no gate stands out from others of its kind, though a mildly bad one would not show."
    (worst, rivals), *others = budget.suspects.items()
    text = (
        f"{epoch}, look first at {_some(budget.gates[worst])}: it holds {budget.shares[worst]:.0%} of the "
        f"errors that are left, {budget.shares[worst] / budget.usual[worst]:.1f} times what is usual."
    )
    if rivals:
        text += f" It could instead be {_some([budget.gates[group][0] for group in rivals], 'or')}."
    if removable is not None:
        is_floor = removable[worst] < _MOSTLY_FLOOR
        text += " Tuning these parameters " + ("will hardly help it." if is_floor else "may yet help it.")
    return text + f" Also standing out: {_some([budget.gates[x][0] for x, _ in others])}." * bool(others)


def _tuning(record: RunRecord) -> tuple[str, str]:
    """The answer, and what to know of it."""
    notes, summary = [], record.summary
    if record.chip.tunable is None:
        answer = f"Whether more tuning would help is not known, since {why_no_model(record)}."
    else:
        left = record.chip.mean(record.chip.tunable)
        within_bounds = left - record.behind_bounds
        answer = (
            f"More epochs {'should still help' if within_bounds > _WORTH_TUNING else 'will gain little'}: "
            f"the learner estimates that tuning can remove {100 * left:.2g}% of today's detection rate."
        )
    if held := [record.parameters.names[i] for i in np.flatnonzero(record.parameters.is_at_bound)]:
        price = f" Wider bounds are needed for {100 * record.behind_bounds:.2g}% of the rate."
        answer += f" At a bound: {_some(held)}." + price * (record.behind_bounds > 1e-4)
    if summary and summary["edr"]["optimal"] is not None and summary["edr"]["learned"]:
        truth = max(1 - summary["edr"]["optimal"] / summary["edr"]["learned"], 0)
        notes.append(f"The simulation knows its optimum, which is {100 * truth:.2g}% below the learned rate.")
    if summary and summary.get("proposed_edges", {}).get("found"):
        notes.append("Some parameters act on detectors outside their mask, so try a new run with --edges.")
    return answer, " ".join(notes)


def _some(names: list[str], conjunction: str = "and") -> str:
    if len(names) > _MOST_NAMED:
        names = [*names[: _MOST_NAMED - 1], f"{len(names) - _MOST_NAMED + 1:,} more"]
    return f" {conjunction} ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))
