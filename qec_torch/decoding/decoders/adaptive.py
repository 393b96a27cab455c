"""Decode a live stream of shots with a prior that follows the device's drift."""

import numpy as np
import stim

from ...core.arrays import Array
from ...core.checks import require_whole
from ...core.errors import InputError
from ..names import NETWORK, DecoderKind
from ..prior.correlations import CorrelationFitter, FittedPrior
from ..prior.defaults import prior_for
from ..unexplained import shots_numbered
from .decoder import Decoder


class AdaptiveDecoder(Decoder):
    """Decodes each shot with a prior fitted to the detection events that came before it.

    It needs no logical outcomes, and its predictions do not depend on how the stream is cut into calls.

    Args:
        kind: As for `Decoder`.
        window: How many of the latest shots each fit takes.
        every: The shots between fits. Default: a quarter of the window.
        prior: For the first shots, and where each fit starts. Default: the circuit's noise, or SI1000.

    Attributes:
        fitted: The latest fit, once there is one.
    """

    def __init__(
        self,
        circuit: stim.Circuit,
        kind: DecoderKind | None = None,
        *,
        window: int,
        every: int | None = None,
        prior: stim.DetectorErrorModel | None = None,
    ) -> None:
        prior = prior_for(circuit, prior)
        self._fitter = CorrelationFitter(circuit, prior=prior, window=window)
        self._every = -(-window // 4) if every is None else every
        require_whole("every", self._every, 1)
        super().__init__(prior, kind)
        if self.name == NETWORK:
            raise InputError("a network has a prior of its own, which no window of shots can refit")
        self._kind = self.name if kind is None else kind
        self._until_fit = self._every
        self._gave_up_before = 0
        self.fitted: FittedPrior | None = None

    @property
    def gave_up(self) -> int:
        return self._gave_up_before + super().gave_up

    def _packed_flips(self, events: Array) -> Array:
        flips = [super()._packed_flips(events[:0])]
        numbers = range(len(events))
        while len(events):
            if self._until_fit == 0:
                self._refit()
            now, events = events[: self._until_fit], events[self._until_fit :]
            with shots_numbered(numbers[-len(events) - len(now) :]):
                flips.append(super()._packed_flips(now))
            self._fitter.add(now)
            self._until_fit -= len(now)
        return np.concatenate(flips)

    def _refit(self) -> None:
        self.fitted, self._gave_up_before, self._until_fit = self._fitter.fit(), self.gave_up, self._every
        self._use(self.fitted.prior, self._kind)
