"""What the terminal shows during and after a run or a decoding."""

import logging
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from tqdm import tqdm
from tqdm.contrib.logging import logging_redirect_tqdm

if TYPE_CHECKING:
    from ..pulses.arrays import Array

_PRIORS = {"circuit": "the circuit's own noise", "si1000": "SI1000", "policy": "each policy's own noise"}


@contextmanager
def progress_bar(done: int, total: int) -> Iterator[Callable[[Mapping[str, float]], None]]:
    """A per-epoch callback. In a log file, the bar is redrawn only now and then."""
    interval = 0.2 if sys.stderr.isatty() else 15.0
    with (
        tqdm(initial=done, total=total, unit="epoch", mininterval=interval, maxinterval=60) as bar,
        logging_redirect_tqdm([logging.getLogger("qec_torch")]),
    ):
        shown: dict[str, str] = {}

        def advance(row: Mapping[str, float]) -> None:
            shown["detection rate"] = f"{row['candidates_edr']:.4f}"
            if "learned_ler" in row:
                shown["logical error"] = f"{'<' * (row['learned_ler_low'] == 0)}{row['learned_ler']:.2e}"
            bar.set_postfix(shown, refresh=False)
            bar.update()

        yield advance


def shot_batches(shots: "Array", size: int) -> "Iterator[Array]":
    """The shots, some at a time, with a bar if they take long."""
    interval = 0.2 if sys.stderr.isatty() else 15.0
    with tqdm(
        total=len(shots), unit="shot", delay=max(2.0, interval), mininterval=interval, leave=False
    ) as bar:
        for start in range(0, len(shots), size):
            yield (batch := shots[start : start + size])
            bar.update(len(batch))


def decoding_report(result: Mapping[str, Any]) -> str:
    prior = _PRIORS.get(result["prior"], result["prior"])
    refitted = f", refitted to the last {result['window']:,} shots" if result["window"] else ""
    lines = [f"Decoded {result['shots']:,} shots with {result['decoder']}. The prior was {prior}{refitted}."]
    if result["failures"] is not None:
        lines.append(f"{result['failures']:,} failed ({result['failures'] / result['shots']:.2%}).")
        over = f", over {result['cycles']:,} cycles" if result["cycles"] else ""
        lines.append(f"Logical error per {result['ler_per']}{over}: {_logical_error(result['ler'], result)}")
    if result["gave_up"]:
        lines.append(f"The search gave up on {result['gave_up']:,} shots, and predicted no flip for them.")
    return "\n".join(lines)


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
            rows.append((name, f"{edr:.5f}", _logical_error(summary["ler"][name], statistics.get(name))))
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
    statistics = summary["ler_statistics"]
    shots = {name: f"{figures['shots']:,}" for name, figures in statistics.items()}
    if len(set(shots.values())) == 1:
        counts = f"{next(iter(shots.values()))} decoded shots of each policy"
    else:
        counts = ", ".join(f"{count} ({name})" for name, count in shots.items()) + " decoded shots"
    lines = [
        f"Decoded with {summary['decoder']}, whose prior was {_PRIORS[summary['decoder_prior']]}.",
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


def _logical_error(rate: float | None, statistics: Mapping[str, Any] | None) -> str:
    if statistics is None:
        return "-"
    if statistics["is_upper_bound"]:
        return f"< {rate:.2e} (95%; no failures)"
    if statistics["is_saturated"]:
        return f"> {statistics['low']:.2e} (no better than a guess)"
    return f"{rate:.2e} +/- {(statistics['high'] - statistics['low']) / 2:.1e}"
