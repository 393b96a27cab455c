"""Shots that a prior cannot explain: which shot, and which detectors."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from ..core.arrays import Array, ragged
from ..core.bits import unpack
from .mechanisms import Mechanisms
from .names import NotDecodableError

_MOST_NAMED = 8
_BYTES_AT_ONCE = 2**20


class UndecodableShotError(NotDecodableError):
    """`shot` counts from 0. The message counts from 1, as the lines of a file do."""

    def __init__(self, shot: int, cause: str) -> None:
        super().__init__(shot, cause)
        self.shot, self.cause = shot, cause

    @property
    def fault(self) -> str:
        return f"shot {self.shot + 1:,} (counting from 1) cannot be decoded: {self.cause}"

    def __str__(self) -> str:
        return (
            f"{self.fault}. Use a prior that has errors everywhere, such as --prior si1000 "
            "(si1000_prior in Python), and check that the shots are from this circuit"
        )


@contextmanager
def shots_numbered(numbers: Sequence[int]) -> Iterator[None]:
    """Where only some shots are decoded, have an error give a shot's number among them all."""
    try:
        yield
    except UndecodableShotError as error:
        raise UndecodableShotError(numbers[error.shot], error.cause) from error.__cause__


def first_unexplained(mechanisms: Mechanisms, events: Array) -> UndecodableShotError | None:
    """The first shot with an odd number of events among detectors that errors only flip in pairs."""
    groups = _groups_without_boundary(mechanisms)
    if groups.shape[1] == 0:
        return None
    step = 1 + _BYTES_AT_ONCE // events.shape[1]
    for start in range(0, len(events), step):
        fired = unpack(events[start : start + step], mechanisms.detector_count)
        for shot, group in np.argwhere((fired.view(np.uint8) @ groups) % 2)[:1].tolist():
            members = groups[:, [group]].tocoo().row
            reason = (
                "none of them flips it"
                if len(members) == 1
                else f"they only flip an even number of {detector_names(np.sort(members))}"
            )
            named = detector_names(np.sort(members[fired[shot, members]]))
            return UndecodableShotError(
                start + shot, f"no set of the prior's errors gives its events on {named}, since {reason}"
            )
    return None


def first_refused(predict: Callable[[Array], Array], events: Array, detectors: int) -> tuple[int, str] | None:
    """By bisection, the first shot on which a decoder raises, and its events. None if no one shot does."""

    def refuses(start: int, stop: int) -> bool:
        try:
            predict(events[start:stop])
        except ValueError:
            return True
        return False

    start, stop = 0, len(events)
    while stop - start > 1:
        middle = (start + stop) // 2
        start, stop = (start, middle) if refuses(start, middle) else (middle, stop)
    if not events[start].any() or not refuses(start, stop):
        return None
    return start, detector_names(np.flatnonzero(unpack(events[start], detectors)))


def _groups_without_boundary(mechanisms: Mechanisms) -> scipy.sparse.csc_array:
    """[detectors, groups]: the connected sets of detectors in which every error flips an even number."""
    starts, detectors = ragged([edge.detectors for edge in mechanisms.edges().symptoms])
    sizes, count = np.diff(starts), mechanisms.detector_count
    firsts = detectors[starts[:-1]]
    links = scipy.sparse.coo_array(
        (np.ones(len(detectors)), (np.repeat(firsts, sizes), detectors)), (count, count)
    )
    _, group_of = scipy.sparse.csgraph.connected_components(links, directed=False)
    closed = np.flatnonzero(~np.isin(group_of, group_of[firsts[sizes % 2 == 1]]))
    labels, columns = np.unique(group_of[closed], return_inverse=True)
    return scipy.sparse.csc_array((np.ones(len(closed), np.uint8), (closed, columns)), (count, len(labels)))


def detector_names(detectors: Array) -> str:
    named = ", ".join(f"detector D{detector}" for detector in detectors[:_MOST_NAMED].tolist())
    return named + f" and {len(detectors) - _MOST_NAMED:,} more" * (len(detectors) > _MOST_NAMED)
