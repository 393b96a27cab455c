"""Random small runs: few candidates, few shots, tight bounds, and tuned or poor starts."""

import random
import runpy
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

import qec_torch
from qec_torch import adapters, circuits, pulses
from qec_torch.adapters import drift

from .storage import ROOT, stored_optimum

EXAMPLES = ROOT / "examples"
CHIPS = ("quadratic", "quadratic surface", "ions", "pulses", "realistic", "parity check")
_WITH_PULSES = CHIPS[3:]
_STARTS = {"tuned": 0.0, "near": 0.25, "usual": 1.0, "poor": 2.0}
"""The distance from the optimum, as a multiple of the chip's own miscalibration."""


@dataclass(frozen=True)
class SmallRun:
    """The settings of one run.

    Attributes:
        bounds: `own` are the parameters', `tight` are one scale from the start, and `blocking` ones lie at
            the start, on the side of the optimum.
        drifts: Whether each optimum has 1/f noise of half a scale.
    """

    seed: int
    chip: str = "quadratic"
    start: str = "usual"
    bounds: str = "own"
    candidates: int = 40
    shots: int = 4000
    epochs: int = 30
    live: bool = False
    has_prior: bool = False
    drifts: bool = False
    stop_below: float | None = None

    @staticmethod
    def drawn(seed: int) -> "SmallRun":
        choice = random.Random(seed).choice
        chip, drifts = choice(CHIPS), choice([False, False, True])
        drifts &= chip.startswith("quadratic")
        return SmallRun(
            seed,
            chip,
            start=choice(list(_STARTS)),
            bounds=choice(["own", "own", "tight", "blocking"]),
            candidates=choice([2, 3, 4, 5, 6, 8, 10, 20, 40]),
            shots=choice([50, 100, 200, 300, 300, 500, 1000, 4000]),
            epochs=choice([3, 10, 30, 60]),
            live=choice([False, True]),
            has_prior=chip in _WITH_PULSES and choice([False, True, True]),
            drifts=drifts,
            stop_below=None if drifts else choice([None, 0.005, 0.02, 0.1]),
        )


class Ions:
    """The example's lab, which shares no physics with our simulations."""

    def __init__(self, seed: int) -> None:
        circuit = qec_torch.read_circuit(EXAMPLES / "ion_memory.stim")
        lab = runpy.run_path(str(EXAMPLES / "ion_lab.py"))["Lab"](circuit, seed)
        table = adapters.TableController(lab, circuit, EXAMPLES / "ion_knobs.csv")
        device = adapters.ControllerDevice(table, timeout=np.inf)
        self.source, self.factor_graph, self.run = device.source, device.factor_graph, device.run
        self.trap, self.names = lab.trap, device.factor_graph.space.names

    def rate(self, values: Tensor) -> float:
        return float(self.trap.detection_rate(dict(zip(self.names, values.tolist(), strict=True))))


class Stand:
    """The device of a `SmallRun`. It hides the chip's truth from the run, and tells it to the benchmark.

    Args:
        folder: Keeps the optima of pulse-level chips, which are costly to find.
    """

    def __init__(self, run: SmallRun, folder: Path) -> None:
        self._run, (self._chip, optimum) = run, _chip(run, folder)
        graph = self._chip.factor_graph
        space = graph.space
        start = (optimum + _STARTS[run.start] * (space.values - optimum)).clamp(space.lower, space.upper)
        lower, upper = space.lower, space.upper
        if run.bounds == "tight":
            lower, upper = lower.maximum(start - space.scale), upper.minimum(start + space.scale)
        elif run.bounds == "blocking":
            lower, upper = start.where(optimum < start, lower), start.where(optimum >= start, upper)
        self.start, self._optimum = start, optimum.clamp(lower, upper)
        self.source = self._chip.source
        self.factor_graph = replace(graph, space=replace(space, values=start, lower=lower, upper=upper))
        if isinstance(self._chip, Ions):
            self._chip.trap.rng = np.random.default_rng(run.seed)
        else:
            rng, self._chip.clock_runs = np.random.default_rng(run.seed), False
            self._chip.load_state_dict(
                self._chip.state_dict() | {"rng": rng.bit_generator.state, "time": 0.0}
            )

    def run(self, candidates: Tensor, shots: int) -> Tensor:
        rates: Tensor = self._chip.run(candidates, shots)
        if self._run.drifts:  # Whatever is played takes time.
            self._chip.time += len(candidates) / self._run.candidates
        return rates

    def prior(self, values: Tensor) -> Any:
        return self._chip.prior(values) if self._run.has_prior else None

    def state_dict(self) -> dict[str, Any]:
        return {}

    def rate(self, values: Tensor) -> float:
        """The exact mean detection rate, at this time."""
        if isinstance(self._chip, Ions):
            return self._chip.rate(values)
        return float(self.factor_graph.mean_rate(self._chip.exact_rates(values)))

    def left(self, values: Tensor) -> float:
        """The share of the rate above that of the start, or of the optimum moved within the bounds."""
        return 1 - min(self.rate(self._optimum), self.rate(self.start)) / self.rate(values)


def _chip(run: SmallRun, folder: Path) -> tuple[Any, Tensor]:
    return _made(run.chip, run.seed % (3 if run.chip in _WITH_PULSES else 12), run.drifts, folder)


@cache
def _made(name: str, seed: int, drifts: bool, folder: Path) -> tuple[Any, Tensor]:
    """A chip, and its optimum at the start."""
    if name == "ions":
        ions = Ions(seed)
        return ions, torch.tensor([ions.trap.best[knob] for knob in ions.names], dtype=torch.float64)
    if name in _WITH_PULSES:
        circuit = circuits.repetition_code(3, 5)
        if name == "parity check":
            circuit = qec_torch.read_circuit(EXAMPLES / "parity_check.stim")
        chip = pulses.realistic_chip(circuit) if name == "realistic" else None
        device = adapters.SimulatedDevice(circuit, pulses.Controls.for_circuit(circuit, chip=chip), seed=seed)
        return device, stored_optimum(device, folder)
    circuit = circuits.surface_code(3, 5) if "surface" in name else circuits.repetition_code(3, 10)
    quadratic = adapters.QuadraticDevice(circuit, params_per_gate=(1, 3, 10)[seed % 3], seed=seed)
    if drifts:
        quadratic.add_drift("*", drift.OneOverF(0.25))
    return quadratic, quadratic.optimal_values()
