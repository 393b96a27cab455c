"""A chip from a QUAM state, and what was learned back into a copy of it."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path

from ...files.text import write_atomically, writing
from ...pulses.chip.description import Chip
from ..shared.chips.changes import Change, refuse_unheld
from ..shared.chips.imported import Account, Imported
from ..shared.chips.json_reading import JsonPath, spelt
from ..shared.chips.json_writing import changed_json
from ..shared.chips.recognition import top_level_keys
from .reading import Parameter, Reading
from .state import files_of, read_state


def recognises(source: object) -> bool:
    if isinstance(source, Path) and source.is_dir():
        return any((source / name).is_file() for name in ("state.json", "wiring.json", "qubits.json"))
    return bool(top_level_keys(source) & {"qubits", "qubit_pairs", "wiring", "__class__"})


def read(source: Path) -> Imported:
    return _read(source)[0]


def _read(source: Path) -> tuple[Imported, list[Parameter]]:
    state, account = read_state(source), Account()
    if not isinstance(state["qubits"].value, dict) or not state["qubits"].value:
        state["qubits"].fail("must be an object with the qubits by name, as quam 0.3 and later write it")
    reading = Reading(state, account)
    parameters = _held_alone(reading.parameters, account)
    with state.field.blamed():
        chip = Chip(
            name=source.resolve().stem,
            qubits=reading.qubits,
            pairs=reading.pairs,
            grid=4e-9,
            conjugate=True,
            learn=_learnable(parameters),
        )
    account.assume("amplitudes are fractions of full scale, where QUAM has volts on a low-frequency port")
    account.assume("a reset is your own, and the circuit only waits for it")
    if state["active_qubit_names"]:
        account.leave("active_qubit_names; a circuit may be placed on any qubit that is not marked unusable")
    account.leave("other operations, readout thresholds and weights, flux offsets, delays and the wiring")
    return account.of(chip), parameters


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


def write(original: Path, calibrated: Chip, changes: Sequence[Change], out: Path) -> list[str]:
    """A value goes where its references lead, and they stay as they are."""
    imported, parameters = _read(original)
    slots = {(each.owner, each.field): each.slots for each in parameters}
    refuse_unheld((x for x in changes if not slots.get((x.owner, x.field))), "this QUAM state")  # type: ignore[arg-type]
    values: dict[str, dict[JsonPath, object]] = defaultdict(dict)
    for change in changes:
        for field, value in slots[change.owner, change.field]:  # type: ignore[index]
            old, new = (value(_record(chip, change)) for chip in (imported.chip, calibrated))
            if new != old:
                values[field.field.file][field.location] = new
    copies = {file: changed_json(file, values[str(file)]) for file in files_of(original)}
    for file, content in copies.items():
        copy = out / file.relative_to(original)
        with writing(copy):
            copy.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(copy, content)
    return [spelt(location) for changed in values.values() for location in changed]


def _record(chip: Chip, change: Change) -> object:
    """The one that has the changed field."""
    record: object = (
        chip.pairs[change.owner] if isinstance(change.owner, tuple) else chip.qubits[str(change.owner)]
    )
    for key in change.field[:-1]:
        record = record[key] if isinstance(record, Mapping) else getattr(record, key)
    return record
