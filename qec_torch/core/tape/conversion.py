"""Where a device's measurements fall short of the circuit: its observables, and its feedback."""

from collections.abc import Mapping

from .operation import Kind
from .tape import Tape

_MOST_NAMED = 12


def unmeasured_observable(tape: Tape) -> str | None:
    """Why measurements do not give the observables, if so. Stim's converter would skip a Pauli target."""
    for operation in tape.operations:
        if operation.name == "OBSERVABLE_INCLUDE" and operation.qubits:
            return (
                f"measurements do not give observable {operation.args[0]:.0f}, since it includes the Pauli "
                f"target {operation.paulis[0][0]}{operation.qubits[0]}, which only a simulator can read; "
                "measure it, and write the observable with rec[] targets alone"
            )
    return None


def named_feedback(tape: Tape, qubit_names: Mapping[int, str]) -> str | None:
    """The Paulis that depend on a measurement, in words, if there are any."""
    found = sorted(
        {(op.qubits[0], op.paulis[0]) for op in tape.operations if op.kind == Kind.CONTROL and op.records}
    )
    if not found:
        return None
    named = ", ".join(f"{pauli} on qubit {qubit_names.get(q, q)}" for q, pauli in found[:_MOST_NAMED])
    rest = f" and {len(found) - _MOST_NAMED:,} more" * (len(found) > _MOST_NAMED)
    return f"feedback from measurements, such as an if_test or an active reset ({named}{rest})"
