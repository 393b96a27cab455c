"""What a run was made on and when, and what it cost."""

import tomllib
from contextlib import suppress

import numpy as np

from ..core.errors import InputError
from ..files.text import read_text
from ..runs.decoding_plan import DEFAULT_SHOTS
from ..runs.directory import CIRCUIT, SETTINGS
from ..runs.record import RunRecord
from ..runs.timed_logs import CHECK, EPOCH, EVALUATION, START_UP

_UNKNOWN = "not recorded"
_SIMULATIONS = {
    "SimulatedDevice": "transmons at pulse level",
    "QutritDevice": "three-level transmons, without approximating their errors",
    "QuadraticDevice": "gates whose errors are quadratic in their parameters",
}


def is_simulated(record: RunRecord) -> bool | None:
    """None for an unfinished run of the first release."""
    if record.setup:
        return record.setup["is_simulated"]
    return bool(record.summary["edr_is_exact"]) if record.summary else None


def facts(record: RunRecord, chip_name: str | None) -> dict[str, str]:
    chip = f"{chip_name}, on {len(record.chip.qubits):,} of its qubits" if chip_name else "no chip file"
    learner = "the paper's" if record.settings.get("paper") else "the default"
    return {
        "Device": _device(record),
        "Circuit": _circuit(record),
        "Chip": chip,
        "Learner": f"{learner}{', live' * bool(record.settings.get('live'))}, "
        f"tuning {len(record.parameters.names):,} parameters",
        "Date": _dates(record),
    }


def cost_table(record: RunRecord) -> list[list[str]]:
    """Its first row is the heading. A simulation's evaluations stand for no shots of a device."""
    epochs, shots = len(record.history["epoch"]), record.settings["shots"]
    evaluations = int(np.isfinite(record.history["learned_edr"]).sum()) + bool(record.summary)
    # A run that was taken further has closed more than once, which only its times tell.
    evaluations = max(evaluations, sum(span.stage == EVALUATION for span in record.times))
    start_up, evaluation_shots = record.start_up_candidates, _evaluation_shots(record)
    # The closing one plays a single calibration if the run holds its start.
    played = 2 * evaluations - bool(record.summary and record.verdict["epoch"] == 0)
    spent = {
        START_UP: None if start_up is None else start_up * shots,
        EPOCH: epochs * record.settings["candidates"] * shots,
        CHECK: record.verdict["shots"],
        EVALUATION: None if is_simulated(record) else played * evaluation_shots,
    }
    titles = {
        START_UP: "start-up: not recorded" if start_up is None else f"start-up: {start_up:,} candidates",
        EPOCH: f"epochs: {epochs:,} × {record.settings['candidates']:,} candidates × {shots:,} shots",
        CHECK: f"checks: {record.verdict['candidates']:,} candidates",
        EVALUATION: f"evaluations: {evaluations:,}"
        + (
            ", computed"
            if is_simulated(record)
            else f", with {played:,} calibrations × {evaluation_shots:,} shots"
        ),
    }
    if start_up == 0:
        del spent[START_UP]
    if not spent[CHECK]:
        del spent[CHECK]
    shot_seconds = record.setup and record.setup["shot_seconds"]

    def row(title: str, count: int | None, stages: list[str]) -> list[str]:
        seconds = sum((x.ended - x.started).total_seconds() for x in record.times if x.stage in stages)
        return [
            title,
            "–" if count is None else f"{count:,}",
            f"{count * record.cycles:,}" if count is not None and record.cycles else "–",
            _duration(count * shot_seconds) if count is not None and shot_seconds else "–",
            _duration(seconds) if record.times and _first_timed_epoch(record) == 1 else "–",
        ]

    return [
        ["Stage", "Shots", "QEC cycles", "Pulse time", "Time taken"],
        *(row(titles[stage], count, [stage]) for stage, count in spent.items()),
        row(
            "in all" + ", besides start-up" * (start_up is None),
            sum(filter(None, spent.values())),
            list(titles),
        ),
    ]


def _device(record: RunRecord) -> str:
    name, simulated = record.setup and record.setup["device"], is_simulated(record)
    if simulated:
        model = f": {_SIMULATIONS.get(name, name)}" if name else ""
        return f"Simulated{model}. No figure here was measured on hardware."
    if simulated is None:
        return _UNKNOWN
    player = f"The controller {name}" if name else "Your own controller or device"
    return f"{player} took the shots. Whether it drove hardware or an emulator is not known to qec-torch."


def _circuit(record: RunRecord) -> str:
    settings, name = record.settings, record.setup and record.setup["circuit_file"]
    if "code" in settings and not settings.get("circuit"):
        name = f"{settings['code']} code of distance {settings['distance']}, in the {settings['basis']} basis"
    cycles = f"{record.cycles:,} cycles and " if record.cycles else ""
    sizes = f"{len(record.chip.qubits):,} qubits, {cycles}{len(record.chip.component_of):,} detectors"
    return f"{name or 'the ' + CIRCUIT + ' of this run'}: {sizes}"


def _first_timed_epoch(record: RunRecord) -> int:
    """The first release kept no times, so its runs have them only from where they were resumed."""
    timed = (span.epoch for span in record.times if span.stage == EPOCH)
    return next(timed, len(record.history["epoch"]) + 1)


def _dates(record: RunRecord) -> str:
    if not record.times:
        return _UNKNOWN
    started = record.times[0].started
    ended = record.times[-1].ended.astimezone(started.tzinfo)
    day = "" if ended.date() == started.date() else f"{ended:%Y-%m-%d}, "
    return f"{started:%Y-%m-%d, %H:%M:%S} to {day}{ended:%H:%M:%S} ({started:%Z})" + (
        ", since it was resumed" * (_first_timed_epoch(record) > 1)
    )


def _evaluation_shots(record: RunRecord) -> int:
    """Of one policy on hardware. Resuming may change the setting, so the checkpoint does not hold it."""
    asked = DEFAULT_SHOTS
    with suppress(InputError, tomllib.TOMLDecodeError):
        asked = tomllib.loads(read_text(record.path / SETTINGS)).get("eval_shots", asked)
    return int(asked or record.settings["shots"])


def _duration(seconds: float) -> str:
    unit, size = next((x for x in (("h", 3600), ("min", 60)) if seconds >= 2 * x[1]), ("s", 1))
    return f"{seconds / size:.3g} {unit}"
