"""In words: how far a run has come, what brought it there, and whether its learner is healthy."""

import re

import numpy as np

from ..core.arrays import Array, intern
from ..runs.outcome import outcome_text
from ..runs.record import RunRecord
from ..runs.summary_text import PRIOR_NAMES, logical_error_text

MOST_LISTED, _NAMED = 6, 3
_FAULTS = {
    "rejected_candidates": "candidates rejected as bursts",
    "missing_rates": "missing rates",
    "unresponsive": "epochs in which the device ignored its candidates",
    "limited_steps": "steps cut to the limit",
    "capped_errors": "error probabilities capped",
}


def status(record: RunRecord) -> str:
    better = f" {outcome_text(record.verdict)}".replace("+/-", "±") * (record.verdict["outcome"] == "better")
    if record.summary:
        return f"Finished after {record.epoch:,} epochs.{better}"
    if record.epoch == 0 and len(record.history["epoch"]) == 0:
        return "Still starting, or stopped early. Parameters and waveforms are the initial ones."
    held = f"those of epoch {epoch:,}" if (epoch := record.verdict["epoch"]) else "the initial ones"
    return f"Still going, or stopped early. Parameters and waveforms are {held}.{better}"


def latest(record: RunRecord) -> str:
    """For a run that has no summary yet."""
    history = record.history
    evaluated = np.flatnonzero(np.isfinite(history["learned_edr"]))
    if len(evaluated) == 0:
        return "\n".join(filter(None, ["No evaluation yet.", record.cycles_note]))
    row = {column: values[evaluated[-1]] for column, values in history.items()}
    lines = [f"At the last evaluation, epoch {row['epoch']:.0f}:"]
    for policy in ("fixed", "learned"):
        rate, low, high = (row[f"{policy}_ler{suffix}"] for suffix in ("", "_low", "_high"))
        ler = f"< {rate:.2e}" if low == 0 else f"{rate:.2e} +/- {(high - low) / 2:.1e}"
        logical = f", logical error per {record.ler_per} {ler}" if np.isfinite(rate) else ""
        lines.append(f"{policy:<10}detection rate {row[f'{policy}_edr']:.5f}{logical}")
    return "\n".join(filter(None, [*lines, record.cycles_note]))


def last_rates(record: RunRecord) -> tuple[int, float, float]:
    """The epoch of the last evaluation, and the mean detection rates of the fixed and the learned policy."""
    fixed, learned = record.evaluations("fixed"), record.evaluations("learned")
    return int(learned["epoch"][-1]), float(fixed["edr"][-1]), float(learned["edr"][-1])


def outcome(record: RunRecord) -> str | None:
    epoch, fixed, learned = last_rates(record)
    if epoch == 0 or not np.isfinite(fixed + learned) or (record.summary and record.verdict["epoch"] == 0):
        return None
    text = (
        f"At epoch {epoch:,}, the detection rate is {learned:.2%} with the learned calibration, "
        f"and {fixed:.2%} with the initial one."
    )
    summary = record.summary
    if summary and {"learned", "initial"} <= (statistics := summary["ler_statistics"]).keys():
        now, before = (logical_error_text(summary["ler"][x], statistics[x]) for x in ("learned", "initial"))
        text += f" The logical error per {record.ler_per} is {now}, against {before}".replace("+/-", "±")
        text += f", by a decoder whose prior was {PRIOR_NAMES[summary['decoder_prior']]}."
    return text


def why_no_model(record: RunRecord) -> str:
    """For a run without an appraisal."""
    if record.settings.get("paper"):
        return "the paper's learner keeps no model of the device"
    if record.setup is None:
        return "this run was stored without the learner's estimates"
    return "the learner had no readings to go by at its last checkpoint"


def what_mattered(record: RunRecord) -> str:
    names, gain = record.parameters.names, record.parameters.gain
    if gain is None:
        return f"Which changes mattered most is not known, since {why_no_model(record)}."
    if record.verdict["epoch"] == 0:
        return "No change has been confirmed."
    if not gain.sum() > 0:
        return "By the learner's model, the changes have gained nothing so far."
    epoch, fixed, learned = last_rates(record)
    if epoch == record.epoch and learned >= fixed:
        return "The learner's model credits the changes with a gain, but the evaluation found none."
    text = f"By the learner's model, the changes that gained most were to {_leaders(names, gain)}."
    kind_of, kinds = intern(re.sub(r"\(.*\)(?=\.)|\[\d+]$", "", name) for name in names)
    if 1 < len(kinds) <= len(names) / _NAMED:
        text += f" Summed over all gates, they were to {_leaders(kinds, np.bincount(kind_of, gain))}."
    return text


def _leaders(names: list[str], gain: Array) -> str:
    first, *others = (i for i in np.argsort(-gain, kind="stable")[:_NAMED] if gain[i] > 0)
    parts = [f"{names[first]} ({100 * gain[first]:.2g} percentage points)"]
    return listed(parts + [f"{names[i]} ({100 * gain[i]:.2g})" for i in others])


def listed(names: list[str], conjunction: str = "and") -> str:
    if len(names) > MOST_LISTED:
        names = [*names[: MOST_LISTED - 1], f"{len(names) - MOST_LISTED + 1:,} more"]
    return f" {conjunction} ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def gain_check(record: RunRecord) -> str:
    """The model's total beside the measured one, which tells how far to trust its parts."""
    if (gain := record.parameters.gain) is None:
        return f"{what_mattered(record)} The largest changes, in scales, come first instead."
    epoch, fixed, learned = last_rates(record)
    text = f"The gains are the learner's estimates, and add up to {100 * gain.sum():.3g} percentage points."
    if epoch and epoch == record.epoch and np.isfinite(fixed - learned):
        text += f" The evaluation found {100 * (fixed - learned):.3g}."
    return text


def health(record: RunRecord) -> str:
    """Of the last quarter, since a run that starts far off rightly begins with steps at the limit."""
    late = {name: values[3 * len(values) // 4 :] for name, values in record.history.items()}
    if len(late["epoch"]) == 0:
        return "No epoch has run yet."
    cut = late["limited_steps"].mean() / len(record.parameters.names)
    faults = ("missing_rates", "stuck_components", "rejected_candidates", "unresponsive")
    faulty = np.any([late[name] for name in faults], axis=0).mean()
    clipped, width = late["clipped_share"].mean(), late["exploration_width"][-1]
    concerns = {
        "it ended worse than it began": record.verdict["outcome"] == "worse",
        f"{cut:.0%} of steps were cut, so it is still far off, or max_step is too small": cut > 0.05,
        f"{clipped:.0%} of importance ratios were clipped, so lower the learning rate": clipped > 0.3,
        f"the device gave faulty readings in {faulty:.0%} of epochs": faulty > 0.1,
        f"the width is {width:.1g} scales, so it has all but stopped exploring": width < 0.005,
    }
    found = "; ".join(text for text, holds in concerns.items() if holds)
    return f"From epoch {late['epoch'][0]:,.0f} on, " + (
        f"{found}." if found else "nothing is amiss: it explores, few steps are cut, and readings are sound."
    )


def faults(record: RunRecord) -> str:
    counts = {text: int(np.nansum(record.history[column])) for column, text in _FAULTS.items()}
    found = ", ".join(f"{text} ({count:,})" for text, count in counts.items() if count)
    return f"The whole run had {found}." if found else "No reading was rejected, and no step was cut."
