"""A sweep: one call of a function for each point."""

import itertools
import json
import pickle
import time
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from contextlib import nullcontext
from pathlib import Path
from typing import Any, NamedTuple

import filelock

from ..core.errors import InputError
from ..files.text import PathLike, write_atomically, writing
from .executors import open_executor
from .packing import as_json, fingerprint, pack

_ATTEMPTS = 3
"""A point that takes down this many workers is probably the cause, as when it runs out of memory."""


class Finished(NamedTuple):
    """A point's result, the CPU time of the thread that computed it, and whether it came from disk."""

    key: str
    point: Mapping[str, Any]
    result: Any
    cpu_seconds: float
    was_stored: bool


def grid(**axes: Iterable[object]) -> list[dict[str, object]]:
    """Every combination, with the last axis changing fastest: `grid(distance=[3, 5], seed=range(4))`."""
    for name, values in axes.items():
        if isinstance(values, str) or not isinstance(values, Iterable):
            raise InputError(f"the axis {name} must be a list of values, such as [{values!r}]")
    return [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]


def sweep(
    function: Callable[..., object],
    points: Iterable[Mapping[str, object]],
    *,
    executor: Executor | None = None,
    folder: PathLike | None = None,
    on_finished: Callable[[Finished], object] | None = None,
) -> list[Any]:
    """`[function(**point) for point in points]`, with each result as JSON would give it back.

    The function must take all its randomness from its arguments; then no result depends on where or in
    what order it ran. Equal points are computed once. If one fails, those under way finish and are
    stored before its error is raised.

    Args:
        executor: Any `concurrent.futures` executor. Default: `open_executor()`.
        folder: Keeps each finished point, by the function's name and its arguments, so that a later
            sweep computes only what is missing. A change to the function's code is not noticed.
    """
    points = list(points)
    if not all(isinstance(point, Mapping) for point in points):
        raise InputError("each point must be a dictionary of the function's keyword arguments")
    name = _name_of(function) if folder is not None else "point"
    store = None if folder is None else _Store(Path(folder))
    keys = [_key(name, point) for point in points]
    point_of, results = dict(zip(keys, points, strict=True)), {}

    def finish(key: str, record: Mapping[str, Any], was_stored: bool) -> None:
        results[key] = record["result"]
        if on_finished:
            on_finished(Finished(key, point_of[key], record["result"], record["cpu_seconds"], was_stored))

    def keep(key: str, text: str) -> None:
        if store:
            store.write(key, text)
        finish(key, json.loads(text), False)

    for key in point_of:
        if store and (record := store.read(key)):
            finish(key, record, True)
    if missing := {key: point for key, point in point_of.items() if key not in results}:
        with open_executor() if executor is None else nullcontext(executor) as pool:
            _compute(pool, function, missing, keep)
    return [results[key] for key in keys]


def _compute(
    executor: Executor,
    function: Callable[..., object],
    points: Mapping[str, Mapping[str, object]],
    keep: Callable[[str, str], None],
) -> None:
    pending: dict[Future[str], str] = {}
    attempts: Counter[str] = Counter()
    failures: list[BaseException] = []

    def submit(key: str) -> None:
        attempts[key] += 1
        try:
            pending[executor.submit(_call, pack((function, dict(points[key]))))] = key
        except BrokenExecutor as error:
            failures.append(InputError(f"the executor is broken ({error}); run the sweep again on a new one"))

    try:
        for key in points:
            submit(key)
        while pending:
            for future in wait(pending, return_when=FIRST_COMPLETED).done:
                key, error = pending.pop(future), future.exception()
                if error is None:
                    keep(key, future.result())
                elif not _is_lost_worker(error):
                    failures.append(error)
                elif attempts[key] == _ATTEMPTS:
                    point = as_json(points[key])[:200]
                    failures.append(InputError(f"workers keep dying on {point}; is memory short? ({error})"))
                elif not failures:
                    submit(key)
            if failures:
                pending = {future: key for future, key in pending.items() if not future.cancel()}
    finally:
        for future in pending:
            future.cancel()
    if failures:
        raise failures[0]


def _is_lost_worker(error: BaseException) -> bool:
    return isinstance(error, BrokenExecutor) or type(error).__name__ == "KilledWorker"  # Dask's


def _call(packed: bytes) -> str:
    """Only bytes and text cross the executor, so its own pickling cannot round anything."""
    function, point = pickle.loads(packed)
    start = time.thread_time()
    result = function(**point)
    return as_json({"result": result, "cpu_seconds": time.thread_time() - start})


def _name_of(function: Callable[..., object]) -> str:
    name = getattr(function, "__qualname__", "<")
    if not name.isidentifier() or getattr(function, "__closure__", None):
        raise InputError(
            f"stored points are found by their function's name, so {function!r} must be a plain function at "
            "the top of a module or script; put what it depends on into the points"
        )
    return f"{function.__module__}.{name}"


def _key(name: str, point: Mapping[str, object]) -> str:
    return f"{name.rpartition('.')[2]}-{fingerprint([name, dict(point)])}"


class _Store:
    """One file for each finished point. Several sweeps can share the folder."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        with writing(folder):
            folder.mkdir(parents=True, exist_ok=True)

    def read(self, key: str) -> dict[str, Any] | None:
        """None for a point that is missing or damaged, which is then computed again."""
        try:
            record = json.loads((self._folder / f"{key}.json").read_bytes())
            return {"result": record["result"], "cpu_seconds": float(record["cpu_seconds"])}
        except (OSError, ValueError, KeyError, TypeError):
            return None

    def write(self, key: str, text: str) -> None:
        with writing(self._folder), filelock.FileLock(self._folder / ".lock"):
            write_atomically(self._folder / f"{key}.json", text)
