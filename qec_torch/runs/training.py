"""A training run: calibrate sensitivities, learn, evaluate every few epochs, and save."""

import logging
import time
from collections.abc import Callable, Collection, Mapping
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import asdict
from typing import Any, TypeAlias

from ..device import Device
from ..files.calibration import write_calibration
from ..files.settings import as_values, to_toml
from ..files.text import PathLike, write_atomically
from ..learning.learner import Learner, Update
from ..learning.policy import as_vector
from ..pulses.errors import InputError
from ..pulses.tape.writing import to_text
from .checkpoint import load_checkpoint, save_checkpoint
from .description import describe, waveforms
from .directory import BEST_CALIBRATION, CALIBRATION, CIRCUIT, SUMMARY, RunDirectory, hold
from .holding import holding
from .identity import check_identity, identity_of
from .interrupts import deferred_interrupts
from .judge import Judge
from .logs import Logs
from .results import write_results
from .settings import CHANGEABLE_ON_RESUME, Settings
from .start import Start, measure_start
from .watchdog import Watchdog

Callback: TypeAlias = Callable[[Mapping[str, float]], object]

CHECKPOINT_SECONDS = 2.0
"""Epochs that take longer, as on hardware, are each saved. Faster ones are cheaper to redo."""

_logger = logging.getLogger("qec_torch")


def train(
    device: Device,
    out: PathLike,
    settings: Settings | None = None,
    *,
    initial: Any = None,
    resume: bool = False,
    callback: Callback | None = None,
    executor: Executor | None = None,
) -> dict[str, Any]:
    """Run to `settings.epochs` in the folder `out`, and return the summary.

    Ctrl-C saves and raises `KeyboardInterrupt`. After that, or a kill, `resume=True` with a simulated
    device made the same way ends exactly as an undisturbed run does.

    Args:
        initial: The calibration [P] to start from. Default: the controls' own values.
        callback: Called after each epoch with its row of `history.csv`.
        executor: Takes the shots of a simulation's evaluations, with the same results. Default: this process.
    """
    settings = Settings() if settings is None else settings
    if not isinstance(settings, Settings):
        raise InputError(f"settings must be a qec_torch.Settings(...), not a {type(settings).__name__}")
    with hold(out, resume=resume) as directory:
        if not directory.has_started:
            directory.store_settings(to_toml(as_values(settings)))
            write_atomically(directory / CIRCUIT, to_text(device.source))
        run = Run(directory, device, settings, initial, executor=executor)
        run.train(callback)
        return run.conclude()


class Run:
    """The state of a run, from its checkpoint if it has one.

    Args:
        device_settings: What the device was made from. A resumed run must agree, and stores them.
        changeable: Those of them in which it need not agree.
    """

    def __init__(
        self,
        directory: RunDirectory,
        device: Device,
        settings: Settings,
        initial: Any = None,
        device_settings: Mapping[str, Any] | None = None,
        changeable: Collection[str] = (),
        executor: Executor | None = None,
    ) -> None:
        self._directory, self._device, self._settings = directory, device, settings
        self._judge, space = Judge(device, settings, executor), device.factor_graph.space
        self._device_settings = dict(device_settings or {})
        chosen, free = asdict(settings) | self._device_settings, {*CHANGEABLE_ON_RESUME, *changeable}
        self._identity = identity_of(device, {name: x for name, x in chosen.items() if name not in free})
        saved = self._resumable_checkpoint()
        if saved:
            self._start = Start(*(saved[name] for name in Start._fields))
        else:
            initial = space.values if initial is None else as_vector("initial", initial, len(space))
            self._start = measure_start(device, initial, settings)
        self._learner = Learner(
            device.factor_graph.mask, self._start.initial, self._start.scale, settings.live, settings.seed,
            lower=space.lower, upper=space.upper, max_step=settings.max_step, algorithm=settings.paper,
        )  # fmt: skip
        self._description, self._watchdog = describe(device), Watchdog(self._start.initial)
        self._parts: dict[str, Any] = {"learner": self._learner, "device": device, "watchdog": self._watchdog}
        self.epoch = 0
        self._log_positions: dict[str, tuple[int, int]] = {}
        self._stuck: list[int] = []
        if saved:
            self._restore(saved)
        directory.store_settings(to_toml(self._device_settings | as_values(settings)))
        if not saved:
            self._save(None)

    def train(self, callback: Callback | None = None) -> None:
        """Train the remaining epochs, and write the calibration tables."""
        with (
            holding(self._device, self._learner),
            closing(Logs(self._directory.path, self._log_positions)) as logs,
            deferred_interrupts() as interrupted,
        ):
            save_at = time.monotonic() + CHECKPOINT_SECONDS
            if self.epoch < self._settings.epochs:
                (self._directory / SUMMARY).unlink(missing_ok=True)
            while self.epoch < self._settings.epochs and not interrupted.is_set():
                row = self._train_epoch(logs)
                if (now := time.monotonic()) >= save_at or self.epoch == self._settings.epochs:
                    self._save(logs)
                    # A large checkpoint is written less often, so that saving takes about 1% of the time.
                    save_at = now + CHECKPOINT_SECONDS * min(max(1, 50 * (time.monotonic() - now)), 15)
                if callback:
                    callback(row)
            if interrupted.is_set():
                self._save(logs)
        space = self._device.factor_graph.space
        write_calibration(self._directory / CALIBRATION, space, self._learner.mean)
        write_calibration(self._directory / BEST_CALIBRATION, space, self._watchdog.best_mean)
        if interrupted.is_set():
            raise KeyboardInterrupt

    def conclude(self) -> dict[str, Any]:
        """Evaluate the policies a last time, write the results, and return the summary."""
        policies = {"initial": self._start.initial, "learned": self._learner.mean}
        with holding(self._device, self._learner):
            return write_results(
                self._directory.path, self._device, self._judge, **policies, epochs=self.epoch
            )

    def _train_epoch(self, logs: Logs) -> dict[str, float]:
        settings, learner, simulation = self._settings, self._learner, self._judge.simulation
        mean, capped = learner.mean, simulation.capped if simulation else 0
        # A second Ctrl-C can stop a simulation halfway through a draw, so that state is not worth saving.
        faults = Exception if simulation else BaseException
        try:
            rates = self._device.run(learner.ask(settings.candidates), settings.shots)
        except faults:
            self._save(logs)
            raise
        update = learner.tell(rates, self._device.factor_graph.detector_counts * settings.shots)
        self.epoch += 1
        self._report(logs, update)
        if alarm := self._watchdog.observe(self.epoch, update.policy_rate, mean):
            self._warn(logs, alarm + ("; going back to that policy" if settings.rollback else ""))
            if settings.rollback:
                learner.move_to(self._watchdog.best_mean)
        row = {
            "epoch": self.epoch,
            "candidates_edr": update.rate,
            "exploration_width": float((learner.policy.std / self._start.scale).mean()),
            "clipped_share": update.clipped_share,
            "limited_steps": update.limited_steps,
            "missing_rates": update.missing,
            "stuck_components": len(update.stuck),
            "rejected_candidates": len(update.bursts),
            "unresponsive": int(update.is_unresponsive),
            "capped_errors": simulation.capped - capped if simulation else 0,
        }
        if self.epoch % settings.eval_every == 0:
            logs.add_mean(self.epoch, learner.mean)
            try:
                row |= self._evaluate(logs)
            except faults:  # The epoch has been paid for, so it is kept without its evaluation.
                logs.add_epoch(row, update.component_rates)
                self._save(logs)
                raise
        logs.add_epoch(row, update.component_rates)
        return row

    def _evaluate(self, logs: Logs) -> dict[str, float]:
        policies = {"learned": self._learner.mean, "fixed": self._start.initial}
        verdicts = {
            name: self._judge(values, name=name, epoch=self.epoch) for name, values in policies.items()
        }
        logs.add_learned_rates(self.epoch, verdicts["learned"].component_rates)
        row = {}
        for name, (_, edr, edr_error, ler) in verdicts.items():
            row[f"{name}_edr"], row[f"{name}_edr_error"] = edr, edr_error
            if ler:
                row[f"{name}_ler"] = ler.rate
                row[f"{name}_ler_low"], row[f"{name}_ler_high"] = ler.interval
        return row

    def _report(self, logs: Logs, update: Update) -> None:
        if update.missing:
            self._warn(logs, f"ignored {update.missing} missing rates")
        if update.is_unresponsive:
            self._warn(logs, "ignored the rates, which did not depend on the candidates; were those played?")
        if update.bursts:
            self._warn(logs, f"ignored candidates {update.bursts}, for which nearly every detector jumped")
        if newly_stuck := sorted(set(update.stuck) - set(self._stuck)):
            components = self._device.factor_graph.components
            names = ", ".join(f"D{components[component][0]}" for component in newly_stuck)
            self._warn(logs, f"ignoring the components of {names} while they are stuck at 0, 1/2 or 1")
            self._stuck += newly_stuck

    def _warn(self, logs: Logs, text: str) -> None:
        logs.add_event(f"epoch {self.epoch}: {text}")
        _logger.warning("epoch %d: %s", self.epoch, text)

    def _resumable_checkpoint(self) -> dict[str, Any] | None:
        """None for a new run. Raises InputError if this device and these settings cannot go on with it."""
        path, total = self._directory.path, self._settings.epochs
        saved = load_checkpoint(path)
        if saved is None:
            if self._directory.has_started:
                raise InputError(f"the run in {path} has no checkpoint to resume from")
            return None
        check_identity(path, saved["identity"], self._identity)
        if saved["epoch"] > total:
            raise InputError(f"the run is at epoch {saved['epoch']}, past the total of {total}")
        return saved

    def _restore(self, saved: Mapping[str, Any]) -> None:
        # Python can go on with a run of the command line, which must still be able to open it.
        self._identity = saved["identity"]
        self._device_settings = self._device_settings or saved["device_settings"]
        self.epoch, self._log_positions, self._stuck = saved["epoch"], saved["logs"], saved["stuck"]
        for name, part in self._parts.items():
            part.load_state_dict(saved[name])

    def _save(self, logs: Logs | None) -> None:
        space = self._device.factor_graph.space
        state = {
            "identity": self._identity,
            "device_settings": self._device_settings,
            "epoch": self.epoch,
            **self._start._asdict(),
            "stuck": self._stuck,
            "logs": logs.sync() if logs else {},
            "names": "\n".join(space.names),
            "mean": self._learner.mean,
            "uncertainty": self._learner.uncertainty,
            "cycles": self._judge.cycles,
            "description": self._description,
            "waveforms": waveforms(self._device, self._start.initial, self._learner.mean),
        }
        save_checkpoint(
            self._directory.path, state | {name: part.state_dict() for name, part in self._parts.items()}
        )
