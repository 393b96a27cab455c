"""One interface to every decoder."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial

import numpy as np
import stim
from numpy.typing import ArrayLike

from ...core.arrays import Array
from ...core.bits import as_events, as_labelled, unpack
from ...core.checks import require_whole
from ...core.errors import InputError
from ..logical_errors import LogicalErrors
from ..mechanisms import Mechanisms, require_prior, with_whole_edges
from ..names import DECODERS, DecoderKind, NotDecodableError, first_line, is_network_file, load_decoder
from ..unexplained import UndecodableShotError, first_refused, first_unexplained, shots_numbered
from .colour import compile_chromobius, is_colour_code
from .from_sinter import compile_sinter
from .matching import compile_matching, misjudged_share
from .tesseract import Tesseract, require_tesseract

_COMPILERS: dict[str, Callable[[Mechanisms], Callable[[Array], Array]]] = {
    "matching": compile_matching,
    "correlated": partial(compile_matching, correlated=True),
    "tesseract": Tesseract,
    "chromobius": compile_chromobius,
}
_MOST_MISJUDGED = 0.01
"""Surface codes have none. A small colour code, whose errors happen to split, has about 10%."""


class Decoder:
    """Predicts, from detection events, which observables were flipped.

    Args:
        prior: The errors to expect, such as `default_prior(circuit)`.
        kind: `matching`, `correlated`, `tesseract`, `chromobius`, a network's file, or any
            `sinter.Decoder`. Default: `default_decoder(prior)`.
    """

    def __init__(self, prior: stim.DetectorErrorModel, kind: DecoderKind | None = None) -> None:
        require_prior(prior)
        if prior.num_observables == 0:
            raise NotDecodableError("the circuit has no observable")
        kind = load_decoder(str(kind)) if is_network_file(kind) else kind
        kind = default_decoder(prior) if kind is None else kind
        self.name = kind if isinstance(kind, str) else getattr(kind, "decoder_name", type(kind).__name__)
        self._detectors, self._observables = prior.num_detectors, prior.num_observables
        if isinstance(kind, str) and kind not in DECODERS:
            raise InputError(f"the decoder must be one of {', '.join(DECODERS)}, not {kind!r}")
        self._use(prior, kind)

    def _use(self, prior: stim.DetectorErrorModel, kind: DecoderKind) -> None:
        self.prior = prior
        with self._explaining(self._unsuited):
            self._predict = (
                _COMPILERS[kind](Mechanisms.of(prior))
                if isinstance(kind, str)
                else compile_sinter(kind, with_whole_edges(prior))
            )

    @property
    def gave_up(self) -> int:
        """The shots so far on which Tesseract's search ran out of room, and it predicted no flip."""
        return self._predict.gave_up if isinstance(self._predict, Tesseract) else 0

    def predict(self, events: ArrayLike) -> Array:
        """Boolean [shots, observables], from events [shots, detectors]."""
        packed = as_events(events, self._detectors, self._observables)
        return unpack(self._packed_flips(packed), self._observables)

    def fails(self, events: ArrayLike, observables: ArrayLike) -> Array:
        """Boolean [shots]: whether any observable is predicted wrongly."""
        events, actual = as_labelled(events, observables, self._detectors, self._observables)
        return np.asarray(unpack(self._packed_flips(events) ^ actual, self._observables).any(axis=1))

    def logical_errors(
        self, events: ArrayLike, observables: ArrayLike, *, cycles: int = 1, max_failures: int | None = None
    ) -> LogicalErrors:
        """Count the failures. The result's rates are per cycle, of which a shot has `cycles`.

        With `max_failures`, decoding stops at the shot that reaches that count.
        """
        events, actual = as_labelled(events, observables, self._detectors, self._observables)
        require_whole("cycles", cycles, 1)
        if max_failures is not None:
            require_whole("max_failures", max_failures, 1)
        before, shots, failures = self.gave_up, 0, 0
        limit = max_failures or len(events)
        while shots < len(events) and failures < limit:
            batch = slice(shots, shots + limit - failures)
            with shots_numbered(range(shots, len(events))):
                wrong = self.fails(events[batch], actual[batch])
            shots, failures = shots + len(wrong), failures + int(wrong.sum())
        return LogicalErrors(shots, failures, cycles, self._observables, self.gave_up - before)

    def _packed_flips(self, events: Array) -> Array:
        shape = (len(events), -(-self._observables // 8))
        if len(events) == 0:
            return np.zeros(shape, np.uint8)
        with self._explaining(partial(self._undecodable, events)):
            flips = np.asarray(self._predict(events))
        if flips.shape != shape or flips.dtype != np.uint8:
            raise InputError(
                f"{self.name} must predict packed uint8 {list(shape)}, not {flips.dtype} {list(flips.shape)}"
            )
        return flips

    @staticmethod
    @contextmanager
    def _explaining(explain: Callable[[str], NotDecodableError]) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except ValueError as error:
            raise explain(first_line(error)) from error

    def _unsuited(self, cause: str) -> NotDecodableError:
        return NotDecodableError(f"{self.name} cannot decode this circuit: {cause}")

    def _undecodable(self, events: Array, cause: str) -> NotDecodableError:
        if unexplained := first_unexplained(Mechanisms.of(self.prior), events):
            return unexplained
        if refused := first_refused(self._predict, events, self._detectors):
            shot, fired = refused
            return UndecodableShotError(shot, f"{self.name} refuses its events on {fired} ({cause})")
        return NotDecodableError(f"{self.name} cannot decode these shots with this prior: {cause}")


def default_decoder(prior: stim.DetectorErrorModel) -> str:
    """The name of the installed decoder that suits a prior.

    That is Chromobius for an annotated colour code, matching for a code whose errors split into edges
    without costing it distance, and Tesseract for any other. Without Tesseract, a poor matching is kept.
    """
    first, mechanisms = "chromobius" if is_colour_code(prior) else "matching", Mechanisms.of(prior)
    try:
        _COMPILERS[first](mechanisms)
    except ValueError as unsuited:
        try:
            require_tesseract()
        except InputError as missing:
            raise NotDecodableError(f"{first}: {first_line(unsuited)}. Tesseract: {missing}") from None
        return "tesseract"
    if first == "matching" and misjudged_share(mechanisms) > _MOST_MISJUDGED:
        with suppress(InputError):
            require_tesseract()
            return "tesseract"
    return first
