"""A run's summary in words, for the terminal and the report."""

from collections.abc import Mapping
from typing import Any

PRIOR_NAMES = {"circuit": "the circuit's own noise", "si1000": "SI1000", "policy": "each policy's own noise"}


def closing_table(summary: Mapping[str, Any]) -> str:
    lines = [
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
    if statistics:
        lines += _how_decoded(summary)
        if summary["ler_per"] == "shot":
            lines.append("The circuit has no repeating cycle, so logical errors are per shot.")
    if summary["no_ler_because"]:
        lines.append(f"No logical error rate: {summary['no_ler_because']}.")
    return "\n".join(lines)


def _how_decoded(summary: Mapping[str, Any]) -> list[str]:
    shots = summary["eval_shots"]
    lines = [
        f"Decoded with {summary['decoder']}, whose prior was {PRIOR_NAMES[summary['decoder_prior']]}.",
        f"Error bars are one standard deviation, from {shots:,} decoded shots of each policy.",
    ]
    if summary["decoded_only_at_end"]:
        lines.append("It is slow, so it ran only at the end. With --eval-shots, it runs at every evaluation.")
    for name, statistics in summary["ler_statistics"].items():
        if statistics["gave_up"]:
            lines.append(f"The search gave up on {statistics['gave_up']:,} shots of the {name} policy.")
    return lines


def logical_error_text(rate: float | None, statistics: Mapping[str, Any] | None) -> str:
    if statistics is None:
        return "-"
    if statistics["is_upper_bound"]:
        return f"< {rate:.2e} (95%; no failures)"
    return f"{rate:.2e} +/- {(statistics['high'] - statistics['low']) / 2:.1e}"
