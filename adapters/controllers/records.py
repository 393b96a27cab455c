"""From the bits that a controller acquires to Stim's detection events."""

from typing import Any

import numpy as np

from ...decoding.bits import pack
from ...pulses.arrays import Array
from ...pulses.tape.operation import Kind, Operation
from ...pulses.tape.tape import Stages, Tape
from ...pulses.tape.writing import to_circuit
from .protocol import Shots


class BadReplyError(Exception):
    """A reply that cannot be the bits that were asked for."""


def as_played(tape: Tape, *, sweeps: bool = False) -> Tape:
    """What a controller plays, and any noise: no feedback, and only the records that are acquired."""

    def played(op: Operation) -> Stages:
        is_noise, is_sweep = op.kind == Kind.NOISE and not op.adds_record, op.sweep is not None
        if op.is_played or op.name == "TICK" or is_noise or (sweeps and is_sweep):
            return (op._replace(inverted=False),)
        return ()

    return tape.expand(played)


class Converter:
    """Checks replies, completes them to the circuit's measurement record, and finds detection events.

    Args:
        applies_feedback: If not, the feedback is moved into the detectors and observables.
    """

    def __init__(self, tape: Tape, *, applies_feedback: bool) -> None:
        circuit = to_circuit(tape)
        if not applies_feedback and any(op.kind == Kind.CONTROL and op.records for op in tape.operations):
            circuit = circuit.flattened().with_inlined_feedback()
        self._converter = circuit.compile_m2d_converter()
        recorded = tape.each(lambda operation: operation.adds_record)
        self._is_acquired = tape.each(lambda operation: operation.is_played)[recorded]
        self._inversions = pack(tape.each(lambda op: op.inverted)[recorded])
        self.acquisitions = int(self._is_acquired.sum())
        self.sweep_bits: int = circuit.num_sweep_bits

    def checked(self, reply: Any, candidates: int, shots: int) -> Shots:
        """The reply as boolean arrays [candidates, shots, ...]."""
        bits, sweep_bits = reply if isinstance(reply, Shots) else (reply, None)
        bits = _as_bits("bits", bits, [(candidates, shots, self.acquisitions)])
        if not self.sweep_bits:
            return Shots(bits)
        if sweep_bits is None:
            raise BadReplyError(
                f"the circuit has {self.sweep_bits} sweep bits, without which detections would be false; "
                "return Shots(bits, sweep_bits), with zeros if none was played"
            )
        shape = (candidates, shots, self.sweep_bits)
        return Shots(bits, np.broadcast_to(_as_bits("sweep bits", sweep_bits, [shape, shape[2:]]), shape))

    def convert(self, shots: Shots, candidate: int) -> tuple[Array, Array]:
        """One candidate's bit-packed detection events and observable flips, from a checked reply."""
        record = shots.bits[candidate]
        if not self._is_acquired.all():
            record = np.zeros((len(record), len(self._is_acquired)), np.bool_)
            record[:, self._is_acquired] = shots.bits[candidate]
        events, observables = self._converter.convert(
            measurements=pack(record) ^ self._inversions,
            sweep_bits=pack(shots.sweep_bits[candidate]) if self.sweep_bits else None,
            separate_observables=True,
            bit_packed=True,
        )
        return events, observables


def _as_bits(name: str, reply: Any, shapes: list[tuple[int, ...]]) -> Array:
    expected = f"expected {name} of shape {' or '.join(str(list(shape)) for shape in shapes)}"
    try:
        values = np.asarray(reply)
    except (ValueError, TypeError, RuntimeError):
        raise BadReplyError(f"{expected}, got rows that do not form an array") from None
    if values.dtype.kind not in "biufc":
        raise BadReplyError(f"{expected}, got {type(reply).__name__}")
    if values.shape not in shapes:
        raise BadReplyError(f"{expected}, got {list(values.shape)}")
    bits: Array = values.astype(np.bool_, copy=False)
    if values.dtype != np.bool_ and (wrong := values != bits).any():
        raise BadReplyError(f"{name} must be 0 or 1, and one is {values[wrong][0]}")
    return bits
