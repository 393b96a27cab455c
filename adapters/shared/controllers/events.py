"""Tell the terminal and a run's log what happens to a controller."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from .replies import BadReplyError

_logger = logging.getLogger("qec_torch")


class Events:
    def __init__(self) -> None:
        self._log: Callable[[str], None] | None = None

    @contextmanager
    def sent_to(self, log: Callable[[str], None]) -> Iterator[None]:
        before, self._log = self._log, log
        try:
            yield
        finally:
            self._log = before

    def note(self, text: str) -> None:
        """For the run's log alone."""
        if log := self._log:
            log(text)

    def warn(self, text: str) -> None:
        _logger.warning("%s", text)
        self.note(text)


def describe(error: BaseException) -> str:
    return str(error) if isinstance(error, BadReplyError) else f"{type(error).__name__}: {error}".rstrip(": ")
