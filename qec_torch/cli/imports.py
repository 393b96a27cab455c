"""Spare a command the time that Python's garbage collector would spend on torch and numba."""

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def lasting_imports() -> Iterator[None]:
    """Take what the block imports out of all collections, of which each would search it for garbage in vain.

    A program that has imported torch already is not a fresh command, and keeps its collector as it is.
    """
    if "torch" in sys.modules or not gc.isenabled():
        yield
        return
    gc.disable()
    try:
        yield
        gc.freeze()
    finally:
        gc.enable()
