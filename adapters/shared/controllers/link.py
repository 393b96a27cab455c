"""Try a controller again a bounded number of times, without paying twice or trusting a spoiled reply."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from torch import Tensor

from ....core.checks import require_whole
from ....core.errors import ControllerError, InputError
from .calls import Caller, Result
from .events import Events
from .events import describe as describe
from .jobs import Jobs
from .protocol import Controller, Reply
from .replies import BadReplyError

_LONGEST_PAUSE = 60.0


class Link:
    """A call that timed out may still wake up and load its candidates. A reply that it may have disturbed is
    therefore discarded, and a calibration that it may have replaced is loaded again. A job in a queue
    carries its own candidates, so waiting for one disturbs nothing.

    Attributes:
        faults: How many attempts have failed so far.
        jobs: The controller's, if it plays through a queue.
    """

    def __init__(self, controller: Controller, *, timeout: float, retries: int, pause: float) -> None:
        if not timeout > 0:
            raise InputError(f"timeout must be a positive number of seconds, not {timeout!r}")
        require_whole("retries", retries, 0)
        if not 0 <= pause < math.inf:
            raise InputError(f"pause must be finite and not negative, not {pause!r}")
        self._controller, self._retries, self._pause = controller, retries, pause
        jobs = getattr(controller, "jobs", None)
        self.jobs = jobs if isinstance(jobs, Jobs) else None
        self.events = self.jobs.events if self.jobs else Events()
        self.faults = 0
        self._caller = Caller(timeout, self._hold_again)
        self._held: Tensor | None = None
        self.is_connected = True

    @contextmanager
    def request(self) -> Iterator[None]:
        """Around the calls to `play` that make one answer. If that fails, no job is left unaccounted for."""
        if self.jobs is None:
            yield
            return
        try:
            with self.jobs.request():
                yield
        except Exception as error:
            if not (left := self._tidy("cancel its jobs", self.jobs.give_up, loads=False)):
                raise
            kept = (
                f"job {', '.join(left)} was not cancelled. A resumed run collects it when it makes the same "
                "request, and cancels it otherwise; if you will not resume, cancel it yourself"
            )
            self.events.warn(kept)
            if isinstance(error, ControllerError):
                error.args = (f"{error}; {kept}",)
            raise
        except BaseException:
            self._tidy("cancel its jobs", self.jobs.interrupt, loads=False)
            raise

    def play(self, candidates: Tensor, shots: int, check: Callable[[Reply], Result]) -> Result:
        self._held = None

        def play() -> Result:
            return check(self._controller.play(candidates.clone(), shots))

        # Even a call that fails may first load one of its candidates while the retry plays another.
        failure_is_harmless = hasattr(self._controller, "reconnect") or bool(
            (candidates == candidates[0]).all()
        )
        if jobs := self.jobs:
            return self._retrying("play", lambda: self._through_queue(jobs, play))
        return self._retrying("play", lambda: self._undisturbed(play, failure_is_harmless))

    def hold(self, values: Tensor) -> None:
        self._held = values.clone()

        def hold() -> None:
            self._controller.hold(values.clone())

        self._retrying("hold the policy", lambda: self._undisturbed(hold, True))
        if not all(late.repair.done() for late in self._caller.late):
            self.events.warn("a call that timed out has not returned, and may still play its candidates")

    def close(self) -> None:
        if self.jobs:
            self._tidy("cancel its jobs", self.jobs.close, loads=False)
        if close := getattr(self._controller, "close", None):
            self._tidy("close", close, loads=True)

    def _tidy(self, action: str, function: Callable[[], Result], *, loads: bool) -> Result | None:
        try:
            return self._caller.call(function, loads=loads)
        except (OSError, EOFError) as error:
            self.events.warn(f"the controller did not {action}: {describe(error)}")
            return None

    def _hold_again(self) -> None:
        if (values := self._held) is not None:
            self._controller.hold(values.clone())

    def _retrying(self, action: str, function: Callable[[], Result]) -> Result:
        attempt = 0
        while True:
            attempt += 1
            try:
                self._connect()
                return function()
            except (OSError, EOFError, BadReplyError) as error:
                self.faults += 1
                self.is_connected = isinstance(error, BadReplyError)
                if attempt > self._retries:
                    attempts = f"{attempt} attempt{'s' * (attempt > 1)}"
                    failure = f"the controller failed to {action} in {attempts}: {describe(error)}"
                    self.events.note(failure)
                    raise ControllerError(failure) from error
                retry = f"retry {attempt} of {self._retries}"
                self.events.warn(f"the controller failed to {action}: {describe(error)}; {retry}")
            except SystemExit as error:  # It would end the run as if all had gone well.
                self.faults += 1
                failure = f"the controller failed to {action}: it called sys.exit({error.code!r})"
                self.events.note(failure)
                raise ControllerError(failure) from error
            except Exception as error:
                self.faults += isinstance(error, ControllerError)
                self.events.note(f"the controller failed to {action}, with no retry: {describe(error)}")
                raise
            time.sleep(min(self._pause * 2 ** min(attempt - 1, 30), _LONGEST_PAUSE))

    def _connect(self) -> None:
        if not self.is_connected and (reconnect := getattr(self._controller, "reconnect", None)):
            self._caller.call(reconnect)
            self.events.note("reconnected to the controller")
        self.is_connected = True

    def _through_queue(self, jobs: Jobs[Tensor], play: Callable[[], Result]) -> Result:
        try:
            reply = self._caller.call(jobs.as_attempt(play), loads=False)
        except BadReplyError:
            jobs.reject()
            raise
        else:
            jobs.accept()
        finally:
            jobs.rewind()
        return reply

    def _undisturbed(self, function: Callable[[], Result], failure_is_harmless: bool) -> Result:
        """Args: failure_is_harmless: Whether an earlier try at this same call may fail during it."""
        self._caller.settle()
        earlier = list(self._caller.late)
        result = self._caller.call(function, purpose=function)
        for late in earlier:
            if late.call.done():
                # A call that returns has gone on playing, whereas one that was cut off raises.
                if not (failure_is_harmless and late.purpose is function and late.call.exception()):
                    raise BadReplyError("an earlier call, which had timed out, ended during this one")
            elif not late.was_reported:
                late.was_reported = True
                self.events.warn(
                    "a call that timed out is still running. Replies are wrong if it loads its candidates "
                    "meanwhile, so the controller's reconnect() should cut it off"
                )
        return result
