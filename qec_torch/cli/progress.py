"""What the terminal shows during and after a run or a decoding."""

import logging
import math
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm
from tqdm.contrib.logging import logging_redirect_tqdm

from ..runs.summary_text import PRIOR_NAMES, logical_error_text

COMPILING = "Compiling numerical kernels, which can take some 15 s. They are kept for later runs."
_EPOCHS = "epoch {n_fmt}/{total_fmt}{postfix}; {remaining} left |{bar}|"
"""The figures come first, since a narrow terminal cuts the line's end."""


class _CompilationNotice(logging.Handler):
    has_spoken = False

    def emit(self, record: logging.LogRecord) -> None:
        if not self.has_spoken:
            self.has_spoken = True
            tqdm.write(COMPILING, file=sys.stderr)


def announce_compilation() -> None:
    """From now on, say once if numba has to compile, which would otherwise look like a hang."""
    logger = logging.getLogger("qec_torch.kernels")
    logger.handlers, logger.propagate = [_CompilationNotice()], False
    logger.setLevel(logging.INFO)


@contextmanager
def progress_bar(done: int, total: int) -> Iterator[Callable[[Mapping[str, float]], None]]:
    """A per-epoch callback. In a log file, the bar is redrawn only now and then."""
    interval = 0.2 if sys.stderr.isatty() else 15.0
    with (
        tqdm(initial=done, total=total, bar_format=_EPOCHS, mininterval=interval, maxinterval=60) as bar,
        logging_redirect_tqdm([logging.getLogger("qec_torch")]),
    ):
        evaluated = ""

        def advance(row: Mapping[str, float]) -> None:
            nonlocal evaluated
            if "learned_edr" in row:
                evaluated = f", learned {row['learned_edr']:.2%}"
                if "learned_ler" in row:
                    evaluated += f"; logical {'<' * (row['learned_ler_low'] == 0)}{row['learned_ler']:.1e}"
            # Candidates are detuned on purpose, so their rate must not pass for the calibration's.
            rate = row["candidates_edr"]
            shown = "no usable rates" if math.isnan(rate) else f"candidates' rate {rate:.2%}"
            bar.set_postfix_str(shown + evaluated, refresh=False)
            bar.update()

        yield advance


def shot_batches(shots: int, size: int) -> Iterator[slice]:
    """The shots, some at a time, with a bar if they take long."""
    interval = 0.2 if sys.stderr.isatty() else 15.0
    with tqdm(total=shots, unit="shot", delay=max(2.0, interval), mininterval=interval, leave=False) as bar:
        for start in range(0, shots, size):
            yield slice(start, start + size)
            bar.update(min(size, shots - start))


def decoding_report(result: Mapping[str, Any]) -> str:
    prior = PRIOR_NAMES.get(result["prior"], result["prior"])
    refitted = f", refitted to the last {result['window']:,} shots" if result["window"] else ""
    lines = [f"Decoded {result['shots']:,} shots with {result['decoder']}. The prior was {prior}{refitted}."]
    if result["failures"] is not None:
        lines.append(f"{result['failures']:,} failed ({result['failures'] / result['shots']:.2%}).")
        over = f", over {result['cycles']:,} cycles" if result["cycles"] else ""
        lines.append(
            f"Logical error per {result['ler_per']}{over}: {logical_error_text(result['ler'], result)}"
        )
        lines += filter(None, [result["cycles_note"]])
    if result["gave_up"]:
        lines.append(f"The search gave up on {result['gave_up']:,} shots, and predicted no flip for them.")
    return "\n".join(lines)
