"""Let Ctrl-C wait for the end of an epoch."""

import logging
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_logger = logging.getLogger("qec_torch")


@contextmanager
def deferred_interrupts() -> Iterator[threading.Event]:
    """The first SIGINT or SIGTERM only sets the event. A second one interrupts at once."""
    requested = threading.Event()
    if threading.current_thread() is not threading.main_thread():
        yield requested
        return

    def handle(_signal: int, _frame: object) -> None:
        if requested.is_set():
            raise KeyboardInterrupt
        requested.set()
        _logger.warning("stopping after this epoch; interrupt again to stop now and lose it")

    previous = {number: signal.signal(number, handle) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield requested
    finally:
        for number, handler in previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
