"""The rotated surface code memory, as Google's processors run it."""

from itertools import product

import stim

from ..core.errors import InputError
from .memory import Memory, check_memory, line

Point = tuple[int, int]

# The last two data qubits of each check lie across its logical operator, so hook errors are harmless.
_ORDER = {"X": ((1, 1), (-1, 1), (1, -1), (-1, -1)), "Z": ((1, 1), (1, -1), (-1, 1), (-1, -1))}


def surface_code(
    distance: int = 3,
    rounds: int = 10,
    *,
    basis: str = "Z",
    within: int | None = None,
    offset: Point = (0, 0),
) -> stim.Circuit:
    """A memory on 2d² - 1 qubits with 4d² - 4d CZ pairs.

    Args:
        within: Make it a sub-patch of the code of this larger distance, with that code's qubit indices.
        offset: The sub-patch's corner, in data qubits. Both must be even.
    """
    check_memory(distance=distance, rounds=rounds, basis=basis, qubits_per_distance_squared=2)
    within = distance if within is None else within
    check_memory(distance=within, rounds=rounds, basis=basis, qubits_per_distance_squared=2)
    if any(shift % 2 or not 0 <= shift <= within - distance for shift in offset):
        raise InputError(
            f"a distance-{distance} patch within distance {within} needs even offsets "
            f"from 0 to {within - distance}, not {offset}"
        )
    grid_data, grid_checks = _layout(within, (0, 0))
    index = {point: number for number, point in enumerate(sorted([*grid_data, *grid_checks]))}
    data, checks = _layout(distance, offset)
    if not checks.keys() <= index.keys():
        raise InputError(f"the patch at {offset} needs measure qubits that distance {within} lacks")

    def neighbours(step: int) -> dict[int, int]:
        reached = {(x, y): (x + _ORDER[b][step][0], y + _ORDER[b][step][1]) for (x, y), b in checks.items()}
        return {index[check]: index[point] for check, point in reached.items() if point in data}

    steps = [neighbours(step) for step in range(4)]
    cz = [line("CZ", (f"{check} {qubit}" for check, qubit in step.items())) for step in steps]
    hadamards = line("H", (index[point] for point in sorted(data)))
    edge = 1 if basis == "Z" else 0
    return Memory(
        coordinates={index[point]: point for point in (*data, *checks)},
        data=[index[point] for point in sorted(data)],
        checks=[index[point] for point in checks],
        final_checks={
            index[point]: [step[index[point]] for step in steps if index[point] in step]
            for point, check_basis in checks.items()
            if check_basis == basis
        },
        observable=[index[point] for point in sorted(data) if point[edge] == 2 * offset[edge] + 1],
        # Between cycles, a data qubit is held in the basis of the checks that it meets first and last.
        rotated=[index[x, y] for x, y in sorted(data) if _check_basis(x + 1, y + 1) != basis],
        entangling=[cz[0], hadamards, cz[1], cz[2], hadamards, cz[3]],
    ).circuit(rounds)


def _check_basis(x: int, y: int) -> str:
    return "X" if (x + y) % 4 else "Z"


def _layout(distance: int, offset: Point) -> tuple[set[Point], dict[Point, str]]:
    """Data qubits at odd coordinates, and checks with their bases at even ones."""
    left, top, size = 2 * offset[0], 2 * offset[1], 2 * distance
    data = {(left + x, top + y) for x, y in product(range(1, size, 2), repeat=2)}
    checks = {}
    for x, y in product(range(0, size + 1, 2), repeat=2):
        basis = _check_basis(x, y)
        if (x if basis == "X" else y) not in (0, size):
            checks[left + x, top + y] = basis
    return data, checks
