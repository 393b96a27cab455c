"""Call a controller with a deadline, and keep track of the calls that outlive it."""

import logging
import queue
import threading
import time
import weakref
from collections.abc import Callable
from concurrent.futures import Future, wait
from dataclasses import dataclass
from typing import Any, TypeAlias, TypeVar

Result = TypeVar("Result")
_Queue: TypeAlias = "queue.SimpleQueue[tuple[Callable[[], Any], Future[Any]] | None]"

_GRACE = 1.0
"""Seconds for a call that was cut off to notice. Drivers poll, so it ends a moment late."""

_logger = logging.getLogger("qec_torch")


@dataclass(eq=False)
class LateCall:
    """A call that timed out.

    Attributes:
        purpose: What it was a try at, which the retries share.
        repair: Follows it on its thread.
    """

    call: Future[Any]
    purpose: object
    repair: Future[None]
    had_grace: bool = False
    was_reported: bool = False


class Caller:
    """Python cannot stop a call that hangs, so calls run on a thread that can be abandoned.

    Args:
        repair: Run after a late call has ended, to undo what it may have loaded.

    Attributes:
        late: The abandoned calls that can load something, until `settle` finds them ended.
    """

    def __init__(self, timeout: float, repair: Callable[[], None]) -> None:
        self._timeout, self._repair = timeout, repair
        self._queue: _Queue | None = None
        self._running: tuple[Future[Any], float, object] | None = None
        self.late: list[LateCall] = []

    def call(self, function: Callable[[], Result], purpose: object = None, *, loads: bool = True) -> Result:
        """One attempt, which raises `TimeoutError` at the deadline.

        Args:
            loads: Whether it can change what the instruments hold. If not, nothing waits for it to end.
        """
        if self._timeout > threading.TIMEOUT_MAX:
            return function()
        if self._running:
            _logger.warning("waiting for the controller to finish; interrupt again to leave it as it is")
            self._wait()
        if self._queue is None:
            self._queue = queue.SimpleQueue()
            threading.Thread(target=_serve, args=(self._queue,), name="controller", daemon=True).start()
            weakref.finalize(self, self._queue.put, None)
        call: Future[Result] = Future()
        self._running = (call, time.monotonic() + self._timeout, purpose) if loads else None
        self._queue.put((function, call))
        try:
            in_time = self._wait() if loads else bool(wait([call], self._timeout).done)
        finally:
            if not loads and not call.done():
                self._leave_thread()
        if not in_time:
            raise TimeoutError(f"no reply within {self._timeout:g} s")
        return call.result()

    def settle(self) -> None:
        """Give each late call one short chance to end, which is cheaper than a reply that it spoils."""
        wait([late.repair for late in self.late if not late.had_grace], _GRACE)
        self.late = [late for late in self.late if not late.repair.done()]
        for late in self.late:
            late.had_grace = True

    def _wait(self) -> bool:
        """Whether the running call ended in time. After Ctrl-C, it is still the running call."""
        assert self._running is not None
        assert self._queue is not None
        call, deadline, purpose = self._running
        if not (in_time := bool(wait([call], max(0.0, deadline - time.monotonic())).done)):
            self.late.append(late := LateCall(call, purpose, Future()))
            self._queue.put((self._repair, late.repair))
            self._leave_thread()
        self._running = None
        return in_time

    def _leave_thread(self) -> None:
        if self._queue is not None:
            self._queue.put(None)
        self._queue = None


def _serve(calls: _Queue) -> None:
    while item := calls.get():
        try:
            item[1].set_result(item[0]())
        except BaseException as error:  # It is raised again in the thread that waits.
            item[1].set_exception(error)
        del item
