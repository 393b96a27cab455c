"""All that passes between qubits outside their gates, as further angles and sites of a circuit."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from torch import Tensor

from ....core.arrays import Array
from ....core.tape.tape import Tape
from ....pulses.chip.description import Chip
from ....pulses.schedule import Schedule
from .contexts import Contexts
from .drive_crosstalk import DriveCrosstalk
from .flux_crosstalk import FluxCrosstalk, Mixer
from .interference import COHERENT, site
from .model import Model, Strays
from .neighbours import Legs, StrayKind, in_time_order, packed
from .zz import ResidualZZ

_EFFECTS: dict[str, type[ResidualZZ | FluxCrosstalk | DriveCrosstalk]] = {
    "zz": ResidualZZ,
    "flux_crosstalk": FluxCrosstalk,
    "drive_crosstalk": DriveCrosstalk,
}


def strays_of(chip: Chip, names: list[str]) -> dict[str, Strays]:
    """Among the named qubits, for the kinds that there are. Any other qubit is silent, and stays in |0⟩."""
    line_of = {name: line for line, name in enumerate(names)}
    stated = {"zz": {pair: described.zz for pair, described in chip.pairs.items()}}
    for kind in ("flux_crosstalk", "drive_crosstalk"):
        stated[kind] = {
            (victim, source): share
            for victim in names
            for source, share in getattr(chip.qubits[victim], kind).items()
        }
    found = {}
    for kind, values in stated.items():
        if pairs := [pair for pair, value in values.items() if value and all(x in line_of for x in pair)]:
            found[kind] = Strays(
                [("-" if kind == "zz" else " from ").join(pair) for pair in pairs],
                np.array([[line_of[name] for name in pair] for pair in pairs]),
                np.array([values[pair] for pair in pairs], np.float64),
            )
    return found


class Crosstalk:
    """On a model without any it adds nothing, and leaves the circuit's order alone.

    Attributes:
        example: The schedule, with its timeline in the order that the sites need.
        contexts: Of its gates, which also differ by the stray flux that they meet.
        kinds: Of the sites. Their angles follow those of the contexts.
        sources: For each of those angles, the gates whose pulses it depends on.
        heard: The same for each context, beyond the pulses of its own qubits.
    """

    def __init__(self, example: Schedule, model: Model) -> None:
        self._effects: list[ResidualZZ | FluxCrosstalk | DriveCrosstalk] = []
        if model.crosstalk:
            timeline, self._times = in_time_order(example.timeline)
            example, legs = replace(example, timeline=timeline), Legs(timeline)
            self._effects = [_EFFECTS[kind](example, model, legs) for kind in model.crosstalk]
        flux = next((effect for effect in self._effects if isinstance(effect, FluxCrosstalk)), None)
        self.example, self.contexts = example, Contexts(example, flux.surroundings if flux else 0)

        self._mixers: dict[int, Mixer] = {}
        self.heard: dict[int, tuple[int, ...]] = {}
        for uses in self.contexts.uses:
            if flux and uses.echoes is not None:
                length = example.tables[uses.table].length
                self._mixers[uses.table], sources = flux.during(self.contexts, uses, length)
                self.heard |= zip(uses.numbers.tolist(), sources, strict=True)
        self.kinds: list[StrayKind] = []
        self.sources: list[tuple[int, ...]] = []
        self._kinds_of: list[Array] = []
        for sites in (effect.sites for effect in self._effects):
            first = self.contexts.angle_count + len(self.sources)
            self._kinds_of.append(len(self.kinds) + sites.kind_of)
            self.kinds += [
                kind._replace(terms={pauli: (first + angle, h) for pauli, (angle, h) in kind.terms.items()})
                for kind in sites.kinds
            ]
            self.sources += sites.sources

    def angles(self, schedule: Schedule, hidden: Mapping[str, Tensor]) -> list[Tensor]:
        """[B, ·] for each effect."""
        return [effect.angles(schedule, hidden) for effect in self._effects]

    def flux(self, schedule: Schedule, hidden: Mapping[str, Tensor]) -> dict[int, Tensor]:
        """By table, the stray flux [B, C·k, n] during its contexts."""
        if not self._mixers:
            return {}
        waveforms = packed(schedule, "flux")
        return {table: mixer(waveforms, hidden) for table, mixer in self._mixers.items()}

    def add_sites(self, tape: Tape, first_kind: int) -> Tape:
        """To the example's tape, which may have other sites already. Kinds count from `first_kind`."""
        if not self.kinds:
            return tape
        places = np.append(np.flatnonzero(tape.each(lambda op: op.name != COHERENT)), len(tape))
        times = np.concatenate([effect.sites.times for effect in self._effects])
        sites = [site(kind.qubits, first_kind + number) for number, kind in enumerate(self.kinds)]
        added = len(tape.operations) + np.concatenate(self._kinds_of)
        sequence = np.insert(tape.sequence, places[np.searchsorted(self._times, times)], added)
        return Tape.compact(tape.operations + sites, sequence)
