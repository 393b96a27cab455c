"""Play a schedule on a chip, and find each gate's coherent error."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...pulses.arrays import Array
from ...pulses.compiler.cliffords import VIRTUAL_Z
from ...pulses.datasheet import Datasheet
from ...pulses.errors import InputError
from ...pulses.schedule import Schedule
from ...pulses.tape.operation import PHASE_CORRECTION, Operation
from .chip import pair_key, pair_keys
from .contexts import Contexts, Uses
from .evolution import Hamiltonian, propagate
from .flux_lines import flux_areas, flux_windows, step_responses
from .twirl import gate_error, ideal_unitary, leak_count

FLUX_BIAS = 0.25
"""Where a qubit idles on its parabola, in full scales. An offset changes the slope in proportion."""

_CLOSEST_COUPLER = 0.1
"""The coupling formula diverges at resonance, so the coupler's gap is kept above this share."""


class CoherentErrors(NamedTuple):
    """All that the pulses do wrong. Each is smooth in them, and zero for perfect gates.

    Attributes:
        angles: [B, A], in the order of `Contexts`.
        amplitudes: [B, R]: the real and imaginary parts of each context's Pauli and leak amplitudes.
    """

    angles: Tensor
    amplitudes: Tensor


class GateGroup(NamedTuple):
    """The contexts of one type of gate."""

    uses: Uses
    gates: list[Operation]
    truth_index: Array
    """Of each context's pair, or of its stray phase."""
    leaks: int | None
    """Leak amplitudes per context. None for virtual Z gates, which have no error but their angle."""

    @property
    def pauli_count(self) -> int:
        return int(4 ** self.uses.lines.shape[1] - 1)

    @property
    def amplitudes_per_context(self) -> int:
        return 0 if self.leaks is None else 2 * (self.pauli_count + self.leaks)


class Transmons:
    """Simulates any schedule that has the timing and the ports of the example."""

    def __init__(self, example: Schedule, datasheet: Datasheet) -> None:
        self.contexts, self._datasheet = Contexts(example), datasheet
        timeline = example.timeline
        pairs = {key: index for index, key in enumerate(pair_keys(timeline))}
        corrections = [gate for gate in timeline.gates if gate.name == PHASE_CORRECTION]
        strays = {gate: index for index, gate in enumerate(corrections)}
        self.groups = []
        for uses in self.contexts.uses:
            table = example.tables[uses.table]
            gates = [timeline.gates[index] for index in table.gates[uses.rows]]
            indices = np.array([strays.get(gate, pairs.get(pair_key(gate), 0)) for gate in gates])
            is_virtual = table.length == 0 and gates[0].name in (*VIRTUAL_Z, PHASE_CORRECTION)
            leaks = leak_count(len(gates[0].qubits), driven=table.pulses.drive is not None)
            self.groups.append(GateGroup(uses, gates, indices, None if is_virtual else leaks))

    @torch.no_grad()
    def errors(self, schedule: Schedule, hidden: Mapping[str, Tensor]) -> CoherentErrors:
        """Args: hidden: The chip's truth, each kind as [1 or B, instances]."""
        _check_finite(schedule)
        batch, dt, waits = schedule.candidate_count, schedule.timeline.dt, self.contexts.waits
        fluxes = [t.pulses.flux.flatten(1) for t in schedule.tables if t.pulses.flux is not None]
        packed = torch.cat([torch.zeros(batch, 0, dtype=torch.float64), *fluxes], dim=1).numpy()
        steps = step_responses(schedule.filters, hidden, dt)
        slopes = self._datasheet.flux_range * (1 + hidden["flux_offset"] / FLUX_BIAS)

        # A qubit that is δ too high for a time t undergoes Rz(-2π δ t).
        cycles = hidden["frequency"][:, waits.lines] * torch.from_numpy(waits.gaps)
        cycles = cycles + slopes[:, waits.lines] * flux_areas(packed, steps, waits.echoes, waits.spans)
        angles, amplitudes = [-2 * math.pi * dt * cycles], [cycles[:, :0]]

        for group in self.groups:
            uses, gate = group.uses, group.gates[0]
            table = schedule.tables[uses.table]
            shape = (batch, *uses.lines.shape)
            before, after = (
                torch.zeros(shape, dtype=torch.float64) if phase is None else phase[:, uses.rows]
                for phase in (table.pulses.phase_before, table.pulses.phase_after)
            )
            if gate.name == PHASE_CORRECTION:
                after = after + hidden["stray_phase"][:, group.truth_index, None]
            if group.leaks is None:
                ideal = ideal_unitary(gate.name)
                excess = before + after - (ideal[1, 1] / ideal[0, 0]).angle()
                angles += [torch.zeros_like(excess).flatten(1), excess.flatten(1)]
                continue

            detuning = hidden["frequency"][:, uses.lines, None].expand(*shape, table.length)
            if uses.echoes is not None:
                flux = flux_windows(packed, steps, uses.echoes, uses.lines.size, table.length)
                detuning = torch.addcmul(
                    detuning, slopes[:, uses.lines, None], flux.view(*shape, table.length)
                )
            propagator = propagate(self._hamiltonian(schedule, group, hidden, detuning), dt)
            phases = before.flatten(0, 1), after.flatten(0, 1)
            error = gate_error(propagator, gate, phases, driven=table.pulses.drive is not None)
            angles += [error.before.reshape(batch, -1), error.after.reshape(batch, -1)]
            amplitudes.append(
                torch.view_as_real(torch.cat([error.paulis, error.leaks], 1)).reshape(batch, -1)
            )
        return CoherentErrors(torch.cat(angles, dim=1), torch.cat(amplitudes, dim=1))

    def _hamiltonian(
        self, schedule: Schedule, group: GateGroup, hidden: Mapping[str, Tensor], detuning: Tensor
    ) -> Hamiltonian:
        uses, sheet = group.uses, self._datasheet
        pulses = schedule.tables[uses.table].pulses
        anharmonicity = hidden["anharmonicity"][:, uses.lines].expand(detuning.shape[:3])
        drive = coupling = None
        if pulses.drive is not None:
            gains = sheet.drive_strength * hidden["drive_gain"][:, uses.lines, None]
            drive = (gains * pulses.drive[:, uses.rows]).flatten(0, 1)
        if pulses.coupler is not None:
            # An offset moves the coupler's idle point, and with it the effect of every sample.
            gaps = 1 + hidden["coupler_offset"][:, group.truth_index, None] / sheet.coupler_gap
            effective = sheet.flux_range / gaps * pulses.coupler[:, uses.rows]
            coupling = sheet.coupling(
                effective.clamp(min=(_CLOSEST_COUPLER - 1) * sheet.coupler_gap)
            ).flatten(0, 1)
        return Hamiltonian(detuning.flatten(0, 1), anharmonicity.flatten(0, 1), drive, coupling)


def _check_finite(schedule: Schedule) -> None:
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
