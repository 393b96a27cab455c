"""`--start FILE.csv`: begin from a table, and account for all that it does not set."""

from collections.abc import Iterator
from pathlib import Path

import click
import numpy as np
from torch import Tensor

from ..adapters.shared.controllers.table import TableControls
from ..core.errors import InputError
from ..files.calibration import read_calibration
from ..files.misspelling import intended_names, loosely
from ..pulses.controls import Controls
from ..pulses.parameters import ParameterSpace

_MOST_SHOWN = 30


def read_start(
    path: str, space: ParameterSpace, controls: object, *, log: Path | None
) -> tuple[Tensor, list[str]]:
    """The values [P], and a note for the log on each ignored row and each parameter that has none.

    The terminal gets the same in short. A misspelt row whose parameter has no other row is refused.

    Args:
        controls: The device's, which know the parameters that are not learned if they are `Controls`.
        log: Where the notes will go.
    """
    values, missing, unused = read_calibration(path, space)
    controls = controls.own if isinstance(controls, TableControls) else controls
    held = dict(_not_learned(controls, space)) if unused and isinstance(controls, Controls) else {}
    causes = {name: held[loosely(name)] for name in unused if loosely(name) in held}
    meant = intended_names([name for name in unused if name not in causes], space.names, prefer=missing)
    causes |= {name: f"did you mean {other}?" for name, other in meant.items()}
    rows = [f"{name} ({causes[name]})" for name in unused if name in causes]
    unknown = [name for name in unused if name not in causes]
    if lost := set(meant.values()) & set(missing):
        raise InputError(
            f"{path}: {min(lost)} would start at its default, since its row seems misspelt; correct or "
            f"delete the rows that set nothing: {_listed(rows + unknown, None)}"
        )
    for names, fate in (
        (missing, "parameters are not in it, and start at their defaults"),
        (rows, "of its rows are ignored, though they seem meant for this device"),
        (unknown, "of its rows match no parameter, and are ignored"),
    ):
        if names:
            click.echo(f"{path}: {len(names):,} {fate}: {_listed(names, log)}", err=True)
    table = Path(path).name
    return values, [
        *(f"ignored the row {row} of {table}" for row in rows),
        *(f"ignored the row {name} of {table}, which matches no parameter" for name in unknown),
        *(f"{name} is not in {table}, and starts at its default" for name in missing),
    ]


def _listed(names: list[str], log: Path | None) -> str:
    """In full if there is no log that has the rest."""
    if log is None or len(names) <= _MOST_SHOWN:
        return ", ".join(names)
    return f"{', '.join(names[:_MOST_SHOWN])} and {len(names) - _MOST_SHOWN:,} more, all named in {log}"


def _not_learned(controls: Controls, space: ParameterSpace) -> Iterator[tuple[str, str]]:
    """The loose name of each parameter that is frozen, or goes by another name, and what becomes of it."""
    first_names: dict[int, str] = {}
    learned = set(space.names)
    for key, module in (*controls.gates.items(), *controls.lines.items()):
        for path, tensor in module.named_parameters(remove_duplicate=False):
            first = first_names.setdefault(id(tensor), f"{key}.{path}")
            for index, value in np.ndenumerate(tensor.numpy(force=True)):
                element = "".join(f"[{i}]" for i in index)
                if (name := f"{key}.{path}{element}") not in learned:
                    cause = (
                        f"shared, and set by {first}{element}"
                        if tensor.requires_grad
                        else f"frozen at {value:g}"
                    )
                    yield loosely(name), cause
