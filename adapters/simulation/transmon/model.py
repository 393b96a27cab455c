"""The nominal physics of a chip, about which a simulation scatters its hidden truth."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from ....core.arrays import Array
from ....core.tape.operation import PHASE_CORRECTION, Kind, Operation
from ....pulses.chip.arch import Arch
from ....pulses.chip.defaults import FREQUENCY
from ....pulses.chip.description import Terms
from ....pulses.datasheet import Datasheet
from ....pulses.schedule import Timeline
from .leakiness import Leakiness

FLOORS = {
    "t1": 68e-6,
    "t2": 89e-6,
    "gate_error": 3e-4,
    "readout_error": 8e-3,
    "reset_error": 1.5e-3,
}
"""Per qubit, near Willow's published means."""

PAIR_ERROR = 3e-3
"""Depolarization of a two-qubit gate beyond T1 and T2. It stands for crosstalk and heating."""

TYPICAL_FLUX_OFFSET, TYPICAL_FREQUENCY_OFFSET = 5e-4, 60e3
FLUX_BIAS = 0.25
"""A flux offset changes the effect of every flux sample, by its share of this many full scales."""

_CLOSEST_COUPLER = 0.1
"""The coupling formula diverges at resonance, so the coupler's gap is kept above this share."""


class Line(NamedTuple):
    """One qubit and its lines.

    Attributes:
        flux_offset, frequency_offset: The typical sizes of those hidden errors.
        floors: As `FLOORS`.
    """

    name: str
    anharmonicity: float
    drive_strength: float
    flux_offset: float
    settling: Terms
    reflections: Terms
    floors: Mapping[str, float]
    frequency_offset: float = TYPICAL_FREQUENCY_OFFSET
    frequency: float = FREQUENCY


class Coupling(NamedTuple):
    """g = fixed + direct · δ / (coupler_gap + δ), where a sample c makes δ = slope · c + curvature · c².

    Each field is a number, or a tensor with one for each pair. All are in hertz.

    Attributes:
        gap: How far the pair's lower index idles above its higher.
    """

    gap: float | Tensor = 0.0
    fixed: float | Tensor = 0.0
    direct: float | Tensor = 0.0
    coupler_gap: float | Tensor = 2e9
    slope: float | Tensor = 0.0
    curvature: float | Tensor = 0.0

    def strength(self, samples: Tensor, offset: Tensor) -> Tensor:
        """An `offset` moves the coupler's idle point, and with it the effect of every sample."""
        gaps = 1 + offset / self.coupler_gap
        share = (samples * (self.slope + self.curvature * samples) / (gaps * self.coupler_gap)).clamp(
            min=_CLOSEST_COUPLER - 1
        )
        return self.fixed / gaps + self.direct * share / (1 + share)


class Link(NamedTuple):
    """One pair."""

    name: str
    coupling: Coupling
    error: float


class Strays(NamedTuple):
    """E instances of ZZ or of crosstalk. `lines` is [E, 2]: a pair, or a victim and its source."""

    names: list[str]
    lines: Array
    values: Array


class Fit(NamedTuple):
    """What one gate meets beyond the rest of the model, such that the lab's own pulse is about right.

    Attributes:
        gain: On its drive.
        stretch: On the detunings that its flux pulses make.
        shift: A detuning of its first qubit while it plays, in hertz.
        before, after: Z angles, one for each qubit.
    """

    gain: float = 1.0
    stretch: float = 1.0
    shift: float = 0.0
    before: tuple[float, ...] = ()
    after: tuple[float, ...] = ()


@dataclass(frozen=True, eq=False)
class Model:
    """Lines are in the timeline's order, and links in that of `pairs_of`.

    Attributes:
        flux: How flux detunes: along each line's arch, or in proportion, by so many hertz per full scale.
        contexts: The name of each phase correction.
        fits: By gate name.
        undone_taps: [lines, m]: the part of the lab's filters that its lines undo, to first order.
        crosstalk: By kind of hidden quantity; only those that the chip has.
        leakiness: None unless leakage lasts.
    """

    lines: list[Line]
    links: list[Link]
    flux: Arch | float
    contexts: list[str]
    fits: Mapping[str, Fit] = field(default_factory=dict)
    undone_taps: Tensor | None = None
    crosstalk: Mapping[str, Strays] = field(default_factory=dict)
    leakiness: Leakiness | None = None

    @staticmethod
    def uniform(timeline: Timeline, sheet: Datasheet) -> "Model":
        """The same for every qubit, and all at one frequency."""
        numbers = sheet.anharmonicity, sheet.drive_strength, TYPICAL_FLUX_OFFSET
        coupling = Coupling(
            direct=sheet.direct_coupling, coupler_gap=sheet.coupler_gap, slope=sheet.flux_range
        )
        return Model(
            [
                Line(str(qubit), *numbers, sheet.settling, sheet.reflections, FLOORS)
                for qubit in timeline.qubits
            ],
            [Link(f"{a}-{b}", coupling, PAIR_ERROR) for a, b in pairs_of(timeline)],
            sheet.flux_range,
            [f"{gate.qubits[0]}:{gate.label}" for gate in corrections_of(timeline)],
        )

    def detuning(self, flux: Tensor, lines: Array) -> Tensor:
        """In hertz, of flux [..., *lines.shape, n]."""
        if isinstance(self.flux, Arch):
            return Arch(*(each[lines, None] for each in self.flux)).detuning(flux)
        return self.flux * flux

    @property
    def idle_slope(self) -> Tensor | float:
        """In hertz per full scale."""
        return self.flux.slope(torch.zeros(())) if isinstance(self.flux, Arch) else self.flux


def pairs_of(timeline: Timeline) -> list[tuple[int, ...]]:
    return list(dict.fromkeys(tuple(sorted(g.qubits)) for g in timeline.gates if g.kind == Kind.GATE_2))


def corrections_of(timeline: Timeline) -> list[Operation]:
    return [gate for gate in timeline.gates if gate.name == PHASE_CORRECTION]
