"""Which decoder a run's evaluations use, and how many shots they take."""

from dataclasses import dataclass
from typing import Any

import stim

from ..decoding.decoder import Decoder, default_decoder
from ..decoding.names import NotDecodableError, load_decoder
from .settings import Settings

DEFAULT_SHOTS = 20_000

_TESSERACT_WORK = 1_000_000
"""Shots times errors in the prior."""
_FEWEST_SHOTS = 10


@dataclass(frozen=True)
class Evaluation:
    """It follows from the settings and the circuit, never from a clock, so a resumed run has the same.

    Attributes:
        decoder: A name or a `sinter.Decoder`.
        closing_only: Whether the evaluations during the run go without decoding.
    """

    decoder: Any
    name: str
    shots: int
    closing_only: bool

    @staticmethod
    def plan(prior: stim.DetectorErrorModel, settings: Settings) -> "Evaluation":
        """Raises NotDecodableError if there is no default decoder, or if the chosen one does not suit."""
        if prior.num_observables == 0:
            raise NotDecodableError("the circuit has no observable")
        if settings.decoder is None:
            decoder = name = default_decoder(prior)
        else:
            decoder = load_decoder(settings.decoder)
            name = Decoder(prior, decoder).name
        if settings.eval_shots is not None or decoder != "tesseract":
            return Evaluation(decoder, name, settings.eval_shots or DEFAULT_SHOTS, closing_only=False)
        return Evaluation(decoder, name, tesseract_shots(prior), closing_only=True)


def tesseract_shots(prior: stim.DetectorErrorModel) -> int:
    return 10
