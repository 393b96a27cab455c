"""Chromobius, for colour codes whose detectors have their basis and colour as a fourth coordinate."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import stim

from ...core.arrays import Array
from ...core.checks import require_extra
from ..mechanisms import Mechanisms, Symptom

_OBSERVABLES_AT_ONCE = 32
"""Chromobius holds the observables in one machine word."""


def compile_chromobius(mechanisms: Mechanisms) -> Callable[[Array], Array]:
    library = require_extra("chromobius", "chromobius")
    merged = mechanisms.merged()
    decoders = [
        library.compile_decoder_for_dem(_with_observables_from(merged, first).model())
        for first in range(0, merged.observable_count, _OBSERVABLES_AT_ONCE)
    ]
    return lambda events: np.hstack([d.predict_obs_flips_from_dets_bit_packed(events) for d in decoders])


def is_colour_code(prior: stim.DetectorErrorModel) -> bool:
    """Whether one basis has all three colours. A surface code that is annotated has only two."""
    marks = {place[3] for place in prior.get_detector_coordinates().values() if len(place) > 3}
    return marks >= {0, 1, 2} or marks >= {3, 4, 5}


def _with_observables_from(merged: Mechanisms, first: int) -> Mechanisms:
    kept = range(first, min(first + _OBSERVABLES_AT_ONCE, merged.observable_count))
    parts: list[tuple[Symptom, ...]] = [
        (Symptom(detectors, tuple(k - first for k in observables if k in kept)),)
        for detectors, observables in merged.symptoms
    ]
    return replace(merged, parts=parts, observable_count=len(kept))
