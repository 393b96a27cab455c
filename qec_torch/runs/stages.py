"""The stages of a training run: start up, learn, check and evaluate every few epochs, and save."""

import logging
import threading
import time
import traceback
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Executor
from contextlib import closing, contextmanager, suppress
from functools import partial
from typing import TypeAlias

import numpy as np
from torch import Tensor

from ..core.errors import InputError
from ..device import approximations, clock_stopped, recording, rewound_on_fault
from ..files.settings import as_values, to_toml
from .calibration_tables import CalibrationTables
from .confirmation import Check, is_check_due
from .directory import SUMMARY
from .edges import propose_edges, trusted_rates
from .epoch import run_epoch
from .evaluator import Evaluation, Evaluator
from .faults import Faults
from .holding import holding
from .interrupts import deferred_interrupts
from .logical_rise import AT_THE_CLOSE, DURING_THE_RUN, logical_rise
from .logs import Logs
from .outcome import outcome_text
from .record import RunRecord
from .replies import FreshReplies, ReplyError
from .results import Progress, Summary, write_results
from .start import measure_start
from .state import RunState
from .timed_logs import CHECK, EPOCH, EVALUATION, START_UP

Callback: TypeAlias = Callable[[Mapping[str, float]], object]

CHECKPOINT_SECONDS = 2.0
"""Epochs that take longer, as on hardware, are each saved. Faster ones are cheaper to redo."""

_logger = logging.getLogger("qec_torch")


@contextmanager
def started_run(state: RunState, executor: Executor | None = None) -> Iterator["Run"]:
    """A run that is past its start-up. What the device reports, and whatever ends the block, is logged."""
    directory, device = state.directory, state.device
    evaluator = Evaluator(device, state.settings, executor)
    if evaluator.simulation and not directory.has_started:
        evaluator.simulation.exact_rates(
            state.start.initial
        )  # What cannot be simulated leaves no run behind.
    directory.store_settings(to_toml(state.device_settings | as_values(state.settings)))
    if not directory.has_started:
        state.save(evaluator.counted_cycles)
    with closing(Logs(directory.path, state.log_positions, is_repeatable=bool(evaluator.simulation))) as logs:
        try:
            with recording(device, directory.path, logs.add_event):
                run = Run(state, evaluator, logs)
                run.start_up()
                yield run
        except BaseException as error:
            with suppress(InputError):  # The disk may be the cause.
                logs.add_event(f"stopped by {''.join(traceback.format_exception_only(error))}")
            raise


class Run:
    """The stages of a run. Made by `started_run`."""

    def __init__(self, state: RunState, evaluator: Evaluator, logs: Logs) -> None:
        self._state, self._evaluator, self._logs = state, evaluator, logs
        self._device, self._settings, self._directory = state.device, state.settings, state.directory
        self._faults = Faults(state.device, state.start.initial, state.stuck)
        self._play = FreshReplies(self._device.run, self._device.factor_graph, self._warn)
        self._save_at = time.monotonic() + CHECKPOINT_SECONDS
        self._tables = CalibrationTables(state)
        self._fault: ReplyError | None = None

    def start_up(self) -> None:
        """Measure what is left to measure before the first epoch."""
        state, logs = self._state, self._logs
        if state.start_up is None:
            if state.is_of_earlier_format:
                self._save()
            return
        calls, initial, start = state.start_up["calls"], state.start.initial, None
        after_call = self._save_if_due if self._evaluator.simulation else self._save
        with logs.stage(START_UP, 0), holding(self._device, initial):
            for note in [*state.start_up["notes"], *approximations(self._device)]:
                logs.add_event(note)
            if not calls and (unseen := self._device.factor_graph.unseen_warning()):
                logs.add_event(unseen)
            state.start_up["notes"] = []
            try:
                if self._settings.paper:
                    start = measure_start(self._device, initial, self._settings, calls, after_call)
            except BaseException:
                self._save()
                raise
        state.end_start_up(start)
        self._save()

    def train(self, callback: Callback | None = None) -> None:
        """Train the remaining epochs, and check the result. Replies that cannot be trusted end it early."""
        state = self._state
        with holding(self._device, state), deferred_interrupts() as interrupted:
            try:
                self._train(callback, interrupted)
            except ReplyError as fault:
                self._fault = fault
                if state.held.verdict["cause"]:
                    state.held = state.held.amended(cause=str(fault))
                state.learner.move_to(state.mean)  # What it learned from those replies is worthless.
                state.most_left_to_gain = state.left_to_gain = []
            self._save()
        self._tables.write_unconfirmed()
        if interrupted.is_set():
            raise KeyboardInterrupt

    def conclude(self, draw_curve: Callable[[RunRecord], bytes]) -> Summary:
        """Evaluate the policies a last time, write the results, and return the summary.

        After replies that could not be trusted, it evaluates nothing, and then raises their ControllerError.

        Args:
            draw_curve: Makes the PNG of the learning curve.
        """
        state = self._state
        progress: Progress = {
            "spent": state.spent(self._evaluator.cycles),
            "left_to_gain": state.left_to_gain[-1] if state.left_to_gain else None,
            "stopped_early": state.has_converged and state.epoch < self._settings.epochs,
        }
        with holding(self._device, state), self._logs.stage(EVALUATION, state.epoch):
            evaluations = {} if self._fault else self._closing_evaluations()
            edges = propose_edges(
                self._directory.path,
                state.edge_finder.edges(),
                self._device.factor_graph,
                state.description,
                self._logs.add_event,
            )
            summary = write_results(
                self._directory.path,
                self._device,
                self._evaluator,
                self._logs,
                {"initial": state.start.initial, "learned": state.mean},
                evaluations,
                verdict=state.held.verdict,
                faults=[f"The run was stopped, since {self._fault}."] * bool(self._fault),
                epochs=state.epoch,
                edges=edges,
                progress=progress,
                draw_curve=draw_curve,
            )
            for warning in summary["warnings"]:
                self._logs.add_event(f"at the close: {warning}")
        if self._fault:
            raise self._fault
        return summary

    def _closing_evaluations(self) -> dict[str, Evaluation]:
        """Of the start and of what the run holds, which is evaluated once if it is the start."""
        state = self._state
        evaluate = partial(self._evaluator, epoch=state.epoch, closing=True)
        initial = learned = evaluate(state.start.initial, name="initial")
        if state.held.verdict["epoch"]:
            learned = evaluate(state.mean, name="learned")
        if rise := logical_rise(initial, learned, AT_THE_CLOSE):
            state.logical_rise, learned = rise, initial
            state.hold(state.held)
            self._save()
            self._tables.write_unconfirmed()
        return {"initial": initial, "learned": learned}

    def _train(self, callback: Callback | None, interrupted: threading.Event) -> None:
        state, total = self._state, self._settings.epochs
        if state.epoch < total and not state.has_converged:
            (self._directory / SUMMARY).unlink(missing_ok=True)
        if state.held.verdict["outcome"] is None:
            self._check(is_closing=True)
            state.scheduled = state.held
        while state.epoch < total and not (state.has_converged or interrupted.is_set()):
            row = self._train_epoch()
            if state.epoch == total or state.has_converged:
                self._save()
            else:
                self._save_if_due()
            if callback:
                callback(row)
        if state.epoch > max(state.held.verdict["epoch"], state.closed_at) and not state.logical_rise:
            self._check(is_closing=True)

    def _check(self, *, is_closing: bool) -> None:
        """It leaves a simulation's clock and random numbers as they were."""
        state, device, simulation = self._state, self._device, self._evaluator.simulation
        held, before = (state.scheduled, device.state_dict()) if simulation else (state.held, None)
        check = Check(
            self._play, device.factor_graph, self._settings, state.penalty, state.start.initial, held
        )
        try:
            with self._logs.stage(CHECK, state.epoch, is_timed=not simulation), clock_stopped(device):
                check.make(state.learner.mean, state.epoch, is_closing=is_closing)
        except BaseException:
            if before is None:
                state.held = check.result
                self._save()
            raise
        finally:
            if before is not None:
                device.load_state_dict(before)
        state.hold(check.result)
        if is_closing:
            state.closed_at = state.epoch
        else:
            state.scheduled, verdict = state.held, check.result.verdict
            if verdict["outcome"] == "worse" and held.verdict["outcome"] != "worse":
                self._warn(outcome_text(verdict))

    def _train_epoch(self) -> dict[str, float]:
        state, logs = self._state, self._logs
        with logs.stage(EPOCH, state.epoch + 1):
            row, component_rates = self._learn()
        if state.epoch % self._settings.eval_every == 0:
            logs.add_mean(state.epoch, state.learner.mean)
            # After a second Ctrl-C, a simulation redoes the epoch, and so ends as an undisturbed run.
            faults = Exception if self._evaluator.simulation else BaseException
            try:
                with logs.stage(EVALUATION, state.epoch):
                    row |= self._evaluate()
            except faults:  # The epoch has been paid for, so it is kept without its evaluation.
                logs.add_epoch(row, component_rates)
                self._save()
                raise
        logs.add_epoch(row, component_rates)
        if is_check_due(state.epoch, self._settings.candidates):
            self._check(is_closing=False)
        return row

    def _learn(self) -> tuple[dict[str, float], Tensor]:
        """One epoch: its row of the history, and each component's rate."""
        state, settings, simulation = self._state, self._settings, self._evaluator.simulation
        learner, watchdog = state.learner, state.watchdog
        mean, capped = learner.mean, simulation.capped if simulation else 0
        candidates, rates, update = run_epoch(
            learner,
            self._device,
            candidates=settings.candidates,
            shots=settings.shots,
            play=self._play,
            guard=self._saved_on_fault,
        )
        if state.edge_finder.has_tests:
            state.edge_finder.observe(candidates, trusted_rates(rates, update))
        update = self._faults.without_constants(update, rates)
        state.end_epoch(update)
        for warning in self._faults.warnings(update):
            self._warn(warning)
        if alarm := watchdog.observe(state.epoch, update.policy_rate, mean):
            self._warn(alarm + ("; going back to that policy" if settings.rollback else ""))
            if settings.rollback:
                learner.move_to(watchdog.best_mean)
        row = {
            "epoch": state.epoch,
            "candidates_edr": update.rate,
            "exploration_width": float(np.exp(learner.policy.log_std.detach().numpy()).mean()),
            "clipped_share": update.clipped_share,
            "limited_steps": update.limited_steps,
            "missing_rates": update.missing,
            "stuck_components": len(update.stuck),
            "rejected_candidates": len(update.bursts),
            "unresponsive": int(update.is_unresponsive),
            "capped_errors": simulation.capped - capped if simulation else 0,
        }
        estimates = {"kl_divergence": update.kl_divergence, "left_to_gain": update.left_to_gain}
        row |= {name: value for name, value in estimates.items() if value is not None}
        return row, update.component_rates

    @contextmanager
    def _saved_on_fault(self) -> Iterator[None]:
        """After a fault, the run is saved so as to ask for the very same candidates again."""
        generator = self._state.learner.policy.generator
        before_asking = generator.get_state()
        try:
            with rewound_on_fault(self._evaluator.simulation):
                yield
        except BaseException:
            generator.set_state(before_asking)
            self._save()
            raise

    def _evaluate(self) -> dict[str, float]:
        state = self._state
        policies = {"learned": state.learner.mean, "fixed": state.start.initial}
        evaluations = {
            name: self._evaluator(values, name=name, epoch=state.epoch) for name, values in policies.items()
        }
        self._logs.add_learned_rates(state.epoch, evaluations["learned"].component_rates)
        state.logical_rise = logical_rise(evaluations["fixed"], evaluations["learned"], DURING_THE_RUN)
        if state.logical_rise:
            self._warn(state.logical_rise)
            state.hold(state.held)
        row = {}
        for name, (_, edr, edr_error, ler) in evaluations.items():
            row[f"{name}_edr"], row[f"{name}_edr_error"] = edr, edr_error
            if ler:
                row[f"{name}_ler"] = ler.rate
                row[f"{name}_ler_low"], row[f"{name}_ler_high"] = ler.interval
        return row

    def _warn(self, text: str) -> None:
        self._logs.add_event(text)
        _logger.warning("epoch %d: %s", self._state.epoch, text)

    def _save_if_due(self) -> None:
        if time.monotonic() >= self._save_at:
            self._save(with_tables=not self._evaluator.simulation)

    def _save(self, *, with_tables: bool = True) -> None:
        """A large code's tables take long to write, so a simulation leaves them until it stops."""
        began = time.monotonic()
        self._state.log_positions = self._logs.sync()
        self._state.save(self._evaluator.counted_cycles)
        if with_tables:
            self._tables.write_held()
        # A large checkpoint is written less often, so that saving takes about 1% of the time.
        self._save_at = began + CHECKPOINT_SECONDS * min(max(1, 50 * (time.monotonic() - began)), 15)
