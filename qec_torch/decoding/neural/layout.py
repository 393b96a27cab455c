"""Where each detector enters the network, found from the factor graph and not from coordinates."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import stim

from ...core.arrays import Array
from ...core.tape.reading import read
from ...graph.cycles import count_cycles
from ...graph.factor_graph import detecting_regions
from ...graph.folding import fold


@dataclass(frozen=True, eq=False)
class Layout:
    """The detectors on a grid, with a row for each step in time. A step is one period of the circuit.

    Attributes:
        components: Each detector's component in the factor graph.
        places: Each detector's place on the grid, counted row by row.
        period: The detectors in a full row.
    """

    components: Array
    places: Array
    period: int

    @staticmethod
    def of(circuit: stim.Circuit) -> "Layout":
        tape = read(circuit)
        components = fold(detecting_regions(tape)).astype(np.int64)
        order = np.argsort(_last_measurements(circuit), kind="stable")
        period = _period(components[order])
        if period in (0, _period(components)):
            order = np.arange(len(components))
        period = period or -(-len(components) // (count_cycles(tape) or 1))
        # Rows start where the repetition does, and so with a cycle.
        repeats = np.flatnonzero(components[order][:-period] == components[order][period:])
        padding = -int(repeats[0]) % period if len(repeats) else 0
        return Layout(components, np.argsort(order) + padding, period)

    @property
    def steps(self) -> Array:
        return self.places // self.period

    @property
    def slots(self) -> Array:
        return self.places % self.period

    @property
    def step_count(self) -> int:
        return int(self.steps.max()) + 1

    @cached_property
    def channels(self) -> Array:
        """Each detector's input of the network. Copies in time share one, whatever the number of rounds."""
        channels: Array = np.unique(self.components * self.period + self.slots, return_inverse=True)[1]
        return channels

    def as_grid(self, bits: Array) -> Array:
        """[shots, steps, channels], from bits [shots, detectors]."""
        grid = np.zeros((len(bits), self.step_count, self.channels.max() + 1), np.bool_)
        grid[:, self.steps, self.channels] = bits
        return grid


def _period(components: Array) -> int:
    """The commonest distance from a detector to its next copy, or 0 if hardly any has a copy."""
    order = np.argsort(components, kind="stable")
    distances = np.diff(order)[np.diff(components[order]) == 0]
    counts = np.bincount(distances, minlength=1)
    period = int(counts.argmax())
    return period if 4 * counts[period] >= period else 0


def _last_measurements(circuit: stim.Circuit) -> list[int]:
    measured, last = 0, []
    for instruction in circuit.flattened():
        measured += instruction.num_measurements
        if instruction.name == "DETECTOR":
            last.append(measured + max((target.value for target in instruction.targets_copy()), default=0))
    return last
