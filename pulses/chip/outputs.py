"""How far a chip's pulses reach, and how far the outputs that play them can go."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from .defaults import drive_of
from .description import Chip, Drive, Flux, ResetPulse, Span, Tone

FULL_SCALE = (-1.0, 1.0)
LARGEST_SAMPLE = 2.5
"""No instrument that we import from plays more, whether in volts or in fractions of full scale."""

Pulse = Drive | Flux | Tone | ResetPulse


class Output(NamedTuple):
    """A line of a qubit, or a pair's coupler."""

    owner: str | tuple[str, str]
    port: str

    def volts(self, chip: Chip) -> Span | None:
        if isinstance(self.owner, tuple):
            return chip.pairs[self.owner].coupler_volts
        qubit = chip.qubits[self.owner]
        return {"drive": qubit.drive_volts, "flux": qubit.flux_volts, "readout": qubit.readout_volts}[
            self.port
        ]


def pulses_of(chip: Chip) -> Iterator[tuple[str, Output, Pulse]]:
    """Each pulse that states its size, with its place in a chip file and its output."""
    for name, qubit in chip.qubits.items():
        for field, gate, own in (("x", "X", qubit.x), ("x90", "SQRT_X", qubit.x90)):
            if own and (own.amplitude is not None or own.samples):
                yield f"qubits.{name}.{field}", Output(name, "drive"), drive_of(qubit, gate)[0]
        if qubit.readout:
            yield f"qubits.{name}.readout", Output(name, "readout"), qubit.readout
        if qubit.reset:
            yield f"qubits.{name}.reset", Output(name, "flux"), qubit.reset
    for key, pair in chip.pairs.items():
        for name, flux in pair.cz.flux.items() if pair.cz else ():
            yield f"pairs.{'-'.join(key)}.cz.flux.{name}", Output(name, "flux"), flux
        if pair.cz and pair.cz.coupler:
            yield f"pairs.{'-'.join(key)}.cz.coupler", Output(key, "coupler"), pair.cz.coupler


def unit_extremes(pulse: Pulse) -> Span:
    """The lowest and the highest signal at an amplitude of 1. One on a carrier swings both ways."""
    if isinstance(pulse, Drive):
        height = 1.0 if pulse.lifted else 1 - (pulse.pedestal or 0)
        if real := pulse.samples:
            height = max(map(abs, map(complex, real, pulse.quadrature_samples or [0.0] * len(real))))
        return -height, height
    if isinstance(pulse, Flux) and pulse.shape == "samples":
        return min(0, *pulse.samples), max(0, *pulse.samples)
    is_unipolar = isinstance(pulse, ResetPulse) or (isinstance(pulse, Flux) and pulse.shape == "rectangular")
    return (0.0, 1.0) if is_unipolar else (-1.0, 1.0)


def peak_of(pulse: Pulse) -> float:
    return share_of(pulse, FULL_SCALE)


def share_of(pulse: Pulse, span: Span) -> float:
    """How much of an output's span the pulse takes. Above 1, it does not fit."""
    amplitude = 1.0 if pulse.amplitude is None else pulse.amplitude
    return max(amplitude * height / end for height in unit_extremes(pulse) for end in span)


def fitting_amplitudes(pulse: Pulse, span: Span) -> Span | None:
    """The lowest and the highest amplitude at which it fits. None for a pulse that is 0 throughout."""
    ends = [end / height for height in unit_extremes(pulse) if height for end in span]
    return (max(x for x in ends if x < 0), min(x for x in ends if x > 0)) if ends else None


def largest_volts(chip: Chip) -> dict[Output, float]:
    """For each output with pulses in volts, the peak at which they reach either end of its span."""
    peaks: dict[Output, float] = defaultdict(float)
    shares: dict[Output, float] = defaultdict(float)
    for _, output, pulse in pulses_of(chip):
        if (span := output.volts(chip)) and peak_of(pulse):
            peaks[output] = max(peaks[output], peak_of(pulse))
            shares[output] = max(shares[output], share_of(pulse, span))
    return {output: peak / shares[output] for output, peak in peaks.items()}
