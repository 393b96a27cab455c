"""Tesseract, which searches for the most likely set of errors, with the paper's settings."""

from types import ModuleType

import numpy as np

from ...core.arrays import Array
from ...core.bits import pack, unpack
from ...core.checks import require_extra
from ..mechanisms import Mechanisms
from ..names import NotDecodableError
from .matching import as_graphlike

_BEAM = 10
_SURFACE_QUEUE, _COLOUR_QUEUE = 10**7, 10**5


def require_tesseract() -> ModuleType:
    return require_extra("tesseract_decoder", "tesseract")


class Tesseract:
    """The paper's longer priority queue is for codes that matching decodes too.

    Attributes:
        mechanisms: The errors that it chooses among, one per symptom.
        gave_up: The shots so far for which the search found no errors. It predicts no flip for them.
    """

    def __init__(self, mechanisms: Mechanisms) -> None:
        library = require_tesseract()
        try:
            as_graphlike(mechanisms)
            queue = _SURFACE_QUEUE
        except NotDecodableError:
            queue = _COLOUR_QUEUE
        merged = mechanisms.merged()
        # The search needs costs that are not negative.
        self.mechanisms = merged.with_rows(merged.parts, np.minimum(merged.probabilities, 0.5))
        self.gave_up = 0
        by_index = list(range(merged.detector_count))
        self._search = library.tesseract.TesseractConfig(
            dem=self.mechanisms.model(),
            det_beam=_BEAM,
            beam_climbing=True,
            no_revisit_dets=True,
            det_penalty=0.0,
            pqlimit=queue,
            det_orders=[by_index, by_index[::-1]],
        ).compile_decoder()

    def __call__(self, events: Array) -> Array:
        return self.flips([self.likeliest_errors(shot) for shot in events])

    def likeliest_errors(self, shot: Array) -> list[int] | None:
        """The rows of `mechanisms` that explain one shot, or None if the search gave up."""
        errors: list[int] = self._search.decode_to_errors(unpack(shot, self.mechanisms.detector_count))
        if self._search.low_confidence_flag:
            self.gave_up += 1
            return None
        return errors

    def flips(self, explanations: list[list[int] | None]) -> Array:
        flips = np.zeros((len(explanations), self.mechanisms.observable_count), np.bool_)
        for shot, errors in zip(flips, explanations, strict=True):
            for error in errors or ():
                for observable in self.mechanisms.symptoms[error].observables:
                    shot[observable] ^= True
        return pack(flips)
