"""`qec-torch train`."""

from concurrent.futures import Executor
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

import click

from .. import sweeps
from ..core.errors import ControllerError
from ..pulses.chip import REALISTIC
from ..runs.directory import CALIBRATION, CURVE, EVENTS, RunDirectory, hold
from ..runs.outcome import outcome_text
from ..runs.settings import Settings
from ..runs.summary_text import closing_table
from .chip_option import assumed_lines, placement_lines
from .device_settings import CHANGEABLE, PLACEMENT, DeviceSettings, circuit_options, given, option
from .executor_options import executor_options
from .imports import lasting_imports
from .run_inputs import (
    circuit_file,
    keep_circuit,
    keep_inputs,
    read_run_settings,
    run_circuit,
    run_settings,
    with_plugins_anchored,
)
from .shot_options import DECODER_HELP

if TYPE_CHECKING:
    from ..runs.results import Summary
    from ..runs.state import RunState


@click.command()
@circuit_options
@click.option("--out", metavar="RUN", help="The run's folder. Only --dry-run goes without.")
@click.option("--settings", "settings_file", metavar="FILE.toml", help="Settings, which flags override.")
@click.option("--resume", is_flag=True, help="Go on with the run in RUN, with its stored settings.")
@click.option(
    "--dry-run", is_flag=True, help="Play nothing: list what would be tuned, how far, at what cost."
)
@option(Settings, "epochs", "The run's total, also with --resume.")
@option(Settings, "candidates", "Candidates per epoch.")
@option(Settings, "shots", "Shots per candidate.")
@option(
    Settings,
    "eval_shots",
    "Decoded shots per policy and evaluation; 0 skips decoding.  [default: 20000; fewer for Tesseract]",
    type=int,
)
@option(Settings, "eval_every", "Epochs between evaluations.")
@option(Settings, "decoder", DECODER_HELP, type=str, metavar="NAME")
@option(
    Settings, "prior_window", "Refit the decoder's prior to this many past shots.", type=int, metavar="SHOTS"
)
@option(Settings, "cycles", "The circuit's QEC cycles, if not the inferred count.", type=int)
@option(Settings, "seed", "Of the simulated chip, the shots and the learner.")
@option(Settings, "live", "Explore gently, as during a live computation.")
@option(
    Settings,
    "max_step",
    "The furthest move per epoch, in a parameter's scales.  [default: 1; 5 on pulses]",
    type=float,
)
@option(
    Settings,
    "stop_below",
    "Stop once at most this share of the detection rate, such as 0.01, can be left to gain.",
    type=float,
    metavar="SHARE",
)
@option(Settings, "rollback", "Go back to the best policy if the detection rate stays far above its best.")
@option(DeviceSettings, "start", "Start from this calibration table.", type=str, metavar="FILE.csv")
@option(
    DeviceSettings,
    "edges",
    "Add these edges, as a run proposes them, to the mask.",
    type=str,
    metavar="FILE.csv",
)
@option(DeviceSettings, "sampler", "Draw rates from their exact moments, or from real shots.")
@option(DeviceSettings, "miscalibration", "Scales how far the simulated device starts from its optimum.")
@option(
    DeviceSettings,
    "drift",
    'Such as "X(*).amplitude step amplitude=0.01 at=50". Repeatable.',
    type=str,
    multiple=True,
)
@option(
    DeviceSettings,
    "controller",
    "Train on this controller, and not on a simulation. NAME is called with the circuit.",
    type=str,
    metavar="FILE.py:NAME",
)
@option(
    DeviceSettings, "timeout", "Seconds that a call to the controller may take.  [default: 600]", type=float
)
@option(
    DeviceSettings, "retries", "Further attempts after a fault of the controller.  [default: 3]", type=int
)
@option(
    DeviceSettings,
    "allow_assumed_pulses",
    "Let real instruments play pulses that come from no description of your chip.",
)
@executor_options("Local processes for the shots of evaluations.  [default: none]")
def train(
    out: str | None,
    settings_file: str | None,
    resume: bool,
    dry_run: bool,
    workers: int | None,
    scheduler: str | None,
    **flags: Any,
) -> None:
    """Calibrate a circuit's gates from its detection events."""
    if out is None and (resume or not dry_run):
        raise click.MissingParameter(param_hint="'--out'", param_type="option")
    wanted = (read_run_settings(settings_file) if settings_file else {}) | with_plugins_anchored(given(flags))
    if dry_run or out is None:
        from . import dry_run as rehearsal

        click.echo(rehearsal.dry_run(out, wanted, resume=resume))
        return
    with hold(out, resume=resume) as directory, ExitStack() as connections:
        try:
            device_settings, settings = run_settings(directory if resume else None, wanted)
            if not directory.has_started:
                keep_inputs(directory, device_settings, settings)
            executor = None
            if workers is not None or scheduler is not None:
                executor = connections.enter_context(
                    sweeps.open_executor(workers=workers, scheduler=scheduler)
                )
            state = _state(directory, wanted, device_settings, settings, connections)
            summary = _train(state, executor)
        except ControllerError as error:
            raise ControllerError(
                f"{error}\nThe run is saved. To go on: qec-torch train --out {out} --resume"
            ) from error
        except KeyboardInterrupt:
            click.echo(f"Stopped. To go on: qec-torch train --out {out} --resume", err=True)
            raise
    click.echo(closing_table(summary))
    if summary["stopped_early"]:
        click.echo("To go on, add --resume and a lower --stop-below.")
    held = "learned" if summary["outcome"] == "better" else "starting"
    click.echo(
        f"The {held} values are in {directory / CALIBRATION}.\n"
        f"Results are in {out}: see {directory / CURVE}, or run qec-torch report {out}"
    )


def _state(
    directory: RunDirectory,
    wanted: dict[str, Any],
    device_settings: DeviceSettings,
    settings: Settings,
    connections: ExitStack,
) -> "RunState":
    """Make the device, and begin or restore the run on it."""
    with lasting_imports():
        from ..runs.state import RunState
        from .run_device import open_device
        from .start_option import read_start

    started = directory.path if directory.has_started else None
    circuit = run_circuit(started, device_settings, wanted)
    if not started:
        keep_circuit(directory, device_settings, circuit)
    device, controls, stored = open_device(started, circuit, device_settings, settings.seed, connections)
    if controls and controls.patch and (device_settings.controller or controls.patch.chip.name != REALISTIC):
        click.echo("\n".join([*placement_lines(controls, circuit), *assumed_lines(controls)]), err=True)
    initial = None
    notes: list[str] = []
    if device_settings.start and not started:
        space = device.factor_graph.space
        initial, notes = read_start(device_settings.start, space, controls, log=directory / EVENTS)
    return RunState(
        directory,
        device,
        settings,
        initial=initial,
        notes=notes,
        device_settings=stored,
        changeable=(*CHANGEABLE, *PLACEMENT),
        circuit_file=circuit_file(device_settings),
    )


def _train(state: "RunState", executor: Executor | None) -> "Summary":
    from ..runs.stages import started_run
    from ..training import learning_curve_png
    from .progress import progress_bar

    try:
        with started_run(state, executor) as run:
            with progress_bar(state.epoch, state.settings.epochs) as advance:
                run.train(advance)
            click.echo("Evaluating the policies...", err=True)
            return run.conclude(learning_curve_png)
    except BaseException:
        click.echo(outcome_text(state.held.verdict), err=True)
        raise
