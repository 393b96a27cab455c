"""The repetition code memory."""

import stim

from .memory import Memory, check_memory, line


def repetition_code(distance: int = 3, rounds: int = 10, *, basis: str = "Z") -> stim.Circuit:
    """A chain of 2d - 1 qubits that checks ZZ against bit flips, or XX against phase flips."""
    check_memory(distance=distance, rounds=rounds, basis=basis)
    data, checks = range(0, 2 * distance, 2), range(1, 2 * distance - 1, 2)
    layers = [line("CZ", (f"{check} {check + side}" for check in checks)) for side in (-1, 1)]
    return Memory(
        coordinates={qubit: (qubit, 0) for qubit in range(2 * distance - 1)},
        data=data,
        checks=checks,
        final_checks={check: (check - 1, check + 1) for check in checks},
        observable=[0],
        rotated=data if basis == "X" else (),
        entangling=[line("H", data), *layers, line("H", data)] if basis == "X" else layers,
    ).circuit(rounds)
