"""`qec-torch decode`."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..core.checks import require_whole
from ..core.errors import InputError
from ..decoding.names import NETWORK, is_network_file
from ..files.text import write_atomically
from .shot_options import ShotInputs, check_output, decoder_option, shot_options

if TYPE_CHECKING:
    from ..core.arrays import Array

_AS_A_GUESS = (
    "the shots fail as often as a guess would, or more. Unless the noise is that strong, check the order and "
    "the polarity of their bits, and that the observables belong to the same shots."
)


@click.command()
@shot_options
@decoder_option
@click.option("--predictions", metavar="FILE", help="Write the predicted flips of the observables here.")
@click.option(
    "--probabilities", metavar="FILE.csv", help="With a network: write the probability of each flip here."
)
@click.option(
    "--window",
    type=click.IntRange(1),
    metavar="SHOTS",
    help="Follow drift: refit the prior to this many past shots.",
)
@click.option("--cycles", type=int, help="The circuit's QEC cycles, if not the inferred count.")
def decode(
    as_json: bool, predictions: str | None, probabilities: str | None, window: int | None, cycles: int | None,
    **flags: Any,
) -> None:  # fmt: skip
    """Decode saved shots, and count the logical errors."""
    from .. import decoding
    from ..files.shots import format_of, write_observables
    from .progress import decoding_report

    if cycles is not None:
        require_whole("--cycles", cycles, 1)
    if predictions:
        format_of(predictions, flags["format"])
        check_output(predictions, flags)
    if probabilities:
        if not is_network_file(flags["decoder"]):
            raise InputError("only a network gives --probabilities; train one with `qec-torch fit-decoder`")
        if predictions and Path(predictions).resolve() == Path(probabilities).resolve():
            raise InputError("--predictions and --probabilities need a file each")
        check_output(probabilities, flags)
    if is_network_file(flags["decoder"]) and (flags["prior"] or window):
        raise InputError("a network has a prior of its own, so --prior and --window do not apply")
    inputs = ShotInputs.read(**flags)
    if inputs.observables is None and predictions is None and probabilities is None:
        raise InputError(
            "give --observables to count failures, or --append-observables if the events' file has them too, "
            "or --predictions to save what is predicted"
        )
    if is_network_file(flags["decoder"]):
        network = inputs.decoder.compile_decoder_for_dem(dem=inputs.prior)
        chances = _in_batches(inputs, network.probabilities)
        flips, name, prior, gave_up = chances > 0.5, NETWORK, NETWORK, 0
        if probabilities:
            write_atomically(probabilities, _as_table(inputs.numbers, chances))
    else:
        decoder = (
            decoding.AdaptiveDecoder(inputs.circuit, inputs.decoder, window=window, prior=inputs.prior)
            if window
            else decoding.Decoder(inputs.prior, inputs.decoder)
        )
        flips = _in_batches(inputs, decoder.predict, is_slow=decoder.name == "tesseract")
        name, prior, gave_up = decoder.name, inputs.prior_name, decoder.gave_up
        if name not in ("matching", "correlated"):
            inputs.warn_of_unexplained()
    if predictions:
        write_observables(predictions, flips, flags["format"])
    result = {"shots": len(flips), "failures": None, "decoder": name, "prior": prior}
    result |= {"window": window, "gave_up": gave_up}
    if inputs.observables is not None:
        result |= _failures(inputs, flips, cycles, gave_up)
        if result["is_saturated"]:
            click.echo(f"Warning: {_AS_A_GUESS}", err=True)
    click.echo(json.dumps(result) if as_json else decoding_report(result))


def _in_batches(inputs: ShotInputs, predict: "Callable[[Array], Array]", *, is_slow: bool = False) -> "Array":
    import numpy as np

    from ..decoding.unexplained import shots_numbered
    from .progress import shot_batches

    parts = []
    for batch in shot_batches(len(inputs.events), 16 if is_slow else 2**14):
        with shots_numbered(inputs.numbers[batch]):
            parts.append(predict(inputs.events[batch]))
    return np.concatenate(parts)


def _as_table(numbers: range, chances: "Array") -> str:
    lines = [",".join(["shot", *(f"L{k}" for k in range(chances.shape[1]))])]
    lines += [
        ",".join(map(repr, [number, *row])) for number, row in zip(numbers, chances.tolist(), strict=True)
    ]
    return "\n".join([*lines, ""])


def _failures(inputs: ShotInputs, flips: "Array", cycles: int | None, gave_up: int) -> dict[str, Any]:
    from ..core.bits import pack
    from ..core.tape.reading import read
    from ..decoding.logical_errors import LogicalErrors
    from ..graph.cycles import Cycles, infer_cycles

    counted = Cycles(cycles) if cycles else infer_cycles(read(inputs.circuit))
    failures = int((pack(flips) != inputs.observables).any(axis=1).sum())
    errors = LogicalErrors(len(flips), failures, counted.count or 1, flips.shape[1], gave_up)
    return errors.statistics() | {"ler": errors.rate} | counted.figures()
