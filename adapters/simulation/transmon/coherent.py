"""Play a schedule on a chip, and find each gate's coherent error."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ....core.arrays import Array
from ....core.errors import InputError
from ....core.tape.operation import PHASE_CORRECTION, Operation
from ....pulses.compiler.cliffords import VIRTUAL_Z
from ....pulses.schedule import Schedule
from .contexts import Uses
from .crosstalk import Crosstalk
from .evolution import Hamiltonian, Idle, propagate
from .flux_lines import flux_areas, flux_windows, step_responses
from .model import FLUX_BIAS, Coupling, Fit, Model, corrections_of, pairs_of
from .twirl import gate_error, ideal_unitary, leak_count


class CoherentErrors(NamedTuple):
    """All that the pulses do wrong. Each is smooth in them, and zero for perfect gates.

    Attributes:
        angles: [B, A], in the order of `Contexts`, and then those of `Crosstalk`.
        amplitudes: [B, R]: the real and imaginary parts of each context's Pauli and leak amplitudes.
    """

    angles: Tensor
    amplitudes: Tensor


class _Fits(NamedTuple):
    """`Fit`, for C contexts on k qubits. Each is [C, k], or [C, 1] where it is the same for all qubits."""

    gain: Tensor
    stretch: Tensor
    shift: Tensor
    before: Tensor
    after: Tensor

    @staticmethod
    def of(fits: list[Fit], qubit_count: int) -> "_Fits":
        zeros = (0.0,) * qubit_count
        rows = [
            ((x.gain,), (x.stretch,), (x.shift, *zeros[1:]), x.before or zeros, x.after or zeros)
            for x in fits
        ]
        return _Fits(*(torch.tensor(column, dtype=torch.float64) for column in zip(*rows, strict=True)))


class GateGroup(NamedTuple):
    """The contexts of one type of gate."""

    uses: Uses
    gates: list[Operation]
    truth_index: Array
    """Of each context's pair, or of its stray phase."""
    leaks: int | None
    """Leak amplitudes per context. None for virtual Z gates, which have no error but their angle."""
    fits: _Fits

    @property
    def pauli_count(self) -> int:
        return int(4 ** self.uses.lines.shape[1] - 1)

    @property
    def amplitudes_per_context(self) -> int:
        return 0 if self.leaks is None else 2 * (self.pauli_count + self.leaks)


class Flux(NamedTuple):
    """What a schedule sends down the qubits' flux lines, and what the lines make of it.

    Attributes:
        packed: [B, samples]: the flux waveforms of all tables, one after the other.
        steps: [B, lines, m]: the step responses of the filters and the lines together.
        gains: [1 or B, lines].
        stray: By table, what its contexts get of other lines' flux: [B, C·k, n].
    """

    packed: Tensor
    steps: Tensor
    gains: Tensor
    stray: Mapping[int, Tensor] = {}


class Transmons:
    """Simulates any schedule that has the timing and the ports of the example."""

    def __init__(self, example: Schedule, model: Model) -> None:
        self.crosstalk, self._model, self._player = (
            Crosstalk(example, model),
            model,
            GatePlayer(example, model),
        )
        self.contexts = self.crosstalk.contexts
        self.angle_count = self.contexts.angle_count + len(self.crosstalk.sources)
        self.groups = [self._player.group(uses) for uses in self.contexts.uses]

    def errors(self, schedule: Schedule, hidden: Mapping[str, Tensor]) -> CoherentErrors:
        """Differentiable in the schedule. `hidden` is the chip's truth, each kind as [1 or B, instances]."""
        check_finite(schedule)
        batch, dt, waits = schedule.candidate_count, schedule.timeline.dt, self.contexts.waits
        flux = self._player.flux(schedule, hidden)._replace(stray=self.crosstalk.flux(schedule, hidden))
        slopes = self._model.idle_slope * flux.gains

        # A qubit that is δ too high for a time t undergoes Rz(-2π δ t).
        areas = flux_areas(flux.packed, flux.steps, waits.echoes, waits.spans)
        cycles = hidden["frequency"][:, waits.lines] * torch.from_numpy(waits.gaps)
        cycles = cycles + slopes[:, waits.lines] * areas
        angles, amplitudes = [-2 * math.pi * dt * cycles], [cycles[:, :0]]

        for group in self.groups:
            gate, phases = group.gates[0], self._player.phases(schedule, group, hidden)
            if group.leaks is None:
                ideal = ideal_unitary(gate.name)
                excess = (phases[0] + phases[1] - (ideal[1, 1] / ideal[0, 0]).angle()).reshape(batch, -1)
                angles += [torch.zeros_like(excess), excess]
                continue

            propagator = self._player.propagators(schedule, group, hidden, flux)
            is_driven = schedule.tables[group.uses.table].pulses.drive is not None
            error = gate_error(propagator, gate, phases, driven=is_driven)
            angles += [error.before.reshape(batch, -1), error.after.reshape(batch, -1)]
            amplitudes.append(
                torch.view_as_real(torch.cat([error.paulis, error.leaks], 1)).reshape(batch, -1)
            )
        angles += self.crosstalk.angles(schedule, hidden)
        return CoherentErrors(torch.cat(angles, dim=1), torch.cat(amplitudes, dim=1))


class GatePlayer:
    """Plays the gates of any schedule like the example on a model's transmons, C contexts at a time."""

    def __init__(self, example: Schedule, model: Model) -> None:
        self._example, self._model = example, model
        self._pairs = {pair: index for index, pair in enumerate(pairs_of(example.timeline))}
        self._strays = {gate: index for index, gate in enumerate(corrections_of(example.timeline))}
        self._drive_strengths = torch.tensor(
            [line.drive_strength for line in model.lines], dtype=torch.float64
        )
        couplings = [link.coupling for link in model.links]
        self._couplings = torch.tensor(couplings, dtype=torch.float64).reshape(-1, len(Coupling._fields)).T

    def group(self, uses: Uses) -> GateGroup:
        table, pairs, strays = self._example.tables[uses.table], self._pairs, self._strays
        gates = [self._example.timeline.gates[index] for index in table.gates[uses.rows]]
        indices = np.array([strays.get(gate, pairs.get(tuple(sorted(gate.qubits)), 0)) for gate in gates])
        is_virtual = table.length == 0 and gates[0].name in (*VIRTUAL_Z, PHASE_CORRECTION)
        leaks = leak_count(len(gates[0].qubits), driven=table.pulses.drive is not None)
        fits = _Fits.of([self._model.fits.get(gate.gate_name, Fit()) for gate in gates], len(gates[0].qubits))
        return GateGroup(uses, gates, indices, None if is_virtual else leaks, fits)

    def flux(self, schedule: Schedule, hidden: Mapping[str, Tensor]) -> Flux:
        fluxes = [t.pulses.flux.flatten(1) for t in schedule.tables if t.pulses.flux is not None]
        packed = torch.cat([torch.zeros(schedule.candidate_count, 0, dtype=torch.float64), *fluxes], dim=1)
        undone = self._model.undone_taps
        filters = schedule.filters if undone is None else schedule.filters - undone
        steps = step_responses(filters, hidden, schedule.timeline.dt)
        return Flux(packed, steps, 1 + hidden["flux_offset"] / FLUX_BIAS)

    def phases(
        self, schedule: Schedule, group: GateGroup, hidden: Mapping[str, Tensor]
    ) -> tuple[Tensor, Tensor]:
        """The Z angles [B · C, k] before and after the waveforms."""
        uses, pulses = group.uses, schedule.tables[group.uses.table].pulses
        shape = (schedule.candidate_count, *uses.lines.shape)
        before, after = (
            fit.expand(shape) if phase is None else phase[:, uses.rows] + fit
            for phase, fit in (
                (pulses.phase_before, group.fits.before),
                (pulses.phase_after, group.fits.after),
            )
        )
        if group.gates[0].name == PHASE_CORRECTION:
            after = after + hidden["stray_phase"][:, group.truth_index, None]
        return before.flatten(0, 1), after.flatten(0, 1)

    def propagators(
        self, schedule: Schedule, group: GateGroup, hidden: Mapping[str, Tensor], flux: Flux
    ) -> Tensor:
        """What the waveforms do to the computational states: [B · C, 3^k, 2^k]."""
        uses, length = group.uses, schedule.tables[group.uses.table].length
        offsets = hidden["frequency"][:, uses.lines] + group.fits.shift
        detuning = offsets[..., None].expand(schedule.candidate_count, *uses.lines.shape, length)
        if uses.echoes is not None:
            windows = flux_windows(flux.packed, flux.steps, uses.echoes, uses.lines.size, length)
            if uses.table in flux.stray:
                windows = windows + flux.stray[uses.table]
            felt = flux.gains[:, uses.lines, None] * windows.view(detuning.shape)
            moves = self._model.detuning(felt, uses.lines)
            detuning = torch.addcmul(detuning, group.fits.stretch[..., None], moves)
        return propagate(self._hamiltonian(schedule, group, hidden, detuning), schedule.timeline.dt)

    def _hamiltonian(
        self, schedule: Schedule, group: GateGroup, hidden: Mapping[str, Tensor], detuning: Tensor
    ) -> Hamiltonian:
        uses, pulses = group.uses, schedule.tables[group.uses.table].pulses
        anharmonicity = hidden["anharmonicity"][:, uses.lines].expand(detuning.shape[:3])
        drive = coupling = idle = None
        if pulses.drive is not None:
            gains = self._drive_strengths[uses.lines] * group.fits.gain * hidden["drive_gain"][:, uses.lines]
            drive = (gains[..., None] * pulses.drive[:, uses.rows]).flatten(0, 1)
        if uses.lines.shape[1] == 2:
            link, silent = Coupling(*self._couplings[:, group.truth_index, None]), torch.zeros(())
            offsets = hidden["coupler_offset"][:, group.truth_index, None]
            samples = silent if pulses.coupler is None else pulses.coupler[:, uses.rows]
            coupling = link.strength(samples, offsets).expand(detuning[:, :, 0].shape).flatten(0, 1)
            if self._couplings[:2].any():
                order = torch.from_numpy(np.sign(np.diff(uses.lines)))
                parts = order * link.gap, link.strength(silent, offsets)
                idle = Idle(*(part[..., 0].expand(detuning.shape[:2]).flatten() for part in parts))
        return Hamiltonian(detuning.flatten(0, 1), anharmonicity.flatten(0, 1), drive, coupling, idle)


@torch.no_grad()
def check_finite(schedule: Schedule) -> None:
    timeline = schedule.timeline
    largest_sample = 100  # Far past any instrument's range, and a bound on the integrator's work.
    for table in schedule.tables:
        for port, values in table.pulses._asdict().items():
            if values is None or values.numel() == 0:
                continue
            parts = torch.view_as_real(values.resolve_conj()) if values.is_complex() else values
            parts = parts[:1] if parts.stride(0) == 0 else parts
            limit = math.inf if port.startswith("phase") else largest_sample
            if not all(abs(extreme) < limit for extreme in parts.aminmax()):
                gate = timeline.gates[table.gates[int((~(parts.abs() < limit)).nonzero()[0, 1])]]
                raise InputError(f"the {port} of {gate.gate_name} is not finite, or far above full scale")
    if not all(abs(extreme) < largest_sample for extreme in schedule.filters.aminmax()):
        line = int((~(schedule.filters.abs() < largest_sample)).nonzero()[0, 1])
        raise InputError(f"the filter of FLUX({timeline.qubits[line]}) is not finite, or unstable")
