"""Where an experiment's points run, and what they cost."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from ...core.arrays import batch_sizes
from ...decoding.logical_errors import LogicalErrors
from ...sweeps.points import Finished, sweep
from .probes import Probe, component_rates, count_failures
from .training import Training, learn


class Study:
    """Sweeps on one executor and one folder of finished points.

    Attributes:
        cpu_seconds: Of each point so far, by its key, including those that an earlier run computed.
        stored_points: How many of them an earlier run computed.
    """

    def __init__(self, executor: Executor, folder: Path | None = None, *, progress: bool = False) -> None:
        self._executor, self._folder, self._progress = executor, folder, progress
        self.cpu_seconds: dict[str, float] = {}
        self.stored_points = 0

    def map(self, function: Callable[..., Any], points: Iterable[Mapping[str, Any]]) -> list[Any]:
        points, label = list(points), function.__name__.strip("_").replace("_", " ")
        with tqdm(
            desc=label, total=len(points), unit="point", mininterval=1, disable=not self._progress
        ) as bar:

            def count(finished: Finished) -> None:
                self.stored_points += finished.was_stored and finished.key not in self.cpu_seconds
                self.cpu_seconds[finished.key] = finished.cpu_seconds
                bar.update()

            results = sweep(function, points, executor=self._executor, folder=self._folder, on_finished=count)
            bar.update(len(points) - bar.n)
        return results

    def learn(self, trainings: Iterable[Training]) -> list[dict[str, Any]]:
        return self.map(learn, [{"training": training} for training in trainings])

    def detection_rates(self, probes: Sequence[Probe]) -> list[float]:
        """Each probe's exact mean detection rate."""
        components = self.map(component_rates, [{"probe": replace(probe, shots=0)} for probe in probes])
        return [float(np.average(each["rates"], weights=each["detectors"])) for each in components]

    def decode(self, probes: Sequence[Probe]) -> list[LogicalErrors]:
        """Each probe's logical errors, as a one-point estimate per cycle."""
        points, owners = [], []
        for index, probe in enumerate(probes):
            blocks = list(enumerate(batch_sizes(probe.shots, probe.block)))
            groups = [[block] for block in blocks] if probe.enough_failures is None else [blocks]
            # Without the total, a block is found again when more shots are asked for.
            points += [{"probe": replace(probe, shots=0), "blocks": group} for group in groups]
            owners += [index] * len(groups)
        shots, failures = [0] * len(probes), [0] * len(probes)
        for index, counts in zip(owners, self.map(count_failures, points), strict=True):
            shots[index] += counts["shots"]
            failures[index] += counts["failures"]
        return [
            LogicalErrors(taken, failed, probe.chip.rounds)
            for probe, taken, failed in zip(probes, shots, failures, strict=True)
        ]
