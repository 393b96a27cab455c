"""The cycle structure that the built-in memories share."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import stim

from ..core.checks import require_whole
from ..core.errors import InputError
from ..core.limits import MAX_QUBITS
from ..core.tape.size import refuse_above


def check_memory(*, distance: int, rounds: int, basis: str, qubits_per_distance_squared: float = 0) -> None:
    require_whole("distance", distance, 2)
    require_whole("rounds", rounds, 1)
    if basis not in ("X", "Z"):
        raise InputError(f"basis must be 'X' or 'Z', not {basis!r}")
    qubits = max(2 * distance, math.ceil(qubits_per_distance_squared * min(distance, 10**6) ** 2)) - 1
    refuse_above(MAX_QUBITS, qubits, "qubits")


def line(name: str, targets: Iterable[object]) -> str:
    """One instruction, or nothing if it has no targets."""
    text = " ".join(map(str, targets))
    return f"{name} {text}" if text else ""


@dataclass(frozen=True, kw_only=True)
class Memory:
    """A code whose checks are each read by one measure qubit, prepared and measured in the X basis.

    Attributes:
        entangling: The layers of one cycle between the measure qubits' two Hadamards.
        checks: The measure qubits.
        final_checks: For those that the memory's basis determines, the data qubits of the check.
        rotated: The data qubits that need a Hadamard after their reset and before their measurement.
        flipped_by: For each check, the checks whose result 1 flips it from the next cycle on.
        observable_flipped_by: The same for the observable.
        annotations: A fourth coordinate for each check's detectors.
    """

    coordinates: Mapping[int, tuple[float, float]]
    data: Sequence[int]
    checks: Sequence[int]
    final_checks: Mapping[int, Sequence[int]]
    observable: Sequence[int]
    rotated: Sequence[int]
    entangling: Sequence[str]
    flipped_by: Mapping[int, Sequence[int]] = field(default_factory=dict)
    observable_flipped_by: Sequence[int] = ()
    annotations: Mapping[int, int] = field(default_factory=dict)

    def circuit(self, rounds: int) -> stim.Circuit:
        lines = [f"QUBIT_COORDS({x}, {y}) {q}" for q, (x, y) in sorted(self.coordinates.items())]
        lines += self._cycle(first=True, last=rounds == 1)
        if rounds > 2:
            lines += [f"REPEAT {rounds - 2} {{", *self._cycle(first=False, last=False), "}"]
        if rounds > 1:
            lines += self._cycle(first=False, last=True)
        return stim.Circuit("\n".join(lines))

    def _cycle(self, *, first: bool, last: bool) -> list[str]:
        checks, data, rotated = list(self.checks), list(self.data), list(self.rotated)
        layers = [
            line("R", sorted(checks + data * first)),
            line("H", sorted(checks + rotated * first)),
            *self.entangling,
            line("H", sorted(checks + rotated * last)),
            line("M", checks + data * last),
        ]
        lines = ["\nTICK\n".join(layers), *self._detectors(first=first, last=last)]
        # As on hardware, the data qubits are echoed while the others are measured and reset.
        return lines if last else [*lines, "TICK", line("X", data), "TICK"]

    def _detectors(self, *, first: bool, last: bool) -> list[str]:
        measured = [*self.checks, *(self.data if last else ())]
        look_back = {qubit: index - len(measured) for index, qubit in enumerate(measured)}

        def now(qubits: Iterable[int]) -> list[str]:
            return [f"rec[{look_back[qubit]}]" for qubit in qubits]

        def predictors(check: int) -> list[int]:
            return sorted({check} ^ {*self.flipped_by.get(check, ())})

        def detector(check: int, time: int, records: list[str]) -> str:
            annotation = [self.annotations[check]] if self.annotations else []
            place = ", ".join(map(str, [*self.coordinates[check], time, *annotation]))
            return line(f"DETECTOR({place})", records)

        lines = []
        for check in self.final_checks if first else self.checks:
            earlier = [f"rec[{look_back[other] - len(self.checks)}]" for other in predictors(check)]
            lines.append(detector(check, 0, now([check]) + earlier * (not first)))
        for check, support in self.final_checks.items() if last else ():
            lines.append(detector(check, 1, now([*predictors(check), *support])))
        observed = [*self.observable_flipped_by, *(self.observable if last else ())]
        lines.append(line("OBSERVABLE_INCLUDE(0)", now(observed)))
        return lines if last else [*lines, "SHIFT_COORDS(0, 0, 1)"]
