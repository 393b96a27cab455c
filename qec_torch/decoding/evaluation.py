"""The logical error rate of a noisy circuit, from real shots."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import stim

from ..pulses.checks import require_whole
from .bits import shots_at_once
from .decoder import Decoder
from .logical_errors import LogicalErrors
from .priors import error_model, prior_for


def measure_logical_errors(
    circuit: stim.Circuit,
    *,
    shots: int,
    cycles: int = 1,
    seed: int | Sequence[int] = 0,
    decoder: Any = None,
    prior: stim.DetectorErrorModel | None = None,
    max_failures: int | None = None,
) -> LogicalErrors:
    """Sample a noisy circuit and decode it. One seed gives every decoder and prior the same shots.

    Args:
        decoder: A name or a `sinter.Decoder`. Default: the one that suits the circuit.
        prior: Default: the circuit's own noise.
        max_failures: Stop early, at the shot that reaches this count.
    """
    require_whole("shots", shots, 1)
    require_whole("cycles", cycles, 1)
    if max_failures is not None:
        require_whole("max_failures", max_failures, 1)
    compiled = Decoder(error_model(circuit) if prior is None else prior_for(circuit, prior), decoder)
    sampler = circuit.compile_detector_sampler(seed=int(np.random.default_rng(seed).integers(2**63)))
    most = shots_at_once(circuit)
    done = failures = 0
    while done < shots and failures != max_failures:
        events, actual = sampler.sample(min(most, shots - done), separate_observables=True, bit_packed=True)
        left = None if max_failures is None else max_failures - failures
        counted = compiled.logical_errors(events, actual, max_failures=left)
        done, failures = done + counted.shots, failures + counted.failures
    return LogicalErrors(done, failures, cycles, circuit.num_observables, compiled.gave_up)
