"""Array tools for passes over circuits of millions of operations."""

import gc
import logging
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any, TypeAlias, TypeVar, cast

import numba
import numba.core.event
import numba.extending
import numpy as np
from numpy.typing import ArrayLike, NDArray

Array: TypeAlias = NDArray[Any]

Function = TypeVar("Function", bound=Callable[..., Any])
Item = TypeVar("Item", bound=Hashable)

CACHED_COLUMNS = 2048
"""A pass over [B, P] takes this many columns at a time, so that what the rows share stays in the cache."""


_OPTIONS = {
    "nogil": True,
    "fastmath": {"contract", "reassoc"},
    # These spare the compiler an entry from C, and a check at each division: by zero, it gives inf or NaN.
    "no_cfunc_wrapper": True,
    "error_model": "numpy",
}


def kernel(function: Function) -> Function:
    """Compile a hot loop with numba, cached on disk where there is a place to write.

    A user's first run waits for this, so write loops over numbers. Assigning one array to another takes
    3 s to compile, and so does `np.where`. Each kind of array that kernels allocate takes 0.2 s, so let the
    caller pass it in. Each new type of argument compiles the whole kernel again.
    """
    jit = cast(Any, numba.njit)
    try:
        return cast(Function, jit(cache=True, **_OPTIONS)(function))
    except RuntimeError:
        return cast(Function, jit(**_OPTIONS)(function))


def subroutine(function: Function) -> Function:
    """A part of a kernel. It is compiled with the kernels that call it, and needs no entry from Python."""
    register = cast(Any, numba.extending.register_jitable)
    return cast(Function, register(**_OPTIONS)(function))


class _Compilation(numba.core.event.Listener):
    """Logs each of our kernels that is not in the cache, and pauses the garbage collector while it compiles.

    The compiler makes so many objects that searching them would take a tenth of its time.
    """

    _paused_by: Any = None

    def on_start(self, event: Any) -> None:
        dispatcher = event.data["dispatcher"]
        if (dispatcher.py_func.__module__ or "").startswith("qec_torch."):
            logging.getLogger("qec_torch.kernels").info("compiling %s", dispatcher.py_func.__name__)
            if gc.isenabled():
                self._paused_by = dispatcher
                gc.disable()

    def on_end(self, event: Any) -> None:
        if event.data["dispatcher"] is self._paused_by:
            self._paused_by = None
            gc.enable()


numba.core.event.register("numba:compile", _Compilation())  # type: ignore[no-untyped-call]


@subroutine
def scramble(state: np.uint64, value: np.uint64) -> np.uint64:
    """Fold `value` into a 64-bit hash, with the SplitMix64 finaliser."""
    x = (state ^ np.uint64(0x9E3779B97F4A7C15)) * np.uint64(0xD1342543DE82EF95)
    x += value
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


@kernel
def _scramble_all(states: Array, values: Array) -> None:
    for i in range(len(states)):
        states[i] = scramble(states[i], values[i])


def hash_columns(*columns: ArrayLike) -> Array:
    """One 64-bit hash for each row of the given integer columns."""
    arrays = np.broadcast_arrays(*columns)
    states = np.zeros(arrays[0].size, np.uint64)
    for column in arrays:
        _scramble_all(states, column.astype(np.uint64).ravel())
    return states.reshape(arrays[0].shape)


def distinct(keys: Array) -> tuple[Array, Array]:
    """Number the distinct integers by first appearance: (label of each key, first index of each label)."""
    labels, first = np.empty(len(keys), np.int32), np.empty(len(keys), np.int64)
    table = np.zeros(1 << (len(keys) * 3 // 2).bit_length(), np.int32)
    count = _label(np.ascontiguousarray(keys, np.uint64), table, labels, first)
    return labels, first[:count].copy()


@kernel
def _label(keys: Array, table: Array, labels: Array, first: Array) -> int:
    """One pass through an open hash table of labels plus 1. It is far faster than `np.unique`."""
    count, mask = 0, len(table) - 1
    for i in range(len(keys)):
        slot = np.int64(scramble(keys[i], keys[i])) & mask
        while table[slot] and keys[first[table[slot] - 1]] != keys[i]:
            slot = (slot + 1) & mask
        if not table[slot]:
            first[count] = i
            count += 1
            table[slot] = count
        labels[i] = table[slot] - 1
    return count


def intern(items: Iterable[Item]) -> tuple[Array, list[Item]]:
    """`distinct` for Python objects: (label of each item, the distinct items)."""
    labels: dict[Item, int] = {}
    return np.array([labels.setdefault(x, len(labels)) for x in items], np.int32), list(labels)


def batch_sizes(total: int, most: int) -> Iterator[int]:
    """Whole batches of `most`, and then the rest."""
    return (min(most, total - done) for done in range(0, total, most))


def offsets(lengths: ArrayLike) -> Array:
    """Where each of some consecutive runs starts, and where the last one ends."""
    return np.concatenate([np.zeros(1, np.int64), np.cumsum(lengths, dtype=np.int64)])


def ranges(starts: Array, lengths: Array) -> Array:
    """The concatenation of `arange(start, start + length)` for every pair."""
    bounds = offsets(lengths)
    indices: Array = np.repeat(starts - bounds[:-1], lengths)
    indices += np.arange(bounds[-1])
    return indices


def ragged(rows: Sequence[Sequence[int]]) -> tuple[Array, Array]:
    """Rows of unequal length as (offsets, concatenated values)."""
    return offsets([len(row) for row in rows]), np.array([x for row in rows for x in row], np.int64)
