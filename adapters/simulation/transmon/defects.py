"""Two-level defects, as a drift of their qubits' coherence."""

import zlib
from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from ....core.arrays import Array, hash_columns
from ....pulses.chip.description import Qubit
from ..truth import Truth


class Defects:
    """Offsets of T1 and T2 in time. A defect is absent at first, and may come or go with each epoch.

    Its history depends on the seed and on its qubit's name alone.

    Attributes:
        columns: Those of the truth that it moves.
    """

    def __init__(self, qubits: Mapping[str, Qubit], truth: Truth, seed: int) -> None:
        names = [name for name, qubit in qubits.items() if qubit.defects]
        defects = [
            (line, f"{name} {k}", x)
            for line, name in enumerate(names)
            for k, x in enumerate(qubits[name].defects)
        ]
        column_of = {name: column for column, name in enumerate(truth.names)}
        self.columns = torch.tensor([column_of[f"{kind}({name})"] for kind in ("t1", "t2") for name in names])
        self._truth, self._lines = truth, torch.tensor([line for line, _, _ in defects])
        self._keys = hash_columns(seed, [zlib.crc32(key.encode()) for _, key, _ in defects])
        self._rates = torch.tensor([1 / defect.t1 for _, _, defect in defects], dtype=torch.float64)
        self._jumps = -np.expm1(
            -1 / np.array([[x.absent for _, _, x in defects], [x.present for _, _, x in defects]])
        )
        self._history: list[Array] = [np.zeros(len(defects), np.bool_)]

    def __call__(self, times: Tensor) -> Tensor:
        """[T, columns]. The extra decay dephases at half its rate."""
        while len(self._history) <= times.max():
            is_present, chance = self._history[-1], hash_columns(self._keys, len(self._history)) / 2.0**64
            self._history.append(is_present ^ (chance < np.where(is_present, self._jumps[1], self._jumps[0])))
        is_present = np.array([self._history[epoch] for epoch in times.floor().long().tolist()])
        t1, t2 = self._truth.values[self.columns].chunk(2)
        each = torch.from_numpy(is_present) * (self._rates - 1 / t1[self._lines]).clamp(min=0)
        extra = each.new_zeros(len(times), len(t1)).index_add(1, self._lines, each)
        return torch.cat([t1 / (1 + t1 * extra) - t1, t2 / (1 + t2 * extra / 2) - t2], dim=1)
