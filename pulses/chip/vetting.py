"""What is impossible or doubtful in a chip file whose fields are each in their ranges."""

import difflib
from collections.abc import Iterator

from ...core.errors import InputError
from ...core.limits import MAX_GATE_SAMPLES
from ..parameters import matches
from .description import Chip, Drive, Flux, Qubit
from .outputs import LARGEST_SAMPLE, peak_of, pulses_of

_MOST_T2_OVER_T1 = 3.0
"""Physics allows 2, but the two are measured at different times, and T1 wanders."""
_ABSURD_SAMPLE = 100.0
_FLUX = ("amplitude", "step")
_LINE = ("settling_amplitude", "settling_rate", "reflection_amplitude", "reflection_delay")
_OF_A_QUBIT = {
    **dict.fromkeys(["X", "SQRT_X"], ("amplitude", "beta", "detuning", "phase_before", "phase_after")),
    **dict.fromkeys(["M", "R"], ("amplitude",)),
    "FLUX": (*_LINE, "taps", *(f"after.{field}" for field in _LINE)),
}
_OF_A_CZ = (
    "phase_0",
    "phase_1",
    *(f"{x}.{field}" for x in ("flux_0", "flux_1", "coupler") for field in _FLUX),
)
_OF_A_PARKING = ("phase", *(f"flux.{field}" for field in _FLUX))


def require_playable(chip: Chip) -> None:
    for place, _, pulse in pulses_of(chip):
        if peak_of(pulse) >= _ABSURD_SAMPLE:
            raise InputError(_too_large(place, peak_of(pulse)))
    for place, seconds in _gate_lengths(chip):
        if (samples := round(seconds * chip.sample_rate)) > MAX_GATE_SAMPLES:
            raise InputError(
                f"{place} lasts {seconds:g} s, which is {samples:,} samples at the sample_rate, and the "
                f"limit for a gate is {MAX_GATE_SAMPLES:,}"
            )


def doubts_about(chip: Chip) -> Iterator[str]:
    """A sentence for each field that can be used, but is probably a slip."""
    for place, output, pulse in pulses_of(chip):
        if peak_of(pulse) > LARGEST_SAMPLE and not output.volts(chip):
            yield _too_large(place, peak_of(pulse))
    for name, qubit in chip.qubits.items():
        if qubit.t1 and qubit.t2 and has_impossible_t2(qubit):
            yield (
                f"qubits.{name}.t2 is {qubit.t2 / qubit.t1:.3g} times t1, and no qubit's is above 2 times; "
                "a simulation uses 2 times t1"
            )
    names = _parameter_names(chip) if chip.learn else {}
    for pattern in chip.learn or ():
        if pattern not in names and not _can_match(pattern, names):
            general = {f"{name.partition('(')[0]}(*){name.rpartition(')')[2]}" for name in names}
            close = "".join(f"; did you mean {x}?" for x in difflib.get_close_matches(pattern, general, n=1))
            yield f"learn has the pattern {pattern!r}, which matches no parameter of the chip{close}"


def has_impossible_t2(qubit: Qubit) -> bool:
    return bool(qubit.t1 and qubit.t2 and qubit.t2 > _MOST_T2_OVER_T1 * qubit.t1)


def _too_large(place: str, peak: float) -> str:
    return f"{place}.amplitude gives a peak of {peak:g}, where full scale is 1"


def _gate_lengths(chip: Chip) -> Iterator[tuple[str, float]]:
    def length(pulse: Drive | Flux) -> float:
        return pulse.duration or len(pulse.samples or ()) / chip.sample_rate

    for name, qubit in chip.qubits.items():
        for field, drive in {"x": qubit.x, "x90": qubit.x90}.items():
            yield f"qubits.{name}.{field}", length(drive) if drive else 0
    for key, pair in chip.pairs.items():
        if cz := pair.cz:
            ends = [flux.start + length(flux) for flux in (*cz.flux.values(), cz.coupler) if flux]
            yield f"pairs.{'-'.join(key)}.cz", max(cz.duration or 0, *ends)


def _parameter_names(chip: Chip) -> dict[str, None]:
    """Those that the chip's qubits and pairs could have, with pulses of any shape and in any circuit."""
    gates = {f"{kind}({name})": fields for name in chip.qubits for kind, fields in _OF_A_QUBIT.items()}
    gates |= {"CZ()": _OF_A_CZ, "PARK()": _OF_A_PARKING, "PHASE()": ("beta",)}
    for key, pair in chip.pairs.items():
        for label in ("-".join(key), "-".join(reversed(key))):
            gates[f"CZ({label})"] = _OF_A_CZ
            gates |= {f"PARK({name}:{label})": _OF_A_PARKING for name in (pair.cz.flux if pair.cz else ())}
    return dict.fromkeys(f"{gate}.{field}" for gate, fields in gates.items() for field in fields)


def _can_match(pattern: str, names: dict[str, None]) -> bool:
    if pattern.startswith("PHASE("):  # What stands in the brackets depends on the circuit.
        return ")" not in pattern or matches(".beta", pattern.rpartition(")")[2])
    head = pattern.partition("*")[0].partition("?")[0]
    return any(matches(name, pattern) for name in names if name.startswith(head))
