"""A calibration's pulses as plain data, which play again without the code that made them.

A built-in module is kept as its constructor's `arguments()` and its tensors, so it plays at any sample
rate. A user's own is kept as samples, at the usual rates.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn

from ..core.errors import InputError
from ..core.tape.tape import Tape
from .batching import Outputs, signature
from .controls import Controls
from .datasheet import Datasheet
from .gates.base import Gate, GatePulses
from .gates.cz import FlattopCZ
from .gates.drag import Drag
from .gates.envelopes import CosineDrag, GaussianDrag, SampledDrive
from .gates.flux import FluxCZ, FluxPulse, Parking
from .gates.readout import Readout, Reset
from .gates.virtual import PhaseCorrection, VirtualZ
from .predistortion import FirFilter, LineFilter, Predistortion
from .program import Group, Program
from .schedule import PulseTable

SAMPLE_RATES = (1e9, 2e9, 2.4e9)
"""Those of the instruments that exports target."""

_BUILT_IN: dict[str, Callable[..., nn.Module]] = {
    kind.__name__: kind
    for family in (
        (Drag, CosineDrag, GaussianDrag, SampledDrive, PhaseCorrection, VirtualZ, Readout, Reset),
        (FlattopCZ, FluxCZ, FluxPulse, Parking, Predistortion, FirFilter),
    )
    for kind in family
}
_LONGEST_FILTER = 2**16
_NEGLIGIBLE_TAIL = 1e-10


@torch.no_grad()
def record(program: Program, values: Tensor) -> dict[str, Any]:
    """The pulses of a calibration [P], in a form that `torch.load(..., weights_only=True)` reads."""
    candidate = program.space.as_candidates(values)
    periods = [program.dt, *(1 / rate for rate in SAMPLE_RATES if not math.isclose(rate * program.dt, 1))]
    groups = [
        {"names": "\n".join(group.names)}
        | (_built_in(group, candidate) or {"samples": sampled(group, candidate, periods)})
        for members, sampled in ((program.gate_groups, _gate_samples), (program.line_groups, _line_samples))
        for group in members
    ]
    return {"grid": float(program.grid), "kept_whole": "\n".join(program.kept_whole), "groups": groups}


def restore(source: Tape, recorded: dict[str, Any]) -> Controls:
    """Controls that play what was recorded. All their parameters are frozen."""
    modules: dict[str, nn.Module] = {}
    for group in recorded["groups"]:
        for row, name in enumerate(group["names"].split("\n")):
            if "samples" in group:
                samples = {dt: _row(outputs, row) for dt, outputs in group["samples"].items()}
                is_line = any("taps" in outputs for outputs in samples.values())
                modules[name] = (_RecordedFilter if is_line else _RecordedGate)(name, samples)
            else:
                modules[name] = _build(group).requires_grad_(False)
                modules[name].load_state_dict(_row(group["tensors"], row))
    controls = Controls(source, Datasheet(grid=recorded["grid"]))
    controls.adopt(modules, kept_whole=recorded["kept_whole"].splitlines())
    return controls


def _row(tensors: Outputs, row: int) -> Outputs:
    return {name: tensor[row] for name, tensor in tensors.items()}


def _first_candidate(tensors: Outputs) -> Outputs:
    return {name: tensor[0].resolve_conj().clone() for name, tensor in tensors.items()}


def _built_in(group: Group, candidate: Tensor) -> dict[str, Any] | None:
    """None unless the constructor gives the very module back, which a subclass or a hook prevents."""
    with suppress(InputError, TypeError):
        recipe = _recipe(group.bank.example)
        if signature(_build(recipe)) == signature(group.bank.example):
            return recipe | {"tensors": _first_candidate(group.bank.tensors(candidate))}
    return None


def _recipe(module: Any) -> dict[str, Any]:
    """Raises TypeError for a module that is not built in."""
    if _BUILT_IN.get(type(module).__name__) is not type(module):
        raise TypeError(type(module).__name__)
    arguments = module.arguments()
    parts = {name: _recipe(arguments.pop(name)) for name, _ in module.named_children() if name in arguments}
    if not _is_plain(list(arguments.values())):
        raise TypeError(arguments)
    return {"type": type(module).__name__, "arguments": arguments, "parts": parts}


def _build(recipe: dict[str, Any]) -> nn.Module:
    parts = {name: _build(part) for name, part in recipe["parts"].items()}
    return _BUILT_IN[recipe["type"]](**recipe["arguments"], **parts)


def _is_plain(value: object) -> bool:
    """A NumPy number, for one, would keep a checkpoint from loading with `weights_only=True`."""
    if isinstance(value, list | tuple):
        return all(map(_is_plain, value))
    return value is None or type(value) in (bool, int, float, str)


def _gate_samples(group: Group, candidate: Tensor, periods: list[float]) -> dict[float, Outputs]:
    """A module that ignores the sample period would play too fast at another, so that one is left out."""
    samples, own = {}, periods[0]
    duration = own * PulseTable(group.members, GatePulses(**group.bank.at_rest)).length
    for dt in periods:
        with suppress(Exception):  # A user's module need not work at every rate.
            pulses = group.pulses(candidate, dt)
            if abs(dt * PulseTable(group.members, GatePulses(**pulses)).length - duration) < 2 * max(dt, own):
                samples[float(dt)] = _first_candidate(pulses)
    return samples


def _line_samples(group: Group, candidate: Tensor, periods: list[float]) -> dict[float, Outputs]:
    samples = {}
    for dt in periods:
        with suppress(Exception):
            taps = group.taps(candidate, _LONGEST_FILTER, dt)
            remainders = taps.abs().flip(-1).cumsum(-1).amax((0, 1))
            length = max(1, int((remainders > _NEGLIGIBLE_TAIL).sum()))
            samples[float(dt)] = _first_candidate({"taps": taps[..., :length]})
    return samples


def _at_period(name: str, samples: dict[float, Outputs], dt: float) -> Outputs:
    for period, outputs in samples.items():
        if math.isclose(period, dt):
            return outputs
    rates = ", ".join(f"{1e-9 / period:g}" for period in samples)
    raise InputError(
        f"{name} is a module of your own, whose samples the run holds at {rates} GS/s; for "
        f"{1e-9 / dt:g} GS/s, name its code with --controls FILE.py:NAME"
    )


class _RecordedGate(Gate):
    def __init__(self, name: str, samples: dict[float, Outputs]) -> None:
        super().__init__()
        self.name, self.samples = name, samples

    def forward(self, dt: float) -> GatePulses:
        return GatePulses(**_at_period(self.name, self.samples, dt))


class _RecordedFilter(LineFilter):
    def __init__(self, name: str, samples: dict[float, Outputs]) -> None:
        super().__init__()
        self.name, self.samples = name, samples

    def impulse_response(self, length: int, dt: float) -> Tensor:
        taps = _at_period(self.name, self.samples, dt)["taps"]
        if _LONGEST_FILTER // 2 < len(taps) < length:
            raise InputError(
                f"the filter of {self.name} outlasts the taps that the run holds; name its code with "
                "--controls FILE.py:NAME, or export with --no-predistort"
            )
        return nn.functional.pad(taps, (0, length - len(taps)))
