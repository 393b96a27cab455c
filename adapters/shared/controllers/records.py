"""From the bits that a controller acquires to Stim's detection events."""

import numpy as np

from ....core.arrays import Array
from ....core.bits import pack
from ....core.tape.conversion import unmeasured_observable
from ....core.tape.operation import Kind, Operation
from ....core.tape.renumbering import without_gaps
from ....core.tape.tape import Stages, Tape
from ....core.tape.writing import to_circuit
from .protocol import Shots


def as_played(tape: Tape, *, sweeps: bool = False) -> Tape:
    """What a controller plays, and any noise: no feedback, and only the records that are acquired."""

    def played(op: Operation) -> Stages:
        is_noise, is_sweep = op.kind == Kind.NOISE and not op.adds_record, op.sweep is not None
        if op.is_played or op.is_delay or op.name == "TICK" or is_noise or (sweeps and is_sweep):
            return (op._replace(inverted=False),)
        return ()

    return tape.expand(played)


class Converter:
    """Completes replies to the circuit's measurement record, and finds detection events.

    If measurements do not give some observable, the flips have no columns, so that none can be taken for it.

    Args:
        applies_feedback: If not, the feedback is moved into the detectors and observables.
    """

    def __init__(self, tape: Tape, *, applies_feedback: bool) -> None:
        if unmeasured_observable(tape):
            tape = tape.expand(lambda op: () if op.name == "OBSERVABLE_INCLUDE" else (op,))
        circuit = without_gaps(to_circuit(tape))
        if not applies_feedback and any(op.kind == Kind.CONTROL and op.records for op in tape.operations):
            circuit = circuit.flattened().with_inlined_feedback()
        self._converter = circuit.compile_m2d_converter()
        recorded = tape.each(lambda operation: operation.adds_record)
        self._is_acquired = tape.each(lambda operation: operation.is_played)[recorded]
        self._inversions = pack(tape.each(lambda op: op.inverted)[recorded])
        self.acquisitions = int(self._is_acquired.sum())
        self.sweep_bits: int = circuit.num_sweep_bits

    def convert(self, shots: Shots, candidate: int) -> tuple[Array, Array]:
        """One candidate's bit-packed detection events and observable flips, from a checked reply."""
        record = bits = np.asarray(shots.bits)[candidate]
        if not self._is_acquired.all():
            record = np.zeros((len(record), len(self._is_acquired)), np.bool_)
            record[:, self._is_acquired] = bits
        events, observables = self._converter.convert(
            measurements=pack(record) ^ self._inversions,
            sweep_bits=pack(np.asarray(shots.sweep_bits)[candidate]) if self.sweep_bits else None,
            separate_observables=True,
            bit_packed=True,
        )
        return events, observables
