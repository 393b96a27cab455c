"""What reaches a qubit of the flux pulses sent to it, now and earlier."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...pulses.arrays import Array, kernel


class Echoes(NamedTuple):
    """Term i adds to output `target[i]` the response to one pulse, which began `lag[i]` samples before.

    The pulse is `length[i]` samples from `offset[i]` in the packed flux waveforms, on line `line[i]`.
    """

    target: Array
    line: Array
    offset: Array
    length: Array
    lag: Array


def line_responses(filters: Tensor, hidden: Mapping[str, Tensor], dt: float) -> Array:
    """Taps [B, lines, m] of the schedule's filters followed by the true lines."""

    def terms(kind: str, factor: float = 1.0) -> Array:
        found = [values for name, values in hidden.items() if name.startswith(f"{kind}[")]
        stacked = torch.stack(found, dim=-1) if found else torch.zeros(1, 1, 0, dtype=torch.float64)
        return (factor * stacked).expand(*filters.shape[:2], -1).flatten(0, 1).contiguous().numpy()

    taps = _through_lines(
        filters.detach().flatten(0, 1).contiguous().numpy(),
        terms("settling_amplitude"),
        terms("settling_rate", dt),
        terms("reflection_amplitude"),
        terms("reflection_delay", 1 / dt).clip(min=0),
    )
    return taps.reshape(filters.shape)


@kernel
def _through_lines(signals: Array, amplitudes: Array, rates: Array, echoes: Array, delays: Array) -> Array:
    """The paper's H_settling · H_reflection as recursions, with rates and delays per sample."""
    outputs = signals.copy()
    for row in range(len(signals)):
        x, y = signals[row], outputs[row]
        for k in range(amplitudes.shape[1]):
            pole, gain = (2 - rates[row, k]) / (2 + rates[row, k]), 2 / (2 + rates[row, k])
            transient = before = 0.0
            for t in range(len(x)):
                transient = pole * transient + gain * (x[t] - before)
                before = x[t]
                y[t] += amplitudes[row, k] * transient
        for k in range(echoes.shape[1]):
            r, whole = echoes[row, k], int(delays[row, k])
            late, early = r * (delays[row, k] - whole), r * (1 - delays[row, k] + whole)
            # An echo of less than a sample returns partly within the same sample.
            gain = 1.0 if whole else 1 / (1 - early)
            for t in range(len(x)):
                total = (1 - r) * y[t]
                if 0 < whole <= t:
                    total += early * y[t - whole]
                if whole < t:
                    total += late * y[t - whole - 1]
                y[t] = gain * total
    return outputs


def flux_windows(packed: Array, taps: Array, echoes: Echoes, count: int, length: int) -> Tensor:
    """The flux [B, count, length] at the qubit during each of `count` windows."""
    return torch.from_numpy(_windows(packed, taps, *echoes, count, length))


@kernel
def _windows(
    packed: Array, taps: Array, target: Array, line: Array, offset: Array, pulse_length: Array, lag: Array,
    count: int, length: int,
) -> Array:  # fmt: skip
    memory = taps.shape[2]
    result, padded = np.zeros((len(taps), count, length)), np.zeros(memory + 2 * length)
    for b in range(len(taps)):
        for i in range(len(target)):
            for t in range(memory):
                padded[length + t] = taps[b, line[i], t]
            window = result[b, target[i]]
            for k in range(max(0, lag[i] - memory + 1), pulse_length[i]):
                sample, response = packed[b, offset[i] + k], padded[length + lag[i] - k :]
                for t in range(length):
                    window[t] += sample * response[t]
    return result


def flux_areas(packed: Array, taps: Array, echoes: Echoes, spans: Array) -> Tensor:
    """The sum [B, len(spans)] of the flux over intervals of `spans` samples, from pulses that are over."""
    return torch.from_numpy(_areas(packed, np.cumsum(taps, axis=2), *echoes, spans))


@kernel
def _areas(
    packed: Array, steps: Array, target: Array, line: Array, offset: Array, pulse_length: Array, lag: Array,
    spans: Array,
) -> Array:  # fmt: skip
    last = steps.shape[2] - 1
    result = np.zeros((len(steps), len(spans)))
    for b in range(len(steps)):
        for i in range(len(target)):
            step, total = steps[b, line[i]], 0.0
            for k in range(max(0, lag[i] - last), pulse_length[i]):
                age = lag[i] - k - 1
                total += packed[b, offset[i] + k] * (step[min(age + spans[target[i]], last)] - step[age])
            result[b, target[i]] += total
    return result
