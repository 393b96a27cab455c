"""The one device on top of every controller."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ....core.aliases import Candidates, State, Values
from ....core.arrays import Array, batch_sizes
from ....core.bits import count_ones
from ....core.checks import require_whole
from ....core.errors import InputError
from ....core.tape.writing import to_circuit
from ....graph.factor_graph import FactorGraph
from ....graph.stated import require_statement, statement_of
from ....learning.policy import candidate_values
from ....learning.prior import Curvature
from ....pulses.controls import Controls
from ...simulation.pulse import SimulatedDevice
from .link import Link
from .protocol import Controller, Shots, require_controller
from .records import Converter
from .replies import checked
from .table import TableControls

DEFAULT_TIMEOUT, DEFAULT_RETRIES = 600.0, 3

_BITS_PER_REPLY = 2**28


class ControllerDevice:
    """Turns a controller's measurement bits into detection rates, with Stim's converter.

    A time-out, a dropped connection or a reply of the wrong shape is retried, and then raises
    `ControllerError`. Any other exception is taken for a bug, and is raised at once. If the controller
    has `jobs`, a retry waits for the same job.

    Args:
        timeout: Seconds that one call may take. Calls run on a thread of their own, unless this is
            `math.inf`.
        retries: Further attempts after a fault.
        pause: Seconds before the first retry. It doubles for each further one, up to a minute.

    Attributes:
        factor_graph: Replace it with `factor_graph.with_crosstalk(...)` to add edges.
    """

    def __init__(
        self,
        controller: Controller,
        *,
        timeout: float = DEFAULT_TIMEOUT,
        retries: int = DEFAULT_RETRIES,
        pause: float = 1.0,
    ) -> None:
        require_controller(controller)
        self.controller, controls = controller, controller.controls
        self._link = Link(controller, timeout=timeout, retries=retries, pause=pause)
        self.source, self.timeout = controls.source, timeout
        if isinstance(controls, Controls):
            self.program, self._has_default_pulses = controls.compile(), controls.has_default_pulses()
            self.factor_graph = FactorGraph.from_controls(controls, self.program)
        else:
            self.factor_graph, self._has_default_pulses = controls.factor_graph, False
        if isinstance(controls, TableControls) and controls.program:
            self.program = controls.program
        self._converter = Converter(
            self.source, applies_feedback=bool(getattr(controller, "applies_feedback", False))
        )
        if (most := getattr(controller, "max_shots", None)) is not None:
            require_whole("the controller's max_shots", most, 1)
        self._max_shots: int = most or _BITS_PER_REPLY

    @property
    def faults(self) -> int:
        """How many calls have failed so far, including those that a retry made good."""
        return self._link.faults

    def run(self, candidates: Candidates, shots: int) -> Tensor:
        """Detection rates [B, O] from `shots` shots of each candidate, and any more that the reply has."""
        values, graph = self._values(candidates), self.factor_graph
        detectors = len(graph.component_of)
        counts, taken = np.zeros((len(values), detectors), np.int64), 0
        with self._link.request():
            for reply in self._replies(values, shots):
                taken += np.shape(reply.bits)[1]
                for index, row in enumerate(counts):
                    events, _ = self._converter.convert(reply, index)
                    row += count_ones(events, detectors)
        folded = torch.zeros(len(values), len(graph.detector_counts), dtype=torch.float64)
        folded.index_add_(1, torch.from_numpy(graph.component_of).long(), torch.from_numpy(counts).double())
        return folded / (graph.detector_counts * taken)

    def detection_events(self, values: Values, shots: int) -> tuple[Array, Array]:
        """The detection events and observable flips of one policy [P], a row a shot, bit-packed as Stim's.

        There are more than `shots` rows if the controller took more.
        """
        policy = self._one(values)
        with self._link.request():
            parts = [self._converter.convert(reply, 0) for reply in self._replies(policy, shots)]
        return np.concatenate([part[0] for part in parts]), np.concatenate([part[1] for part in parts])

    def prior(self, values: Values | None = None) -> Curvature | None:
        """The curvature of the rates about a calibration [P] on the believed chip, if there are pulses."""
        controls = self.controller.controls
        if not isinstance(controls, Controls):
            return None
        return SimulatedDevice(to_circuit(self.source), controls).prior(values)

    def hold(self, values: Values) -> None:
        """Leave the controller with a policy [P]. `qec_torch.holding` does so on any exit."""
        self._link.hold(self._one(values)[0])

    def reconnect(self) -> None:
        """Have the controller connect anew, if it can, before its next call."""
        self._link.is_connected = False

    @contextmanager
    def recording(self, folder: Path, log: Callable[[str], None]) -> Iterator[None]:
        """Within the block, tell `log` of faults and jobs, and keep the jobs' ids in `folder/jobs.json`.

        Enter it after `load_state_dict`. Jobs in that file which the loaded state has not consumed are
        collected when their requests come again. `log` may be called from another thread.
        """
        jobs = self._link.jobs
        with self._link.events.sent_to(log), jobs.recording(Path(folder)) if jobs else nullcontext():
            yield

    def close(self) -> None:
        """Cancel the jobs that no resumed run can collect, and close the controller."""
        self._link.close()

    def state_dict(self) -> State:
        state_of = getattr(self.controller, "state_dict", dict)
        state: State = {"controller": state_of(), "has_default_pulses": self._has_default_pulses}
        if table := statement_of(self.factor_graph.space, self.factor_graph.mask):
            state["table"] = table
        return state | ({"jobs": self._link.jobs.state_dict()} if self._link.jobs else {})

    def load_state_dict(self, state: State) -> None:
        require_statement(
            statement_of(self.factor_graph.space, self.factor_graph.mask), state.get("table", {})
        )
        if load := getattr(self.controller, "load_state_dict", None):
            load(state["controller"])
        if self._link.jobs:
            self._link.jobs.load_state_dict(state.get("jobs", {"answered": 0, "open": []}))

    def _values(self, candidates: Candidates) -> Tensor:
        space = self.factor_graph.space
        values = space.as_candidates(candidate_values(candidates)).detach().contiguous()
        if len(values) == 0:
            raise InputError("there are no candidates to run")
        for row, column in ((values < space.lower) | (values > space.upper)).nonzero()[:1].tolist():
            raise InputError(
                f"a candidate's {space.names[column]} is {values[row, column]:g}, outside its bounds "
                f"[{space.lower[column]:g}, {space.upper[column]:g}]; nothing was sent"
            )
        return values

    def _one(self, values: Values) -> Tensor:
        candidates = self._values(values)
        if len(candidates) != 1:
            raise InputError(f"expected one policy, not {len(candidates)}")
        return candidates

    def _replies(self, values: Tensor, shots: int) -> Iterator[Shots]:
        """All candidates are in every call, so that a drift between calls favours none."""
        require_whole("shots", shots, 1)
        fitting = _BITS_PER_REPLY // max(1, len(values) * self._converter.acquisitions)
        # A round number is likely to be a multiple of a controller's own batch of shots.
        most = min(self._max_shots, fitting // 1000 * 1000 or fitting or 1)
        for count in batch_sizes(int(shots), most):
            check = partial(
                checked,
                candidates=len(values),
                shots=count,
                acquisitions=self._converter.acquisitions,
                sweeps=self._converter.sweep_bits,
            )
            yield self._link.play(values, count, check)
