"""Add lasting leakage to a circuit: as it is, for real shots, and as Pauli channels, for exact rates."""

from collections.abc import Callable, Mapping
from functools import cached_property

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ....core.arrays import Array, distinct, hash_columns, offsets, ranges
from ....core.errors import InputError
from ....core.sparse import SparseMap
from ....core.tape.operation import Kind, Operation
from ....core.tape.tape import Stages, Tape
from ....pulses.compiler.z_flow import previous_legs
from ....pulses.schedule import Timeline
from ..sampling.noisy_tape import NoisyTape, variable_noise
from .amplitudes import Amplitudes
from .interference import COHERENT
from .leak_flow import LeakFlow, PulseLeaks, is_stop, matching_legs
from .leak_twirl import LeakTwirl
from .leakiness import Leakiness

_LEAKY_GATES = ("CZ", "CX", "CY", "SQRT_XX")
"""The two-qubit gates in which deltakit-stim lets a leaked qubit act on its partner."""
_SUREST_LEAK = 1 - 1e-9


class Leakage:
    """Both circuits read one vector: the probabilities of `noisy`, followed by this one's `probabilities`.

    Attributes:
        pauli_tape: A plain Stim circuit, with nearly the detection rates of `leaky_tape`.
    """

    def __init__(self, chip: Leakiness, timeline: Timeline, amplitudes: Amplitudes, noisy: NoisyTape) -> None:
        for gate in timeline.gates:
            if gate.kind == Kind.GATE_2 and gate.name not in _LEAKY_GATES:
                raise InputError(
                    f"lasting leakage cannot be simulated in {gate.gate_name}, but only in "
                    f"{', '.join(_LEAKY_GATES)}; let it be compiled to CZs, or leave leakage_lifetime out"
                )
        pulses, self._pulse_sum = _pulse_leaks(amplitudes, timeline.tape)
        self._flow = flow = LeakFlow(timeline, chip, pulses)
        self._twirl = twirl = LeakTwirl(flow, timeline.tape)
        self._lasting, self._passing = (SparseMap(x[twirl.kinds]) for x in (flow.lasting, flow.passing))

        self._tape = tape = noisy.tape
        marks = [each.each(is_stop)[each.leg_position] for each in (tape, timeline.tape)]
        legs = matching_legs(tape, marks[0], timeline.tape, marks[1])
        self._stop_of = np.where(legs >= 0, np.searchsorted(flow.legs, legs), -1)
        sizes = [noisy.width, 3 * twirl.count, len(twirl.kinds), len(twirl.kinds)]
        _, pauli_column, self._lasting_column, self._passing_column, self._width = offsets(sizes).tolist()

        def depolarize(qubit: int, stop: int) -> Stages:
            return (variable_noise("PAULI_CHANNEL_1", (qubit,), pauli_column + 3 * twirl.channel_of[stop]),)

        self.pauli_tape = self._before_stops(twirl.channel_of, depolarize, lambda op, _: op)

    @cached_property
    def leaky_tape(self) -> NoisyTape:
        """In the language of deltakit-stim."""
        flow, kind_of = self._flow, self._twirl.kind_of

        def leak(qubit: int, stop: int) -> Stages:
            relax = Operation("RELAX", Kind.NOISE, (qubit,), args=(1 - float(flow.survival[stop]),))
            return (
                relax,
                variable_noise("DEPOLARIZE1", (qubit,), self._passing_column + kind_of[stop]),
                variable_noise("LEAKAGE", (qubit,), self._lasting_column + kind_of[stop]),
            )

        def spread(op: Operation, stop: int) -> Operation:
            # The last two arguments would move leakage, but version 0.2.7 stops doing so within a batch.
            chance = float(flow.transport[stop])
            return op._replace(args=(chance, chance, 0.0, 0.0)) if chance else op

        return self._before_stops(kind_of, leak, spread)

    def probabilities(self, leaks: Tensor, hidden: Mapping[str, Tensor]) -> Tensor:
        """From the chances [B, L] of the pulses' ways to leak."""
        chances = [self._pulse_sum(leaks.T).T, hidden["cz_leakage"].expand(len(leaks), -1)]
        means = -torch.log1p(-torch.cat(chances, dim=1).clamp(0, _SUREST_LEAK))
        sources = torch.cat([means, hidden["heating"].clamp(min=0).expand(len(leaks), -1)], dim=1).T
        lasting, passing = (-torch.expm1(-share(sources).T) for share in (self._lasting, self._passing))
        return torch.cat([self._twirl.probabilities(sources), lasting, 0.75 * passing], dim=1)

    def _before_stops(
        self,
        label_of: Array,
        noise: Callable[[int, int], Stages],
        played: Callable[[Operation, int], Operation],
    ) -> NoisyTape:
        """Put `noise(qubit, stop)` before each stop. Stops with one label get the same."""
        tape, stop_of = self._tape, self._stop_of
        hashes = hash_columns(tape.leg_wire, np.append(label_of, -1)[stop_of]).view(np.int64)
        labels, first = distinct(hash_columns(tape.sequence, np.diff(offsets(hashes)[tape.leg_start])))
        rows: list[tuple[list[Operation | None], Operation]] = []
        for position in first:
            op, stops = tape.at(position), stop_of[tape.leg_start[position] : tape.leg_start[position + 1]]
            if is_stop(op):
                before = [x for qubit, stop in zip(op.qubits, stops, strict=True) for x in noise(qubit, stop)]
                rows.append((before, played(op, stops[0])))
            else:
                rows.append(([], op))
        # All operations are at one stage, which keeps the records in order.
        depth = max(len(before) for before, _ in rows)
        stages = [(*before, *[None] * (depth - len(before)), op) for before, op in rows]
        return NoisyTape(tape.expand_labelled(labels, stages), self._width)


def _pulse_leaks(amplitudes: Amplitudes, circuit: Tape) -> tuple[PulseLeaks, SparseMap]:
    """A source for each qubit of each type of site that leaks; and the sum of each source's ways to leak."""
    tape, ways = amplitudes.tape, 2 * amplitudes.leak_types + amplitudes.leak_qubits
    keys, source_of = np.unique(ways, return_inverse=True)
    total = scipy.sparse.csr_array(
        (np.ones(len(ways)), (source_of, np.arange(len(ways)))), (len(keys), len(ways))
    )

    sites = np.flatnonzero(tape.each(lambda operation: operation.name == COHERENT))
    first, last = (np.searchsorted(keys, 2 * (amplitudes.found.type_at + step)) for step in (0, 1))
    sources = ranges(first, last - first)
    site_legs = np.repeat(tape.leg_start[sites], last - first) + keys[sources] % 2
    marks = [each.each(lambda operation: operation.is_played)[each.leg_position] for each in (tape, circuit)]
    legs = matching_legs(tape, marks[0], circuit, marks[1])[previous_legs(tape, marks[0])[site_legs]]
    return PulseLeaks(legs, sources, len(keys)), SparseMap(total)
