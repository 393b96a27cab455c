"""What measurements can tell of a circuit's observables."""

from .tape import Tape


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
