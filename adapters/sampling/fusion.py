"""Fuse the one-qubit channels that follow each other on a qubit, since Stim pays for each channel."""

import numpy as np

from ...pulses.arrays import Array, distinct, hash_columns
from ...pulses.compiler.z_flow import chain_hashes, previous_legs
from ...pulses.tape.operation import Kind, Operation
from ...pulses.tape.tape import Stages
from .noisy_tape import NoisyTape, variable_noise

_ERRORS = {"PAULI_CHANNEL_1": "XYZ", "X_ERROR": "X", "Z_ERROR": "Z"}
_NONE = -1
"""The column of an error that a channel lacks."""
_ANTICOMMUTES = 1 - np.eye(3)


class Fusion:
    """`noisy` has the same statistics as the original, given the `probabilities` made from the original's."""

    def __init__(self, original: NoisyTape) -> None:
        tape = original.tape
        fusable = tape.each(lambda op: bool(op.label) and op.name in _ERRORS)[tape.leg_position]
        acts = tape.each(lambda op: op.kind not in (Kind.NOISE, Kind.ANNOTATION))[tape.leg_position]
        previous = previous_legs(tape, fusable | acts)
        parents = np.where(fusable & (previous >= 0) & fusable[previous], previous, -1)
        chains = chain_hashes(parents, hash_columns(tape.sequence[tape.leg_position]))

        # The last channel of a chain stands for all of it.
        joined, is_dropped = np.flatnonzero(parents >= 0), np.zeros(len(tape), np.bool_)
        is_dropped[tape.leg_position[parents[joined]]] = True
        chain_at = np.zeros(len(tape), np.uint64)
        chain_at[tape.leg_position[joined]] = chains[joined] | np.uint64(1)
        labels, first = distinct(hash_columns(tape.sequence, is_dropped, chain_at))
        members: list[list[list[int]]] = []

        def stages(position: int) -> Stages:
            if is_dropped[position]:
                return ()
            if not chain_at[position]:
                return (tape.at(position),)
            leg, column = tape.leg_start[position], original.width + 3 * len(members)
            members.append([])
            while leg >= 0:
                members[-1].append(_columns(tape.at(tape.leg_position[leg])))
                leg = parents[leg]
            return (variable_noise("PAULI_CHANNEL_1", tape.at(position).qubits, column),)

        fused = tape.expand_labelled(labels, [stages(position) for position in first])
        self.noisy = NoisyTape(fused, original.width + 3 * len(members))
        self._members = np.full((len(members), max(map(len, members), default=0), 3), _NONE)
        for row, chain in zip(self._members, members, strict=True):
            row[: len(chain)] = chain

    def probabilities(self, original: Array) -> Array:
        """[B, V'] from [B, V]. A channel scales each Pauli by 1 - 2 P(an error anticommutes with it)."""
        errors = np.where(self._members == _NONE, 0, original[:, self._members])
        scaling = (1 - 2 * errors @ _ANTICOMMUTES).prod(axis=2)
        fused = (1 + scaling @ (1 - 2 * _ANTICOMMUTES)) / 4
        return np.hstack([original, fused.reshape(len(original), -1).clip(0, 1)])


def _columns(channel: Operation) -> list[int]:
    """Of its chances of X, Y and Z."""
    errors = _ERRORS[channel.name]
    return [int(channel.label) + errors.index(pauli) if pauli in errors else _NONE for pauli in "XYZ"]
