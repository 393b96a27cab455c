"""The logical error rate of a noisy circuit, from real shots."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import stim

from ..pulses.errors import InputError
from .decoder import Decoder
from .logical_errors import LogicalErrors
from .priors import error_model, prior_for

_BITS_AT_ONCE = 2**30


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
    for name, count in (("shots", shots), ("cycles", cycles), ("max_failures", max_failures)):
        if count is not None and count < 1:
            raise InputError(f"{name} must be at least 1, not {count!r}")
    compiled = Decoder(error_model(circuit) if prior is None else prior_for(circuit, prior), decoder)
    sampler = circuit.compile_detector_sampler(seed=int(np.random.default_rng(seed).integers(2**63)))
    most = max(
        256, _BITS_AT_ONCE // (circuit.num_detectors + circuit.num_measurements + 2 * circuit.num_qubits)
    )
    done = failures = 0
    while done < shots and failures != max_failures:
        events, actual = sampler.sample(min(most, shots - done), separate_observables=True, bit_packed=True)
        left = None if max_failures is None else max_failures - failures
        counted = compiled.logical_errors(events, actual, max_failures=left)
        done, failures = done + counted.shots, failures + counted.failures
    return LogicalErrors(done, failures, cycles, circuit.num_observables, compiled.gave_up)
