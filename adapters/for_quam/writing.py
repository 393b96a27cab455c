"""Put learned values into a copy of a QUAM state."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path

from ...files.text import writing
from ...pulses.chip.description import Chip
from ..shared.chips.changes import Change, refuse_unheld
from ..shared.chips.draft import Draft, write_keeping_old
from ..shared.chips.json_reading import JsonPath, spelt
from ..shared.chips.json_writing import changed_json
from .chip import read_source
from .state import Node, files_of

_LEARNED = ("amplitude", "alpha", "detuning", "waveform_I", "waveform_Q", "step_amplitude", "t_phi_eff")


def draft_state(original: Path, calibrated: Chip, changes: Sequence[Change]) -> Draft:
    """A value goes where its references lead, and they stay as they are."""
    source = read_source(original, calibrated.origin.phase_unit if calibrated.origin else None)
    slots = {(each.owner, each.field): each.slots for each in source.parameters}
    refuse_unheld((x for x in changes if not slots.get((x.owner, x.field))), "this QUAM state")  # type: ignore[arg-type]
    values: dict[JsonPath, tuple[object, object]] = {}
    for change in changes:
        for field, value in slots[change.owner, change.field]:  # type: ignore[index]
            old, new = (value(_record(chip, change)) for chip in (source.imported.chip, calibrated))
            if new != old:
                values[field.location] = old if field else None, new

    def save(out: Path) -> list[str]:
        edits: dict[str, dict[JsonPath, object]] = defaultdict(dict)
        for location, (_, new) in values.items():
            for part in source.state.parts[str(location[0])]:  # Two files may hold the same part.
                edits[part.file][location] = new
        with writing(out):
            copies = {
                out / x.relative_to(original): changed_json(x, edits[str(x)])
                if str(x) in edits
                else x.read_bytes()
                for x in files_of(original)
            }
            for copy in copies:
                copy.parent.mkdir(parents=True, exist_ok=True)
        return [remark for copy, content in copies.items() for remark in write_keeping_old(copy, content)]

    fields = {spelt(location): value for location, value in values.items()}
    pairs = {"-".join(change.owner) for change in changes if isinstance(change.owner, tuple)}
    assumed = [
        f"{remark} ({', '.join(own)})"
        for remark, names in source.imported.assumed.items()
        if (own := [name for name in names if name in pairs])
    ]
    return Draft(fields, save, _unmatched(source.twins, values), assumed)


def _unmatched(twins: list[tuple[Node, Node]], changed: Mapping[JsonPath, object]) -> list[str]:
    learned, lines = {pulse.location for pulse, _ in twins}, {}
    for pulse, twin in twins:
        moved = [name for name in _LEARNED if pulse[name].location in changed]
        behind = [name for name in moved if twin[name].location != pulse[name].location]
        if behind and twin.location not in learned:
            lines[twin.location] = f"{twin.where} does not follow {pulse.key} in {', '.join(behind)}"
    return list(lines.values())


def _record(chip: Chip, change: Change) -> object:
    """The one that has the changed field."""
    record: object = (
        chip.pairs[change.owner] if isinstance(change.owner, tuple) else chip.qubits[str(change.owner)]
    )
    for key in change.field[:-1]:
        record = record[key] if isinstance(record, Mapping) else getattr(record, key)
    return record
