"""Tell whether two sets of controls play the same pulses, whatever their source text.

Each waveform is reduced to a few weighted sums of its samples. That is done at a calibration, and at a
second point with every parameter moved, which shows a parameter that has changed its meaning.
"""

import math
from typing import Any

import torch
from torch import Tensor

from ..core.errors import InputError
from .batching import Outputs
from .gates.base import GatePulses, steps_covering
from .program import DEFAULT_FILTER_MEMORY, Program

_TOLERANCE = 1e-5
"""Of a waveform's norm: above float32 rounding, and below the last bit of a 16-bit converter."""
_CHIRPS = (0.0, math.sqrt(2), math.sqrt(3), math.sqrt(5))
_PORTS = (*GatePulses._fields, "taps")
_WORDS = {"taps": "filter", "phase_before": "virtual Z", "phase_after": "virtual Z"}


@torch.no_grad()
def fingerprint(program: Program, values: Tensor) -> dict[str, Any]:
    """Plain data that stand for what the program plays about a calibration [P]."""
    space = program.space
    (centre,) = space.as_candidates(values)
    steps = space.scale * (1 + _weights(len(space))[1] / 2)
    moved = centre + torch.where(space.upper - centre > centre - space.lower, steps, -steps)
    points = torch.stack([centre, moved.clamp(space.lower, space.upper)])
    return {
        "dt": float(program.dt),
        "grid": float(program.grid),
        "parameters": "\n".join(space.names),
        "points": points,
        **_summary(program, points, program.dt),
    }


@torch.no_grad()
def first_difference(program: Program, saved: dict[str, Any]) -> str | None:
    """How the program differs from the one with this fingerprint, in words that name the gate."""
    names, dt = saved["names"].split("\n"), saved["dt"]
    parameters = saved["parameters"].splitlines()
    played = [name for group in (*program.gate_groups, *program.line_groups) for name in group.names]
    for before, now, verb in ((names, played, "played"), (parameters, program.space.names, "learned")):
        if changed := sorted(set(now) - set(before)):
            return f"{changed[0]} is {verb} now, and was not"
        if changed := sorted(set(before) - set(now)):
            return f"{changed[0]} was {verb}, and is not now"
    names = [program.labels[name] for name in names]
    column_of = {name: column for column, name in enumerate(parameters)}
    try:
        summary = _summary(program, saved["points"][:, [column_of[x] for x in program.space.names]], dt)
    except InputError as error:
        return f"its gates no longer play at {1e-9 / dt:g} GS/s: {error}"
    for row in (summary["lengths"] != saved["lengths"]).nonzero().flatten().tolist():
        now_lasts, lasted = (float(each["lengths"][row]) * dt * 1e9 for each in (summary, saved))
        return f"{names[row]} lasts {now_lasts:g} ns, and lasted {lasted:g} ns"
    for port in _PORTS:
        sums, old = (each["sums"].get(port, torch.zeros(len(names), 1, 1)) for each in (summary, saved))
        # The last of a gate's sums is the norm. A phase of 0 has none to measure rounding by.
        allowed = _TOLERANCE * (old[..., -1:] + port.startswith("phase")) + 1e-12
        for row in (~((sums - old).abs() <= allowed)).nonzero()[:1, 0].tolist():
            return f"{names[row]} plays another {_WORDS.get(port, f'{port} pulse')}"
    if not math.isclose(program.grid, saved["grid"]):
        return f"gates start on a grid of {program.grid * 1e9:g} ns, not {saved['grid'] * 1e9:g} ns"
    return None


def _summary(program: Program, points: Tensor, dt: float) -> dict[str, Any]:
    """The length and the sums of each gate and line, in order of name."""
    memory = steps_covering(DEFAULT_FILTER_MEMORY, dt)
    outputs: list[tuple[list[str], Outputs]] = [
        *((group.names, group.pulses(points, dt)) for group in program.gate_groups),
        *((group.names, {"taps": group.taps(points, memory, dt)}) for group in program.line_groups),
    ]
    row_of = {name: row for row, name in enumerate(sorted(name for names, _ in outputs for name in names))}
    lengths = torch.zeros(len(row_of), dtype=torch.int64)
    sums: Outputs = {}
    for names, ports in outputs:
        rows = [row_of[name] for name in names]
        for port, samples in ports.items():
            own = _sums(samples.transpose(0, 1))
            sums.setdefault(port, own.new_zeros(len(row_of), *own.shape[1:]))[rows] = own
            if not port.startswith("phase"):
                lengths[rows] = samples.shape[-1]
    return {"names": "\n".join(row_of), "lengths": lengths, "sums": sums}


def _sums(samples: Tensor) -> Tensor:
    """[G, points, sums], from [G, points, ...]."""
    parts = torch.view_as_real(samples.resolve_conj()) if samples.is_complex() else samples
    flat = parts.flatten(2)
    return torch.cat([flat @ _weights(flat.shape[-1]).T, flat.norm(dim=-1, keepdim=True)], dim=-1)


def _weights(length: int) -> Tensor:
    """Chirps, which look random to any smooth change, and are the same on every machine."""
    squares = torch.arange(1, length + 1, dtype=torch.float64).square()
    return torch.cos(torch.tensor(_CHIRPS, dtype=torch.float64)[:, None] * squares)
