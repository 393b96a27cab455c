"""How many QEC cycles a circuit runs. A cycle measures each check once, whichever qubit measures it."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from ..core.errors import InputError
from ..core.tape.operation import Kind
from ..core.tape.tape import Tape
from .regions import Regions
from .rhythm import Layers, Lifetimes

_NEARLY_ALL, _MOST = 0.9, 0.6
_WIDEST_SPREAD = 1.25
"""Of the gates in a memory's cycles. Merging two patches more than doubles them."""


@dataclass(frozen=True)
class Cycles:
    """`count` is None if the circuit does not repeat a cycle, as in lattice surgery."""

    count: int | None
    is_guess: bool = False

    def figures(self) -> dict[str, int | str | None]:
        """What a result says of them, beside its logical error rate."""
        return {
            "ler_per": "cycle" if self.count else "shot",
            "cycles": self.count,
            "cycles_is_guess": self.is_guess,
            "cycles_note": self.note,
        }

    @property
    def note(self) -> str | None:
        if self.count is None:
            return "The circuit has no repeating cycle, so logical errors are per shot; --cycles sets one."
        if self.is_guess:
            return (
                f"The count of {self.count:,} cycles is a guess, and the error per cycle rests on it; "
                "--cycles sets the count that you mean."
            )
        return None


def count_cycles(tape: Tape) -> int | None:
    return infer_cycles(tape).count


def infer_cycles(tape: Tape) -> Cycles:
    """By the detectors' rhythm. Where they have none, by how often each physical operation plays."""
    layers, by_uses = Layers.of(tape), _by_uses(tape)
    lifetimes = _lifetimes(tape, layers)
    if lifetimes is None:
        return by_uses
    period, agreement = _common_period(lifetimes, len(layers))
    if len(layers) < 2 * period:  # Too short for the rhythm to show.
        return by_uses
    by_gates = _gates_in_cycles(layers, period)
    if agreement < _MOST or by_gates is None:
        return Cycles(by_uses.count, is_guess=by_uses.count is not None)

    # An end layer that only encodes or reads out is no cycle. One that lacks half of its gates still is.
    whole, rest = divmod(len(layers), period)
    fits_layers = rest == 0 and abs(by_gates - whole) < 0.75
    count = whole if fits_layers else max(1, round(by_gates))
    is_clear = (fits_layers and agreement >= _NEARLY_ALL and _is_steady(layers, period)) or (
        count == by_uses.count
    )
    return Cycles(count, is_guess=not is_clear or _has_sub_rounds(tape, layers, lifetimes, period))


def _lifetimes(tape: Tape, layers: Layers) -> Lifetimes | None:
    if len(layers) < 2:
        return None
    try:
        lifetimes = Lifetimes.of(Regions.of(tape), layers)
    except InputError:  # A random detector has no region, but a given prior still decodes it.
        return None
    return lifetimes if len(lifetimes.period) else None


def _common_period(lifetimes: Lifetimes, layers: int) -> tuple[int, float]:
    """The layers of a cycle, and the share of detectors that agree, by the time that they cover."""
    periods = lifetimes.period
    period = int(np.bincount(periods, periods).argmax())
    # The first and the last cycle cut detectors short.
    inner = (lifetimes.first >= period) & (lifetimes.last < layers - period)
    judged = periods[inner] if inner.any() else periods
    return period, float(judged[judged == period].sum() / judged.sum())


def _gates_in_cycles(layers: Layers, period: int) -> float | None:
    """All the gates, in units of an inner cycle's. None if the code changes along the way."""
    gates, inner = layers.gates, (len(layers) - 2) // period
    if inner == 0:
        return len(layers) / period
    per_cycle = gates[1 : 1 + inner * period].reshape(inner, period).sum(axis=1)
    # A first layer may also encode, which adds gates but no cycle.
    count = float((min(gates[0], gates[1:].max()) + gates[1:].sum()) / per_cycle.mean())
    changes = per_cycle.max() > _WIDEST_SPREAD * per_cycle.min() and not _is_steady(layers, period)
    ends_otherwise = gates[-1] > gates[:-1].max() or abs(count - len(layers) / period) > 1.5
    return None if changes or ends_otherwise else count


def _is_steady(layers: Layers, period: int) -> bool:
    """Whether the inner layers repeat every second cycle, as they do where two cycles take turns."""
    inner = np.stack([layers.gates, layers.measurements], axis=1)[1:-1]
    return np.array_equal(inner[2 * period :], inner[: -2 * period])


def _has_sub_rounds(tape: Tape, layers: Layers, lifetimes: Lifetimes, period: int) -> bool:
    """Whether a cycle has layers that many would each call a round.

    They do in a Floquet code, and where the same qubits measure one half of the checks and then the other.
    """
    if period == 1:
        return False
    is_pieced = np.mean(lifetimes.last - lifetimes.first > lifetimes.period) > 0.5
    repeated = sum(uses > 2 for uses in _uses(tape, Kind.MEASURE))
    return bool(is_pieced or 0 < repeated <= layers.measurements[1:].min())


def _by_uses(tape: Tape) -> Cycles:
    """How often nearly all measurements play, give or take one at the ends, or nearly all gates, if less."""
    repeated = np.array([uses for uses in _uses(tape, Kind.MEASURE) if uses > 1])
    if len(repeated) == 0:
        return Cycles(None)
    values, frequencies = np.unique(repeated, return_counts=True)
    measured = int(values[frequencies == frequencies.max()][-1])
    if np.mean(abs(repeated - measured) <= 1) < _NEARLY_ALL:
        return Cycles(None)
    entangled = int(np.quantile(_uses(tape, Kind.GATE_2) or [measured], 1 - _NEARLY_ALL, method="higher"))
    if entangled < 2:
        return Cycles(None)
    # A check that is measured twice a cycle, to repeat it or to herald its reset, has its gates once.
    count = measured if entangled >= measured - 1 else entangled
    return Cycles(count, is_guess=len(values) > 1 or entangled != measured)


def _uses(tape: Tape, kind: Kind) -> list[int]:
    """How often each physical operation of a kind plays.

    Measurements before any entangling operation only prepare. So does a perfect measurement of a product
    that is noisy elsewhere, or else it reads the result.
    """
    entangles = tape.each(lambda operation: operation.is_played and len(operation.qubits) > 1)
    uses = np.bincount(tape.sequence[int(np.argmax(entangles)) :], minlength=len(tape.operations))
    noisy = {op.gate_name for op in tape.operations if op.name == "MPP" and any(op.args)}
    counts: Counter[str] = Counter()
    for op, count in zip(tape.operations, uses.tolist(), strict=True):
        if op.is_played and op.kind == kind and (any(op.args) or op.gate_name not in noisy):
            counts[op.gate_name] += count
    return list(counts.values())
