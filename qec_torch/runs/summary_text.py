"""A run's summary in words, for the terminal and the report."""

from collections.abc import Mapping
from typing import Any

from .directory import PROPOSED_EDGES
from .outcome import outcome_text

PRIOR_NAMES = {
    "circuit": "the circuit's own noise",
    "si1000": "SI1000, a generic noise model",
    "policy": "each policy's own noise",
    "fitted": "fitted to the shots before",
    "network": "the one that it was trained with",
}
_PER_SHOT = "The circuit has no repeating cycle, so logical errors are per shot."
_PAST_THE_OPTIMUM = (
    "That optimum is a local one. A calibration may detect less and yet play a wrong gate that no detector "
    "sees, so check the learned pulses."
)


def closing_table(summary: Mapping[str, Any]) -> str:
    verdict = summary.get("confirmation")  # Earlier releases' summaries have none.
    opening = [outcome_text(verdict), ""] if verdict else []
    lines = [
        *opening,
        f"{summary['parameters']:,} parameters, {summary['reward_components']:,} reward components, "
        f"{summary['epochs']:,} epochs",
        "",
    ]
    statistics = summary["ler_statistics"]
    rows = [
        (
            "policy",
            "detection rate" + " (exact)" * summary["edr_is_exact"],
            f"logical error per {summary['ler_per']}",
        )
    ]
    for name, edr in summary["edr"].items():
        if edr is not None:
            error = "" if summary["edr_is_exact"] else f" +/- {summary['edr_error'][name]:.5f}"
            rows.append(
                (name, f"{edr:.5f}{error}", logical_error_text(summary["ler"][name], statistics.get(name)))
            )
    lines += [f"{name:<10}{edr:<25}{ler if statistics else ''}".rstrip() for name, edr, ler in rows]
    lines.append("")
    if summary["gap_closed"] is not None:
        lines.append(f"Closed {summary['gap_closed']:.1%} of the detection-rate gap to the optimum.")
        lines += [_PAST_THE_OPTIMUM] * (round(summary["gap_closed"], 3) > 1)
    if summary.get("stopped_early"):
        lines.append(
            f"Stopped early, with about {summary['left_to_gain']:.2%} of the detection rate left to gain, "
            "by the learner's estimate."
        )
    if spent := summary.get("spent"):
        cycles = f", or {spent['cycles']:,} QEC cycles" if spent["cycles"] else ""
        uncounted = "evaluations" if spent["start_up_candidates"] is not None else "start-up and evaluations"
        lines.append(
            f"Spent {spent['candidates']:,} candidates and {spent['shots']:,} shots{cycles}, "
            f"besides {uncounted}."
        )
    if verdict and verdict["candidates"]:
        lines.append(
            f"Its checks took another {verdict['candidates']:,} candidates and {verdict['shots']:,} shots."
        )
    device = "the simulated device" if summary["edr_is_exact"] else "the device"
    lines.append(f"Each policy was evaluated on {device}, as it is at the end of the run.")
    if statistics:
        lines += _how_decoded(summary)
        # The first release's summaries have no note.
        lines += filter(None, [summary.get("cycles_note", _PER_SHOT * (summary["ler_per"] == "shot"))])
    if found := summary.get("proposed_edges", {}).get("found"):
        lines.append(f"Edges found outside the mask: {found:,}. --edges adds {PROPOSED_EDGES} to a new run.")
    if summary["no_ler_because"]:
        lines.append(f"No logical error rate: {summary['no_ler_because']}.")
    lines += [f"Warning: {warning}" for warning in summary.get("warnings", ()) if warning not in opening]
    return "\n".join(lines)


def _how_decoded(summary: Mapping[str, Any]) -> list[str]:
    statistics = summary["ler_statistics"]
    shots = {name: f"{figures['shots']:,}" for name, figures in statistics.items()}
    if len(set(shots.values())) == 1:
        counts = f"{next(iter(shots.values()))} decoded shots of each policy"
    else:
        counts = ", ".join(f"{count} ({name})" for name, count in shots.items()) + " decoded shots"
    lines = [
        f"Decoded with {summary['decoder']}, whose prior was {PRIOR_NAMES[summary['decoder_prior']]}.",
        f"Error bars are one standard deviation, from {counts}.",
    ]
    if summary["decoded_only_at_end"]:
        lines.append(
            "The decoder is slow, so it ran only at the end and on few shots; --eval-shots sets more."
        )
    return lines + [
        f"Its search gave up on {figures['gave_up']:,} shots of the {name} policy, and predicted no flip."
        for name, figures in statistics.items()
        if figures["gave_up"]
    ]


def logical_error_text(rate: float | None, statistics: Mapping[str, Any] | None) -> str:
    if statistics is None:
        return "-"
    if statistics["is_upper_bound"]:
        return f"< {rate:.2e} (95%; no failures)"
    if statistics["is_saturated"]:
        return f"> {statistics['low']:.2e} (no better than a guess)"
    return f"{rate:.2e} +/- {(statistics['high'] - statistics['low']) / 2:.1e}"
