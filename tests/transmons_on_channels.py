"""Simulated transmons that get nothing but one array of samples per channel.

`SimulatedDevice` takes a table of pulses per gate, with virtual phases and filter taps beside it. Here
every use of a gate gets a row of its own, cut from the channels, and there are no virtual phases at all:
frames reach the qubits only as the phases of their drive samples. The whole flux channel passes through
the chip's true line first, and what arrives between two pulses turns the qubit about Z. Of the compiled
program, only the timeline is used: which ideal gate is meant when.

Without frames, the errors of X and CZ are twirled about the channels' axes and not the qubits', which moves
weight between X and Y. Rates therefore equal `SimulatedDevice`'s only where those two act alike.
"""

import math
from dataclasses import replace

import numpy as np
import torch

from qec_torch.adapters.shared.controllers.rack import played_noise, sample_bits
from qec_torch.adapters.simulation.sampling.moments import Moments
from qec_torch.adapters.simulation.transmon.channels import Channels
from qec_torch.adapters.simulation.transmon.coherent import Transmons
from qec_torch.adapters.simulation.transmon.flux_lines import step_responses
from qec_torch.adapters.simulation.transmon.model import FLUX_BIAS
from qec_torch.core.tape.operation import Kind
from qec_torch.pulses import Datasheet, GatePulses, Schedule
from qec_torch.pulses.schedule import PulseTable


class TransmonsOnChannels:
    """The chip of a `SimulatedDevice`. Channels are arrays by name, from the start of a shot."""

    def __init__(self, chip, seed=0):
        self._chip, self._rng, self._hidden = (
            chip,
            np.random.default_rng(seed),
            chip.truth.split(chip.truth.values[None]),
        )
        timeline = chip.program.timeline
        self.length = int(timeline.window_start[-1])
        gates, lengths, gate_at = list(timeline.gates), list(timeline.lengths), timeline.gate_at.copy()
        self._uses, self.readouts, free_from = {}, [], {}
        for position in np.flatnonzero(timeline.gate_at >= 0):
            gate, start = timeline.gates[gate_at[position]], int(timeline.start[position])
            length = int(timeline.lengths[gate_at[position]])
            if gate.kind == Kind.MEASURE:
                self.readouts.append((gate.qubits[0], start))
            if gate.is_gate and length:
                gate_at[position] = len(gates)
                waits = [slice(free_from.get(qubit, start), start) for qubit in gate.qubits]
                use = len(gates), gate.qubits, slice(start, start + length), waits
                self._uses.setdefault(gate.name, []).append(use)
                gates.append(gate)
                lengths.append(length)
            free_from |= dict.fromkeys(gate.qubits if length else (), start + length)
        self._timeline = replace(timeline, gates=gates, lengths=np.array(lengths), gate_at=gate_at)
        virtual = [
            table for table in chip.program.schedule(chip.program.space.values).tables if not table.length
        ]
        self._virtual = [PulseTable(table.gates, GatePulses()) for table in virtual]
        self._transmons = self._channels = None

    def bits(self, channels, shots):
        """[shots, measurements]."""
        probabilities = self._probabilities(channels)
        return sample_bits(self._played, probabilities, shots, self._rng)[0]

    def exact_rates(self, channels):
        probabilities = self._probabilities(channels)
        return (
            Moments(self._channels.noisy_tape, self._chip.factor_graph.component_of)
            .rates(probabilities.T)
            .T[0]
        )

    def _probabilities(self, channels):
        schedule = self._schedule(channels)
        if self._transmons is None:
            self._transmons = Transmons(schedule, self._chip.model)
            self._channels = Channels(self._transmons, self._timeline)
            self._played = played_noise(self._channels.noisy_tape)
        # The lines have acted already.
        hidden = {
            kind: x for kind, x in self._hidden.items() if not kind.startswith(("settling", "reflection"))
        }
        residuals = self._channels.residuals(self._transmons.errors(schedule, hidden))
        return self._channels.probabilities(residuals.square(), hidden)

    def _schedule(self, channels):
        qubits, dt = self._timeline.qubits, self._timeline.dt
        sent = torch.from_numpy(np.array([[channels[f"flux_{qubit}"] for qubit in qubits]]))
        arrived = np.diff(step_responses(sent, self._hidden, dt)[0], prepend=0)
        slopes = Datasheet().flux_range * (1 + self._hidden["flux_offset"][0].numpy() / FLUX_BIAS)
        flux = dict(zip(qubits, arrived, strict=True))
        turns = dict(zip(qubits, -2 * math.pi * dt * slopes[:, None] * arrived, strict=True))
        unheard = {name: x.copy() for name, x in channels.items() if name.startswith(("drive", "coupler"))}

        def take(name, window):
            unheard[name][window] = 0
            return channels[name][window]

        tables = list(self._virtual)
        for uses in self._uses.values():
            ports = {
                "flux": [[flux[q][window] for q in targets] for _, targets, window, _ in uses],
                "phase_before": [
                    [turns[q][wait].sum() for q, wait in zip(targets, waits, strict=True)]
                    for _, targets, _, waits in uses
                ],
            }
            if len(uses[0][1]) == 1:
                ports["drive"] = [[take(f"drive_{q}", window)] for _, (q,), window, _ in uses]
            else:
                ports["coupler"] = [take(f"coupler_{a}_{b}", window) for _, (a, b), window, _ in uses]
            pulses = GatePulses(**{port: torch.from_numpy(np.array([x])) for port, x in ports.items()})
            tables.append(PulseTable(np.array([use[0] for use in uses]), pulses))
        for name, rest in unheard.items():
            assert not rest.any(), f"{name} plays at sample {rest.nonzero()[0][0]}, outside any of its gates"
        return Schedule(self._timeline, tables, torch.ones(1, len(qubits), 1, dtype=torch.float64))
