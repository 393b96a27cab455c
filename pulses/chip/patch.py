"""The part of a chip that a circuit is placed on, and the module for each of its gates and lines."""

import math
import re
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import TypeVar, cast

from torch import nn

from ...core.errors import InputError, naming
from ...core.tape.operation import PARKING, Kind, Operation
from ...core.tape.tape import Tape
from ..compiler.parking import Parked
from ..gates.envelopes import LabDrive
from ..gates.flux import FluxCZ, FluxPulse, Parking
from ..gates.readout import Readout, Reset
from ..instructions import Channel
from ..parameters import matches
from ..predistortion import FirFilter, LineFilter, Predistortion
from . import defaults
from .arch import Arch
from .description import CZ, Chip, Drive, Flux, Span
from .outputs import FULL_SCALE, Output, Pulse, fitting_amplitudes, largest_volts

_TYPICAL_DETUNING, _TYPICAL_PHASE = 1e6, 0.06
_DRIVES = ("SQRT_X", "X")
_Module = TypeVar("_Module", LabDrive, FluxPulse, Readout, Reset)


class Patch:
    """Qubits that are parked, but are not in the circuit, get the indices after the circuit's.

    Attributes:
        names: The chip's name for each index.
        parked: The qubits that each CZ of the circuit parks.
    """

    def __init__(self, chip: Chip, names: Mapping[int, str], tape: Tape) -> None:
        self.chip, self.names, self._in_circuit = chip, dict(names), set(names)
        index_of = {name: index for index, name in names.items()}
        self._czs: dict[tuple[str, str], CZ] = {}
        self._arches: dict[str, Arch] = {}
        parked: dict[tuple[int, ...], list[int]] = {}
        for qubits in sorted(
            {tuple(sorted(op.qubits)) for op in tape.operations if op.kind == Kind.GATE_2 and op.is_played}
        ):
            pair = self.pair(qubits)
            for name in (x for x in self.cz(pair).flux if x not in pair):
                if name not in index_of:
                    index_of[name] = max(*self.names, *tape.qubits) + 1
                    self.names[index_of[name]] = name
                parked.setdefault(qubits, []).append(index_of[name])
        self.parked: Parked = parked

    def pair(self, qubits: tuple[int, ...]) -> tuple[str, str]:
        """The chip's key for two qubits of the circuit."""
        a, b = (self.names[qubit] for qubit in qubits)
        if (pair := self.chip.pair_of(a, b)) is None:
            raise InputError(f"the chip has no CZ on {a}-{b}")
        return pair

    def pair_of_gate(self, gate: Operation) -> tuple[str, str]:
        """Of a two-qubit gate, or of the CZ that a parking pulse is for."""
        return self.pair(tuple(map(int, gate.label.split("-"))) if gate.name == PARKING else gate.qubits)

    def cz(self, pair: tuple[str, str]) -> CZ:
        if pair not in self._czs:
            with naming(f"the cz of {'-'.join(pair)}"):
                self._czs[pair] = defaults.cz_of(self.chip, pair)
        return self._czs[pair]

    def arch(self, name: str) -> Arch:
        if name not in self._arches:
            with naming(f"a cz of qubit {name}"):
                self._arches[name] = defaults.arch_of(self.chip, name)
        return self._arches[name]

    def label(self, key: str) -> str:
        """`CZ(3-7)` as `CZ(D1-Z1)`, and `PHASE(3:CZ7+X)` as `PHASE(D1:CZ[Z1]+X)`."""

        def named(match: re.Match[str]) -> str:
            name = self.names[int(match[2])]
            return f"{match[1]}[{name}]" if match[1] else name

        head, _, targets = key.partition("(")
        return f"{head}({re.sub(r'([A-Z]?)([0-9]+)', named, targets)}"

    def gate(self, gate: Operation) -> nn.Module | None:
        """None for a virtual gate, which is the same on any chip."""
        name = self.names[gate.qubits[0]]
        qubit = self.chip.qubits[name]
        with naming(self.label(gate.gate_name)):
            if gate.name in _DRIVES:
                drive = defaults.drive_module(self.chip, name, gate.name)
                return _confined(drive, defaults.drive_of(qubit, gate.name)[0], qubit.drive_volts)
            if gate.name in ("CZ", PARKING):
                return self._flux_gate(gate)
            if gate.name == "M":
                tone = defaults.readout_of(qubit)
                timing = {"duration": tone.duration, "ramp": tone.ramp, "acquisition": tone.acquisition}
                readout = Readout(amplitude=tone.amplitude, **timing)  # type: ignore[arg-type]
                return _confined(readout, tone, qubit.readout_volts)
            if gate.name == "R":
                pulse = defaults.reset_of(qubit)
                reset = Reset(
                    amplitude=pulse.amplitude, width=pulse.duration, wait=pulse.wait, ramp=pulse.ramp
                )
                return _confined(reset, pulse, qubit.flux_volts)
            if gate.name == "MPP":
                raise InputError("the chip reads one qubit at a time; measure the product through an ancilla")
        return None

    def line(self, index: int) -> LineFilter:
        qubit = self.chip.qubits[self.names[index]]
        with naming(f"the flux line of {self.names[index]}"):
            line = Predistortion(qubit.settling, qubit.reflections, tolerance=self._flux_tolerance(index))
            return FirFilter(qubit.fir, sample_rate=self.chip.sample_rate, after=line) if qubit.fir else line

    def largest_volts(self, channel: Channel) -> float | None:
        """The highest peak that a channel can play, if its samples are volts."""
        owner = self.pair(channel.qubits) if channel.port == "coupler" else self.names[channel.qubits[0]]
        if not (span := (output := Output(owner, channel.port)).volts(self.chip)):
            return None
        return self._largest_volts.get(output, min(map(abs, span)))

    @cached_property
    def _largest_volts(self) -> dict[Output, float]:
        return largest_volts(self.chip)

    def borrowed(self, gate: Operation) -> tuple[str, set[str]]:
        """The key of the drive pulse from which this one takes some fields, and those fields."""
        if gate.name not in _DRIVES:
            return "", set()
        lender = gate._replace(name=_DRIVES[gate.name == _DRIVES[0]]).gate_name
        return lender, defaults.drive_of(self.chip.qubits[self.names[gate.qubits[0]]], gate.name)[1]

    def labels(self, gate: Operation, *, borrowing: bool = True) -> dict[str, str]:
        """See `Owner.labels`. A field that a pulse borrows has the name under which the chip has it."""
        lender, fields = self.borrowed(gate) if borrowing else ("", set())
        return {"": self.label(gate.gate_name)} | {field: self.label(lender) for field in fields}

    def connect(self, modules: Mapping[Operation, nn.Module]) -> None:
        """Share what one pulse borrows from another, and learn just what the chip says."""
        by_key = {gate.gate_name: module for gate, module in modules.items()}
        for gate, module in modules.items():
            lender, fields = self.borrowed(gate)
            for field, _ in list(module.named_parameters()):
                if field in fields and lender in by_key:
                    module.register_parameter(field, by_key[lender].get_parameter(field))
            if "amplitude" in fields and lender in by_key:
                _share_bounds(cast(LabDrive, module), cast(LabDrive, by_key[lender]))
        for gate, module in modules.items():
            labels = self.labels(gate)
            for path, tensor in module.named_parameters():
                if gate.qubits[0] not in self._in_circuit:
                    tensor.requires_grad_(False)
                elif self.chip.learn is not None:
                    name = f"{labels.get(path, labels[''])}.{path}"
                    tensor.requires_grad_(any(matches(name, pattern) for pattern in self.chip.learn))

    def assumption(self, gate: Operation) -> str | None:
        """Why a gate's pulse is not the lab's own, if it is not."""
        qubit = self.chip.qubits[self.names[gate.qubits[0]]]
        if gate.name in _DRIVES:
            drive, _ = defaults.drive_of(qubit, gate.name)
            is_known = drive.amplitude is not None or drive.samples or qubit.drive_strength
            return drive.assumed or (None if is_known else "the chip's description gives no amplitude")
        if gate.name in ("CZ", PARKING):
            return self.cz(self.pair_of_gate(gate)).assumed
        return {"M": defaults.readout_of(qubit).assumed, "R": defaults.reset_of(qubit).assumed}.get(gate.name)

    def _flux_gate(self, gate: Operation) -> FluxCZ | Parking:
        cz, names = self.cz(self.pair_of_gate(gate)), [self.names[qubit] for qubit in gate.qubits]
        pulses = [self._flux_pulse(name, cz) if name in cz.flux else None for name in names]
        phases = [cz.phases.get(name, 0.0) for name in names]
        if gate.name == PARKING:
            assert pulses[0] is not None
            # How far a parked qubit moves hardly matters, and its phase would be lost with every change.
            return Parking(pulses[0].requires_grad_(False), phases[0], duration=cz.duration)
        coupler = None
        if cz.coupler:
            coupler = defaults.flux_module(self.chip, cz.coupler, cz, scale=0.01 * abs(cz.coupler.amplitude))
            coupler = _confined(coupler, cz.coupler, self.chip.pairs[self.pair_of_gate(gate)].coupler_volts)
        return FluxCZ(*pulses, coupler=coupler, phases=(phases[0], phases[1]), duration=cz.duration)

    def _flux_tolerance(self, index: int) -> float:
        """The relative error of a qubit's flux pulses that gives it a typical error of phase."""
        name = self.names[index]
        pulses = [self._flux_pulse(name, cz) for cz in self._czs.values() if name in cz.flux]
        radians = max((abs(float(x.phase_slope * x.first_amplitude)) for x in pulses), default=0.0)
        return _TYPICAL_PHASE / radians if radians else math.inf

    def _flux_pulse(self, name: str, cz: CZ) -> FluxPulse:
        flux = cz.flux[name]
        samples = defaults.flux_samples(self.chip, flux, cz)
        # Hertz per unit of amplitude, at each sample.
        slopes = self.arch(name).slope(samples) * samples / (flux.amplitude or 1.0)
        steepest = float(slopes.abs().max())
        pulse = defaults.flux_module(
            self.chip,
            flux,
            cz,
            scale=_TYPICAL_DETUNING / steepest if steepest else None,
            phase_slope=math.tau * float(slopes.sum()) / self.chip.sample_rate,
        )
        return _confined(pulse, flux, self.chip.qubits[name].flux_volts)


def _confined(module: _Module, pulse: Pulse, volts: Span | None) -> _Module:
    """Bound the module's amplitude so that its pulse stays within the output's span.

    A pulse that is beyond a span in volts may not grow. One beyond full scale is in some unit that the chip
    does not state, so its module's bounds stand.
    """
    spec, amplitude = module.specs["amplitude"], float(module.amplitude.detach())
    fitting = fitting_amplitudes(pulse, volts or FULL_SCALE)
    if fitting and isinstance(module, LabDrive) and (gain := float(module.gain)) > 1:
        # Its lender's amplitude is played doubled, and a lab's own amplitudes end at full scale too.
        most = math.inf if volts else 1.0
        fitting = max(fitting[0], -most) / gain, min(fitting[1], most) / gain
    if fitting is None or not (volts or fitting[0] <= amplitude <= fitting[1]):
        return module
    lower, upper = min(fitting[0], amplitude), max(fitting[1], amplitude)
    if isinstance(module, LabDrive):  # It also keeps near the lab's own amplitude.
        lower, upper = max(lower, cast(float, spec.lower)), min(upper, cast(float, spec.upper))
    unit = "V" if volts and not (isinstance(pulse, Drive | Flux) and pulse.samples) else spec.unit
    module.specs = {**module.specs, "amplitude": replace(spec, unit=unit, lower=lower, upper=upper)}
    return module


def _share_bounds(*drives: LabDrive) -> None:
    """Pulses that have one amplitude keep it within the bounds of all."""
    specs = [drive.specs["amplitude"] for drive in drives]
    lower, upper = max(cast(float, x.lower) for x in specs), min(cast(float, x.upper) for x in specs)
    for drive, spec in zip(drives, specs, strict=True):
        drive.specs = {**drive.specs, "amplitude": replace(spec, lower=lower, upper=upper)}
