"""A Qibolab pulse sequence that is built with each line's time as its driver keeps it."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from .driver import Driver
from .wiring import qibolab

if TYPE_CHECKING:
    from qibolab import Pulse, PulseLike, PulseSequence


class Lines:
    """Times are in nanoseconds. A pause too short for the driver becomes zeros after the gate before it."""

    def __init__(self, names: Iterable[str], driver: Driver) -> None:
        self._driver, self._ends = driver, dict.fromkeys(names, 0.0)
        self._elements: list[tuple[str, PulseLike]] = []
        self._last_gates: dict[str, int] = {}

    @property
    def end(self) -> float:
        return max(self._ends.values())

    def sequence(self) -> "PulseSequence":
        sequence: PulseSequence = qibolab().PulseSequence(self._elements)
        return sequence

    def can_wait(self, name: str, until: float) -> bool:
        return not 0 < self._gap(name, until) < self._driver.shortest_wait or name in self._last_gates

    def add(self, name: str, start: float, element: "PulseLike", *, is_gate: bool = False) -> None:
        """`is_gate` says that it is one of our pulses, which are samples and so can be lengthened."""
        self._wait(name, start)
        self._last_gates.pop(name, None)
        if is_gate:
            self._last_gates[name] = len(self._elements)
        self._elements.append((name, element))
        self._ends[name] += self._driver.lasts(element)

    def align(self, time: float) -> None:
        """One line that waits until `time` takes the others with it, and each delay is costly to compile."""
        if self.end < time and (name := next((x for x in self._ends if self.can_wait(x, time)), None)):
            self._wait(name, time)
        align = qibolab().Align()
        self._elements += [(name, align) for name in self._ends]
        self._ends, self._last_gates = dict.fromkeys(self._ends, self.end), {}

    def _gap(self, name: str, until: float) -> float:
        return round(until - self._ends[name], 6)

    def _wait(self, name: str, until: float) -> None:
        if (gap := self._gap(name, until)) <= 0:
            return
        if gap >= self._driver.shortest_wait:
            self._elements.append((name, self._driver.wait(gap)))
        else:
            _, pulse = self._elements[index := self._last_gates[name]]
            self._elements[index] = name, _lengthened(pulse, self._driver.lasts(pulse) + gap)
        self._ends[name] = until


def _lengthened(pulse: "Pulse", duration: float) -> "Pulse":
    i, q = pulse.envelope.i_, pulse.envelope.q_
    zeros = np.zeros(round(len(i) * (duration / pulse.duration - 1)))
    envelope = qibolab().Custom(i_=np.append(i, zeros), q_=np.append(q, zeros))
    lengthened: Pulse = qibolab().Pulse(duration=duration, amplitude=pulse.amplitude, envelope=envelope)
    return lengthened
