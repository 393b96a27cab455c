"""Rebuild the pulses of a run, finished or not."""

from pathlib import Path

from ..files.circuit import read_circuit
from ..files.text import PathLike
from ..pulses.controls import Controls
from ..pulses.errors import InputError
from ..runs.checkpoint import require_checkpoint
from ..runs.directory import CALIBRATION, CIRCUIT


def learned_controls(path: PathLike) -> Controls:
    """The default pulse modules, holding the values of the last checkpoint."""
    run = Path(path)
    saved = require_checkpoint(run)
    if "has_default_pulses" not in saved["device"]:
        raise InputError(f"the device of the run in {run} has no pulses")
    remedy = f"in Python, assign the values of its {CALIBRATION} to the controls that it ran with"
    if not saved["device"]["has_default_pulses"]:
        raise InputError(f"the run in {run} had gates of its own; {remedy}")
    controls = Controls.for_circuit(read_circuit(run / CIRCUIT))
    if list(controls.parameter_space().names) != saved["names"].split("\n"):
        raise InputError(
            f"{run / CIRCUIT} is not the circuit that the run was trained on, or some of the run's "
            f"parameters were frozen or shared; {remedy}"
        )
    controls.assign(saved["mean"])
    return controls
