"""Residual ZZ: H/2π = ζ n_a n_b = ζ (1 - Z_a - Z_b + Z_a Z_b) / 4, outside the pair's own gates."""

import math
from collections.abc import Mapping

import numpy as np
from torch import Tensor

from ....core.arrays import distinct, hash_columns
from ....core.tape.operation import Kind, Operation
from ....pulses.compiler.z_flow import Carried, z_images
from ....pulses.schedule import Schedule
from .model import Model
from .neighbours import Legs, StrayKind, StraySites, matches

_SIGNS = {"ZI": -1, "IZ": -1, "ZZ": 1}


class ResidualZZ:
    """A pair has one site for each stretch between pulses that interrupt its ZZ.

    A pulse that turns Z counts as happening at its middle. A reset, and the pair's own gate, take their
    whole time out. There is one angle for each pair: what |11⟩ loses in one sample.
    """

    def __init__(self, schedule: Schedule, model: Model, legs: Legs) -> None:
        timeline, lines = schedule.timeline, model.crosstalk["zz"].lines
        tape = timeline.tape
        leg, ends = matches(legs.line, lines.ravel())
        partners = tape.each_leg(lambda op: op.qubits[::-1] if op.is_gate else op.qubits, np.int64)
        is_own = partners[legs.number[leg]] == np.array(timeline.qubits)[lines.ravel()[ends ^ 1]]
        kept = is_own | tape.each_leg(_disturbs_z, np.bool_)[legs.number[leg]]
        leg, pairs = leg[kept], ends[kept] // 2
        pauses = is_own[kept] | tape.each(lambda op: op.kind == Kind.RESET)[legs.position[leg]]

        span = int(timeline.window_start[-1]) + 1
        layers, layer_of = np.unique(pairs * span + legs.start[leg], return_inverse=True)
        pairs, starts = np.divmod(layers, span)
        # In half samples.
        until, resume = 2 * starts, 2 * starts
        np.maximum.at(until, layer_of, 2 * legs.start[leg] + legs.length[leg] * ~pauses)
        np.maximum.at(resume, layer_of, 2 * legs.start[leg] + legs.length[leg] * (1 + pauses))
        # Before a pair's first pulse it is in |00⟩, and after its last nothing can see a phase.
        lengths = until[1:] - resume[:-1]
        stretches = np.flatnonzero((pairs[1:] == pairs[:-1]) & (lengths > 0))
        pairs, lengths = pairs[stretches], lengths[stretches]
        kind_of, first = distinct(hash_columns(pairs, lengths))
        kinds = [
            StrayKind(
                tuple(timeline.qubits[line] for line in lines[pair]),
                {pauli: (pair, sign * length / 8) for pauli, sign in _SIGNS.items()},
            )
            for pair, length in zip(pairs[first].tolist(), lengths[first].tolist(), strict=True)
        ]
        self.sites = StraySites(kinds, kind_of, starts[stretches + 1], [()] * len(lines))

    def angles(self, schedule: Schedule, hidden: Mapping[str, Tensor]) -> Tensor:
        return (math.tau * schedule.timeline.dt * hidden["zz"]).expand(schedule.candidate_count, -1)


def _disturbs_z(operation: Operation) -> list[bool]:
    if not operation.is_played or operation.name == "M":
        return [False] * len(operation.qubits)
    return [image != Carried(index, 1) for index, image in enumerate(z_images(operation))]
