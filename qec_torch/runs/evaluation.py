"""Judge a policy by its logical error rate, from real shots."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pymatching
import stim

_BITS_AT_ONCE = 2**30


class NotDecodableError(ValueError):
    """The circuit has no logical error rate that we can measure. The message says why."""


@dataclass(frozen=True)
class LogicalErrors:
    """Decoded shots, of which one fails if any observable is wrong. Rates are per cycle."""

    shots: int
    failures: int
    cycles: int = 1
    observables: int = 1

    @property
    def is_upper_bound(self) -> bool:
        return self.failures == 0

    @property
    def rate(self) -> float:
        """Without any failure, this is the 95% upper bound."""
        return self._per_cycle(self.failures / self.shots or 1 - 0.05 ** (1 / self.shots))

    @property
    def interval(self) -> tuple[float, float]:
        """Wilson's interval of one standard deviation; or from 0 to the upper bound."""
        if self.is_upper_bound:
            return 0.0, self.rate
        centre = (self.failures + 0.5) / (self.shots + 1)
        half = math.sqrt(self.failures * (1 - self.failures / self.shots) + 0.25) / (self.shots + 1)
        return self._per_cycle(centre - half), self._per_cycle(centre + half)

    def _per_cycle(self, per_shot: float) -> float:
        """The paper's one-point estimate, ε = (1 - (1 - 2p)^(1/T)) / 2, for any number of observables."""
        if self.cycles == 1:
            return per_shot
        scrambled = 1 - 0.5**self.observables
        return float(scrambled * (1 - max(0.0, 1 - per_shot / scrambled) ** (1 / self.cycles)))


def measure_logical_errors(
    circuit: stim.Circuit, *, shots: int, cycles: int, seed: Sequence[int]
) -> LogicalErrors:
    """Sample a noisy circuit, and decode it with PyMatching and the circuit's own error model."""
    if circuit.num_observables == 0:
        raise NotDecodableError("the circuit has no observable")
    try:
        model = circuit.detector_error_model(decompose_errors=True, approximate_disjoint_errors=True)
        matching = pymatching.Matching.from_detector_error_model(model)
    except ValueError as error:
        cause = str(error).splitlines()[0]
        if "decompose" in cause:
            cause = "some of its errors flip more than two detectors, and do not split into ones that do"
        raise NotDecodableError(f"matching cannot decode the circuit: {cause}") from None
    sampler = circuit.compile_detector_sampler(seed=int(np.random.default_rng(seed).integers(2**63)))
    most = max(
        256, _BITS_AT_ONCE // (circuit.num_detectors + circuit.num_measurements + 2 * circuit.num_qubits)
    )
    failures = 0
    for done in range(0, shots, most):
        events, actual = sampler.sample(min(most, shots - done), separate_observables=True, bit_packed=True)
        try:
            predicted = matching.decode_batch(events, bit_packed_shots=True, bit_packed_predictions=True)
        except ValueError as error:
            raise NotDecodableError(
                f"matching cannot decode the circuit: {str(error).splitlines()[0]}"
            ) from None
        failures += int((predicted != actual).any(axis=1).sum())
    return LogicalErrors(shots, failures, cycles, circuit.num_observables)
