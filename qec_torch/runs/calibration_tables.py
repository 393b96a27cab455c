"""The calibration tables in a run's folder."""

import torch
from torch import Tensor

from ..files.calibration import write_calibration
from ..files.text import write_atomically, writing
from .directory import BEST_CALIBRATION, CALIBRATION, UNCONFIRMED
from .state import RunState


class CalibrationTables:
    """Keeps them in step with a run's state."""

    def __init__(self, state: RunState) -> None:
        self._state, self._space = state, state.device.factor_graph.space
        self._written: Tensor | None = None

    def write_held(self) -> None:
        directory, values = self._state.directory, self._state.mean
        if self._written is not values:
            write_calibration(directory / CALIBRATION, self._space, values)
            with writing(directory / CALIBRATION):
                write_atomically(directory / BEST_CALIBRATION, (directory / CALIBRATION).read_bytes())
            self._written = values

    def write_unconfirmed(self) -> None:
        """The learner's last mean is not lost, though the run does not hold it."""
        path, mean = self._state.directory / UNCONFIRMED, self._state.learner.mean
        if torch.equal(mean, self._state.mean):
            with writing(path):
                path.unlink(missing_ok=True)
        else:
            write_calibration(path, self._space, mean)
