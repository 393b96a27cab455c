"""What happens to the qutrits in one shot, as steps that both simulators read."""

from typing import NamedTuple, TypeAlias

from torch import Tensor


class Channel(NamedTuple):
    """ρ → Σ K ρ K† on k = 1 or 2 qutrits, of which the first is the more significant digit.

    Attributes:
        kraus: [1 or B, K, 3^k, 3^k], the likeliest first.
    """

    qutrits: tuple[int, ...]
    kraus: Tensor


class Measure(NamedTuple):
    """Project on a level. Levels 1 and 2 read as 1, and the bit flips with probability `error` [1 or B]."""

    qutrits: tuple[int, ...]
    record: int
    error: Tensor


class Reset(NamedTuple):
    """Every level goes to |0⟩."""

    qutrits: tuple[int, ...]


Step: TypeAlias = Channel | Measure | Reset
