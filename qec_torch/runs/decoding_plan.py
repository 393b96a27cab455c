"""Which decoder a run's evaluations use, and how many shots they take."""

import logging
from dataclasses import dataclass

import stim

from ..decoding.decoders.decoder import Decoder, default_decoder
from ..decoding.evaluation import DEFAULT_BLOCK
from ..decoding.names import DecoderKind, NotDecodableError, load_decoder
from .settings import Settings

DEFAULT_SHOTS = 20_000

_TESSERACT_WORK = 2_000_000
"""Shots times the errors in the prior, with which the time of a shot grows."""
_FEWEST_SHOTS, _FEWEST_FAILURES, _SHOTS_PER_FAILURE = 20, 5, 20

_logger = logging.getLogger("qec_torch")


@dataclass(frozen=True)
class DecodingPlan:
    """It follows from the settings and the circuit, never from a clock, so a resumed run has the same.

    Attributes:
        decoder: A name or a `sinter.Decoder`.
        max_failures: Stop a policy's shots at this count. Tesseract is slowest where most shots fail.
        closing_only: Whether the evaluations during the run go without decoding.
        block: The shots that one worker decodes at a time.
    """

    decoder: DecoderKind
    name: str
    shots: int
    max_failures: int | None = None
    closing_only: bool = False
    block: int = DEFAULT_BLOCK

    @staticmethod
    def choose(prior: stim.DetectorErrorModel, settings: Settings) -> "DecodingPlan":
        """Raises NotDecodableError if there is no default decoder, or if the chosen one does not suit."""
        if prior.num_observables == 0:
            raise NotDecodableError("the circuit has no observable")
        if (decoder := load_decoder(settings.decoder)) is None:
            decoder = name = default_decoder(prior)
        else:
            name = Decoder(prior, decoder).name
        if name != "tesseract":
            return DecodingPlan(decoder, name, settings.eval_shots or DEFAULT_SHOTS)
        budget = min(max(_TESSERACT_WORK // max(prior.num_errors, 1), _FEWEST_SHOTS), DEFAULT_SHOTS)
        if settings.eval_shots is None:
            failures = max(budget // _SHOTS_PER_FAILURE, _FEWEST_FAILURES)
            return DecodingPlan(decoder, name, budget, failures, closing_only=True)
        if settings.eval_shots > budget:
            _logger.warning(
                "Tesseract can take seconds a shot near threshold, and each evaluation has %s per policy; "
                "without eval_shots, it would decode at most %s, at the end",
                f"{settings.eval_shots:,}", f"{budget:,}",
            )  # fmt: skip
        return DecodingPlan(decoder, name, settings.eval_shots, block=budget)
