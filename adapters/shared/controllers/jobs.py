"""One job for each request, on a backend that queues its work and charges for it."""

import atexit
import hashlib
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Generic, Protocol, TypeVar

import numpy as np
from torch import Tensor

from ....core.aliases import State
from ....core.errors import ControllerError
from ....runs.directory import JOBS
from .calls import Result
from .events import Events, describe
from .journal import Entry, read_journal, write_journal
from .protocol import Reply

_MOST_BAD_REPLIES = 2
"""One may be the download's fault. A second is the job's."""

Sent = TypeVar("Sent", bound=Tensor | list[dict[str, float]])
"""Candidates as a controller's `play` gets them, or as a lab's does."""


class JobLostError(ConnectionError):
    """A job will give no result, but the same request may succeed as a new job."""


class Job(Protocol):
    @property
    def id(self) -> str: ...

    def result(self) -> Reply:
        """Wait for the job, and give what `play` should. It may be called again, and from several threads.

        Raise `JobLostError` to have a new job sent, any other `OSError` to be asked again, and
        `ControllerError` if the request can never succeed.
        """
        ...

    def cancel(self) -> bool | None:
        """Return False if it was too late."""
        ...


@dataclass(eq=False)
class _Open:
    """A job whose reply has not been consumed. `handle` is None if it is known only by its id."""

    entry: Entry
    handle: Future[Job] | None = None
    is_stored: bool = False
    reply: Reply | None = None
    bad_replies: int = 0


class Jobs(Generic[Sent]):
    """A controller keeps this as its attribute `jobs`, and its `play` returns `jobs.play(candidates, shots)`.

    A request that is repeated after a fault gets the job that it already has, and one that is repeated
    after an answer gets a new job. The methods after `play` are for `ControllerDevice`.

    Args:
        submit: Sends the candidates and shots that `play` gets, and returns the `Job` without waiting for it.
        find: Gives the `Job` with an id, or raises `JobLostError` if it is unknown or cancelled. Without
            it, no other process can collect.
        fingerprint: Text that changes with the circuit or the backend.
    """

    def __init__(
        self,
        submit: Callable[[Sent, int], Job],
        *,
        find: Callable[[str], Job] | None = None,
        fingerprint: str = "",
    ) -> None:
        self._submit, self._find, self._fingerprint = submit, find, fingerprint
        self.events = Events()
        # An attempt that timed out goes on in its own thread. The lock is never held over the network.
        self._lock = threading.RLock()
        self._attempt, self._thread = 0, threading.local()
        self._answered = 0
        self._in_request = False
        # In the order of asking: replies that the device accepted, the present attempt's, and those to come.
        self._open: list[_Open] = []
        self._accepted = self._played = 0
        self._uncancelled: list[_Open] = []
        self._path: Path | None = None
        self._journal: list[Entry] = []

    def play(self, candidates: Sent, shots: int) -> Reply:
        """The reply of this request's job, which is submitted unless it exists."""
        if not (self._in_request or hasattr(self._thread, "attempt")):
            self.rewind()
        attempt = getattr(self._thread, "attempt", self._attempt)
        values = (
            candidates.detach().double().numpy()
            if isinstance(candidates, Tensor)
            else np.array([list(named.values()) for named in candidates], np.float64)
        )
        request = f"{self._fingerprint} {list(values.shape)} {shots}".encode()
        digest = hashlib.sha256(request + values.tobytes()).hexdigest()[:32]
        while True:
            job = self._job_for(digest, attempt, lambda: self._submit(candidates, shots))
            if handle := self._found(job, attempt):
                break
        try:
            if (reply := job.reply) is None:
                reply = job.reply = handle.result()
        except (JobLostError, ControllerError):
            with self._during(attempt):
                self._drop(job)
            raise
        with self._during(attempt):
            job.entry.status = "collected"
            self._played += 1
            self._write()
            self.events.note(f"collected job {job.entry.id}")
            if not self._in_request:
                self._consume()
        return reply

    @contextmanager
    def request(self) -> Iterator[None]:
        """Around all the calls that make one answer. Their jobs are consumed together, or not at all."""
        self._in_request = True
        try:
            yield
            self._consume()
        finally:
            with self._lock:
                self._in_request, self._accepted = False, 0
                self.rewind()

    def as_attempt(self, play: Callable[[], Result]) -> Callable[[], Result]:
        """However late the returned function runs, it changes nothing after the next `rewind`."""
        attempt = self._attempt

        def bound() -> Result:
            self._thread.attempt = attempt
            try:
                return play()
            finally:
                del self._thread.attempt

        return bound

    def accept(self) -> None:
        """The attempt's reply is good."""
        for job in self._open[: self._played]:
            job.bad_replies = 0
        self._accepted = self._played

    def reject(self) -> None:
        """The attempt's reply is misshapen, so it has to be fetched again."""
        with self._lock:
            for job in self._open[self._accepted : max(self._played, self._accepted + 1)]:
                job.reply, job.bad_replies = None, job.bad_replies + 1
                if job.bad_replies >= _MOST_BAD_REPLIES:
                    self._drop(job)

    def rewind(self) -> None:
        """Dismiss the attempt that is waiting. The next one takes over its jobs."""
        with self._lock:
            self._attempt += 1
            self._played = self._accepted

    def give_up(self) -> list[str]:
        """After a request has failed: the ids of jobs that are left to be collected. Others are cancelled."""
        left = []
        for job in self._unfinished():
            if self._find and not job.bad_replies:
                left.append(job.entry.id)
            else:
                self._abandon(job, "nothing can collect it")
        if left:
            atexit.unregister(self.close)
            atexit.register(self.close)
        return left

    def interrupt(self) -> None:
        """A job that it is too late to cancel has been paid for, so it is kept."""
        for job in self._unfinished():
            if self._cancel(job, "the request was interrupted") or not self._find:
                self._drop(job)

    def close(self) -> None:
        """Cancel every job but those that a resumed run can collect."""
        atexit.unregister(self.close)
        for job in list(self._uncancelled):
            self._cancel(job, "it was abandoned")
        for job in self._unfinished():
            if not (self._find and job.is_stored):
                self._abandon(job, "the device was closed")

    @contextmanager
    def recording(self, folder: Path) -> Iterator[None]:
        """Take up the jobs in the folder's journal that are not consumed yet, and write new ones there."""
        with self._lock:
            journal = read_journal(folder / JOBS)
            listed = {entry.id for entry in journal}
            self._inherit(journal + [job.entry for job in self._open if job.entry.id not in listed])
            self._path, self._journal = folder / JOBS, journal
        try:
            self._write()
            yield
        finally:
            with self._lock:
                self._path, self._journal = None, []

    def state_dict(self) -> State:
        with self._lock:
            submitted = [job for job in self._open if job.entry.id]
            for job in submitted:
                job.is_stored = True
            return {"answered": self._answered, "open": [asdict(job.entry) for job in submitted]}

    def load_state_dict(self, state: State) -> None:
        with self._lock:
            self._answered, entries = state["answered"], [Entry(**row) for row in state["open"]]
            listed = {entry.id for entry in entries}
            for job in self._open:
                if job.entry.id not in listed and job.entry.status == "submitted":
                    job.entry.request = self._answered
                    entries.append(job.entry)
            self._inherit(entries)

    def _inherit(self, entries: list[Entry]) -> None:
        known, self._open = {job.entry.id: job for job in self._open}, []
        for entry in entries:
            if entry.request >= self._answered and entry.status != "dropped":
                job = known.get(entry.id) or _Open(entry, is_stored=True)
                job.entry = entry
                if self._find and entry.id:  # It may have been cancelled since, which `find` tells.
                    job.handle = None
                self._open.append(job)

    @contextmanager
    def _during(self, attempt: int) -> Iterator[None]:
        with self._lock:
            if attempt != self._attempt:
                raise TimeoutError("a later attempt has taken over the job")
            yield

    def _job_for(self, digest: str, attempt: int, submit: Callable[[], Job]) -> _Open:
        """Jobs that this request passes over belong to requests that will not come again."""
        while True:
            with self._during(attempt):
                if self._played == len(self._open):
                    handle: Future[Job] = Future()
                    job = _Open(Entry(self._answered, digest), handle)
                    self._open.append(job)
                    break
                job = self._open[self._played]
                if job.entry.digest == digest:
                    job.entry.request = self._answered
                    return job
                is_running = job.entry.status == "submitted"
                self._drop(job)
            if is_running:
                self._cancel(job, "a different request has come")
        try:
            submitted = submit()
        except BaseException as error:
            self._drop(job)
            handle.set_exception(error)
            raise
        with self._lock:
            job.entry.id = str(submitted.id)
            handle.set_result(submitted)
            self._write()
        self.events.note(f"submitted job {job.entry.id}")
        return job

    def _found(self, job: _Open, attempt: int) -> Job | None:
        """That a job went missing while no run was waiting says nothing against its request."""
        try:
            return self._handle(job)
        except JobLostError as error:
            with self._during(attempt):
                self._drop(job)
            self.events.warn(f"cannot collect job {job.entry.id}, so a new one is sent: {error}")
            return None

    def _handle(self, job: _Open) -> Job:
        """This waits for a submission that an earlier attempt has begun."""
        if job.handle is None:
            if self._find is None:
                raise JobLostError("the controller cannot find a job by its id")
            found: Future[Job] = Future()
            found.set_result(self._find(job.entry.id))
            job.handle = found
        return job.handle.result()

    def _unfinished(self) -> list[_Open]:
        wait([job.handle for job in list(self._open) if job.handle])
        return [job for job in list(self._open) if job.entry.status == "submitted" or job.bad_replies]

    def _abandon(self, job: _Open, reason: str) -> None:
        if job.entry.status == "submitted":
            self._cancel(job, reason)
        self._drop(job)

    def _cancel(self, job: _Open, reason: str) -> bool:
        if job in self._uncancelled:
            self._uncancelled.remove(job)
        try:
            is_cancelled = self._handle(job).cancel() is not False
        except JobLostError as error:
            self.events.warn(f"did not cancel job {job.entry.id}: {error}")
            return False
        except Exception as error:  # Whatever goes wrong here must not hide the fault that led here.
            if job.entry.id:
                self._uncancelled.append(job)
                self.events.warn(
                    f"could not cancel job {job.entry.id}, which may still run: {describe(error)}"
                )
            return False
        if is_cancelled:
            self.events.warn(f"cancelled job {job.entry.id}, since {reason}")
        else:
            self.events.note(f"it was too late to cancel job {job.entry.id}")
        return is_cancelled

    def _drop(self, job: _Open) -> None:
        with self._lock:
            if job in self._open:
                job.entry.status = "dropped"
                self._open.remove(job)
                self._write()

    def _consume(self) -> None:
        with self._lock:
            del self._open[: self._played]
            self._accepted = self._played = 0
            self._answered += 1
            # A checkpoint from now on must not take the jobs that are still to come for consumed.
            for job in self._open:
                job.entry.request = max(job.entry.request, self._answered)
            if self._open:
                self._write()

    def _write(self) -> None:
        with self._lock:
            if self._path is None:
                return
            submitted = [job for job in self._open if job.entry.id]
            self._journal += [job.entry for job in submitted if job.entry not in self._journal]
            if self._journal:
                write_journal(self._path, self._journal)
            for job in submitted:
                job.is_stored = True
