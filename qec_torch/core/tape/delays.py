"""Delays, which Stim can only write as a tag on an identity gate: `I[delay=200ns] 3`."""

import math
import re
from typing import NamedTuple

from ..errors import InputError

DELAY_HEAD = "I[delay="
"""What the name of a delay's operation starts with. The whole name is its instruction's, with the tag."""
DELAY_TAG = r"(?i: *delay *=)"
"""What tells the tag of a delay from any other."""

_SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12, "dt": 1e-9}


class Wait(NamedTuple):
    """A delay's length. The unit `dt` is a Qiskit backend's own sample period, and 1 ns for our pulses."""

    length: float
    unit: str

    @property
    def seconds(self) -> float:
        return self.length * _SECONDS[self.unit]

    @property
    def name(self) -> str:
        return f"{DELAY_HEAD}{self.length:.15g}{self.unit}]"

    @staticmethod
    def of_name(name: str) -> "Wait":
        """In any case, and with any spaces."""
        plain = "".join(name.lower().split())
        found = re.fullmatch(
            rf"i\[delay=((?:\d++\.?\d*+|\.\d++)(?:e[+-]?\d++)?)({'|'.join(_SECONDS)})\]", plain
        )
        if not found or math.isinf(float(found[1])):
            raise InputError(f"write a delay like I[delay=200ns], in {', '.join(_SECONDS)}")
        return Wait(float(found[1]), found[2])
