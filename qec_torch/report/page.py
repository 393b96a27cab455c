"""Put a run's page together."""

import base64
import io
import json
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .. import plots
from ..core.errors import InputError
from ..files.chip import read_chip
from ..files.text import PathLike, write_atomically
from ..runs.directory import CHIP, REPORT
from ..runs.record import RunRecord, read_run
from ..runs.summary_text import closing_table
from .page_data import chip_data, parameter_data, waveform_data
from .stated_chip import stated_chip_data

_MOST_EVENTS = 200
_FAULTS = {
    "rejected_candidates": "candidates rejected as bursts",
    "missing_rates": "missing rates",
    "unresponsive": "epochs in which the device ignored its candidates",
    "limited_steps": "steps cut to the limit",
    "capped_errors": "error probabilities capped",
}


def write_report(run: PathLike, out: PathLike | None = None) -> Path:
    """Write one self-contained page, by default `report.html` in the run, which may still be going."""
    record = read_run(run)
    path = record.path / REPORT if out is None else Path(out)
    warnings, stated = list((record.summary or {}).get("warnings") or []), None
    if record.chip.qubit_names:
        try:
            stated = stated_chip_data(read_chip(record.path / CHIP), record.chip.qubit_names)
        except InputError as error:
            warnings.append(f"The map of the whole chip is left out: {error}")
    data = {
        "name": record.path.resolve().name,
        "status": _status(record),
        "warnings": warnings,
        "summary": closing_table(record.summary) if record.summary else _latest(record),
        "verdict": _verdict(record),
        "faults": "Over the whole run: "
        + "; ".join(f"{int(np.nansum(record.history[x])):,} {text}" for x, text in _FAULTS.items())
        + ".",
        "events": [line[:300] for line in record.events[-_MOST_EVENTS:]],
        "eventCount": len(record.events),
        "chip": chip_data(record.chip),
        "statedChip": stated,
        "parameters": parameter_data(record.parameters),
        "waveforms": waveform_data(record.waveforms),
    }
    assets = files(__package__)
    page = Template(assets.joinpath("page.html").read_text("utf-8")).substitute(
        style=assets.joinpath("page.css").read_text("utf-8"),
        script=assets.joinpath("page.js").read_text("utf-8"),
        learning_curve=_picture(plots.learning_curve(record)),
        health=_picture(plots.health(record)),
        data=_inert_json(data),
    )
    write_atomically(path, page)
    return path


def _status(record: RunRecord) -> str:
    if record.summary:
        return f"Finished after {record.epoch:,} epochs."
    if record.epoch == 0 and len(record.history["epoch"]) == 0:
        return "Still starting, or stopped early. Parameters and waveforms are the initial ones."
    return f"Still going, or stopped early. Parameters and waveforms are those of epoch {record.epoch:,}."


def _latest(record: RunRecord) -> str:
    history = record.history
    evaluated = np.flatnonzero(np.isfinite(history["learned_edr"]))
    if len(evaluated) == 0:
        return "\n".join(filter(None, ["No evaluation yet.", record.cycles_note]))
    row = {column: values[evaluated[-1]] for column, values in history.items()}
    lines = [f"At the last evaluation, epoch {row['epoch']:.0f}:"]
    for policy in ("fixed", "learned"):
        rate, low, high = (row[f"{policy}_ler{suffix}"] for suffix in ("", "_low", "_high"))
        ler = f"< {rate:.2e}" if low == 0 else f"{rate:.2e} +/- {(high - low) / 2:.1e}"
        logical = f", logical error per {record.ler_per} {ler}" if np.isfinite(rate) else ""
        lines.append(f"{policy:<10}detection rate {row[f'{policy}_edr']:.5f}{logical}")
    return "\n".join(filter(None, [*lines, record.cycles_note]))


def _verdict(record: RunRecord) -> str:
    """Of the last quarter, since a run that starts far off rightly begins with steps at the limit."""
    late = {name: values[3 * len(values) // 4 :] for name, values in record.history.items()}
    if len(late["epoch"]) == 0:
        return "No epoch has run yet."
    cut = late["limited_steps"].mean() / len(record.parameters.names)
    faults = ("missing_rates", "stuck_components", "rejected_candidates", "unresponsive")
    faulty = np.any([late[name] for name in faults], axis=0).mean()
    clipped, width = late["clipped_share"].mean(), late["exploration_width"][-1]
    concerns = {
        f"{cut:.0%} of steps were cut, so it is still far off, or max_step is too small": cut > 0.05,
        f"{clipped:.0%} of importance ratios were clipped, so lower the learning rate": clipped > 0.3,
        f"the device gave faulty readings in {faulty:.0%} of epochs": faulty > 0.1,
        f"the width is {width:.1g} scales, so it has all but stopped exploring": width < 0.005,
    }
    found = "; ".join(text for text, holds in concerns.items() if holds)
    return f"From epoch {late['epoch'][0]:,.0f} on, " + (
        f"{found}." if found else "nothing is amiss: it explores, few steps are cut, and readings are sound."
    )


def _picture(figure: Figure) -> str:
    content = io.BytesIO()
    figure.savefig(content, format="png", dpi=150)
    return "data:image/png;base64," + base64.b64encode(content.getvalue()).decode()


def _inert_json(data: dict[str, Any]) -> str:
    """No name in it can close its element. The script only ever shows it through `textContent`."""
    return json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
