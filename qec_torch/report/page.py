"""Put a run's page together."""

import base64
import io
import json
from importlib.resources import files
from pathlib import Path
from string import Template

from matplotlib.figure import Figure

from .. import plots
from ..core.errors import InputError
from ..files.chip import parse_chip
from ..files.text import PathLike, write_atomically
from ..runs.directory import CHIP, REPORT
from ..runs.outcome import outcome_warning
from ..runs.record import RunRecord, read_run
from ..runs.summary_text import closing_table
from . import progress
from .facts import cost_table, facts, is_simulated
from .next_steps import next_steps
from .page_data import chip_data, parameter_data, waveform_data
from .stated_chip import stated_chip_data

_MOST_EVENTS = 200
_ESTIMATED_START = (
    "The initial rates were inferred from the first epoch's candidates, so they and the changes are rough."
)
_SCRIPTS = ("drawing.js", "chip.js", "parameters.js", "waveforms.js", "page.js")


def write_report(run: PathLike, out: PathLike | None = None) -> Path:
    """Write one self-contained page, by default `report.html` in the run, which may still be going."""
    record = read_run(run)
    path = record.path / REPORT if out is None else Path(out)
    assets = files(__package__)
    page = Template(assets.joinpath("page.html").read_text("utf-8")).substitute(
        style=assets.joinpath("page.css").read_text("utf-8"),
        script="\n".join(assets.joinpath(name).read_text("utf-8") for name in _SCRIPTS),
        learning_curve=_picture(plots.learning_curve(record)),
        health=_picture(plots.health(record)),
        data=_inert_json(_data(record)),
    )
    write_atomically(path, page)
    return path


def _data(record: RunRecord) -> dict[str, object]:
    """`texts` and `tables` go by the ids of their elements."""
    warnings, stated, chip_name = list((record.summary or {}).get("warnings") or []), None, None
    if (warning := outcome_warning(record.verdict)) and warning not in warnings:
        warnings.insert(0, warning)
    if record.chip.qubit_names:
        try:
            chip = parse_chip(record.path / CHIP)
            places = dict(zip(record.chip.qubit_names, record.chip.qubit_positions, strict=True))
            stated, chip_name = stated_chip_data(chip, places), chip.name
        except InputError as error:
            chip_name = CHIP
            warnings.append(f"The map of the whole chip is left out: {error}")
    steps, earlier = next_steps(record), len(record.events) - _MOST_EVENTS
    events = [f"({earlier:,} earlier ones are in events.log)"] * (earlier > 0) + record.events[-_MOST_EVENTS:]
    in_short = progress.outcome(record), progress.what_mattered(record), steps.tuning, steps.gates
    return {
        "texts": {
            "name": record.path.resolve().name,
            "badge": "simulated" if is_simulated(record) else "",
            "status": progress.status(record),
            "summary": closing_table(record.summary) if record.summary else progress.latest(record),
            "start-note": _ESTIMATED_START * record.is_start_estimated,
            "gain-check": progress.gain_check(record),
            "tuning": f"{steps.tuning} {steps.tuning_notes}",
            "gates": steps.gates,
            "verdict": progress.health(record),
            "faults": progress.faults(record),
            "events": "\n".join(line[:300] for line in events),
        },
        "tables": {"budget": steps.table, "cost": cost_table(record)},
        "facts": facts(record, chip_name),
        "warnings": warnings,
        "inShort": list(filter(None, in_short)),
        "chip": chip_data(record.chip, steps.expected),
        "statedChip": stated,
        "parameters": parameter_data(record.parameters),
        "waveforms": waveform_data(record.waveforms, record.parameters),
    }


def _picture(figure: Figure) -> str:
    content = io.BytesIO()
    figure.savefig(content, format="png", dpi=150)
    return "data:image/png;base64," + base64.b64encode(content.getvalue()).decode()


def _inert_json(data: dict[str, object]) -> str:
    """No name in it can close its element. The script only ever shows it through `textContent`."""
    return json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
