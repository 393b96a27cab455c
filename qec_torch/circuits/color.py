"""The triangular colour code memory, with Gidney and Jones's superdense cycle (arXiv:2312.08813)."""

import stim

from ..core.errors import InputError
from .memory import Memory, check_memory, line

Point = tuple[int, int]


def color_code(distance: int = 3, rounds: int = 10, *, basis: str = "Z") -> stim.Circuit:
    """A memory on (3d² - 1)/2 qubits of a square grid, for odd d.

    Each hexagon has a Bell pair of measure qubits, which reads its X and Z checks at once. A detector's
    fourth coordinate gives its basis and colour, as Chromobius expects.
    """
    check_memory(distance=distance, rounds=rounds, basis=basis, qubits_per_distance_squared=1.5)
    if distance % 2 == 0:
        raise InputError(f"the colour code's distance must be odd, not {distance}")
    data, pairs = _layout(distance)
    index = {point: n for n, point in enumerate(sorted([*data, *(p for pair in pairs for p in pair)]))}

    def neighbours(step: int) -> dict[int, int]:
        """Each measure qubit meets the data qubit above it, beside it, then below it."""
        reached = {
            (x, y): ((x, y + 1), (x + outwards, y), (x, y - 1))[step]
            for pair in pairs
            for (x, y), outwards in zip(pair, (-1, 1), strict=True)
        }
        return {index[check]: index[point] for check, point in reached.items() if point in data}

    steps = [neighbours(step) for step in range(3)]
    x_checks, z_checks = ([index[pair[side]] for pair in pairs] for side in (0, 1))
    half = {check: {step[check] for step in steps if check in step} for check in x_checks + z_checks}
    support = {check: half[x] | half[z] for x, z in zip(x_checks, z_checks, strict=True) for check in (x, z)}
    data_qubits, edge = sorted(index[point] for point in data), {index[x, y] for x, y in data if y == 0}

    def byproducts(qubits: set[int]) -> list[int]:
        """A Z check's result 1 leaves X on its half of the hexagon, which flips Z on an odd overlap."""
        return [check for check in z_checks if len(half[check] & qubits) % 2]

    bell = line("CZ", (f"{x} {z}" for x, z in zip(x_checks, z_checks, strict=True)))
    couplings = [line("CZ", (f"{check} {qubit}" for check, qubit in step.items())) for step in steps]
    return Memory(
        coordinates={number: point for point, number in index.items()},
        data=data_qubits,
        checks=x_checks + z_checks,
        final_checks={check: sorted(support[check]) for check in (x_checks if basis == "X" else z_checks)},
        observable=sorted(edge),
        rotated=data_qubits if basis == "X" else (),
        entangling=[
            *(bell, line("H", x_checks), *couplings),
            *(line("H", range(len(index))), *couplings),
            *(line("H", sorted(data_qubits + z_checks)), bell),
        ],
        flipped_by={check: byproducts(support[check]) for check in z_checks},
        observable_flipped_by=byproducts(edge) if basis == "Z" else (),
        annotations={
            index[point]: point[1] % 3 + 3 * side for pair in pairs for side, point in enumerate(pair)
        },
    ).circuit(rounds)


def _layout(distance: int) -> tuple[set[Point], list[tuple[Point, Point]]]:
    """Data qubits, and each hexagon's X and Z measure qubits.

    A third of a triangular lattice's sites are the centres of hexagons. Its columns, u, are squeezed
    onto the square grid.
    """
    side = 3 * (distance - 1) // 2
    data, pairs = set(), []
    for y in range(side + 1):
        for u in range(y, 2 * side - y + 1, 2):
            if u % 3 == 2:
                pairs.append(((2 * u // 3, y), (2 * u // 3 + 1, y)))
            else:
                data.add((round(2 * u / 3), y))
    return data, pairs
