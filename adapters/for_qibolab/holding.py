"""Leave a calibration in the native gates of a platform in memory."""

import json
import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

from ...core.tape.operation import PARKING, Operation
from ...pulses.chip.description import Chip
from ...pulses.gates.base import GatePulses
from ...pulses.instructions import Channel
from ...pulses.schedule import Schedule
from ..shared.chips.changes import changes_between
from ..shared.chips.json_reading import Field
from .chip import chip_of
from .driver import Driver
from .natives import DRIVES, Natives
from .sequences import Pulses
from .wiring import Wiring, qibolab
from .writing import edits_for

if TYPE_CHECKING:
    from qibolab import Platform, PulseLike, PulseSequence

_NATIVE_NAMES = {"X": "RX", "SQRT_X": "RX90", "CZ": "CZ", PARKING: "CZ"}


def parameters_of(platform: "Platform") -> Field:
    """What its `parameters.json` would hold."""
    return Field(json.loads(platform.parameters.model_dump_json()), f"the platform {platform.name}")


def chip_of_platform(platform: "Platform") -> Chip:
    return chip_of(platform.name, parameters_of(platform), Field(None, "")).chip


def chip_on(driver: Driver) -> Chip:
    """The platform's chip, whose measurements last as long as the driver takes over them."""
    chip = chip_of_platform(driver.platform)
    qubits = dict(chip.qubits)
    for key, gates in driver.platform.natives.single_qubit.items():
        if gates.MZ and (tone := qubits[str(key)].readout):
            acquisition = max(math.ceil(driver.gate_duration(gates.MZ)) / 1e9, tone.acquisition or 0.0)
            qubits[str(key)] = replace(qubits[str(key)], readout=replace(tone, acquisition=acquisition))
    return replace(chip, qubits=qubits)


def hold_fields(platform: "Platform", calibrated: Chip, names: set[str]) -> bool:
    """Change the numbers in these qubits' gates. False, with nothing changed, if more than numbers differ."""
    parameters = parameters_of(platform)
    changes = [
        change
        for change in changes_between(chip_of_platform(platform), calibrated)
        if change.new is not None
        and (not change.field or change.field[0] in (*DRIVES, "cz"))
        and names.issuperset(change.owner if isinstance(change.owner, tuple) else [change.owner])
    ]
    edits, unheld = edits_for(Natives(parameters), changes)
    if unheld:
        return False
    for path, value in edits.items():
        holder = parameters.get(*path[:-1]).value
        if isinstance(holder, list):
            holder.append(value)
        elif isinstance(holder, dict):
            holder[path[-1]] = value
    _set_natives(platform, parameters["native_gates"].value)
    return True


def hold_samples(platform: "Platform", schedule: Schedule, wiring: Wiring, played: Pulses) -> None:
    """Make the platform's RX, RX90 and CZ of a schedule's samples and virtual Zs."""
    gates: dict[tuple[str, tuple[int, ...]], PulseSequence] = defaultdict(qibolab().PulseSequence)
    for table in schedule.tables:
        for row, number in enumerate(table.gates.tolist()):
            gate = schedule.timeline.gates[number]
            pulses = GatePulses(*(None if x is None else x[0, row] for x in table.pulses))
            if gate.name in _NATIVE_NAMES:
                qubits = tuple(map(int, gate.label.split("-"))) if gate.name == PARKING else gate.qubits
                elements = _elements(gate, pulses, wiring, played)
                gates[_NATIVE_NAMES[gate.name], tuple(sorted(qubits))].extend(elements)
    natives = platform.natives.model_dump()
    for (name, qubits), sequence in gates.items():
        ids = [str(wiring.ids[qubit]) for qubit in qubits]
        holders = natives["single_qubit" if len(ids) == 1 else "two_qubit"]
        keys = [key for key in holders if sorted(str(key).split("-")) == sorted(ids)] or ["-".join(ids)]
        for key in keys:
            holders.setdefault(key, {})[name] = sequence
    _set_natives(platform, natives)


def _elements(
    gate: Operation, pulses: GatePulses, wiring: Wiring, played: Pulses
) -> Iterator[tuple[str, "PulseLike"]]:
    """Qibolab wants a gate's pulse first, so a virtual Z before it becomes its relative phase."""
    zeros = [0.0] * len(gate.qubits)
    before, after = (zeros if x is None else x.tolist() for x in (pulses.phase_before, pulses.phase_after))
    plays = [(Channel("coupler", tuple(sorted(gate.qubits))), 0.0)]
    for qubit, phase in zip(gate.qubits, before, strict=True):
        plays += [(Channel("drive", (qubit,)), phase), (Channel("flux", (qubit,)), 0.0)]
    for channel, phase in plays:
        if (gate.gate_name, channel) in played:
            name, pulse = played[gate.gate_name, channel]
            yield name, pulse.model_copy(update={"relative_phase": phase})
    for qubit, first, last in zip(gate.qubits, before, after, strict=True):
        if first + last:
            yield wiring.channel(Channel("drive", (qubit,))), qibolab().VirtualZ(phase=first + last)


def _set_natives(platform: "Platform", natives: object) -> None:
    validated = type(platform.natives).model_validate(natives)
    platform.parameters = platform.parameters.model_copy(update={"native_gates": validated})
