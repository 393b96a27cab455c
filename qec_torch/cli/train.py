"""`qec-torch train`."""

from concurrent.futures import Executor
from contextlib import ExitStack, closing
from typing import TYPE_CHECKING, Any

import click

from .. import sweeps
from ..pulses.errors import ControllerError
from ..runs.directory import CURVE, RunDirectory, hold
from ..runs.settings import Settings
from ..runs.summary_text import closing_table
from .controller_option import make_controller
from .device_settings import CONNECTION, DeviceSettings, circuit_options, given, option
from .executor_options import executor_options
from .run_inputs import (
    as_stored,
    read_run_settings,
    resume_run,
    run_circuit,
    start_run,
    with_plugins_anchored,
)
from .shot_options import DECODER_HELP

if TYPE_CHECKING:
    from ..device import Device


@click.command()
@circuit_options
@click.option("--out", required=True, metavar="RUN", help="The run's folder.")
@click.option("--settings", "settings_file", metavar="FILE.toml", help="Settings, which flags override.")
@click.option("--resume", is_flag=True, help="Go on with the run in RUN, with its stored settings.")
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
@option(Settings, "max_step", "The furthest move per epoch, in units of a parameter's scale.")
@option(Settings, "rollback", "Go back to the best policy if the detection rate stays far above its best.")
@option(DeviceSettings, "start", "Start from this calibration table.", type=str, metavar="FILE.csv")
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
@executor_options("Local processes for the shots of evaluations.  [default: none]")
def train(
    out: str,
    settings_file: str | None,
    resume: bool,
    workers: int | None,
    scheduler: str | None,
    **flags: Any,
) -> None:
    """Calibrate a circuit's gates from its detection events."""
    wanted = (read_run_settings(settings_file) if settings_file else {}) | with_plugins_anchored(given(flags))
    with hold(out, resume=resume) as directory, ExitStack() as connections:
        begin = resume_run if resume and (directory.has_settings or directory.has_started) else start_run
        try:
            device_settings, settings = begin(directory, wanted)
            executor = None
            if workers is not None or scheduler is not None:
                executor = connections.enter_context(
                    sweeps.open_executor(workers=workers, scheduler=scheduler)
                )
            circuit = run_circuit(directory, device_settings, wanted)
            if device_settings.controller is None:
                device: Device = device_settings.make_device(circuit, settings.seed)
            else:
                controller = make_controller(device_settings.controller, circuit)
                device = connections.enter_context(closing(device_settings.device_on(controller)))
            summary = _train(directory, device, device_settings, settings, executor)
        except ControllerError as error:
            raise ControllerError(
                f"{error}\nThe run is saved. To go on: qec-torch train --out {out} --resume"
            ) from error
        except KeyboardInterrupt:
            click.echo(f"Stopped. To go on: qec-torch train --out {out} --resume", err=True)
            raise
    click.echo(
        f"{closing_table(summary)}\n"
        f"Results are in {out}: see {directory / CURVE}, or run qec-torch report {out}"
    )


def _train(
    directory: RunDirectory,
    device: "Device",
    device_settings: DeviceSettings,
    settings: Settings,
    executor: Executor | None,
) -> dict[str, Any]:
    from ..files.calibration import read_calibration
    from ..runs.training import Run
    from .progress import progress_bar

    initial = None
    if device_settings.start and not directory.has_started:
        initial, missing, unused = read_calibration(device_settings.start, device.factor_graph.space)
        for names, fate in (
            (missing, "parameters are not in it, and start at their defaults"),
            (unused, "of its rows match no parameter"),
        ):
            if names:
                click.echo(f"{device_settings.start}: {len(names):,} {fate}, such as {names[0]}", err=True)
    run = Run(directory, device, settings, initial, as_stored(device_settings), CONNECTION, executor)
    with progress_bar(run.epoch, settings.epochs) as advance:
        run.train(advance)
    click.echo("Evaluating the policies...", err=True)
    return run.conclude()
