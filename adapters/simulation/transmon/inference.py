"""Infer the physics that a chip's description omits, from its own pulses being about right."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from itertools import product

import numpy as np
import torch
from scipy.optimize import least_squares
from torch import Tensor

from ....core.arrays import Array
from ....core.errors import InputError
from ....core.limits import MAX_SIMULATED_SAMPLES
from ....core.tape.operation import PARKING, Operation, gate
from ....pulses.chip import defaults
from ....pulses.chip.arch import Arch
from ....pulses.chip.patch import Patch
from ....pulses.datasheet import Datasheet
from ....pulses.gates.base import GatePulses
from ....pulses.predistortion import Predistortion
from ....pulses.schedule import Schedule
from .crosstalk import strays_of
from .evolution import Hamiltonian, Idle, propagate
from .leakiness import leaker_of, leakiness_of
from .model import (
    FLOORS,
    PAIR_ERROR,
    TYPICAL_FLUX_OFFSET,
    TYPICAL_FREQUENCY_OFFSET,
    Coupling,
    Fit,
    Line,
    Link,
    Model,
    corrections_of,
    pairs_of,
)
from .twirl import GateError, gate_error

_STEEPEST_FLUX = 210e6
"""Above this x · df/dx, a qubit's flux offset shrinks, so that its CZs are off by about 0.4 MHz at most."""
_LONGEST_READOUT = 500e-9
"""Above this, a qubit's frequency offset shrinks, so that it gathers no more phase in a cycle."""
_COUPLER_DEPTH = 1 / 3
"""The share of its gap by which a coupler comes down on the plateau of the lab's pulse."""
_MISSES, _SHIFTS, _STRENGTHS = np.linspace(-60, 60, 31), np.linspace(-80, 80, 9), np.linspace(-0.4, 0.5, 10)
"""Where the search for a CZ's physics starts: two detunings in MHz, and the logarithm of a factor on g."""
_PREFERENCE = 5e-4
"""An error amplitude per MHz of shift. Of equally good fits, it picks the one nearest the description."""


def nominal_model(example: Schedule, datasheet: Datasheet, patch: Patch | None) -> Model:
    """The physics that controls believe in: their chip's if they have one, and else their datasheet's."""
    _check_lengths(example, patch)
    return Model.uniform(example.timeline, datasheet) if patch is None else model_of(patch, example)


def _check_lengths(example: Schedule, patch: Patch | None) -> None:
    timeline = example.timeline
    rate = max(1 / timeline.dt, patch.chip.sample_rate if patch else 0)
    for operation, duration in zip(timeline.gates, timeline.lengths * timeline.dt, strict=True):
        if operation.is_gate and round(duration * rate) > MAX_SIMULATED_SAMPLES:
            raise InputError(
                f"{patch.label(operation.gate_name) if patch else operation.gate_name} lasts {duration:g} s, "
                f"which at {rate / 1e9:g} GS/s is more than the limit of {MAX_SIMULATED_SAMPLES:,} samples "
                "for a simulated gate"
            )


@torch.no_grad()
def model_of(patch: Patch, example: Schedule) -> Model:
    """It depends on the chip's own pulses alone, and not on modules that a user puts in their place."""
    timeline = example.timeline
    names = [patch.names[qubit] for qubit in timeline.qubits]
    lines = {qubit: _line(patch, patch.names[qubit]) for qubit in timeline.qubits}
    fits, links, leakers = {}, [], {}
    for qubits in pairs_of(timeline):
        link, fit, leakers[qubits] = _link(patch, qubits, [lines[qubit] for qubit in qubits])
        fits[gate("CZ", *qubits).gate_name] = fit
        links.append(link)
    for operation in timeline.gates:
        if operation.name in ("X", "SQRT_X"):
            fits[operation.gate_name] = _drive_fit(patch, operation, lines[operation.qubits[0]])
        elif operation.name == PARKING:
            fits[operation.gate_name] = _parking_fit(patch, operation)
    contexts = [patch.label(each.gate_name).partition("(")[2][:-1] for each in corrections_of(timeline)]
    arch = Arch(*map(torch.stack, zip(*map(patch.arch, names), strict=True)))
    leakiness = leakiness_of(patch, timeline.qubits, leakers)
    undone, crosstalk = _undone_taps(patch, example), strays_of(patch.chip, names)
    return Model(list(lines.values()), links, arch, contexts, fits, undone, crosstalk, leakiness)


def _pulses(patch: Patch, operation: Operation) -> GatePulses:
    module = patch.gate(operation)
    assert module is not None
    pulses: GatePulses = module(1 / patch.chip.sample_rate)
    return pulses


def _decay(floors: dict[str, float], duration: float) -> float:
    """The Pauli error of T1 and T2."""
    return duration * (0.25 / floors["t1"] + 0.5 / min(floors["t2"], 2 * floors["t1"]))


def _line(patch: Patch, name: str) -> Line:
    chip, qubit = patch.chip, patch.chip.qubits[name]
    pulse = defaults.drive_module(chip, name, "X")
    floors = FLOORS | {"t2": FLOORS["t2"] * (qubit.t1 or FLOORS["t1"]) / FLOORS["t1"]}
    floors |= {kind: value for kind in FLOORS if (value := getattr(qubit, kind)) is not None}
    if qubit.gate_error is not None:
        duration = len(pulse.waveform(1 / chip.sample_rate)) / chip.sample_rate
        floors["gate_error"] = max(0.0, qubit.gate_error - _decay(floors, duration))
    steepest = _STEEPEST_FLUX
    for pair, described in chip.pairs.items():
        with suppress(InputError):  # A pair that the circuit needs has been refused before.
            cz = patch.cz(pair) if name in pair else described.cz
            if cz and name in cz.flux:
                samples = defaults.flux_samples(chip, cz.flux[name], cz)
                steepest = max(steepest, float((samples * patch.arch(name).slope(samples)).abs().max()))
    area = defaults.area(pulse, chip)
    strength = qubit.drive_strength or (0.5 / area if area else defaults.DRIVE_STRENGTH)
    offset = TYPICAL_FLUX_OFFSET * _STEEPEST_FLUX / steepest
    tone = defaults.readout_of(qubit)
    detuning = TYPICAL_FREQUENCY_OFFSET * min(1, _LONGEST_READOUT / max(tone.duration, tone.acquisition or 0))
    return Line(
        name=name,
        anharmonicity=defaults.anharmonicity_of(qubit),
        drive_strength=strength,
        flux_offset=offset,
        settling=qubit.settling,
        reflections=qubit.reflections,
        floors=floors,
        frequency_offset=detuning,
        frequency=qubit.frequency or defaults.FREQUENCY,
    )


def _undone_taps(patch: Patch, example: Schedule) -> Tensor | None:
    timeline, length = example.timeline, example.filters.shape[-1]
    qubits = [patch.chip.qubits[patch.names[index]] for index in timeline.qubits]
    if not any(qubit.fir for qubit in qubits):
        return None
    whole = [patch.line(index) for index in timeline.qubits]
    modelled = [Predistortion(qubit.settling, qubit.reflections) for qubit in qubits]
    taps = [
        torch.stack([line.impulse_response(length, timeline.dt) for line in each])
        for each in (whole, modelled)
    ]
    return taps[0] - taps[1]


def _parking_fit(patch: Patch, operation: Operation) -> Fit:
    pulses = _pulses(patch, operation)
    assert pulses.flux is not None
    assert pulses.phase_after is not None
    turns = patch.arch(patch.names[operation.qubits[0]]).detuning(pulses.flux).sum() / patch.chip.sample_rate
    return Fit(after=(math.remainder(float(math.tau * turns - pulses.phase_after), math.tau),))


def _drive_fit(patch: Patch, operation: Operation, line: Line) -> Fit:
    """A stated drive strength leaves nothing to infer."""
    if patch.chip.qubits[line.name].drive_strength:
        return Fit()
    pulses = _pulses(patch, operation)
    assert pulses.drive is not None
    phases = tuple(float(phase) for phase in (pulses.phase_before, pulses.phase_after) if phase is not None)
    rabi = tuple((line.drive_strength * pulses.drive).tolist())
    return _fit_drive(operation.name, rabi, phases, line.anharmonicity, 1 / patch.chip.sample_rate)


@cache
def _fit_drive(
    name: str, rabi: tuple[complex, ...], phases: tuple[float, ...], anharmonicity: float, dt: float
) -> Fit:
    """Z angles around a π/2 pulse mend its axis. A π pulse also needs a detuning, as a Stark shift gives."""
    drive = torch.tensor(rabi, dtype=torch.complex128)
    first_gain = (0.5 if name == "X" else 0.25) / (float(drive.sum().abs()) * dt)

    def error_of(trials: Tensor) -> GateError:
        gains, shifts = first_gain * trials[:, :1, None], 1e6 * (name == "X") * trials[:, 1:, None]
        hamiltonian = Hamiltonian(
            shifts.expand(-1, 1, len(drive)),
            torch.full_like(gains[..., 0], anharmonicity),
            gains * drive,
            None,
        )
        before, after = (torch.full_like(gains[..., 0], phase) for phase in phases)
        error = gate_error(propagate(hamiltonian, dt), gate(name, 0), (before, after), driven=True)
        return error._replace(leaks=error.leaks[:, :0])

    (gain, shift), error = _best(error_of, np.array([[1.0, 0.0]]), np.zeros(2))
    return Fit(first_gain * gain, 1.0, 1e6 * (name == "X") * shift, *_undoing(error))


def _link(patch: Patch, qubits: tuple[int, ...], lines: list[Line]) -> tuple[Link, Fit, int]:
    chip, pair = patch.chip, patch.pair(qubits)
    described, pulses, dt = chip.pairs[pair], _pulses(patch, gate("CZ", *qubits)), 1 / chip.sample_rate
    assert pulses.flux is not None
    assert pulses.phase_after is not None
    detunings = torch.stack(
        [patch.arch(x.name).detuning(flux) for x, flux in zip(lines, pulses.flux, strict=True)]
    )
    gap = defaults.idle_gap(chip, pair) * (1 if lines[0].name == pair[0] else -1)
    coupling = Coupling(gap, fixed=1.0)
    if pulses.coupler is not None:
        curvature = (
            -_COUPLER_DEPTH * float(coupling.coupler_gap) / (defaults.plateau(pulses.coupler) or 1.0) ** 2
        )
        coupling = Coupling(gap, direct=1 / _COUPLER_DEPTH - 1, curvature=curvature)
    shape = coupling.strength(
        torch.zeros_like(detunings[0]) if pulses.coupler is None else pulses.coupler, torch.zeros(())
    )
    is_assumed = described.cz is None
    is_stated = all(
        chip.qubits[x.name].flux_period or not flux.any() for x, flux in zip(lines, pulses.flux, strict=True)
    )
    strength, fit = _fit_cz(
        tuple(map(tuple, detunings.tolist())),
        tuple(shape.tolist()),
        tuple(pulses.phase_after.tolist()),
        tuple(line.anharmonicity for line in lines),
        (gap, float(coupling.fixed)),
        None if is_assumed else described.coupling,
        is_assumed or not (is_stated and described.coupling),
        dt,
    )
    coupling = coupling._replace(fixed=strength * coupling.fixed, direct=strength * coupling.direct)
    error = PAIR_ERROR
    if described.error is not None:
        error = max(0.0, described.error - sum(_decay(dict(line.floors), len(shape) * dt) for line in lines))
    leaker = leaker_of(gap + detunings[0] - detunings[1], shape, [line.anharmonicity for line in lines])
    return Link("-".join(pair), coupling, error), fit, leaker


@cache
def _fit_cz(
    detunings: tuple[tuple[float, ...], ...],
    shape: tuple[float, ...],
    phases: tuple[float, ...],
    anharmonicities: tuple[float, ...],
    idle: tuple[float, float],
    stated_strength: float | None,
    fits_detuning: bool,
    dt: float,
) -> tuple[float, Fit]:
    """The coupling, and the rest, with which these pulses make one swing from |11⟩ and back.

    Three numbers are fitted: by how much the plateau misses its resonance; how much of the way there is a
    shift, and not a stretch of the pulses, which sets the phase between a net-zero pulse's lobes; and g.

    Args:
        shape: The coupling at each sample, in units of g.
        idle: The gap between the qubits, and the coupling at idle in units of g.
    """
    moves, coupling = torch.tensor(detunings, dtype=torch.float64), torch.tensor(shape, dtype=torch.float64)
    apart = moves[0] - moves[1]
    reached = defaults.plateau(apart) if apart.any() else 0.0
    resonance = min(
        (-idle[0] - anharmonicities[0], -idle[0] + anharmonicities[1]), key=lambda x: abs(x - reached)
    )
    can_stretch = reached != 0 and 0.5 < resonance / reached < 2
    on_plateau = (apart / reached).clamp(0, 1) ** 4 if reached else 1.0
    first_strength = stated_strength or 1 / (math.sqrt(8) * dt * float((coupling.abs() * on_plateau).sum()))

    def physics(trials: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        miss, shift = 1e6 * trials[:, 0], 1e6 * trials[:, 1]
        stretch = (resonance + miss - shift) / reached if can_stretch else torch.ones_like(miss)
        shift = resonance + miss - stretch * reached
        if not fits_detuning:
            stretch, shift = torch.ones_like(miss), torch.zeros_like(miss)
        return stretch, shift, first_strength * (trials[:, 2] * (stated_strength is None)).exp()

    def error_of(trials: Tensor) -> GateError:
        (stretch, shift, strength), count = physics(trials), len(trials)
        detuning = stretch[:, None, None] * moves + shift[:, None, None] * torch.tensor([[1.0], [0.0]])
        hamiltonian = Hamiltonian(
            detuning,
            moves.new_tensor(anharmonicities).expand(count, 2),
            None,
            strength[:, None] * coupling,
            Idle(torch.full_like(strength, idle[0]), idle[1] * strength),
        )
        after = moves.new_tensor(phases).expand(count, 2)
        return gate_error(propagate(hamiltonian, dt), gate("CZ", 0, 1), (0 * after, after), driven=False)

    starts = np.array(list(product(_MISSES, _SHIFTS, _STRENGTHS))) if fits_detuning else np.zeros((1, 3))
    best, error = _best(error_of, starts, np.array([0.0, _PREFERENCE, 0.0]))
    stretch, shift, strength = map(float, physics(torch.tensor([best], dtype=torch.float64)))
    return strength, Fit(1.0, stretch, shift, *_undoing(error))


def _best(
    error_of: Callable[[Tensor], GateError], starts: Array, preference: Array
) -> tuple[list[float], GateError]:
    """Least squares on a gate's error amplitudes, from the best few of the starts."""

    def residuals(trials: Array) -> Array:
        error = error_of(torch.from_numpy(trials))
        parts = torch.view_as_real(error.paulis).flatten(1), torch.view_as_real(error.leaks).flatten(1)
        return np.hstack([*parts, preference * trials])

    def jacobian(x: Array) -> Array:
        step = 1e-5
        moved = residuals(x + step * np.vstack([np.zeros(len(x)), np.eye(len(x))]))
        slopes: Array = (moved[1:] - moved[0]).T / step
        return slopes

    chosen = starts[np.argsort(np.square(residuals(starts)).sum(1), kind="stable")[:4]]
    results = [
        least_squares(lambda x: residuals(x[None])[0], x, jacobian, ftol=1e-4, max_nfev=30) for x in chosen
    ]
    best = min(results, key=lambda result: result.cost).x
    return best.tolist(), error_of(torch.from_numpy(best[None]))


def _undoing(error: GateError) -> tuple[tuple[float, ...], tuple[float, ...]]:
    return tuple((-error.before[0]).tolist()), tuple((-error.after[0]).tolist())
