"""Write what a circuit's modules hold back into the chip's description."""

from collections.abc import Mapping
from dataclasses import replace

import torch
from torch import nn

from ...core.tape.operation import PARKING, Operation
from ..gates.flux import FluxPulse
from ..predistortion import FirFilter, Predistortion
from . import defaults
from .description import CZ, Chip, Drive, Flux, Qubit
from .patch import Patch


@torch.no_grad()
def calibrated(patch: Patch, gates: Mapping[Operation, nn.Module], lines: Mapping[int, nn.Module]) -> Chip:
    """The chip with the values of modules that it gave. A field that has not changed stays as it was."""
    chip = patch.chip
    qubits, pairs = dict(chip.qubits), dict(chip.pairs)
    for gate, module in gates.items():
        name, original = patch.names[gate.qubits[0]], patch.gate(gate)
        if original is None or not (changed := _changed(module, original)):
            continue
        if gate.name in ("X", "SQRT_X"):
            qubits[name] = _with_drive(qubits[name], gate.name, changed, patch.borrowed(gate)[1])
        elif gate.name == "M":
            tone = replace(defaults.readout_of(qubits[name]), amplitude=changed["amplitude"])
            qubits[name] = replace(qubits[name], readout=tone)
        elif gate.name == "R":
            reset = replace(defaults.reset_of(qubits[name]), amplitude=changed["amplitude"])
            qubits[name] = replace(qubits[name], reset=reset)
        else:
            pair = patch.pair_of_gate(gate)
            cz = _with_flux_gate(patch, pairs[pair].cz or patch.cz(pair), gate, module)
            pairs[pair] = replace(pairs[pair], cz=cz)
    for index, line in lines.items():
        qubits[patch.names[index]] = _with_line(qubits[patch.names[index]], line)
    return replace(chip, qubits=qubits, pairs=pairs)


def _changed(module: nn.Module, original: nn.Module) -> dict[str, float]:
    before = dict(original.named_parameters())
    return {name: float(x) for name, x in module.named_parameters() if not x.equal(before[name])}


def _with_drive(qubit: Qubit, gate: str, changed: dict[str, float], borrowed: set[str]) -> Qubit:
    """A field that the pulse took from the other goes back there."""
    own, other = ("x", "x90") if gate == "X" else ("x90", "x")
    if qubit.x is None and qubit.x90 is None:
        qubit = replace(qubit, x=defaults.drive_of(qubit, "X")[0], x90=defaults.drive_of(qubit, "SQRT_X")[0])
    for field, value in changed.items():
        holder = other if field in borrowed else own
        qubit = replace(qubit, **{holder: replace(getattr(qubit, holder) or Drive(), **{field: value})})  # type: ignore[arg-type]
    return qubit


def _with_flux_gate(patch: Patch, cz: CZ, gate: Operation, module: nn.Module) -> CZ:
    """The phases are those that are played, which follow a change of amplitude."""
    names, pulses = [patch.names[qubit] for qubit in gate.qubits], dict(module.named_children())
    ports = dict(zip(["flux"] if gate.name == PARKING else ["flux_0", "flux_1"], names, strict=True))
    flux = {name: _with_pulse(cz.flux[name], pulses[port]) for port, name in ports.items() if port in pulses}
    angles = module(1 / patch.chip.sample_rate).phase_after.reshape(-1).tolist()
    if cz.coupler and "coupler" in pulses:
        cz = replace(cz, coupler=_with_pulse(cz.coupler, pulses["coupler"]))
    return replace(
        cz, flux={**cz.flux, **flux}, phases={**cz.phases, **dict(zip(names, angles, strict=True))}
    )


def _with_pulse(flux: Flux, pulse: nn.Module) -> Flux:
    assert isinstance(pulse, FluxPulse)
    return replace(flux, **{name: float(value) for name, value in pulse.named_parameters()})  # type: ignore[arg-type]


def _with_line(qubit: Qubit, line: nn.Module) -> Qubit:
    if isinstance(line, FirFilter):
        qubit, line = replace(qubit, fir=tuple(line.taps.tolist())), line.get_submodule("after")
    assert isinstance(line, Predistortion)
    settling = zip(line.settling_amplitude.tolist(), line.settling_rate.tolist(), strict=True)
    reflections = zip(line.reflection_amplitude.tolist(), line.reflection_delay.tolist(), strict=True)
    return replace(qubit, settling=tuple(settling), reflections=tuple(reflections))
