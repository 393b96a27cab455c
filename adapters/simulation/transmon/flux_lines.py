"""What reaches a qubit of the flux pulses sent to it, now and earlier.

A pulse is a sum of steps, and a flattop has few, so everything here works with the step response.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ....core.arrays import Array, kernel
from .adjoint import with_adjoint


class Echoes(NamedTuple):
    """Term i adds to output `target[i]` the response to one pulse, which began `lag[i]` samples before.

    The pulse is `length[i]` samples from `offset[i]` in the packed flux waveforms, on line `line[i]`.
    """

    target: Array
    line: Array
    offset: Array
    length: Array
    lag: Array


def step_responses(filters: Tensor, hidden: Mapping[str, Tensor], dt: float) -> Tensor:
    """[B, lines, m], of the schedule's filters followed by the true lines. Later it stays constant."""

    def terms(kind: str, factor: float = 1.0) -> Array:
        found = [values for name, values in hidden.items() if name.startswith(f"{kind}[")]
        stacked = torch.stack(found, dim=-1) if found else torch.zeros(1, 1, 0, dtype=torch.float64)
        return (factor * stacked).expand(*filters.shape[:2], -1).flatten(0, 1).contiguous().numpy()

    lines = (
        terms("settling_amplitude"),
        terms("settling_rate", dt).clip(min=0),
        terms("reflection_amplitude"),
        terms("reflection_delay", 1 / dt).clip(min=0),
    )

    def forward(taps: Array) -> Array:
        outputs = np.empty(taps.shape)
        _step_through_lines(taps, *lines, outputs)
        return outputs

    def adjoint(gradient: Array, *_: Array) -> list[Array]:
        """A linear, time-invariant filter's adjoint is the same filter, backwards in time."""
        return [forward(gradient[:, ::-1].copy())[:, ::-1].copy()]

    return with_adjoint(forward, adjoint, filters.flatten(0, 1)).view(filters.shape)


@kernel
def _step_through_lines(
    taps: Array, amplitudes: Array, rates: Array, echoes: Array, delays: Array, outputs: Array
) -> None:
    """The paper's H_settling · H_reflection as recursions, with rates and delays per sample."""
    rows, length = taps.shape
    for row in range(rows):
        changes, y, level = taps[row], outputs[row], 0.0
        for t in range(length):
            level += changes[t]
            y[t] = level
        for k in range(amplitudes.shape[1]):
            pole = (2 - rates[row, k]) / (2 + rates[row, k])
            gain, transient = amplitudes[row, k] * 2 / (2 + rates[row, k]), 0.0
            for t in range(length):
                transient = pole * transient + changes[t]
                y[t] += gain * transient
        for k in range(echoes.shape[1]):
            r, whole = echoes[row, k], int(delays[row, k])
            late, early = r * (delays[row, k] - whole), r * (1 - delays[row, k] + whole)
            direct = 1 - r
            if whole == 0:
                # An echo of less than a sample returns partly within the same sample.
                direct, late, early = direct / (1 - early), late / (1 - early), 0.0
            for t in range(min(whole, length)):
                y[t] *= direct
            delayed, before = y[whole:], 0.0
            for t in range(len(delayed)):
                delayed[t] = direct * delayed[t] + early * y[t] + late * before
                before = y[t]


def flux_windows(packed: Tensor, steps: Tensor, echoes: Echoes, count: int, length: int) -> Tensor:
    """The flux [B, count, length] at the qubit during each of `count` windows."""

    def forward(samples: Array, responses: Array) -> Array:
        windows = np.zeros((len(responses), count, length))
        _add_windows(samples, responses, *echoes, windows)
        return windows

    return with_adjoint(
        forward,
        lambda gradient, _, samples, responses: _windows_adjoint(gradient, samples, responses, *echoes),
        packed,
        steps,
    )


@kernel
def _add_windows(
    packed: Array, steps: Array, target: Array, line: Array, offset: Array, pulse_length: Array, lag: Array,
    result: Array,
) -> None:  # fmt: skip
    memory, length = steps.shape[2], result.shape[2]
    for b in range(len(steps)):
        for i in range(len(target)):
            # Unsigned indices spare numba its check for negative ones, which would stop SIMD.
            row, source, level = np.uint64(target[i]), np.uint64(line[i]), 0.0
            for k in range(pulse_length[i] + 1):
                sample = packed[b, np.uint64(offset[i] + k)] if k < pulse_length[i] else 0.0
                if sample != level:
                    jump, level, age = sample - level, sample, lag[i] - k
                    settles = max(0, min(length, memory - age))
                    for t in range(max(0, -age), settles):
                        result[b, row, np.uint64(t)] += jump * steps[b, source, np.uint64(age + t)]
                    for t in range(settles, length):
                        result[b, row, np.uint64(t)] += jump * steps[b, source, memory - 1]


@kernel
def _windows_adjoint(
    gradient: Array, packed: Array, steps: Array, target: Array, line: Array, offset: Array,
    pulse_length: Array, lag: Array,
) -> tuple[Array, Array]:  # fmt: skip
    memory, length = steps.shape[2], gradient.shape[2]
    by_sample, by_step = np.zeros(packed.shape), np.zeros(steps.shape)
    for b in range(len(steps)):
        for i in range(len(target)):
            row, source, level = np.uint64(target[i]), np.uint64(line[i]), 0.0
            for k in range(pulse_length[i] + 1):
                sample = packed[b, np.uint64(offset[i] + k)] if k < pulse_length[i] else 0.0
                jump, level, age = sample - level, sample, lag[i] - k
                settles = max(0, min(length, memory - age))
                # A jump of zero adds no flux, but it has a gradient like any other.
                by_jump, settled = 0.0, 0.0
                for t in range(max(0, -age), settles):
                    by_jump += gradient[b, row, np.uint64(t)] * steps[b, source, np.uint64(age + t)]
                for t in range(settles, length):
                    settled += gradient[b, row, np.uint64(t)]
                by_jump += settled * steps[b, source, memory - 1]
                if k < pulse_length[i]:
                    by_sample[b, np.uint64(offset[i] + k)] += by_jump
                if k > 0:
                    by_sample[b, np.uint64(offset[i] + k - 1)] -= by_jump
                if jump != 0:
                    for t in range(max(0, -age), settles):
                        by_step[b, source, np.uint64(age + t)] += jump * gradient[b, row, np.uint64(t)]
                    by_step[b, source, memory - 1] += jump * settled
    return by_sample, by_step


def flux_areas(packed: Tensor, steps: Tensor, echoes: Echoes, spans: Array) -> Tensor:
    """The sum [B, len(spans)] of the flux over intervals of `spans` samples, from pulses that are over."""
    return with_adjoint(
        lambda samples, responses: _areas(samples, responses, *echoes, spans),
        lambda gradient, _, samples, responses: _areas_adjoint(gradient, samples, responses, *echoes, spans),
        packed,
        steps,
    )


@kernel
def _areas(
    packed: Array, steps: Array, target: Array, line: Array, offset: Array, pulse_length: Array, lag: Array,
    spans: Array,
) -> Array:  # fmt: skip
    memory = steps.shape[2]
    result = np.zeros((len(steps), len(spans)))
    for b in range(len(steps)):
        for i in range(len(target)):
            pulse, response = packed[b, offset[i] : offset[i] + pulse_length[i]], steps[b, line[i]]
            # Sample k is first felt at age lag - k. Past the memory, its two step responses cancel.
            total, opening, closing = 0.0, lag[i] - 1, lag[i] - 1 + spans[target[i]]
            for age, sign in ((opening, -1.0), (closing, 1.0)):
                recent = pulse[max(0, age - memory + 1) :][::-1]
                felt, partial = response[age - len(pulse) + 1 :], 0.0
                for k in range(len(recent)):
                    partial += recent[k] * (felt[k] - response[memory - 1])
                total += sign * partial
            result[b, target[i]] += total
    return result


@kernel
def _areas_adjoint(
    gradient: Array, packed: Array, steps: Array, target: Array, line: Array, offset: Array,
    pulse_length: Array, lag: Array, spans: Array,
) -> tuple[Array, Array]:  # fmt: skip
    memory = steps.shape[2]
    by_sample, by_step = np.zeros(packed.shape), np.zeros(steps.shape)
    for b in range(len(steps)):
        for i in range(len(target)):
            source, opening = np.uint64(line[i]), lag[i] - 1
            for age, sign in ((opening, -1.0), (opening + spans[target[i]], 1.0)):
                weight, settled, area = sign * gradient[b, target[i]], steps[b, source, memory - 1], 0.0
                for k in range(max(0, age - memory + 1), pulse_length[i]):
                    sample, felt = np.uint64(offset[i] + k), np.uint64(age - k)
                    by_sample[b, sample] += weight * (steps[b, source, felt] - settled)
                    by_step[b, source, felt] += weight * packed[b, sample]
                    area += packed[b, sample]
                by_step[b, source, memory - 1] -= weight * area
    return by_sample, by_step
