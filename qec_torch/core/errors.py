"""The exceptions that mean "the input is wrong" or "the instrument is down", as opposed to a bug."""

from collections.abc import Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """A circuit, setting or file that cannot be used. The message names the cause."""


class ControllerError(RuntimeError):
    """A controller that went on failing through all its retries."""


@contextmanager
def naming(place: object) -> Iterator[None]:
    """An `InputError` from the block first says where it arose, unless `place` is empty."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}" if place else str(error)) from None
