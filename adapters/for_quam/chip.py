"""A chip from a QUAM state."""

from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

from ...pulses.chip.description import Chip, PhaseUnit
from ..shared.chips.imported import Account, Imported
from ..shared.chips.json_reading import JsonPath
from ..shared.chips.recognition import top_level_keys
from .pulses import Parameter
from .reading import Reading
from .state import Node, State


class Source(NamedTuple):
    """A state that has been read. See `Reading` for its `parameters` and `twins`."""

    state: State
    imported: Imported
    parameters: list[Parameter]
    twins: list[tuple[Node, Node]]


def recognises(source: object) -> bool:
    if isinstance(source, Path) and source.is_dir():
        return any((source / name).is_file() for name in ("state.json", "wiring.json", "qubits.json"))
    return bool(top_level_keys(source) & {"qubits", "qubit_pairs", "wiring", "__class__"})


def read(source: Path, phase_unit: PhaseUnit | None = None) -> Imported:
    return read_source(source, phase_unit).imported


def read_source(source: Path, phase_unit: PhaseUnit | None) -> Source:
    state, account = State(source), Account()
    qubits = state.root["qubits"]
    if not isinstance(qubits.value, dict | list) or not qubits.value:
        qubits.fail("must be an object with the qubits by name, as quam 0.3 and later write it")
    reading = Reading(state.root, account, phase_unit)
    account.require_usable(reading.qubits, source)
    parameters = _held_alone(reading.parameters, account)
    with state.root.field.blamed():
        chip = Chip(
            name=source.resolve().stem,
            qubits=reading.qubits,
            pairs=reading.pairs,
            grid=4e-9,
            conjugate=True,
            learn=_learnable(parameters),
        )
    account.assume("a reset is your own, and the circuit only waits for it")
    for cause in state.unread:
        account.leave(f"a file, since {cause}")
    for key, cause in state.disputed.items():
        account.leave(f"{key}, which {cause}")
    account.leave("other operations, readout thresholds and weights, and delays")
    return Source(state, account.of(chip), parameters, reading.twins)


def _held_alone(parameters: list[Parameter], account: Account) -> list[Parameter]:
    """A field that several pulses refer to could take the value of only one."""
    users: dict[JsonPath, set[object]] = defaultdict(set)
    for parameter in parameters:
        for slot in parameter.slots:
            users[slot.field.location].add((parameter.owner, parameter.field[:-1]))
    alone = []
    for parameter in parameters:
        shared = [slot.field for slot in parameter.slots if len(users[slot.field.location]) > 1]
        if shared and _is_learned(parameter):
            account.leave(f"{shared[0].where} is not learned, since several pulses refer to it")
        alone.append(parameter._replace(slots=[]) if shared else parameter)
    return alone


def _is_learned(parameter: Parameter) -> bool:
    """As on any chip, readout tones and parking pulses stay as they are until a user asks."""
    gate = parameter.gates[0]
    return not gate.startswith("M(") and not (gate.startswith("PARK(") and "flux" in parameter.field)


def _learnable(parameters: list[Parameter]) -> tuple[str, ...]:
    """One pattern covers a kind of parameter, unless the state cannot hold some of that kind."""
    kinds: dict[tuple[str, str], list[Parameter]] = defaultdict(list)
    for parameter in filter(_is_learned, parameters):
        kinds[parameter.gates[0].partition("(")[0], parameter.name].append(parameter)
    patterns = []
    for (kind, name), members in kinds.items():
        unheld = {gate for each in members if not each.slots for gate in each.gates}
        held = dict.fromkeys(gate for each in members for gate in each.gates if gate not in unheld)
        patterns += [f"{gate}.{name}" for gate in (held if unheld else [f"{kind}(*)"])]
    return tuple(patterns)
