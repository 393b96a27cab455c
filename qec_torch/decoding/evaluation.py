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
) -> LogicalErrors:
    """Sample a noisy circuit and decode it. One seed gives every decoder and prior the same shots.

    Args:
        decoder: A name or a `sinter.Decoder`. Default: the one that suits the circuit.
        prior: Default: the circuit's own noise.
    """
    if shots < 1:
        raise InputError(f"shots must be at least 1, not {shots!r}")
    compiled = Decoder(error_model(circuit) if prior is None else prior_for(circuit, prior), decoder)
    sampler = circuit.compile_detector_sampler(seed=int(np.random.default_rng(seed).integers(2**63)))
    most = max(
        256, _BITS_AT_ONCE // (circuit.num_detectors + circuit.num_measurements + 2 * circuit.num_qubits)
    )
    failures = 0
    for done in range(0, shots, most):
        events, actual = sampler.sample(min(most, shots - done), separate_observables=True, bit_packed=True)
        failures += int(compiled.fails(events, actual).sum())
    return LogicalErrors(shots, failures, cycles, circuit.num_observables, compiled.gave_up)
