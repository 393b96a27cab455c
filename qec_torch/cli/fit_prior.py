"""`qec-torch fit-prior`."""

import csv
import io
import json
from typing import TYPE_CHECKING, Any

import click

from ..core.errors import InputError
from ..files.text import write_atomically
from .shot_options import ShotInputs, check_output, decoder_option, shot_options

if TYPE_CHECKING:
    import stim

    from ..decoding.prior.correlations import FittedPrior

_DECODER_OF = {"steering": "matching", "frequencies": "tesseract"}


@click.command("fit-prior")
@shot_options
@decoder_option
@click.option("--out", required=True, metavar="FILE.dem", help="Where to write the fitted prior.")
@click.option(
    "--method",
    type=click.Choice(["correlations", *_DECODER_OF], case_sensitive=False),
    default="correlations",
    show_default=True,
    help="Steering, for matching, and frequencies, for Tesseract, need the observables too.",
)
@click.option("--table", metavar="FILE.csv", help="Correlations: write each probability with its error.")
@click.option("--untied", is_flag=True, help="Correlations: fit every cycle on its own.")
@click.option("--iterations", type=click.IntRange(1), help="Of steering (50) or of frequencies (4).")
@click.option("--seed", type=click.IntRange(0, 2**63 - 1), default=0, show_default=True, help="Of steering.")
def fit_prior(
    as_json: bool, out: str, method: str, table: str | None, untied: bool, iterations: int | None, seed: int,
    **flags: Any,
) -> None:  # fmt: skip
    """Fit a decoder's prior to saved shots, starting from --prior."""
    from .. import decoding
    from ..decoding.unexplained import shots_numbered

    for flag, is_given, applies in (
        ("--table", table, method == "correlations"),
        ("--untied", untied, method == "correlations"),
        ("--iterations", iterations, method != "correlations"),
    ):
        if is_given and not applies:
            raise InputError(f"{flag} does not apply to --method {method}")
    for path in filter(None, (out, table)):
        check_output(path, flags)
    inputs = ShotInputs.read(**flags)
    result: dict[str, Any] = {
        "method": method,
        "shots": len(inputs.events),
        "started_from": inputs.prior_name,
    }
    if method == "correlations":
        start = _start_for_decoder(inputs)
        fitted = decoding.fit_prior(inputs.circuit, inputs.events, prior=start, tied=not untied)
        prior = fitted.prior
        result |= _fit_figures(fitted)
        if table:
            write_atomically(table, _as_table(fitted))
    else:
        with shots_numbered(inputs.numbers):
            prior = _fit_to_outcomes(inputs, method, iterations, seed)
    inputs.warn_of_unexplained()
    write_atomically(out, f"{prior}\n")
    click.echo(json.dumps(result) if as_json else _report(result, out))


def _start_for_decoder(inputs: ShotInputs) -> "stim.DetectorErrorModel":
    """One fit serves every decoder. Matching gets it split into edges, which PyMatching reads as it is."""
    from ..decoding.decoders.decoder import Decoder
    from ..decoding.decoders.matching import as_graphlike

    if inputs.decoder in ("matching", "correlated"):
        return as_graphlike(inputs.mechanisms).model()
    if inputs.decoder == "chromobius":
        Decoder(inputs.prior, "chromobius")  # Says why, if it cannot take these errors.
    return inputs.prior


def _fit_to_outcomes(
    inputs: ShotInputs, method: str, iterations: int | None, seed: int
) -> "stim.DetectorErrorModel":
    from .. import decoding

    if inputs.decoder not in (None, _DECODER_OF[method]):
        raise InputError(
            f"--method {method} fits a prior for {_DECODER_OF[method]}, and for no other decoder"
        )
    if inputs.observables is None:
        raise InputError(f"--method {method} learns from logical errors, so it needs --observables")
    shots = inputs.circuit, inputs.events, inputs.observables
    if method == "steering":
        return decoding.steer_decoder(*shots, prior=inputs.prior, epochs=iterations or 50, seed=seed)
    return decoding.calibrate_frequencies(*shots, prior=inputs.prior, iterations=iterations or 4)


def _fit_figures(fitted: "FittedPrior") -> dict[str, Any]:
    import numpy as np

    return {
        "probabilities": len(fitted.detectors),
        "classes": int(fitted.classes.max()) + 1,
        "clipped": int(fitted.clipped.sum()),
        "median_relative_error": float(np.median(fitted.errors / fitted.probabilities)),
    }


def _as_table(fitted: "FittedPrior") -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["detectors", "probability", "error", "clipped", "class"])
    names = [" ".join(f"D{detector}" for detector in support) for support in fitted.detectors]
    columns = fitted.probabilities, fitted.errors, fitted.clipped.astype(int), fitted.classes
    writer.writerows(zip(names, *(column.tolist() for column in columns), strict=True))
    return text.getvalue()


def _report(result: dict[str, Any], out: str) -> str:
    lines = [f"Fitted a prior to {result['shots']:,} shots by {result['method']}, and wrote it to {out}"]
    if "classes" in result:
        lines.append(
            f"{result['probabilities']:,} probabilities, in {result['classes']:,} classes of copies in time; "
            f"their median error is {result['median_relative_error']:.0%}."
        )
    if result.get("clipped"):
        lines.append(
            f"{result['clipped']:,} were clipped: the correlations alone put them outside 0 to 1/2, "
            "so they rest on the starting prior."
        )
    return "\n".join([*lines, "Judge it on other shots than these."])
