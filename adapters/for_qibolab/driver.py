"""A driver that plays a sequence as it is written, from which each vendor's states how it differs."""

from collections import defaultdict
from collections.abc import Sequence
from functools import cache
from typing import TYPE_CHECKING, Any

from ...core.arrays import Array
from .wiring import qibolab

if TYPE_CHECKING:
    from qibolab import Platform, PulseId, PulseLike, PulseSequence


class Driver:
    """The one instrument of a platform that plays pulses. Times are in nanoseconds.

    Attributes:
        clock: The step of its sequencers, if they have one.
        shortest_wait: A line cannot idle for less than this.
        aligns: Whether all lines must be brought together after each layer of measurements.
    """

    name = "this driver"
    clock: float | None = None
    shortest_wait = 0.0
    aligns = False

    def __init__(self, platform: "Platform", instrument: Any) -> None:
        self.platform, self.instrument = platform, instrument

    def as_played(self, line: str, element: "PulseLike") -> "PulseLike":
        """An element of the platform's own gate, with whatever the driver overwrites in it."""
        return element

    def lasts(self, element: "PulseLike") -> float:
        """How long an element keeps its line busy."""
        return float(element.duration)

    def wait(self, duration: float) -> "PulseLike":
        """The delay that lasts exactly this long."""
        return qibolab().Delay(duration=duration)

    def check(self, sequence: "PulseSequence") -> None:
        """Raise `InputError` if the sequence exceeds a limit of the instrument."""

    def execute(self, sequences: Sequence["PulseSequence"], shots: int) -> dict["PulseId", Array]:
        """The bits of each acquisition."""
        package = qibolab()
        results: dict[PulseId, Array] = self.platform.execute(
            list(map(_quickly_timed(), sequences)),
            nshots=shots,
            acquisition_type=package.AcquisitionType.DISCRIMINATION,
            averaging_mode=package.AveragingMode.SINGLESHOT,
        )
        return results

    def forget_link(self) -> None:
        """Drop a connection that could not be closed, so that the next `connect` makes a new one."""

    def gate(self, native: "PulseSequence") -> list[tuple[str, "PulseLike"]]:
        """One of the platform's own gates. An `Align` in it is idle, since Qibolab copies each apart."""
        return [(line, self.as_played(line, x)) for line, x in native if x.kind != "align"]

    def gate_duration(self, native: "PulseSequence") -> float:
        ends: dict[str, float] = defaultdict(float)
        for line, element in self.gate(native):
            ends[line] += self.lasts(element)
        return max(ends.values(), default=0.0)


def longest_line(sequence: "PulseSequence") -> float:
    """The duration of a sequence, but for any waits at an `Align`."""
    lines = sequence.by_channel.values()
    return float(max((sum(x.duration for x in line if x.kind != "align") for line in lines), default=0))


@cache
def _quickly_timed() -> Any:
    """`Platform.execute` logs a sequence's duration, and takes minutes over one with many an `Align`."""
    return type("PulseSequence", (qibolab().PulseSequence,), {"duration": property(longest_line)})
