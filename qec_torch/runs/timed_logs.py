"""The two logs that have the time of day: `events.log` and `times.csv`."""

import csv
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

from ..core.errors import InputError
from ..files.text import read_text, writing
from .directory import TIMES

START_UP, EPOCH, CHECK, EVALUATION = "start-up", "epoch", "check", "evaluation"


class Span(NamedTuple):
    """A row of `times.csv`. `stage` is `start-up`, `epoch`, `check` or `evaluation`."""

    stage: str
    epoch: int
    started: datetime
    ended: datetime


def now() -> str:
    """ISO 8601 local time with its UTC offset, which always has the same length."""
    return datetime.now().astimezone().isoformat(timespec="milliseconds")


class TimedLog:
    """Lines that any thread may append. They have no checksum, so that no checkpoint depends on the clock.

    Args:
        length: Where to cut the file off. Default: after its last whole line.
    """

    def __init__(self, path: Path, length: int | None) -> None:
        self._path, self._lock = path, threading.Lock()
        with writing(path), path.open("a+b") as file:
            file.seek(0)
            self.length = file.truncate(file.read(length).rfind(b"\n") + 1)

    def append(self, text: str) -> None:
        """It opens the file each time, so a thread that outlives the run can still write."""
        line = (" ".join(text.splitlines()) + "\n").encode(errors="backslashreplace")
        with self._lock, self._opened() as descriptor:
            while line:
                written = os.write(descriptor, line)
                self.length, line = self.length + written, line[written:]

    def sync(self) -> tuple[int, int]:
        with self._lock, self._opened() as descriptor:
            os.fsync(descriptor)
            return self.length, 0

    @contextmanager
    def _opened(self) -> Iterator[int]:
        with writing(self._path), self._path.open("ab", buffering=0) as file:
            yield file.fileno()


def read_times(run: Path) -> list[Span]:
    """A row still being written is left out."""
    lines = read_text(run / TIMES).split("\n")[1:-1] if (run / TIMES).exists() else []
    spans = []
    for number, row in enumerate(csv.reader(lines), start=2):
        try:
            stage, epoch, started, ended = row
            spans.append(Span(stage, int(epoch), *map(datetime.fromisoformat, (started, ended))))
        except ValueError:
            raise InputError(f"{run / TIMES}, line {number}: expected {', '.join(Span._fields)}") from None
    return spans
