"""Find out whether a device's replies belong to the candidates that it was sent."""

import zlib
from collections import deque
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import torch
from torch import Tensor

from ..core.arrays import Array
from ..core.errors import ControllerError
from ..graph.factor_graph import FactorGraph
from ..learning.model.readings import shot_variance
from ..pulses.parameters import as_float64

Play: TypeAlias = Callable[[Tensor, int], Tensor]
"""From candidates [B, P] and the shots of each, to their rates [B, O]."""

ORDER_TEST = np.array([[0, 1, 1, 0, 1, 0, 0, 0], [1, 0, 0, 0, 1, 0, 1, 0]], np.bool_)
"""The detuned candidates of two batches. No reversal, shift, swap or interleaving gives either one back."""
_DETUNING = 2.0
"""In scales."""
_CLEAR_GAP = 5.0
"""Standard deviations of shot noise between the detuned candidates' rates and the others'."""
_REMEMBERED, _ATTEMPTS = 8, 3
_NO_COINCIDENCE = 30.0
"""Two honest replies are the same with a chance below e to the minus this."""


class ReplyError(ControllerError):
    """Replies that repeat, lag, or do not belong to their candidates."""


class FreshReplies:
    """Plays candidates on a device, and plays them again if the reply is an earlier one, digit for digit."""

    def __init__(self, play: Play, graph: FactorGraph, warn: Callable[[str], None]) -> None:
        self._play, self._graph, self._warn = play, graph, warn
        self._earlier: deque[tuple[int, int]] = deque(maxlen=_REMEMBERED)

    def __call__(self, candidates: Tensor, shots: int) -> Tensor:
        # A sample of the parameters tells two batches apart.
        asked = zlib.crc32(candidates.numpy()[:, :: 1 + candidates.shape[1] // 256].tobytes())
        for attempt in range(1, 1 + _ATTEMPTS):
            rates = as_float64("rates", self._play(candidates, shots)).detach()
            reply = zlib.crc32(rates.numpy().tobytes())
            is_repeat = any(digest == reply and batch != asked for batch, digest in self._earlier)
            if not (is_repeat and self._is_random(rates.numpy(), shots)):
                self._earlier.append((asked, reply))
                return rates
            if attempt < _ATTEMPTS:
                self._warn(f"the controller repeated an earlier reply; retry {attempt} of {_ATTEMPTS - 1}")
        raise ReplyError(
            "the controller repeats an earlier reply for new candidates, digit for digit; look for a stale "
            "buffer or cache, or a seed that is used again"
        )

    def _is_random(self, rates: Array, shots: int) -> bool:
        """An emulator's constants, and a few events, can be the same without any fault."""
        variances = np.nan_to_num(rates * (1 - rates)).clip(0) * self._graph.detector_counts.numpy() * shots
        varies = np.fmax.reduce(rates) > np.fmin.reduce(rates)
        return bool(np.log1p(4 * np.pi * variances[:, varies]).sum() / 2 > _NO_COINCIDENCE)


def check_order(play: Play, graph: FactorGraph, values: Tensor, shots: int) -> bool:
    """Play two batches of a calibration [P], with some candidates detuned, and see where their rates are.

    Returns:
        Whether the detuning showed at all. Where it showed in the wrong places, this raises a ReplyError.
    """
    space = graph.space
    signs = torch.from_numpy(np.random.default_rng(0).choice([-1.0, 1.0], len(space)))
    up, down = (
        (values + x * _DETUNING * signs * space.scale).clamp(space.lower, space.upper) for x in (1, -1)
    )
    detuned = torch.where(2 * (up - values).abs() >= (down - values).abs(), up, down)  # Away from a bound.
    batches = (torch.where(torch.from_numpy(pattern)[:, None], detuned, values) for pattern in ORDER_TEST)
    found = [_odd_ones(play(batch, shots).numpy(), graph, shots) for batch in batches]
    if np.array_equal(found[1], ORDER_TEST[0]):
        raise ReplyError(
            "the controller's replies lag: each belongs to the batch before it; wait for an upload to take "
            "effect before playing, and empty the buffer of results"
        )
    for places, pattern in zip(found, ORDER_TEST, strict=True):
        if places.any() and not np.array_equal(places, pattern):
            raise ReplyError(
                f"the controller's replies do not belong to their candidates: numbers "
                f"{np.flatnonzero(pattern).tolist()} of a batch were detuned, and that showed in replies "
                f"{np.flatnonzero(places).tolist()}; return the shots in the order of the candidates"
            )
    return bool(np.any(found))


def _odd_ones(rates: Array, graph: FactorGraph, shots: int) -> Array:
    """[B]: as many replies as were detuned, if their mean rates stand clearly apart from the rest."""
    counts, odd = graph.detector_counts.numpy() * np.isfinite(rates).all(0), np.zeros(len(rates), np.bool_)
    if not counts.any():
        return odd
    rates, weights, size = np.nan_to_num(rates), counts / counts.sum(), int(ORDER_TEST[0].sum())
    noise = np.sqrt(shot_variance(rates.mean(0), counts * shots, weights))
    for means in (rates @ weights, -rates @ weights):  # From a poor start, detuning may help.
        order = np.argsort(means)
        rest, apart = means[order[:-size]], means[order[-size:]]
        if apart[0] - rest[-1] > max(_CLEAR_GAP * noise, np.ptp(rest), np.ptp(apart)):
            odd[order[-size:]] = True
    return odd
