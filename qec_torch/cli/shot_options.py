"""The flags that `decode`, `fit-prior` and `fit-decoder` share, and the inputs that they name."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..core.errors import InputError
from ..decoding.names import DECODERS, load_decoder
from .device_settings import Command

if TYPE_CHECKING:
    import stim

    from ..core.arrays import Array
    from ..decoding.mechanisms import Mechanisms
    from ..files.shots import Measurements


DECODER_HELP = (
    f"{', '.join(DECODERS)}, a network from fit-decoder as FILE.pt, or a sinter.Decoder as FILE.py:NAME. "
    "Default: what suits the circuit."
)
decoder_option = click.option("--decoder", metavar="NAME", help=DECODER_HELP)


def shot_options(command: Command) -> Command:
    decorators: list[Callable[[Command], Command]] = [
        click.argument("circuit", metavar="CIRCUIT.stim"),
        click.option("--events", metavar="FILE", help="Detection events."),
        click.option("--observables", metavar="FILE", help="The observables' true flips in those shots."),
        click.option(
            "--append-observables/--no-append-observables",
            default=None,
            help="Whether the observables are appended to each shot of --events, as Stim can write them.",
        ),
        click.option("--measurements", metavar="FILE", help="Raw measurements, in place of those two."),
        click.option("--sweep", metavar="FILE", help="The sweep bits of the measurements."),
        click.option(
            "--format",
            metavar="NAME",
            help="01, b8, r8, ptb64, hits or dets, for files whose extension is none of these.",
        ),
        click.option(
            "--select", metavar="START:STOP:STEP", help="Only these shots, such as 1::2 or :10000, from 0."
        ),
        click.option(
            "--prior",
            metavar="FILE.dem|si1000|circuit",
            help="Default: the circuit's own noise, or SI1000 if it has none.",
        ),
        click.option("--json", "as_json", is_flag=True, help="Print the result as JSON."),
    ]
    for decorator in reversed(decorators):
        command = decorator(command)
    return command


@dataclass(frozen=True)
class ShotInputs:
    """Shots are bit-packed. `decoder` is a name, a `sinter.Decoder`, or None for the default.

    `numbers` are the shots' places in their file, from 0.
    """

    circuit: "stim.Circuit"
    events: "Array"
    observables: "Array | None"
    decoder: Any
    prior: "stim.DetectorErrorModel"
    prior_name: str
    numbers: range

    @staticmethod
    def read(
        *,
        circuit: str,
        decoder: str | None,
        prior: str | None,
        select: str | None,
        append_observables: bool | None,
        **files: str | None,
    ) -> "ShotInputs":
        from ..decoding.plausibility import doubts
        from ..files.circuit import read_circuit

        kind, chosen, parsed = load_decoder(decoder), _as_slice(select), read_circuit(circuit)
        events, observables, measured = _read_shots(parsed, append_observables, **files)
        if len(events[chosen]) == 0:
            raise InputError(f"--select {select} leaves none of the {len(events):,} shots")
        observables = None if observables is None else observables[chosen]
        numbers = range(len(events))[chosen]
        inputs = ShotInputs(parsed, events[chosen], observables, kind, *named_prior(parsed, prior), numbers)
        for doubt in doubts(
            inputs.mechanisms,
            inputs.events,
            observables,
            measured and measured.take(chosen),
            is_appended=bool(append_observables),
        ):
            click.echo(f"Warning: {doubt}", err=True)
        return inputs

    @cached_property
    def mechanisms(self) -> "Mechanisms":
        from ..decoding.mechanisms import Mechanisms

        return Mechanisms.of(self.prior)

    def warn_of_unexplained(self) -> None:
        """For the decoders and fits that pass over a shot that the prior cannot explain."""
        from ..decoding.unexplained import UndecodableShotError, first_unexplained

        if error := first_unexplained(self.mechanisms, self.events):
            click.echo(f"Warning: {UndecodableShotError(self.numbers[error.shot], error.cause)}", err=True)


def check_output(path: str, flags: Mapping[str, Any]) -> None:
    """Checked first, so that a slip in an output's name costs neither the work nor the data."""
    for name in ("circuit", "events", "observables", "measurements", "sweep", "decoder"):
        if flags.get(name) and Path(flags[name]).resolve() == Path(path).resolve():
            raise InputError(f"writing {path} would overwrite the {name}")
    if Path(path).is_dir():
        raise InputError(f"cannot write {path}: it is a folder")
    if not Path(path).parent.is_dir():
        raise InputError(f"cannot write {path}: there is no folder {Path(path).parent}")


def _read_shots(
    circuit: "stim.Circuit",
    appended: bool | None,
    events: str | None,
    observables: str | None,
    measurements: str | None,
    sweep: str | None,
    format: str | None,
) -> "tuple[Array, Array | None, Measurements | None]":
    from ..files.shots import Measurements, format_of, read_events, read_observables, require_same_shots

    if circuit.num_detectors == 0:
        raise InputError("the circuit has no detectors")
    if measurements is not None:
        if events is not None or observables is not None:
            raise InputError("--measurements gives the events and the observables, so leave those two out")
        if appended:
            raise InputError("--append-observables goes with --events; measurements give the observables")
        measured = Measurements.read(measurements, circuit, format, sweep=sweep)
        return *measured.converted(), measured
    if events is None:
        raise InputError("give the shots with --events or --measurements")
    if sweep is not None:
        raise InputError("--sweep goes with --measurements; detection events already take the sweep bits in")
    shares_file = observables is not None and Path(observables).resolve() == Path(events).resolve()
    if shares_file and not appended and format_of(events, format) != "dets":
        raise InputError(f"if {events} has the observables appended to its events, use --append-observables")
    detected = read_events(events, circuit, format, append_observables=appended)
    if appended and (observables is None or shares_file):
        return detected, read_observables(events, circuit, format, append_observables=True), None
    if observables is None:
        return detected, None, None
    flips = read_observables(observables, circuit, format)
    try:
        require_same_shots((events, detected), (observables, flips))
    except InputError as error:
        with suppress(InputError):
            if len(read_events(events, circuit, format, append_observables=True)) == len(flips):
                error.args = (f"{error}. They agree if the events are read with --append-observables",)
        raise
    return detected, flips, None


def named_prior(circuit: "stim.Circuit", name: str | None) -> "tuple[stim.DetectorErrorModel, str]":
    from ..core.tape.reading import read
    from ..decoding.prior.defaults import error_model, prior_for, si1000_prior
    from ..files.prior import read_prior

    is_noisy = read(circuit).is_noisy
    name = name or ("circuit" if is_noisy else "si1000")
    if name.lower() == "si1000":
        return si1000_prior(circuit), "si1000"
    if name.lower() != "circuit":
        return prior_for(circuit, read_prior(name)), name
    if not is_noisy:
        raise InputError("the circuit has no noise to take as the prior; use --prior si1000")
    return error_model(circuit), "circuit"


def _as_slice(text: str | None) -> slice:
    try:
        bounds = [int(part) if part.strip() else None for part in (text or ":").split(":")]
    except ValueError:
        bounds = []
    if len(bounds) not in (2, 3) or bounds[2:] == [0]:
        raise InputError(f"--select takes START:STOP or START:STOP:STEP, such as 1::2, not {text!r}")
    return slice(*bounds)
