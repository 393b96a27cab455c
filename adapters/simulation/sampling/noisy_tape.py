"""A circuit in which some noise channels are filled in for each candidate."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ....core.arrays import Array, kernel
from ....core.tape.operation import Kind, Operation
from ....core.tape.tape import Tape
from ....core.tape.writing import to_text

_DECIMALS, _ZERO, _TEN = 10, np.uint64(ord("0")), np.uint64(10)
_ARGUMENTS = {"PAULI_CHANNEL_1": 3, "PAULI_CHANNEL_2": 15}


def variable_noise(name: str, qubits: tuple[int, ...], column: int) -> Operation:
    """A channel whose arguments are a candidate's probabilities from `column` on."""
    return Operation(name, Kind.NOISE, qubits, args=(0.0,) * _ARGUMENTS.get(name, 1), label=str(column))


def variable_flip(measurement: Operation, column: int) -> Operation:
    """The measurement, with its result flipped with the probability in `column`."""
    return measurement._replace(args=(0.0,), label=str(column))


@dataclass(frozen=True, eq=False)
class NoisyTape:
    """A tape whose labelled channels read from a vector of `width` probabilities."""

    tape: Tape
    width: int

    @cached_property
    def is_leaky(self) -> bool:
        """Whether it has lasting leakage, which Stim itself cannot sample."""
        return any(operation.name == "LEAKAGE" for operation in self.tape.operations)

    def text(self, probabilities: Sequence[float]) -> str:
        """Stim text. Parsing it is far faster than building the circuit with `append`."""
        pieces, columns = self._template
        numbers = list(map(repr, probabilities))
        pieces = pieces.copy()
        pieces[1::2] = [numbers[column] for column in columns]
        return "".join(pieces)

    @cached_property
    def _template(self) -> tuple[list[str], list[int]]:
        placeholders = {
            op.label: ", ".join(f"\0{int(op.label) + i}\0" for i in range(len(op.args)))
            for op in self.tape.operations
            if op.label
        }
        pieces = to_text(self.tape, placeholders).split("\0")
        return pieces, [int(column) for column in pieces[1::2]]

    def without_gaps(self) -> "NoisyTape":
        """With qubits numbered from 0, since Stim simulates every index up to the highest."""
        wire_of = self.tape.wire_of
        operations = [op._replace(qubits=tuple(wire_of[q] for q in op.qubits)) for op in self.tape.operations]
        return NoisyTape(Tape(operations, self.tape.sequence), self.width)


class FixedWidthText:
    """The same circuit for sampling alone, many times cheaper to write than `NoisyTape.text`.

    Probabilities are cut to ten decimals, which no number of shots can tell.
    """

    def __init__(self, noisy: NoisyTape) -> None:
        pieces, columns = noisy.without_gaps()._template
        blank = "0." + "0" * _DECIMALS
        self._text = np.frombuffer(blank.join(pieces[::2]).encode(), np.uint8).copy()
        ends = np.cumsum([len(piece) + len(blank) for piece in pieces[:-1:2]], dtype=np.int64)
        self._places, self._columns = ends - len(blank), np.array(columns, np.int64)

    def __call__(self, probabilities: Array) -> str:
        _write_digits(self._text, self._places, self._columns, np.ascontiguousarray(probabilities))
        return self._text.tobytes().decode()


@kernel
def _write_digits(text: Array, places: Array, columns: Array, probabilities: Array) -> None:
    for place, column in zip(places, columns):  # noqa: B905, since numba has no `strict`
        digits = np.uint64(probabilities[column] * 10**_DECIMALS)  # Unsigned division is the faster.
        for position in range(place + 1 + _DECIMALS, place + 1, -1):
            text[np.uint64(position)] = _ZERO + digits % _TEN
            digits //= _TEN
        text[place] = _ZERO + digits
