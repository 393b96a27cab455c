"""Open a run that the command line made, finished or not."""

from dataclasses import dataclass
from pathlib import Path

import stim
from torch import Tensor

from ..files.circuit import read_circuit
from ..files.text import PathLike
from ..pulses.controls import Controls
from ..pulses.errors import InputError
from ..runs.checkpoint import require_checkpoint
from ..runs.directory import CIRCUIT
from ..runs.settings import Settings
from .device_settings import DeviceSettings
from .run_inputs import stored_settings


@dataclass(frozen=True, eq=False)
class StoredRun:
    """`initial` and `mean` are the calibrations [P] at the start and at the last checkpoint."""

    path: Path
    circuit: stim.Circuit
    device_settings: DeviceSettings
    settings: Settings
    names: list[str]
    initial: Tensor
    mean: Tensor
    has_default_pulses: bool = True

    def controls(self) -> Controls:
        """The pulse modules, holding the learned values."""
        if self.device_settings.model != "pulse":
            raise InputError(
                f"the run in {self.path} used the {self.device_settings.model} model, which has no pulses"
            )
        if not self.has_default_pulses:
            raise InputError(
                f"the run in {self.path} used a controller with gates of its own; in Python, assign the "
                "run's calibration.csv to that controller's controls"
            )
        controls = Controls.for_circuit(self.circuit)
        if list(controls.parameter_space().names) != self.names:
            raise InputError(f"{self.path / CIRCUIT} is not the circuit that the run was trained on")
        controls.assign(self.mean)
        return controls


def open_run(path: PathLike) -> StoredRun:
    run = Path(path)
    saved = require_checkpoint(run)
    return StoredRun(
        run,
        read_circuit(run / CIRCUIT),
        *stored_settings(run),
        saved["names"].split("\n"),
        saved["initial"],
        saved["mean"],
        saved["device"].get("has_default_pulses", True),
    )
