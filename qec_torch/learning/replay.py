"""Keep recent batches, to learn from each more than once."""

from collections import deque
from typing import Any

import torch
from torch import Tensor

from ..pulses.checks import require_whole
from ..pulses.errors import InputError
from .policy import Batch


class ReplayBuffer:
    """The last `epochs` batches. Each keeps the density that drew it, so the loss reweights it."""

    def __init__(self, epochs: int = 1) -> None:
        require_whole("the epochs of a replay buffer", epochs, 1)
        self._entries: deque[tuple[Tensor, ...]] = deque(maxlen=epochs)

    def add(self, batch: Batch, rates: Tensor) -> None:
        self._entries.append((batch.values, batch.samples, batch.log_density, torch.as_tensor(rates)))

    def contents(self) -> tuple[Batch, Tensor]:
        """All kept candidates as one batch, and their rates."""
        if not self._entries:
            raise InputError("the replay buffer is empty")
        columns = zip(*self._entries, strict=True)
        *batch, rates = (torch.cat(column) if len(column) > 1 else column[0] for column in columns)
        return Batch(*batch), rates

    def clear(self) -> None:
        self._entries.clear()

    def state_dict(self) -> dict[str, Any]:
        return {"entries": [list(entry) for entry in self._entries]}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._entries.clear()
        self._entries.extend(tuple(entry) for entry in state["entries"])
