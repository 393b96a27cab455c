"""The hidden properties of a simulated device."""

import zlib
from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from ...core.arrays import Array, hash_columns


class Truth:
    """Named hidden quantities, such as `frequency(3)`, in one vector.

    Args:
        quantities: For each kind of quantity, the keys of its instances and their values.
    """

    def __init__(self, quantities: Mapping[str, tuple[Sequence[str], Array]]) -> None:
        self.names: list[str] = []
        self._slices: dict[str, slice] = {}
        for kind, (keys, _) in quantities.items():
            self._slices[kind] = slice(len(self.names), len(self.names) + len(keys))
            self.names += [f"{kind}({key})" for key in keys]
        self.values = torch.from_numpy(np.concatenate([values for _, values in quantities.values()]))

    @property
    def kinds(self) -> list[str]:
        return list(self._slices)

    def __getitem__(self, kind: str) -> Tensor:
        """All instances of a kind. Writing to the result changes the device."""
        return self.values[self._slices[kind]]

    def split(self, values: Tensor) -> dict[str, Tensor]:
        """Values [B, N] in this truth's order, by kind."""
        return {kind: values[:, columns] for kind, columns in self._slices.items()}


def uniform_by_name(seed: int, kind: str, keys: Sequence[str]) -> Array:
    """A number in [-1, 1) for each key, which depends on nothing else.

    So one seed is one chip: a sub-patch, or another circuit on the same qubits, meets the same truth.
    """
    numbers = np.array([zlib.crc32(key.encode()) for key in keys], np.uint64)
    uniform: Array = hash_columns(seed, zlib.crc32(kind.encode()), numbers) / 2.0**63 - 1
    return uniform
