"""Save and restore objects whose state is a few arrays."""

from typing import Any

import numpy as np
import torch

from ...pulses.errors import InputError


class ArrayState:
    """The attributes without a leading underscore are the state: arrays, numbers, or such objects.

    Their names are thus part of the checkpoint format: renaming one needs a migration.
    """

    def state_dict(self) -> dict[str, Any]:
        return {name: _stored(value) for name, value in vars(self).items() if not name.startswith("_")}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name, value in state.items():
            if name not in vars(self):  # Otherwise a renamed attribute would silently start afresh.
                raise InputError(f"the saved state has {name}, which this release of the learner lacks")
            if isinstance(value, dict):
                getattr(self, name).load_state_dict(value)
            elif isinstance(value, torch.Tensor):
                array, own = value.numpy().copy(), getattr(self, name)
                if (array.dtype, array.shape) != (own.dtype, own.shape):  # The kernels check neither.
                    raise InputError(f"the saved state's {name} does not fit this learner's")
                setattr(self, name, array)
            else:
                setattr(self, name, value)


def _stored(value: Any) -> Any:
    if isinstance(value, ArrayState):
        return value.state_dict()
    if isinstance(value, np.ndarray):
        return torch.from_numpy(value.copy())
    return value.item() if isinstance(value, np.generic) else value
