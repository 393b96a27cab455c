"""Evaluate policies during and after a run. Nothing found here reaches the learner."""

import math
import zlib
from concurrent.futures import Executor
from typing import Any, NamedTuple

import numpy as np
import stim
import torch
from torch import Tensor

from ..core.arrays import Array
from ..core.bits import count_ones
from ..core.tape.conversion import unmeasured_observable
from ..core.tape.writing import to_circuit
from ..decoding.decoders.adaptive import AdaptiveDecoder
from ..decoding.decoders.decoder import Decoder
from ..decoding.evaluation import measure_logical_errors, sample_blocks, seeded_blocks
from ..decoding.logical_errors import LogicalErrors
from ..decoding.names import NETWORK, NotDecodableError
from ..decoding.prior.defaults import default_prior, error_model
from ..decoding.unexplained import UndecodableShotError
from ..device import Device, PauliSimulation, Simulation
from ..graph.cycles import Cycles, infer_cycles
from ..sweeps.shots import sweep_logical_errors
from .decoding_plan import DEFAULT_SHOTS, DecodingPlan
from .settings import Settings

REPEATS = 10
"""A device that reports only rates is run this often, for their scatter to give an error bar."""


class Evaluation(NamedTuple):
    """`edr_error` is one standard deviation; 0 for a simulation, whose rate is exact."""

    component_rates: Tensor
    edr: float
    edr_error: float = 0.0
    ler: LogicalErrors | None = None


class Evaluator:
    """Each evaluation on a simulation is seeded by its epoch, so it neither needs nor disturbs any state.

    A Pauli simulation is decoded with each policy's own error model. Real shots, from a device's
    `detection_events`, are decoded with the circuit's own noise, or SI1000 if it has none. With a
    `prior_window`, both start from that, and refit it as each evaluation's shots go by.

    Attributes:
        cycles: None where the circuit has no repeating cycle, and logical errors are per shot.
        counted_cycles: The same, with whether it is only a guess.
        plan: None where nothing is decoded.
        no_ler_because: Why there is no logical error rate, once that is known.
    """

    def __init__(self, device: Device, settings: Settings, executor: Executor | None = None) -> None:
        self._device, self._settings, self._executor = device, settings, executor
        self.simulation = device if isinstance(device, Simulation) else None
        self._pauli = device if isinstance(device, PauliSimulation) else None
        self._detection_events = getattr(device, "detection_events", None)
        self.counted_cycles = Cycles(settings.cycles) if settings.cycles else infer_cycles(device.source)
        self.cycles = self.counted_cycles.count
        self.prior_name = "policy" if self._pauli else "circuit" if device.source.is_noisy else "si1000"
        if settings.prior_window:
            self.prior_name = "fitted"
        self._decoder: Decoder | None = None
        self.plan: DecodingPlan | None = None
        self.no_ler_because: str | None = None
        if settings.eval_shots == 0:
            self.no_ler_because = "decoding was skipped, since eval_shots is 0"
        elif self._pauli is None and self._detection_events is None:
            self.no_ler_because = "the device reports only detection rates"
        elif self._pauli is None and (reason := unmeasured_observable(device.source)):
            self.no_ler_because = reason
        else:
            try:
                self.plan = DecodingPlan.choose(self._prior(), settings)
            except NotDecodableError as error:
                if settings.decoder is not None:
                    raise  # Before the run has cost anything.
                self.no_ler_because = str(error)
        if self.plan and self.plan.name == NETWORK:
            self.prior_name = NETWORK

    def __call__(self, values: Tensor, *, name: str, epoch: int, closing: bool = False) -> Evaluation:
        plan = self.plan if self.plan and (closing or not self.plan.closing_only) else None
        if self.simulation is None:
            return self._on_hardware(values, plan)
        (rates,) = self.simulation.exact_rates(values)
        evaluation = Evaluation(rates, float(self._device.factor_graph.mean_rate(rates)))
        if plan is None:
            return evaluation
        seed = (self._settings.seed, epoch, zlib.crc32(name.encode()))
        try:
            if self._pauli:
                circuit = stim.Circuit(self._pauli.noisy_text(values))
                leaky_text = self._pauli.leaky_text(values) if hasattr(self._pauli, "leaky_text") else None
                return evaluation._replace(ler=self._sample_and_decode(circuit, leaky_text, plan, seed))
            assert self._detection_events is not None
            events, flips = self._detection_events(values, plan.shots, seed=seed)
            return evaluation._replace(ler=self._decode(events, flips, plan))
        except NotDecodableError as error:
            return self._without_ler(evaluation, error)

    def _sample_and_decode(
        self, circuit: stim.Circuit, leaky_text: str | None, plan: DecodingPlan, seed: tuple[int, ...]
    ) -> LogicalErrors:
        """The executor does not change the result. Shots that stop at a count of failures go in turn."""
        if self._settings.prior_window:
            batches = sample_blocks(circuit, seeded_blocks(plan.shots, plan.block, seed), leaky_text)
            events, flips = map(np.concatenate, zip(*batches, strict=True))
            return self._decode(events, flips, plan)
        sizes: dict[str, Any] = {
            "shots": plan.shots,
            "block": plan.block,
            "cycles": self.cycles or 1,
            "seed": seed,
            "leaky_text": leaky_text,
        }
        if self._executor is None or plan.max_failures is not None:
            return measure_logical_errors(
                circuit, decoder=plan.decoder, max_failures=plan.max_failures, **sizes
            )
        decoder = self._settings.decoder or plan.name
        return sweep_logical_errors(circuit, decoder=decoder, executor=self._executor, **sizes)

    def _on_hardware(self, values: Tensor, plan: DecodingPlan | None) -> Evaluation:
        """Both rates come from the same shots. A slow decoder sees only the first of them."""
        graph, shots = self._device.factor_graph, self._settings.eval_shots
        if plan is None or self._detection_events is None:
            total = DEFAULT_SHOTS if shots is None else shots or self._settings.shots
            rates = self._device.run(values.expand(REPEATS, -1), math.ceil(total / REPEATS))
            counts = graph.detector_counts * rates.isfinite()
            return Evaluation(
                rates.nanmean(0), *_mean_and_error(((rates * counts).nansum(1) / counts.sum(1)).numpy())
            )
        events, flips = self._detection_events(values, shots or DEFAULT_SHOTS)
        detectors = len(graph.component_of)
        fired = torch.from_numpy(np.bincount(graph.component_of, count_ones(events, detectors)))
        per_shot = np.bitwise_count(events).sum(axis=1) / detectors
        evaluation = Evaluation(fired / (graph.detector_counts * len(events)), *_mean_and_error(per_shot))
        try:
            return evaluation._replace(ler=self._decode(events[: plan.shots], flips[: plan.shots], plan))
        except NotDecodableError as error:
            return self._without_ler(evaluation, error)

    def _decode(self, events: Array, flips: Array, plan: DecodingPlan) -> LogicalErrors:
        """As a lab must, without the hidden truth."""
        decoder: Decoder
        if window := self._settings.prior_window:
            decoder = AdaptiveDecoder(to_circuit(self._device.source), plan.decoder, window=window)
        else:
            decoder = self._decoder = self._decoder or Decoder(self._prior(), plan.decoder)
        return decoder.logical_errors(events, flips, cycles=self.cycles or 1, max_failures=plan.max_failures)

    def _without_ler(self, evaluation: Evaluation, error: NotDecodableError) -> Evaluation:
        """The next evaluation tries again, as it would after resuming."""
        self.no_ler_because = str(error)
        if isinstance(error, UndecodableShotError):  # A run has no --prior.
            self.no_ler_because = (
                f"{error.fault}. Give the circuit noise everywhere, or none at all for the SI1000 prior"
            )
        return evaluation

    def _prior(self) -> stim.DetectorErrorModel:
        if self._pauli is None:
            return default_prior(to_circuit(self._device.source))
        return error_model(stim.Circuit(self._pauli.noisy_text(self._device.factor_graph.space.values)))


def _mean_and_error(samples: Array) -> tuple[float, float]:
    """With its standard error."""
    known = samples[np.isfinite(samples)]
    if len(known) == 0:
        return math.nan, math.nan
    # `scipy.stats.sem` is the same, but takes most of a second to import.
    return float(known.mean()), float(known.std() / math.sqrt(max(1, len(known) - 1)))
