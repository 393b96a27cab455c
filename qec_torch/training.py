"""`train`: the stages of a run from start to end, and the picture that it leaves."""

import io
from concurrent.futures import Executor

from .core.aliases import Values
from .core.errors import InputError
from .core.tape.writing import to_text
from .device import Device
from .files.settings import as_values, to_toml
from .files.text import PathLike, write_atomically
from .learning.algorithm import Penalty
from .runs.directory import CIRCUIT, hold
from .runs.own_device import as_device
from .runs.record import RunRecord
from .runs.results import Summary
from .runs.settings import Settings
from .runs.stages import Callback, started_run
from .runs.state import RunState


def train(
    device: Device,
    out: PathLike,
    settings: Settings | None = None,
    *,
    initial: Values | None = None,
    penalty: Penalty | None = None,
    resume: bool = False,
    callback: Callback | None = None,
    executor: Executor | None = None,
) -> Summary:
    """Run to `settings.epochs` in the folder `out`, and return the summary.

    Ctrl-C saves and raises `KeyboardInterrupt`. After that, or a kill, `resume=True` with a simulated
    device made the same way ends exactly as an undisturbed run does, but for the times in its logs.

    Args:
        initial: The calibration [P] to start from. Default: the controls' own values.
        penalty: A torch function of a calibration [P], which is added to the detection rate that is
            minimised. It is not stored, so give it again on resuming.
        callback: Called after each epoch with its row of `history.csv`.
        executor: Takes the shots of a simulation's evaluations, with the same results. Default: this process.
    """
    settings = Settings() if settings is None else settings
    if not isinstance(settings, Settings):
        raise InputError(f"settings must be a qec_torch.Settings(...), not a {type(settings).__name__}")
    device = as_device(device)
    with hold(out, resume=resume) as directory:
        if not directory.has_started:
            directory.store_settings(to_toml(as_values(settings)))
            write_atomically(directory / CIRCUIT, to_text(device.source))
        with started_run(
            RunState(directory, device, settings, initial=initial, penalty=penalty), executor
        ) as run:
            run.train(callback)
            return run.conclude(learning_curve_png)


def learning_curve_png(record: RunRecord) -> bytes:
    from .plots import learning_curve  # Matplotlib takes long to import.

    picture = io.BytesIO()
    learning_curve(record).savefig(picture, format="png", dpi=130)
    return picture.getvalue()
