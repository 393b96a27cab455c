"""`qec-torch decode`."""

import json
from typing import TYPE_CHECKING, Any

import click

from ..core.errors import InputError
from .shot_options import ShotInputs, check_output, shot_options

if TYPE_CHECKING:
    from ..core.arrays import Array


@click.command()
@shot_options
@click.option("--predictions", metavar="FILE", help="Write the predicted flips of the observables here.")
@click.option(
    "--window",
    type=click.IntRange(1),
    metavar="SHOTS",
    help="Follow drift: refit the prior to this many past shots.",
)
@click.option("--cycles", type=click.IntRange(1), help="The circuit's QEC cycles, if not the inferred count.")
def decode(
    as_json: bool, predictions: str | None, window: int | None, cycles: int | None, **flags: Any
) -> None:
    """Decode saved shots, and count the logical errors."""
    import numpy as np

    from .. import decoding
    from ..decoding.unexplained import shots_numbered
    from ..files.shots import format_of, write_observables
    from .progress import decoding_report, shot_batches

    if predictions:
        format_of(predictions, flags["format"])
        check_output(predictions, flags)
    inputs = ShotInputs.read(**flags)
    if inputs.observables is None and predictions is None:
        raise InputError(
            "give --observables to count failures, or --append-observables if the events' file has them too, "
            "or --predictions to save what is predicted"
        )
    decoder = (
        decoding.AdaptiveDecoder(inputs.circuit, inputs.decoder, window=window, prior=inputs.prior)
        if window
        else decoding.Decoder(inputs.prior, inputs.decoder)
    )
    parts = []
    for batch in shot_batches(len(inputs.events), 16 if decoder.name == "tesseract" else 2**14):
        with shots_numbered(inputs.numbers[batch]):
            parts.append(decoder.predict(inputs.events[batch]))
    flips = np.concatenate(parts)
    if decoder.name not in ("matching", "correlated"):
        inputs.warn_of_unexplained()
    if predictions:
        write_observables(predictions, flips, flags["format"])
    result = {"shots": len(flips), "failures": None, "decoder": decoder.name, "prior": inputs.prior_name}
    result |= {"window": window, "gave_up": decoder.gave_up}
    if inputs.observables is not None:
        result |= _failures(inputs, flips, cycles, decoder.gave_up)
    click.echo(json.dumps(result) if as_json else decoding_report(result))


def _failures(inputs: ShotInputs, flips: "Array", cycles: int | None, gave_up: int) -> dict[str, Any]:
    from ..core.bits import pack
    from ..core.tape.reading import read
    from ..decoding.logical_errors import LogicalErrors
    from ..graph.cycles import Cycles, infer_cycles

    counted = Cycles(cycles) if cycles else infer_cycles(read(inputs.circuit))
    failures = int((pack(flips) != inputs.observables).any(axis=1).sum())
    errors = LogicalErrors(len(flips), failures, counted.count or 1, flips.shape[1], gave_up)
    return errors.statistics() | {"ler": errors.rate} | counted.figures()
