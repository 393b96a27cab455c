"""Whole channels for a batch of candidates, and what the true flux lines make of them."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.signal
import torch
from torch import Tensor

from ....core.arrays import Array
from ....pulses.instructions import exchanges_frames
from ....pulses.schedule import Schedule

_ROUNDING = 1e-16


class Signals(NamedTuple):
    """What `pulses.render` gives, for B candidates, the timeline's Q qubits and a shot of T samples.

    Attributes:
        drive: Complex [B, Q, T], with the frames in its phases.
        flux: [B, Q, T], before predistortion.
        couplers: The samples [B, n] of the gate at a position of the tape.
        frames: The phase [B, k] of the drive channels of the operation at a position, as it begins.
    """

    drive: Tensor
    flux: Tensor
    couplers: dict[int, Tensor]
    frames: dict[int, Tensor]


def signals_of(schedule: Schedule) -> Signals:
    timeline, batch = schedule.timeline, schedule.candidate_count
    line_of = {qubit: line for line, qubit in enumerate(timeline.qubits)}
    shape = (batch, len(line_of), max(1, int(timeline.window_start[-1])))
    rows = {gate: (table, row) for table in schedule.tables for row, gate in enumerate(table.gates.tolist())}
    drives: list[tuple[Array, Tensor]] = []
    fluxes: list[tuple[Array, Tensor]] = []
    couplers, frames = {}, {}
    phases = dict.fromkeys(timeline.tape.qubits, torch.zeros(batch, dtype=torch.float64))
    for position, gate in enumerate(timeline.gate_at.tolist()):
        operation = timeline.tape.at(position)
        if not operation.qubits:
            continue
        frame = frames[position] = torch.stack([phases[qubit] for qubit in operation.qubits], dim=1)
        if gate < 0:
            continue
        (table, row), lines = rows[gate], np.array([line_of[qubit] for qubit in operation.qubits])
        pulses = table.pulses
        places = (lines[:, None] * shape[2] + timeline.start[position] + np.arange(table.length)).ravel()
        if pulses.phase_before is not None:
            frame = frame - pulses.phase_before[:, row]
        if pulses.drive is not None:
            drives.append((places, pulses.drive[:, row] * torch.exp(1j * frame)[..., None]))
        if pulses.flux is not None:
            fluxes.append((places, pulses.flux[:, row]))
        if pulses.coupler is not None:
            couplers[position] = pulses.coupler[:, row]
        if len(lines) == 2 and exchanges_frames(operation):
            frame = frame.flip(1)
        if pulses.phase_after is not None:
            frame = frame - pulses.phase_after[:, row]
        phases |= zip(operation.qubits, frame.unbind(1), strict=True)
    drive, flux = _laid_out(drives, shape, torch.complex128), _laid_out(fluxes, shape, torch.float64)
    return Signals(drive, flux, couplers, frames)


def _laid_out(pulses: list[tuple[Array, Tensor]], shape: tuple[int, int, int], dtype: torch.dtype) -> Tensor:
    channels = torch.zeros(shape[0], shape[1] * shape[2], dtype=dtype)
    if pulses:
        places = torch.from_numpy(np.concatenate([places for places, _ in pulses]))
        channels.index_copy_(1, places, torch.cat([samples.flatten(1) for _, samples in pulses], dim=1))
    return channels.view(shape)


def through_lines(flux: Tensor, taps: Tensor, hidden: Mapping[str, Tensor], dt: float) -> Tensor:
    """Channels [B, Q, T] after their filters' taps [B, Q, m] and the true lines, with no tail cut."""
    length = flux.shape[-1]
    responses = _impulse_responses(hidden, length, dt)
    memory = int(responses.abs().amax((0, 1)).gt(_ROUNDING).nonzero().max()) + 1
    size = scipy.fft.next_fast_len(length + memory + taps.shape[-1], real=True)
    lines = torch.fft.rfft(responses[..., :memory], size)
    arrived: Tensor = torch.fft.irfft(torch.fft.rfft(flux, size) * torch.fft.rfft(taps, size) * lines, size)
    return arrived[..., :length]


def _impulse_responses(hidden: Mapping[str, Tensor], length: int, dt: float) -> Tensor:
    """[1 or B, Q, length] of H_settling · H_reflection, discretised as `Predistortion` describes."""

    def terms(kind: str, where: tuple[int, ...]) -> list[float]:
        return [float(values[where]) for name, values in hidden.items() if name.startswith(f"{kind}[")]

    impulse = scipy.signal.unit_impulse(length)
    responses = np.empty((*hidden["frequency"].shape, length))
    for where in np.ndindex(responses.shape[:2]):
        response = impulse
        for a, rate in zip(terms("settling_amplitude", where), terms("settling_rate", where), strict=True):
            decay = max(rate, 0) * dt
            response = response + a * scipy.signal.lfilter([2, -2], [2 + decay, decay - 2], impulse)
        for r, delay in zip(
            terms("reflection_amplitude", where), terms("reflection_delay", where), strict=True
        ):
            whole, share = divmod(max(delay, 0) / dt, 1)
            feedback = scipy.signal.unit_impulse(int(whole) + 2)
            feedback[-2:] -= r * (1 - share), r * share
            response = scipy.signal.lfilter([1 - r], feedback, response)
        responses[where] = response
    return torch.from_numpy(responses)
