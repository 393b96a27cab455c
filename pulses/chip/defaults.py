"""What is assumed, or inferred from the pulses, where a chip's description is silent."""

import math
from dataclasses import fields, replace
from statistics import median

import torch

from ...core.errors import InputError
from ..gates.base import sample_times
from ..gates.envelopes import CosineDrag, DriveOptions, EnvelopeOptions, GaussianDrag, LabDrive, SampledDrive
from ..gates.flux import FluxPulse
from .arch import Arch
from .description import CZ, Chip, Drive, Flux, Qubit, ResetPulse, Tone

FREQUENCY, ANHARMONICITY, DRIVE_STRENGTH = 5e9, -210e6, 125e6
FLUX_PERIOD = 2.0
FIXED_PAIR_GAP = 600e6
"""How far above its partner the qubit that moves is taken to idle, if their frequencies are not known."""
DRIVE_DURATION = 20e-9
FIXED_COUPLING = 11e6
"""It makes one swing from |11⟩ and back last 32 ns."""

_NOT_DESCRIBED = "the chip's description does not give it"
_NEVER_TAKEN = ("phase", "twice")
_MARGIN, _COUPLER_RAMP, _COUPLER_PLATEAU = 4e-9, 8e-9, 16e-9
_COUPLER_AMPLITUDE = -0.6


def anharmonicity_of(qubit: Qubit) -> float:
    return qubit.anharmonicity or ANHARMONICITY


def readout_of(qubit: Qubit) -> Tone:
    return qubit.readout or Tone(ramp=20e-9, assumed=_NOT_DESCRIBED)


def reset_of(qubit: Qubit) -> ResetPulse:
    return qubit.reset or ResetPulse(assumed=f"{_NOT_DESCRIBED}, so it only waits")


def drive_of(qubit: Qubit, gate: str) -> tuple[Drive, set[str]]:
    """The pulse of `X` or `SQRT_X`, and the fields that it takes from the other."""
    own, other = (qubit.x, qubit.x90) if gate == "X" else (qubit.x90, qubit.x)
    if own is None and other is None:
        return Drive(assumed=_NOT_DESCRIBED), set()
    own = own or Drive()
    if other is None or (own.shape and own.shape != (other.shape or "cosine")):
        return own, set()
    taken = {
        name: getattr(other, name)
        for name in (each.name for each in fields(Drive))
        if getattr(own, name) is None
        and getattr(other, name) is not None
        and not name.startswith(_NEVER_TAKEN)
    }
    return replace(own, **taken), set(taken)


def _gain(qubit: Qubit, gate: str) -> float:
    """A pulse's amplitude in units of the other's."""
    x, x90 = (2 if drive and drive.twice else 1 for drive in (qubit.x, qubit.x90))
    return 2 * x90 / x if gate == "X" else x / (2 * x90)


def drive_module(chip: Chip, name: str, gate: str) -> LabDrive:
    """Without an amplitude, it gets the one that the drive strength implies."""
    qubit, turns = chip.qubits[name], 0.5 if gate == "X" else 0.25
    drive, taken = drive_of(qubit, gate)
    gain = _gain(qubit, gate) if "amplitude" in taken else 1.0

    def with_amplitude(amplitude: float) -> LabDrive:
        shared: DriveOptions = {
            "gain": gain,
            "twice": bool(drive.twice),
            "conjugate": chip.conjugate,
            "phase_before": drive.phase_before or 0.0,
            "phase_after": drive.phase_after or 0.0,
        }
        if drive.shape == "samples" or (drive.shape is None and drive.samples):
            real = drive.samples or ()
            samples = list(map(complex, real, drive.quadrature_samples or [0.0] * len(real)))
            return SampledDrive(samples, amplitude, sample_rate=chip.sample_rate, **shared)
        unit = drive.beta_unit or -1 / (2 * math.pi * anharmonicity_of(qubit))
        # Half of 1 / (2π |anharmonicity|) cancels the phase error.
        ideal = (-1 if chip.conjugate else 1) / (4 * math.pi * -anharmonicity_of(qubit) * unit)
        numbers = drive.duration or DRIVE_DURATION, amplitude, ideal if drive.beta is None else drive.beta
        options: EnvelopeOptions = {
            **shared,
            "beta_unit": unit,
            "beta_follows_detuning": bool(drive.beta_follows_detuning),
            "detuning": drive.detuning or 0.0,
            "sampled_at": drive.sampled_at or "middle",
        }
        if drive.shape == "gaussian" or (drive.shape is None and drive.sigma):
            sigma, pedestal, lifted = drive.sigma, drive.pedestal, bool(drive.lifted)
            return GaussianDrag(*numbers, sigma=sigma, pedestal=pedestal, lifted=lifted, **options)
        return CosineDrag(*numbers, period=drive.period, **options)

    if drive.amplitude is not None or drive.samples:
        return with_amplitude(1.0 if drive.amplitude is None else drive.amplitude)
    return with_amplitude(
        turns / ((qubit.drive_strength or DRIVE_STRENGTH) * area(with_amplitude(1.0), chip))
    )


@torch.no_grad()
def area(drive: LabDrive, chip: Chip) -> float:
    """|∫ Ω dt|, in full scales times seconds."""
    return float(drive.waveform(1 / chip.sample_rate).sum().abs()) / chip.sample_rate


def flux_module(
    chip: Chip, flux: Flux, cz: CZ, *, scale: float | None = None, phase_slope: float = 0.0
) -> FluxPulse:
    """A pulse without a duration lasts until its gate ends."""
    duration = flux.duration or (cz.duration and cz.duration - flux.start)
    shape = {name: getattr(flux, name) for name in ("shape", "start", "ramp", "idle", "step", "samples")}
    return FluxPulse(
        flux.amplitude, duration, **shape, sample_rate=chip.sample_rate, scale=scale, phase_slope=phase_slope
    )


@torch.no_grad()
def flux_samples(chip: Chip, flux: Flux, cz: CZ) -> torch.Tensor:
    pulse, dt = flux_module(chip, flux, cz), 1 / chip.sample_rate
    samples: torch.Tensor = pulse(sample_times(pulse.end, dt), dt)
    return samples


def plateau(samples: torch.Tensor) -> float:
    """The level at which a pulse spends its power, whatever its edges and overshoots."""
    ordered = samples[samples.abs().argsort(stable=True)]
    power = ordered.square().cumsum(0)
    return float(ordered[torch.searchsorted(power, power[-1] / 2)])


def moving_qubit(chip: Chip, pair: tuple[str, str]) -> tuple[str, str]:
    """The qubit that is tuned down to meet the other, and the other."""
    if cz := chip.pairs[pair].cz:
        sizes = [abs(plateau(flux_samples(chip, cz.flux[q], cz))) if q in cz.flux else 0.0 for q in pair]
    else:
        sizes = [chip.qubits[q].frequency or 0.0 for q in pair]
    return pair if sizes[0] >= sizes[1] else (pair[1], pair[0])


def idle_gap(chip: Chip, pair: tuple[str, str]) -> float:
    """How far the pair's first qubit idles above its second, in hertz."""
    first, second = (chip.qubits[name].frequency for name in pair)
    if first and second:
        return first - second
    return chip.pairs[pair].is_fixed * FIXED_PAIR_GAP * (1 if moving_qubit(chip, pair) == pair else -1)


def resonances(chip: Chip, pair: tuple[str, str]) -> tuple[float, float]:
    """The detunings of the moving qubit at which |11⟩ meets |20⟩ and |02⟩, with itself written first."""
    mover, partner = moving_qubit(chip, pair)
    gap = idle_gap(chip, pair) * (1 if mover == pair[0] else -1)
    return -gap - anharmonicity_of(chip.qubits[mover]), -gap + anharmonicity_of(chip.qubits[partner])


def first_resonance(chip: Chip, pair: tuple[str, str]) -> float:
    """The one that a qubit meets first on its way down."""
    upper, lower = resonances(chip, pair)
    return upper if upper < 0 else lower


def arch_of(chip: Chip, name: str) -> Arch:
    """Without a flux period, it has the one with which the qubit's CZ pulses reach their resonances."""
    qubit = chip.qubits[name]
    plasma = (qubit.frequency or FREQUENCY) - anharmonicity_of(qubit)
    numbers = plasma, qubit.flux_period or FLUX_PERIOD, qubit.flux_bias, qubit.asymmetry
    arch, periods = Arch(*torch.tensor(numbers, dtype=torch.float64)), []
    for pair in chip.pairs if qubit.flux_period is None else ():
        cz = chip.pairs[pair].cz
        if cz and name in pair and name in cz.flux and moving_qubit(chip, pair)[0] == name:
            level = plateau(flux_samples(chip, cz.flux[name], cz))
            quanta = (
                float(arch.quanta_for(first_resonance(chip, pair)))
                - math.copysign(1, level) * qubit.flux_bias
            )
            periods += [abs(level) / quanta] if quanta > 0 and level else []
    return arch._replace(period=torch.tensor(median(periods), dtype=torch.float64)) if periods else arch


def cz_of(chip: Chip, pair: tuple[str, str]) -> CZ:
    """The default takes the higher qubit down to the first resonance, for one swing from |11⟩ and back."""
    described = chip.pairs[pair]
    if described.cz:
        return described.cz
    mover, _ = moving_qubit(chip, pair)
    arch, bias = arch_of(chip, mover), chip.qubits[mover].flux_bias
    level = float(
        arch.period * (math.copysign(1, bias) * arch.quanta_for(first_resonance(chip, pair)) - bias)
    )
    if not math.isfinite(level):
        raise InputError(
            f"qubit {mover} cannot be tuned to a resonance of {'-'.join(pair)}; give the pair a cz"
        )
    samples = chip.sample_rate / (math.sqrt(8) * (described.coupling or FIXED_COUPLING))
    swing = round(samples) / chip.sample_rate
    if described.is_fixed:
        cz = CZ(flux={mover: Flux(amplitude=level, duration=swing)}, duration=swing)
    else:
        # The coupling goes about as the square of the coupler's pulse, so its two ramps count as 0.7 of one.
        width = swing + 1.3 * _COUPLER_RAMP if described.coupling else _COUPLER_PLATEAU + 2 * _COUPLER_RAMP
        coupler = Flux(amplitude=_COUPLER_AMPLITUDE, duration=width, start=_MARGIN, ramp=_COUPLER_RAMP)
        cz = CZ(
            flux={mover: Flux(amplitude=level, ramp=_MARGIN)}, coupler=coupler, duration=width + 2 * _MARGIN
        )
    turns = float(arch.detuning(flux_samples(chip, cz.flux[mover], cz)).sum()) / chip.sample_rate
    return replace(cz, phases={mover: math.remainder(math.tau * turns, math.tau)}, assumed=_NOT_DESCRIBED)
