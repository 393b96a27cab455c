"""All that a run keeps in its checkpoint: made anew, or restored."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import torch

from ..core.errors import InputError
from ..device import Device, program_of
from ..files.text import write_atomically
from ..graph.cycles import Cycles
from ..learning.algorithm import Penalty
from ..learning.default import DefaultAlgorithm
from ..learning.edges import EdgeFinder
from ..learning.learner import Learner, Update
from ..learning.policy import as_vector
from ..learning.prior import Curvature
from ..pulses.fingerprint import fingerprint
from ..pulses.recording import record
from .appraisal import appraise
from .checkpoint import damaged, load_checkpoint, save_checkpoint
from .checkpoint_format import FORMAT_VERSION, naming_missing_keys
from .chip import kept_chip
from .confirmation import Held
from .description import describe, setup_of, waveforms
from .directory import CHIP, RunDirectory
from .edges import nearby_parameters
from .identity import check_identity, identity_of, origin_of
from .logs import Positions, check_logs
from .outcome import unchecked
from .settings import Settings
from .start import Start
from .watchdog import Watchdog

_CONFIRMATIONS = 3
"""Epochs in a row that must find little left to gain before a run stops."""


class RunState:
    """From the folder's checkpoint if it has one. If that is refused, neither folder nor device has changed.

    Args:
        initial: The calibration [P] from which a new run starts. Default: the controls' own values.
        penalty: For the learner.
        notes: What a new run's log begins with.
        device_settings: What the device was made from. A resumed run must agree, and stores them.
        changeable: Those of them in which it need not agree.
        circuit_file: The name of the file that a new run's circuit came from, for the report.

    Attributes:
        start: Only the paper's algorithm measures it in start-up. The default learner keeps the typical
            scales, and takes the rates from its first epoch.
        start_up: The `notes` not yet logged and the `calls` paid for so far; None once it has ended.
        start_up_candidates: How many start-up played. Format 1 did not record it.
        held: The calibration that the run holds, writes and exports.
        scheduled: The same, as of the last check that was not a closing one. A simulation goes on from it,
            and so ends alike however often it was stopped.
        closed_at: The epoch of the last closing check, which a resumed run does not pay for again.
        logical_rise: What the last evaluation found, if the logical error rose. The start is then held.
        left_to_gain: The learner's last estimate, if it has one.
        most_left_to_gain: Its last few upper bounds, if the run is to stop on them.
        stuck: The components that have been reported as stuck.
        is_of_earlier_format: Whether the checkpoint that it was restored from is.
    """

    def __init__(
        self,
        directory: RunDirectory,
        device: Device,
        settings: Settings,
        *,
        initial: Any = None,
        penalty: Penalty | None = None,
        notes: Sequence[str] = (),
        device_settings: Mapping[str, Any] | None = None,
        changeable: Collection[str] = (),
        circuit_file: str | None = None,
    ) -> None:
        self.directory, self.device, self.settings = directory, device, settings
        self.device_settings = dict(device_settings or {})
        self._identity = identity_of(device, settings, self.device_settings, changeable)
        self._origin, self._chip = origin_of(device), kept_chip(device)
        self.description, self._program = describe(device), program_of(device)
        self._setup = setup_of(device, circuit_file)
        self._nearby = nearby_parameters(device, self.description)
        self.epoch, self.penalty, self._max_step = 0, penalty, settings.max_step
        self.start_up_candidates: int | None = 0
        self.start: Start
        self.left_to_gain: list[float] = []
        self.most_left_to_gain: list[float] = []
        self.closed_at = 0
        self.logical_rise: str | None = None
        self.stuck: list[int] = []
        self.log_positions: Positions = {}
        self.start_up: dict[str, Any] | None = {"notes": list(notes), "calls": []}
        saved = resumable_checkpoint(directory, device, self._identity, settings.epochs)
        self.is_of_earlier_format = saved is not None and saved["format_version"] < FORMAT_VERSION
        if saved:
            self._restore(saved)
        else:
            if self._chip:
                directory.check_can_keep(CHIP, self._chip["text"])
            space, components = device.factor_graph.space, device.factor_graph.mask.shape[0]
            initial = space.values if initial is None else as_vector("initial", initial, len(space))
            self._begin(Start(initial, space.scale, torch.full((components,), math.nan, dtype=torch.float64)))
        self._fingerprint = self._program and fingerprint(self._program, self.start.initial)

    @property
    def has_converged(self) -> bool:
        """Whether the run is to stop, since less than `stop_below` is left to gain."""
        share, bounds = self.settings.stop_below, self.most_left_to_gain
        return share is not None and len(bounds) == _CONFIRMATIONS and max(bounds) < share

    @property
    def mean(self) -> torch.Tensor:
        """The calibration [P] to hold."""
        return self.held.values

    def hold(self, held: Held) -> None:
        """Take a check's result, unless the logical error has risen."""
        if self.logical_rise:
            rise = {"outcome": "worse", "cause": self.logical_rise, "epoch": 0, "change": None, "error": None}
            held = Held(self.start.initial, held.verdict).amended(**rise)
        self.held = held

    def end_start_up(self, measured: Start | None) -> None:
        if measured and self.start_up:
            self.start_up_candidates = sum(len(call["rates"]) for call in self.start_up["calls"])
            self._begin(measured)
        self.start_up = None

    def end_epoch(self, update: Update) -> None:
        if self.epoch == 0 and not self.settings.paper and update.rate > 0:
            rates = update.component_rates * (update.policy_rate / update.rate)
            self.start = self.start._replace(initial_rates=rates)
        is_informed = math.isfinite(update.rate) and not update.is_unresponsive
        self.left_to_gain = [update.left_to_gain] if is_informed and update.left_to_gain is not None else []
        bounds, algorithm = [], self.learner.algorithm
        if self.left_to_gain and self.settings.stop_below and isinstance(algorithm, DefaultAlgorithm):
            bounds = [*self.most_left_to_gain, algorithm.most_left_to_gain()]
        self.most_left_to_gain = bounds[-_CONFIRMATIONS:]
        self.epoch += 1

    def spent(self, cycles: int | None) -> dict[str, int | None]:
        """By start-up and the epochs, given the QEC cycles of a shot. Checks and evaluations are apart."""
        candidates = (self.start_up_candidates or 0) + self.epoch * self.settings.candidates
        shots = candidates * self.settings.shots
        return {
            "candidates": candidates,
            "shots": shots,
            "cycles": shots * cycles if cycles else None,
            "start_up_candidates": self.start_up_candidates,
        }

    def save(self, cycles: Cycles) -> None:
        if self._chip and not self.directory.has_started:
            write_atomically(self.directory / CHIP, self._chip["text"])
        program, mean, uncertainty = self._program, self.mean, self.learner.uncertainty
        if uncertainty is not None:
            uncertainty = uncertainty.hypot(mean - self.learner.mean)
        state = {
            "identity": self._identity,
            "device_settings": self.device_settings,
            "origin": self._origin,
            "chip": self._chip,
            "epoch": self.epoch,
            **self.start._asdict(),
            "start_up": self.start_up,
            "start_up_candidates": self.start_up_candidates,
            "left_to_gain": self.left_to_gain,
            "stuck": self.stuck,
            "logs": self.log_positions,
            "names": "\n".join(self.device.factor_graph.space.names),
            "mean": mean,
            "verdict": self.held.verdict,
            "scheduled": vars(self.scheduled),
            "closed_at": self.closed_at,
            "logical_rise": self.logical_rise,
            "learners_mean": self.learner.mean,
            "most_left_to_gain": self.most_left_to_gain,
            "uncertainty": None if self.start_up else uncertainty,
            "cycles": cycles.count,
            "cycles_note": cycles.note,
            "description": self.description,
            "setup": self._setup,
            "appraisal": appraise(self.learner, mean),
            "waveforms": waveforms(program, self.start.initial, mean) if program else [],
            "pulses": program and {"fingerprint": self._fingerprint, "recorded": record(program, mean)},
            "learner": self.learner.state_dict(),
            "watchdog": self.watchdog.state_dict(),
            "edges": self.edge_finder.state_dict(),
            "device": self.device.state_dict(),
        }
        save_checkpoint(self.directory.path, state)

    def _begin(self, start: Start) -> None:
        graph, settings = self.device.factor_graph, self.settings
        self.learner = Learner(
            graph.mask, start.initial, start.scale, settings.live, settings.seed, lower=graph.space.lower,
            upper=graph.space.upper, max_step=self._max_step, algorithm=settings.paper,
            prior=self._prior_at(start.initial), penalty=self.penalty,
        )  # fmt: skip
        self.edge_finder = EdgeFinder(graph.mask, self._nearby, start.scale, settings.candidates)
        self.start, self.watchdog = start, Watchdog(start.initial)
        self.held = self.scheduled = Held(start.initial, unchecked(0))

    def _prior_at(self, values: torch.Tensor) -> Curvature | None:
        if self.settings.paper or not hasattr(self.device, "prior"):
            return None
        try:
            prior: Curvature | None = self.device.prior(values)
        except InputError as error:  # Hardware can play what the model of the chip cannot simulate.
            if self.start_up:
                self.start_up["notes"].append(f"learning without a prior, since {error}")
            return None
        return prior

    def _restore(self, saved: Mapping[str, Any]) -> None:
        self._max_step = saved["identity"]["settings"].get("max_step")
        start, space = Start(*(saved[name] for name in Start._fields)), self.device.factor_graph.space
        self._begin(start._replace(initial=start.initial.clamp(space.lower, space.upper)))
        try:
            self.learner.load_state_dict(saved["learner"])
            self.watchdog.load_state_dict(saved["watchdog"])
            if saved["edges"] is not None:
                self.edge_finder.load_state_dict(saved["edges"])
        except InputError as error:
            raise damaged(self.directory.path, str(error)) from None
        with naming_missing_keys("device"):
            self.device.load_state_dict(saved["device"])
        # Python can go on with a run of the command line, which must still be able to open it.
        self._identity, self._chip = saved["identity"], saved["chip"]
        self.device_settings = self.device_settings or saved["device_settings"]
        self.epoch, self.stuck, self.start_up = saved["epoch"], saved["stuck"], saved["start_up"]
        self.start_up_candidates, self.left_to_gain = saved["start_up_candidates"], saved["left_to_gain"]
        self.log_positions, self.most_left_to_gain = saved["logs"], saved["most_left_to_gain"]
        self.closed_at, self.logical_rise = saved["closed_at"], saved["logical_rise"]
        self.held, self.scheduled = Held(saved["mean"], saved["verdict"]), Held(**saved["scheduled"])
        self._setup["circuit_file"] = saved["setup"] and saved["setup"]["circuit_file"]
        self._keep_to_narrower_bounds()

    def _keep_to_narrower_bounds(self) -> None:
        """An earlier release knew fewer titles of a table's bounds, and not where a chip's outputs end."""
        space, policy = self.device.factor_graph.space, self.learner.policy
        if ((policy.lower < space.lower) | (policy.upper > space.upper)).any():
            policy.lower.clamp_(space.lower, space.upper)
            policy.upper.clamp_(space.lower, space.upper)
            self.learner.move_to(self.learner.mean)
            self.watchdog.best_mean = self.watchdog.best_mean.clamp(space.lower, space.upper)
            self.held = self.scheduled = Held(self.mean.clamp(space.lower, space.upper), self.held.verdict)


def resumable_checkpoint(
    directory: RunDirectory, device: Device, identity: Mapping[str, Any], total: int
) -> dict[str, Any] | None:
    """None for a new run. Raises InputError if this device cannot go on with it to `total` epochs."""
    path = directory.path
    saved = load_checkpoint(path)
    if saved is None:
        if directory.has_started:
            raise InputError(f"the run in {path} has no checkpoint to resume from")
        return None
    check_identity(path, saved, device, identity)
    if saved["epoch"] > total:
        raise InputError(f"the run is at epoch {saved['epoch']}, past the total of {total}")
    check_logs(path, saved["logs"])
    return saved
