"""The body of the training loop, for a run and for the paper's experiments alike."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

from torch import Tensor

from ..device import Device
from ..learning.learner import Learner, Update
from .replies import Play


class Epoch(NamedTuple):
    """The `candidates` [B, P], their measured detection `rates` [B, O], and the learner's `update`."""

    candidates: Tensor
    rates: Tensor
    update: Update


def run_epoch(
    learner: Learner,
    device: Device,
    *,
    candidates: int,
    shots: int,
    play: Play | None = None,
    guard: Callable[[], AbstractContextManager[None]] = nullcontext,
) -> Epoch:
    """Ask for candidates, play each for `shots`, and tell the learner their rates.

    Args:
        play: In place of the device's `run`.
        guard: Entered around asking and playing, which can be undone after a fault. Telling cannot.
    """
    with guard():
        asked = learner.ask(candidates)
        rates = (play or device.run)(asked, shots)
    return Epoch(asked, rates, learner.tell(rates, device.factor_graph.detector_counts * shots))
