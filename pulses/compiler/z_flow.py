"""How a stray Z rotation travels through a circuit."""

from functools import cache
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array, kernel, scramble
from ...core.tape.operation import Operation, tableau
from ...core.tape.tape import Tape


class Carried(NamedTuple):
    """A Z rotation that leaves a gate on its qubit number `to`, with its angle times `sign`."""

    to: int
    sign: int


@cache
def _z_images(name: str) -> tuple[Carried | None, ...]:
    images = [tableau(name).z_output(index) for index in range(len(tableau(name)))]
    return tuple(
        Carried(image.pauli_indices("Z")[0], int(image.sign.real))
        if image.weight == 1 and image.pauli_indices("Z")
        else None
        for image in images
    )


def z_images(operation: Operation) -> tuple[Carried | None, ...]:
    """What becomes of a Z rotation before each qubit: None where it stops being one."""
    if operation.name == "MPP":
        # Unlike a measurement of Z alone, that of a product leaves the qubit's phase in place.
        return tuple(Carried(i, 1) if basis == "Z" else None for i, basis in enumerate(operation.paulis[0]))
    return _z_images(operation.name) if operation.is_gate else (None,) * len(operation.qubits)


def turns_z(operation: Operation) -> list[bool]:
    """For each qubit, whether a Z rotation before it becomes an error that detectors can see."""
    if operation.is_gate:
        return [image is None for image in z_images(operation)]
    bases = operation.paulis[0] if operation.is_played else "Z" * len(operation.qubits)
    return [basis != "Z" for basis in bases]


class ZFlow(NamedTuple):
    """Links between the legs of played operations; -1 where there is none.

    The angle that enters leg l is the one that left `previous[l]`. The angle that leaves it is
    `sign[l]` times the one that entered `source[l]`, plus the gate's own error.
    """

    previous: Array
    source: Array
    sign: Array

    @staticmethod
    def of(tape: Tape) -> "ZFlow":
        def arrivals(operation: Operation) -> list[tuple[int, int]]:
            found = {im.to: (i - im.to, im.sign) for i, im in enumerate(z_images(operation)) if im}
            return [found.get(index, (0, 0)) for index in range(len(operation.qubits))]

        shift = tape.each_leg(lambda op: [shift for shift, _ in arrivals(op)], np.int32)
        sign = tape.each_leg(lambda op: [sign for _, sign in arrivals(op)], np.int8)
        source = np.where(sign != 0, np.arange(len(sign), dtype=np.int32) + shift, -1)
        played = tape.each(lambda operation: operation.is_played)[tape.leg_position]
        return ZFlow(previous_legs(tape, played), source, sign)

    def parents(self) -> Array:
        """For each leg, the leg whose outgoing angle it carries on."""
        return np.where(self.source >= 0, self.previous[self.source], -1)


def previous_legs(tape: Tape, marked: Array) -> Array:
    """For each leg, the last marked leg before it on its qubit, or -1."""
    previous = np.empty(len(marked), np.int32)
    _link_back(tape.leg_wire, marked, np.full(len(tape.qubits), -1, np.int32), previous)
    return previous


@kernel
def _link_back(wires: Array, marked: Array, last: Array, previous: Array) -> None:
    for leg in range(len(wires)):
        previous[leg] = last[wires[leg]]
        if marked[leg]:
            last[wires[leg]] = leg


def chain_hashes(parents: Array, values: Array) -> Array:
    """Hash each leg's value with those of all its ancestors. Entry -1 is the empty chain.

    A value of 0 adds nothing to the chain.
    """
    hashes = np.zeros(len(values) + 1, np.uint64)
    _hash_chains(parents, values, hashes)
    return hashes


@kernel
def _hash_chains(parents: Array, values: Array, hashes: Array) -> None:
    for leg in range(len(values)):
        inherited = hashes[parents[leg]]
        hashes[leg] = scramble(inherited, values[leg]) if values[leg] else inherited
