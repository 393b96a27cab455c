"""`--chip` and `--qubits`: a lab's chip, and where on it the circuit goes."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import click

from ..pulses.chip import REALISTIC

if TYPE_CHECKING:
    import stim

    from ..core.tape.tape import Tape
    from ..pulses.chip.description import Chip
    from ..pulses.controls import Controls
    from ..runs.chip import KeptChip

_MOST_NAMED = 8


class Placement(NamedTuple):
    """A chip, and its qubit for each of the circuit's; None to have the circuit placed.

    Attributes:
        is_named: Whether the user named the chip, so that their code must take it. A run's own copy is only
            offered to that code, which may read the chip itself.
    """

    chip: "Chip"
    qubits: Sequence[str] | None
    is_named: bool = True

    def controls(self, circuit: "stim.Circuit") -> "Controls":
        from ..pulses.controls import Controls

        return Controls.for_circuit(circuit, chip=self.chip, qubits=self.qubits)


def resolve_chip(reference: str, circuit: "stim.Circuit") -> "Chip":
    """The chip that `--chip` names for a circuit. A file with the built-in chip's name is ./realistic."""
    from ..files.chip import read_vetted_chip
    from ..pulses.chip.realistic import realistic_chip

    if reference == REALISTIC:
        return realistic_chip(circuit)
    chip, doubts = read_vetted_chip(reference)
    for doubt in doubts:
        click.echo(f"Warning: {doubt}", err=True)
    return chip


def split_names(entries: str | Iterable[str]) -> tuple[str, ...]:
    """No qubit's name holds a comma, so each entry may list several."""
    text = entries if isinstance(entries, str) else ",".join(entries)
    return tuple(name.strip() for name in text.strip().removesuffix(",").split(","))


def kept_placement(run: Path, kept: "KeptChip", circuit: "stim.Circuit") -> Placement:
    from ..core.tape.reading import read
    from ..runs.chip import read_kept_chip

    qubits = [kept["names"][index] for index in played_qubits(read(circuit))]
    return Placement(read_kept_chip(run, kept), qubits, is_named=False)


def played_qubits(tape: "Tape") -> list[int]:
    return sorted({qubit for op in tape.operations if op.is_played for qubit in op.qubits})


def placement_lines(controls: "Controls", circuit: "stim.Circuit") -> list[str]:
    """Where the circuit is, if it is on a chip."""
    from ..core.tape.reading import read

    if controls.patch is None:
        return []
    names, played = controls.qubit_names, played_qubits(read(circuit))
    places = ", ".join(f"{index} on {names[index]}" for index in played if index in names)
    lines = [f"Placed the circuit's qubits on {controls.patch.chip.name}: {places}."]
    if idle := [name for name in names.values() if not controls.patch.chip.qubits[name].active]:
        lines.append(f"These are not among the chip's active qubits: {_some(idle)}.")
    if parked := [name for index, name in names.items() if index not in played]:
        lines.append(f"Outside the circuit, its CZs also park {', '.join(parked)}.")
    return lines


def assumed_lines(controls: "Controls", replaced: Collection[str] = ()) -> list[str]:
    """Which pulses come from no description of the lab's chip, and why. `replaced` gates do not count."""
    alike = defaultdict(list)
    for key, reason in controls.assumed.items():
        if key not in replaced:
            alike[key.partition("(")[0], reason].append(controls.patch.label(key) if controls.patch else key)
    if not alike:
        return ["No pulse is assumed: all are your own."]
    return [
        "These pulses are assumed, and not your own:",
        *(f"  {_some(names)}: {reason}." for (_, reason), names in alike.items()),
    ]


def _some(names: list[str]) -> str:
    more = f" and {len(names) - _MOST_NAMED:,} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(names[:_MOST_NAMED]) + more
