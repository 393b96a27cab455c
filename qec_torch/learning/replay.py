"""Keep recent batches, to learn from each more than once."""

from collections import deque
from typing import Any

import torch
from torch import Tensor

from ..core.aliases import State
from ..core.checks import require_whole
from ..core.errors import InputError
from .policy import Batch
from .saved_state import ListOf, Shaped, require_like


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

    @property
    def sizes(self) -> list[int]:
        """How many of the candidates in `contents` come from each batch, oldest first."""
        return [len(values) for values, *_ in self._entries]

    def clear(self) -> None:
        self._entries.clear()

    def state_dict(self) -> State:
        return {"entries": [list(entry) for entry in self._entries]}

    def load_state_dict(self, state: State) -> None:
        check_replay_state(state, "replay")
        self._entries.clear()
        self._entries.extend(tuple(entry) for entry in state["entries"])


def check_replay_state(
    saved: Any, name: str, parameters: int | None = None, components: int | None = None
) -> None:
    """Raise an InputError unless each entry is a whole batch with its rates."""
    require_like(saved, {"entries": ListOf([Shaped((None, None))] * 4)}, name)
    for index, entry in enumerate(saved["entries"]):
        count, width = entry[0].shape
        template = [*[Shaped((count, parameters or width))] * 3, Shaped((count, components))]
        require_like(entry, template, f"{name}.entries[{index}]")
