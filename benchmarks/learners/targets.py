"""Print the figures that the default learner is held to, beside their targets.

    python -m benchmarks.learners.targets [--seeds N] [ROW ...]

An epoch is 40 candidates of 4,000 shots, and every candidate is counted. A figure is a median over chips, of
seeds that no constant was tuned on. Only the first of the three exact chips was looked at during the design.
"""

import argparse
import math
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch

from qec_torch import Learner, adapters, circuits, pulses
from qec_torch.learning.prior import Curvature

from .kinds import Device
from .problems import CANDIDATES, PROBLEMS, SHOTS

FIRST_SEED, EXACT_SEEDS = 10, (10, 11, 12)
Rows = Iterator[tuple[str, list[float], float]]
"""What was measured, its figure on each chip, and the most that their median may be."""


class Curve(NamedTuple):
    """After each epoch: the share of the gap that is left, and the learner's estimate of it, or NaN."""

    left: np.ndarray
    estimated: np.ndarray

    def epochs_to(self, share: float) -> float:
        return next((epoch for epoch, left in enumerate(self.left, 1) if left <= 1 - share), math.inf)


class Chip:
    """A device that holds still, with its rates at the start and at the optimum."""

    def __init__(self, device: Device, seed: int) -> None:
        self.device, self.seed, self.graph = device, seed, device.factor_graph
        device.clock_runs = False
        self.initial, self.optimal = self._rates([self.graph.space.values, device.optimal_values()])

    def learn(self, epochs: int, prior: Curvature | None) -> Curve:
        space, means, estimates = self.graph.space, [], []
        bounds = {"lower": space.lower, "upper": space.upper}
        learner = Learner(self.graph.mask, space.values, space.scale, seed=self.seed, prior=prior, **bounds)
        for _ in range(epochs):
            rates = self.device.run(learner.ask(CANDIDATES), SHOTS)
            estimates.append(learner.tell(rates, self.graph.detector_counts * SHOTS).left_to_gain)
            means.append(learner.mean)
        self.mean = learner.mean
        rates, gap = self._rates(means), self.initial - self.optimal
        return Curve((rates - self.optimal) / gap, np.array(estimates, float) * rates / gap)

    def _rates(self, policies: list[torch.Tensor]) -> np.ndarray:
        return self.graph.mean_rate(self.device.exact_rates(torch.stack(policies))).numpy()


def pulse_chip(distance: int, seed: int, *, is_realistic: bool = False, miscalibration: float = 1.0) -> Chip:
    circuit = circuits.surface_code(distance, 10)
    chip = pulses.realistic_chip(circuit) if is_realistic else None
    controls = pulses.Controls.for_circuit(circuit, chip=chip)
    return Chip(adapters.SimulatedDevice(circuit, controls, seed=seed, miscalibration=miscalibration), seed)


def pulse(seeds: range) -> Rows:
    for distance, is_realistic in ((3, False), (3, True), (5, False), (5, True)):
        chips = [pulse_chip(distance, seed, is_realistic=is_realistic) for seed in seeds]
        curves = [chip.learn(25, chip.device.prior()) for chip in chips]
        name = f"d={distance}, {'realistic' if is_realistic else 'default'} chip"
        yield f"{name}: epochs to 90%", [curve.epochs_to(0.9) for curve in curves], 4
        yield f"{name}: epochs to 98%", [curve.epochs_to(0.98) for curve in curves], 10
        yield f"{name}: most left from epoch 10 to 25", [max(curve.left[9:]) for curve in curves], 0.02
        yield (
            f"{name}: left over its estimate, epoch 10",
            [x.left[9] / x.estimated[9] for x in curves],
            math.inf,
        )


def staying(seeds: range) -> Rows:
    chip = pulse_chip(3, seeds[0], is_realistic=True)
    yield "most left from epoch 10 to 300", [max(chip.learn(300, chip.device.prior()).left[9:])], 0.02


def fine_tuning(seeds: range) -> Rows:
    chips = [pulse_chip(3, seed, miscalibration=0.25) for seed in seeds]
    yield "fine-tuning: epochs to 90%", [x.learn(20, x.device.prior()).epochs_to(0.9) for x in chips], 12


def useless(seeds: range) -> Rows:
    rng, chips = np.random.default_rng(0), [pulse_chip(3, seed) for seed in seeds]
    jacobian, weights = chips[0].device.prior()
    each, scrambled = scipy.sparse.diags_array(10 ** rng.uniform(-1, 1, weights.shape[1])), jacobian.copy()
    scrambled.data *= rng.normal(size=scrambled.nnz)
    spoiled = {
        "ten times too steep": (Curvature(jacobian, 10 * weights), 8),
        "ten times too flat": (Curvature(jacobian, weights / 10), 8),
        "each weight off by up to ten": (Curvature(jacobian, scipy.sparse.csr_array(weights @ each)), 35),
        "each slope times a random number": (Curvature(scrambled, weights), 35),
    }
    without = [chip.learn(35, None).epochs_to(0.9) for chip in chips]
    yield "no prior: epochs to 90%", without, math.inf
    for name, (prior, epochs) in spoiled.items():
        costs = [chip.learn(epochs, prior).epochs_to(0.9) for chip in chips]
        yield f"prior {name}: epochs to 90%", costs, 1.5 * float(np.median(without))


def coupled(seeds: range) -> Rows:
    plain, rotated = (
        [Chip(PROBLEMS[name].device(seed), seed).learn(40, None).epochs_to(0.99) for seed in seeds]
        for name in ("unrotated", "coupled")
    )
    yield "unrotated parameters: epochs to 99%", plain, math.inf
    yield "coupled parameters: epochs to 99%", rotated, 2 * float(np.median(plain))


def size(seeds: range) -> Rows:
    """Gates near a code's edge share their detectors with fewer others, and a small code has more."""

    def left(distance: int, seed: int) -> tuple[float, float, float]:
        """The shares left after 15 epochs: of the gap, and of the edge's and the inner gates' errors."""
        circuit = circuits.surface_code(distance, 10)
        chip = Chip(device := adapters.QuadraticDevice(circuit, params_per_gate=10, seed=seed), seed)
        space, places = chip.graph.space, circuit.get_final_qubit_coordinates()
        share = chip.learn(15, None).left[-1]
        best, curvatures = device.optimal_values(), device.truth["sensitivity"]
        before, after = curvatures * best**2, curvatures * (chip.mean - best) ** 2
        low, high = np.min(list(places.values()), 0), np.max(list(places.values()), 0)
        centres = np.array([np.mean([places[qubit] for qubit in qubits], 0) for qubits in space.qubits])
        is_edge = np.minimum(centres - low, high - centres).min(1) < (high - low).max() / distance
        return share, *(float(after[part].sum() / before[part].sum()) for part in (is_edge, ~is_edge))

    small, large, largest = (np.array([left(distance, seed) for seed in seeds]) for distance in (5, 11, 17))
    yield "gap left after 15 epochs, d=11 over d=5", list(large[:, 0] / small[:, 0]), 1.3
    yield "the same, d=17 over d=11", list(largest[:, 0] / large[:, 0]), math.inf
    for name, each in {"d=5": small, "d=11": large, "d=17": largest}.items():
        yield f"{name}: error left in the gates at the edge", list(each[:, 1]), math.inf
        yield f"{name}: error left in the inner gates", list(each[:, 2]), math.inf


def qutrits(_: range) -> Rows:
    chips = [Chip(PROBLEMS["exact"].device(seed), seed) for seed in EXACT_SEEDS]
    curves = [chip.learn(25, chip.device.prior()) for chip in chips]
    yield "qutrits: epochs to 90%", [curve.epochs_to(0.9) for curve in curves], 3
    yield "qutrits: least left in 25 epochs", [min(curve.left) for curve in curves], 0.01


def cost(_: range) -> Rows:
    """`benchmarks/speed.py` times whole epochs."""

    def per_parameter(distance: int) -> float:
        graph = (
            device := adapters.QuadraticDevice(circuits.surface_code(distance, 10), params_per_gate=30)
        ).factor_graph
        learner, times = Learner(graph.mask, graph.space.values, graph.space.scale), []
        for _ in range(8):
            began = time.process_time()
            learner.tell(device.run(learner.ask(CANDIDATES), SHOTS), graph.detector_counts * SHOTS)
            times.append(time.process_time() - began)
        return float(np.median(times)) / len(graph.space)

    yield "time per parameter, d=31 over d=7", [per_parameter(31) / per_parameter(7)], 1.5
    adapters.model_prior(pulses.Controls.for_circuit(circuits.surface_code(3, 10)))  # Loads the kernels.
    controls, began = pulses.Controls.for_circuit(circuits.surface_code(7, 10)), time.process_time()
    adapters.model_prior(controls)
    yield "the prior at d=7: CPU seconds", [time.process_time() - began], 5


ROWS: dict[str, Callable[[range], Rows]] = {
    row.__name__: row for row in (pulse, staying, fine_tuning, useless, coupled, size, cost, qutrits)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"of {', '.join(ROWS)}; default: all")
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    if unknown := set(arguments.rows) - set(ROWS):
        parser.error(f"there is no row {min(unknown)}")
    for name in arguments.rows or ROWS:
        for label, figures, target in ROWS[name](range(FIRST_SEED, FIRST_SEED + arguments.seeds)):
            median, each = float(np.median(figures)), ", ".join(f"{figure:.3g}" for figure in figures)
            verdict = (
                ""
                if target == math.inf
                else f"at most {target:.3g}: {'met' if median <= target else 'MISSED'}"
            )
            print(f"{label:<58}{median:>8.3g}  ({each})  {verdict}", flush=True)


if __name__ == "__main__":
    main()
