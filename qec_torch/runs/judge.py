"""Evaluate policies during and after a run. Nothing found here reaches the learner."""

import zlib
from typing import NamedTuple

import stim
from torch import Tensor

from ..decoding.evaluation import measure_logical_errors
from ..decoding.logical_errors import LogicalErrors
from ..decoding.names import NotDecodableError
from ..device import Device, Simulation
from ..graph.cycles import count_cycles
from .settings import Settings


class Verdict(NamedTuple):
    edr: float
    ler: LogicalErrors | None


class Judge:
    """Each verdict on a simulation is seeded by its epoch, so it neither needs nor disturbs any state.

    Attributes:
        cycles: None where the circuit has no repeating cycle, and logical errors are per shot.
        no_ler_because: Why there is no logical error rate, once that is known.
    """

    def __init__(self, device: Device, settings: Settings) -> None:
        self._device, self._settings = device, settings
        self.simulation = device if isinstance(device, Simulation) else None
        self.cycles = settings.cycles or count_cycles(device.source)
        self.no_ler_because: str | None = None
        if settings.eval_shots == 0:
            self.no_ler_because = "decoding was skipped, since eval_shots is 0"
        elif self.simulation is None:
            self.no_ler_because = "the device reports only detection rates"

    def __call__(self, values: Tensor, *, name: str, epoch: int) -> Verdict:
        graph, settings = self._device.factor_graph, self._settings
        if self.simulation is None:
            rates = self._device.run(values[None], settings.eval_shots or settings.shots)[0]
            counts = graph.detector_counts * rates.isfinite()
            return Verdict(float((rates * counts).nansum() / counts.sum()), None)
        edr, ler = float(graph.mean_rate(self.simulation.exact_rates(values))), None
        if self.no_ler_because is None:
            circuit = stim.Circuit(self.simulation.noisy_text(values))
            seed = (settings.seed, epoch, zlib.crc32(name.encode()))
            try:
                ler = measure_logical_errors(
                    circuit, shots=settings.eval_shots, cycles=self.cycles or 1, seed=seed
                )
            except NotDecodableError as error:
                self.no_ler_because = str(error)
        return Verdict(edr, ler)
