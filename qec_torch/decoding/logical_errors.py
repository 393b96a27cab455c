"""Logical error rates, with their uncertainty."""

import math
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class LogicalErrors:
    """Decoded shots, of which one fails if any observable is wrong. Rates are per cycle."""

    shots: int
    failures: int
    cycles: int = 1
    observables: int = 1
    gave_up: int = 0
    """The shots on which Tesseract's search ran out of room, and it predicted no flip."""

    @property
    def is_upper_bound(self) -> bool:
        return self.failures == 0

    @property
    def is_saturated(self) -> bool:
        """Whether shots fail as often as a guess would, so that a rate per cycle has only a lower bound."""
        return self.cycles > 1 and self.failures >= self.shots * (1 - 0.5**self.observables)

    @property
    def rate(self) -> float:
        """Without any failure, this is the 95% upper bound."""
        return self._per_cycle(self.failures / self.shots or 1 - 0.05 ** (1 / self.shots))

    @property
    def interval(self) -> tuple[float, float]:
        """Wilson's interval of one standard deviation; or from 0 to the upper bound."""
        if self.is_upper_bound:
            return 0.0, self.rate
        # `scipy.stats.binomtest` has this too, but takes most of a second to import.
        centre = (self.failures + 0.5) / (self.shots + 1)
        half = math.sqrt(self.failures * (1 - self.failures / self.shots) + 0.25) / (self.shots + 1)
        return self._per_cycle(centre - half), self._per_cycle(centre + half)

    def statistics(self) -> dict[str, Any]:
        """What a report needs beside the rate."""
        low, high = self.interval
        counts = {"shots": self.shots, "failures": self.failures, "gave_up": self.gave_up}
        return counts | {
            "low": low,
            "high": high,
            "is_upper_bound": self.is_upper_bound,
            "is_saturated": self.is_saturated,
        }

    def _per_cycle(self, per_shot: float) -> float:
        """The paper's one-point estimate, ε = (1 - (1 - 2p)^(1/T)) / 2, for any number of observables."""
        if self.cycles == 1:
            return per_shot
        scrambled = 1 - 0.5**self.observables
        return float(scrambled * (1 - max(0.0, 1 - per_shot / scrambled) ** (1 / self.cycles)))
