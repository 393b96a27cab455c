"""Never leave hardware with a random candidate."""

import logging
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Protocol

from torch import Tensor

from ..device import Device, Hardware

_logger = logging.getLogger("qec_torch")


class Policy(Protocol):
    @property
    def mean(self) -> Tensor: ...


@contextmanager
def holding(device: Device, policy: Policy | Tensor) -> Iterator[None]:
    """However the block ends, leave the device holding the policy's mean as it is by then.

    Within the block, SIGTERM and a closed terminal act as Ctrl-C. A simulated device holds nothing.

    Args:
        policy: A `GaussianPolicy`, a `Learner`, or fixed values [P] as a tensor.
    """
    if not isinstance(device, Hardware):
        yield
        return

    def hold() -> None:
        device.hold(policy if isinstance(policy, Tensor) else policy.mean)

    with _termination_as_interrupt():
        try:
            yield
        except BaseException as cause:
            try:
                hold()
            except Exception as error:  # The first fault is the one to raise.
                warning = f"the controller may still hold a random candidate, since {error}"
                _logger.warning("%s", warning)
                cause.add_note(warning)
            raise
        hold()


@contextmanager
def _termination_as_interrupt() -> Iterator[None]:
    names = ("SIGTERM", "SIGHUP") if threading.current_thread() is threading.main_thread() else ()
    numbers = [getattr(signal, name) for name in names if hasattr(signal, name)]
    unhandled = [number for number in numbers if signal.getsignal(number) == signal.SIG_DFL]
    for number in unhandled:
        signal.signal(number, signal.default_int_handler)
    try:
        yield
    finally:
        for number in unhandled:
            signal.signal(number, signal.SIG_DFL)
