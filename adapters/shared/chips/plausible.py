"""Take a lab's measured values, and leave those of its failed fits."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from numbers import Real
from typing import TypeVar

from ....core.errors import InputError
from ....pulses.chip.description import Pair, Qubit
from ....pulses.chip.outputs import LARGEST_SAMPLE, Pulse, peak_of
from ....pulses.chip.vetting import has_impossible_t2
from .imported import Account
from .json_reading import Field

Record = TypeVar("Record", Qubit, Pair)


def plausible(
    record: Record, values: Mapping[str, object], account: Account, owner: str | tuple[str, str]
) -> Record:
    """The record with those values that it accepts, in turn. None stands for one that the source lacks."""
    for name, value in values.items():
        if isinstance(value, Real) and not isinstance(value, bool):
            with suppress(InputError, OverflowError):
                taken = replace(record, **{name: float(value)})  # type: ignore[arg-type]
                record = record if isinstance(taken, Qubit) and has_impossible_t2(taken) else taken
        if getattr(record, name) is not None:
            account.take(name, owner)
            continue
        account.assume(f"the default {name}", owner)
        if value is not None:
            shown = f"{value:.3g}" if isinstance(value, float) else f"{value!r:.40}"
            account.leave(f"{name} = {shown}, which cannot be right", owner)
    return record


def require_plausible_peak(pulse: Pulse, source: Field) -> None:
    if (peak := peak_of(pulse)) > LARGEST_SAMPLE:
        source.fail(f"has an amplitude that gives a peak of {peak:.4g}, which no output plays")


def pauli_error(average_error: float, qubits: int) -> float:
    """From the average infidelity of a gate, which randomized benchmarking gives: (d + 1) / d times it."""
    return average_error * (1 + 0.5**qubits)
