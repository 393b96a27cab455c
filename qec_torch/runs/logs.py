"""The files that a run appends to, kept in step with its checkpoint."""

import csv
import math
import os
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TypeAlias

import numpy as np
from torch import Tensor

from ..core.arrays import Array
from ..core.errors import InputError
from ..files.text import read_text, writing
from .directory import EVENTS, EXACT_LOGS, HISTORY, LEARNED_RATES, MEANS, RATES, TIMES
from .timed_logs import EPOCH, START_UP, Span, TimedLog, now

Positions: TypeAlias = Mapping[str, tuple[int, int]]
"""The length and checksum of each log at a checkpoint."""

POLICIES = ("learned", "fixed")
HISTORY_COLUMNS = (
    "epoch",
    "candidates_edr",
    *(
        f"{policy}_{figure}"
        for policy in POLICIES
        for figure in ("edr", "edr_error", "ler", "ler_low", "ler_high")
    ),
    "exploration_width",
    "clipped_share",
    "limited_steps",
    "missing_rates",
    "stuck_components",
    "rejected_candidates",
    "unresponsive",
    "capped_errors",
)
_LATER_COLUMNS = ("kl_divergence", "left_to_gain")
"""A history that was begun in format 1 goes on without them."""


def check_logs(run: Path, positions: Positions) -> None:
    """Raise an InputError unless each log is gone, or begins with what it held at the checkpoint."""
    for name in EXACT_LOGS:
        path, (length, checksum) = run / name, positions.get(name, (0, 0))
        with writing(path):
            if path.exists() and zlib.crc32(path.read_bytes()[:length]) != checksum:
                raise InputError(
                    f"{path} was changed or cut short; restore it, or delete it to go on without its past"
                )


class _Log:
    """An append-only file. A checkpoint holds its length and checksum; what came later is cut off."""

    def __init__(self, path: Path, length: int, checksum: int) -> None:
        self.path, self.length, self.checksum = path, length, checksum
        with writing(path):
            if not path.exists():
                self.length = self.checksum = 0
            self._file = path.open("ab", buffering=0)
            self._file.truncate(self.length)

    def append(self, data: bytes) -> None:
        with writing(self.path):
            done = 0
            while done < len(data):
                done += self._file.write(data[done:])
        self.length, self.checksum = self.length + len(data), zlib.crc32(data, self.checksum)

    def sync(self) -> tuple[int, int]:
        with writing(self.path):
            os.fsync(self._file.fileno())
        return self.length, self.checksum

    def close(self) -> None:
        self._file.close()


class Logs:
    """`history.csv`, `events.log`, `times.csv`, and the raw records of component rates and policy means.

    Args:
        is_repeatable: Whether the run will do again just what it did after the checkpoint, as a simulation
            does. If not, the events and times since then are real, and are kept.
    """

    def __init__(self, run: Path, positions: Positions, *, is_repeatable: bool) -> None:
        self._logs: dict[str, _Log] = {}
        self._timed = {
            name: TimedLog(run / name, positions.get(name, (0, 0))[0] if is_repeatable else None)
            for name in (EVENTS, TIMES)
        }
        self._label = "resuming" if positions else START_UP
        try:
            for name in EXACT_LOGS:
                self._logs[name] = _Log(run / name, *positions.get(name, (0, 0)))
            if self._logs[HISTORY].length == 0:
                self._logs[HISTORY].append(f"{','.join(HISTORY_COLUMNS + _LATER_COLUMNS)}\n".encode())
            self._columns = read_text(run / HISTORY).partition("\n")[0].split(",")
            if self._timed[TIMES].length == 0:
                self._timed[TIMES].append(",".join(Span._fields))
        except InputError:
            self.close()
            raise

    @contextmanager
    def stage(self, name: str, epoch: int, *, is_timed: bool = True) -> Iterator[None]:
        """Label the events from now on, and add the block to `times.csv` if what it measured is kept."""
        labels = {START_UP: name, EPOCH: f"{name} {epoch}"}
        self._label, started, is_kept = labels.get(name, f"{name} at epoch {epoch}"), now(), name == START_UP
        try:
            yield
            is_kept = True
        finally:
            if is_kept and is_timed:
                self._timed[TIMES].append(f"{name},{epoch},{started},{now()}")

    def add_epoch(self, row: Mapping[str, float], rates: Tensor) -> None:
        """A history row, and the epoch's mean rate of each component."""
        cells = [row.get(column, math.nan) for column in self._columns]
        self._logs[HISTORY].append(
            f"{','.join('' if math.isnan(x) else f'{x:.10g}' for x in cells)}\n".encode()
        )
        self._add_record(RATES, "<f4", row["epoch"], rates)

    def add_learned_rates(self, epoch: int, rates: Tensor) -> None:
        self._add_record(LEARNED_RATES, "<f4", epoch, rates)

    def add_mean(self, epoch: int, mean: Tensor) -> None:
        self._add_record(MEANS, "<f8", epoch, mean)

    def add_event(self, text: str) -> None:
        """One line, with the time and the stage. Any thread may call this."""
        self._timed[EVENTS].append(f"{now()} {self._label}: {text}")

    def sync(self) -> dict[str, tuple[int, int]]:
        """Make all of it durable, and return the positions for a checkpoint."""
        return {name: log.sync() for logs in (self._logs, self._timed) for name, log in logs.items()}

    def close(self) -> None:
        for log in self._logs.values():
            log.close()

    def _add_record(self, name: str, dtype: str, epoch: float, values: Tensor) -> None:
        self._logs[name].append(np.append(epoch, values.numpy()).astype(dtype).tobytes())


def read_history(run: Path) -> dict[str, Array]:
    """Each column of `history.csv`, with NaN for empty cells. A row still being written is left out."""
    lines = read_text(run / HISTORY).split("\n")[:-1] if (run / HISTORY).exists() else []
    header, *rows = list(csv.reader(lines)) or [list(HISTORY_COLUMNS)]
    table = np.empty((len(rows), len(header)))
    if not set(HISTORY_COLUMNS) <= set(header):
        raise InputError(f"{run / HISTORY}, line 1: these are not the columns that the run wrote")
    for index, row in enumerate(rows):
        try:
            table[index] = np.reshape([float(cell or "nan") for cell in row], len(header))
        except ValueError:
            raise InputError(f"{run / HISTORY}, line {index + 2}: expected {len(header)} numbers") from None
    return dict(zip(header, table.T, strict=True))
