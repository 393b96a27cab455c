"""The folder of a run, which one process holds at a time. It loads without torch."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import filelock

from ..core.errors import InputError
from ..files.text import PathLike, write_atomically, writing

SETTINGS, CIRCUIT, START = "settings.toml", "circuit.stim", "start.csv"
CHIP, PARAMETERS = "chip.toml", "parameters.csv"
ADDED_EDGES, PROPOSED_EDGES = "added_edges.csv", "proposed_edges.csv"
CHECKPOINT, PREVIOUS_CHECKPOINT = "checkpoint.pt", "checkpoint.previous.pt"
HISTORY, EVENTS, TIMES = "history.csv", "events.log", "times.csv"
JOBS = "jobs.json"
RATES, LEARNED_RATES, MEANS = "rates.f32", "learned_rates.f32", "means.f64"
SUMMARY, CURVE = "summary.json", "learning_curve.png"
REPORT = "report.html"
CALIBRATION, BEST_CALIBRATION, UNCONFIRMED = "calibration.csv", "best_calibration.csv", "unconfirmed.csv"
POLICY_CIRCUITS = {name: f"{name}.stim" for name in ("initial", "learned", "optimal")}
EXACT_LOGS = (HISTORY, RATES, LEARNED_RATES, MEANS)
LOGS = (*EXACT_LOGS, EVENTS, TIMES)

_LOCK = ".lock"
_INPUTS = (SETTINGS, CIRCUIT, START, ADDED_EDGES)
_OPTIONAL_INPUTS = (CHIP, PARAMETERS)
_RESULTS = (
    CHECKPOINT,
    PREVIOUS_CHECKPOINT,
    SUMMARY,
    CURVE,
    CALIBRATION,
    BEST_CALIBRATION,
    UNCONFIRMED,
    PROPOSED_EDGES,
    *POLICY_CIRCUITS.values(),
)
RUN_FILES = (*_INPUTS, *_OPTIONAL_INPUTS, *LOGS, *_RESULTS, JOBS)
_SETTINGS_HEADER = "# The settings of a qec-torch run.\n"


class RunDirectory:
    """Made by `hold`. Its inputs are stored before the first checkpoint, which starts the run."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def __truediv__(self, name: str) -> Path:
        return self.path / name

    @property
    def has_started(self) -> bool:
        return self._has_any(*_RESULTS, *LOGS)

    @property
    def has_settings(self) -> bool:
        return self._has_any(SETTINGS)

    def store_settings(self, toml: str) -> None:
        write_atomically(self / SETTINGS, _SETTINGS_HEADER + toml)

    def check_can_keep(self, name: str, text: str) -> None:
        """For the copy of an input that only some runs have, whose name a file of the user's may have."""
        path = self / name
        if path.exists() and not (path.is_file() and path.read_bytes() == text.encode()):
            raise InputError(f"a run would write over {path}; choose another folder")

    def _has_any(self, *names: str) -> bool:
        return any((self / name).exists() for name in names)

    def check_is_free(self) -> None:
        if self.has_started:
            raise InputError(
                f"{self.path} already holds a run; go on with it by --resume, or choose another folder"
            )
        is_ours = self.has_settings and is_written_by_a_run(self / SETTINGS)
        for name in _INPUTS:
            if self._has_any(name) and not is_ours:
                raise InputError(f"a run would write over {self / name}; choose another folder")


def is_written_by_a_run(settings: PathLike) -> bool:
    return Path(settings).read_bytes().startswith(_SETTINGS_HEADER.encode())


def check_folder(path: PathLike, *, resume: bool) -> None:
    if Path(path).exists() and not Path(path).is_dir():
        raise InputError(f"{path} is a file, and a run needs a folder")
    if resume and not Path(path).exists():
        raise InputError(f"there is no run in {path} to resume")


@contextmanager
def hold(path: PathLike, *, resume: bool) -> Iterator[RunDirectory]:
    """Lock a run's folder. A new one is removed again if bad input keeps the run from starting."""
    directory = RunDirectory(Path(path))
    existed = directory.path.exists()
    check_folder(path, resume=resume)
    # The operating system releases this lock when the process dies, however it dies.
    lock = filelock.FileLock(directory / _LOCK, timeout=0)
    with writing(path):
        directory.path.mkdir(parents=True, exist_ok=True)
        try:
            lock.acquire()
        except filelock.Timeout:
            raise InputError(f"another process is using the run in {path}") from None
    try:
        if not (resume and directory.has_started):
            directory.check_is_free()
        yield directory
    except InputError:
        if not existed and not directory.has_started:
            with suppress(OSError):
                for name in (*_INPUTS, *_OPTIONAL_INPUTS, _LOCK):
                    (directory / name).unlink(missing_ok=True)
                directory.path.rmdir()
        raise
    finally:
        lock.release()
