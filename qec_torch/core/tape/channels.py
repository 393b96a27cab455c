"""Every Stim noise channel as one thing: mutually exclusive Pauli errors with probabilities."""

from itertools import product
from typing import NamedTuple

from .operation import PAULIS, Kind, Operation

ERRORS = {count: tuple("".join(letters) for letters in product(PAULIS, repeat=count))[1:] for count in (1, 2)}
"""The order of the arguments of `PAULI_CHANNEL_1` and `PAULI_CHANNEL_2`."""


class PauliChannel(NamedTuple):
    """At most one of `errors` happens. Each flips the operation's own record, if it has one."""

    errors: tuple[str, ...]
    probabilities: tuple[float, ...]
    is_uniform: bool = False
    """Whether its one argument is split evenly between the errors."""


def channel_of(operation: Operation) -> PauliChannel | None:
    """The noise of an operation, if any. A labelled channel's probabilities are placeholders."""
    name, args = operation.name, operation.args
    if operation.kind == Kind.MEASURE and args:
        return PauliChannel(("I" * len(operation.qubits),), args)
    if operation.kind != Kind.NOISE:
        return None
    if name == "E":
        remaining, probabilities = 1.0, []
        for probability in args:
            probabilities.append(remaining * probability)
            remaining *= 1 - probability
        return PauliChannel(operation.paulis, tuple(probabilities))
    if name.endswith("_ERROR"):
        return PauliChannel((name[0],), args)
    errors = tuple(PAULIS) if operation.adds_record else ERRORS[len(operation.qubits)]
    if len(args) == 1:
        return PauliChannel(errors, (args[0] / len(errors),) * len(errors), is_uniform=True)
    return PauliChannel(errors, args)
