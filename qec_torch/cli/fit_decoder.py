"""`qec-torch fit-decoder`."""

import json
from dataclasses import asdict, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..core.errors import InputError
from ..decoding.names import is_network_file
from ..decoding.neural.settings import GUESSES, NeuralSettings
from .shot_options import ShotInputs, check_output, named_prior, shot_options

if TYPE_CHECKING:
    from ..core.arrays import Array
    from ..decoding.neural.comparison import Comparison
    from ..decoding.neural.fitting import FittedDecoder

_RIVALS = {
    "guess": "its own first guess",
    "correlated": "correlated matching",
    "chromobius": "Chromobius",
    "tesseract": "Tesseract",
}
_GUESSES = {
    "exact": "the exact likelihood under its prior",
    "matchings": "an ensemble of correlated matchings",
    "chromobius": "Chromobius",
}
_DEFAULTS = NeuralSettings()


@click.command("fit-decoder")
@shot_options
@click.option("--out", required=True, metavar="FILE.pt", help="Where to write the network.")
@click.option(
    "--shots", type=int, help="Simulated for pretraining. Default: 200,000 to 2,000,000, by the guess."
)
@click.option("--minutes", type=float, help="Train for this long; with --shots, for at most this long.")
@click.option("--passes", default=_DEFAULTS.passes, show_default=True, help="Of fine-tuning, over the shots.")
@click.option(
    "--guess",
    type=click.Choice(list(GUESSES), case_sensitive=False),
    help="The fast decoder that the network corrects. Default: the best that suits the circuit.",
)
@click.option("--width", type=int, help="Of the network. Default: 32 or 64, by the guess.")
@click.option("--depth", default=_DEFAULTS.depth, show_default=True, help="The network's layers.")
@click.option(
    "--compare-shots", type=int, help="The most shots that Tesseract decodes at the end; 0 for none."
)
@click.option("--device", default="cpu", show_default=True, help="Where the network trains, such as cuda.")
@click.option("--seed", default=_DEFAULTS.seed, show_default=True)
def fit_decoder(as_json: bool, out: str, device: str, **flags: Any) -> None:
    """Train a neural decoder on saved shots, or without them on the circuit's noise.

    If it is stopped, the same command goes on from where it was.
    """
    from .. import decoding
    from ..decoding.unexplained import shots_numbered
    from ..files.circuit import read_circuit

    settings = NeuralSettings(
        **{f.name: flags.pop(f.name) for f in fields(NeuralSettings) if f.name in flags}
    )
    if not is_network_file(out):
        raise InputError(f"--out must end in .pt, by which --decoder knows a network; not {out!r}")
    check_output(out, flags)
    has_shots = any(flags[name] is not None for name in flags.keys() - {"circuit", "prior"})
    shots: tuple[Array, ...] = ()
    numbers = range(0)
    if has_shots:
        inputs = ShotInputs.read(decoder=None, **flags)
        if inputs.observables is None:
            raise InputError("a network learns from logical errors, so it needs --observables")
        circuit, prior, prior_name = inputs.circuit, inputs.prior, inputs.prior_name
        shots, numbers = (inputs.events, inputs.observables), inputs.numbers
        inputs.warn_of_unexplained()
    else:
        circuit = read_circuit(flags["circuit"])
        prior, prior_name = named_prior(circuit, flags["prior"])
    checkpoint = Path(f"{out}.checkpoint")
    with shots_numbered(numbers):
        fitted = decoding.fit_decoder(
            circuit, *shots,
            prior=prior, settings=settings, device=device, checkpoint=checkpoint, progress=True,
        )  # fmt: skip
    fitted.decoder.save(out)
    checkpoint.unlink(missing_ok=True)
    click.echo(
        json.dumps(_figures(fitted, prior_name)) if as_json else _report(fitted, out, prior_name, has_shots)
    )


def _figures(fitted: "FittedDecoder", prior: str) -> dict[str, Any]:
    counts = {f.name: getattr(fitted, f.name) for f in fields(fitted) if f.name.endswith("_shots")}
    comparisons = [asdict(each) | {"verdict": each.verdict} for each in fitted.comparisons]
    return {
        "guess": fitted.decoder.guess,
        "started_from": prior,
        **counts,
        "losses": fitted.losses,
        "comparisons": comparisons,
    }


def _report(fitted: "FittedDecoder", out: str, prior: str, has_shots: bool) -> str:
    from ..runs.summary_text import PRIOR_NAMES

    guess = fitted.decoder.guess
    lines = [
        f"Wrote {out}: a network that "
        + (f"corrects {_GUESSES[guess]}." if guess in _GUESSES else "decodes unaided.")
    ]
    if has_shots:
        lines.append(
            f"It was pretrained on {fitted.pretraining_shots:,} simulated shots, and fine-tuned on "
            f"{fitted.tuning_shots:,} of yours. Another {fitted.validation_shots:,} chose its weights."
        )
    else:
        lines.append(f"No shots were given, so all were simulated, with {PRIOR_NAMES.get(prior, prior)}.")
    lines.append(f"It fails on {fitted.failures:,} of {fitted.test_shots:,} shots that it never saw.")
    lines += map(_sentence, fitted.comparisons)
    if all(each.rival == "guess" for each in fitted.comparisons):
        lines.append(
            "No other decoder was compared with it; Tesseract, in the `tesseract` extra, suits any code."
        )
    return "\n".join(lines)


def _sentence(comparison: "Comparison") -> str:
    name, excess = _RIVALS[comparison.rival], comparison.failures - comparison.rival_failures
    verdict = {
        "better": f"It is better than {name}",
        "worse": f"It is WORSE than {name}",
        "unresolved": f"These shots cannot tell it from {name}",
    }[comparison.verdict]
    return (
        f"{verdict}: {comparison.failures:,} failures against {comparison.rival_failures:,} "
        f"in {comparison.shots:,} shots, a difference of {excess:+,} ± {comparison.error:.0f}."
    )
