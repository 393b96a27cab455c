"""Print each figure that the default learner is held to, beside its target.

    python -m benchmarks.learners.targets [--seeds N] [ROW ...]

An epoch is 40 candidates of 4,000 shots, and every candidate is counted. A figure is a median over chips.
Of these seeds, only the first was used in tuning, on the distance-3 chips. The learner was never tuned at
distance 5, on qutrits, on useless priors, on live pulses, or on `colour-3`, `period-200` and `independent`.
"""

import argparse
import math
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
import torch
from torch import Tensor

from qec_torch import Learner, PaperSettings, adapters, circuits, measure_sensitivity, pulses
from qec_torch.adapters import drift
from qec_torch.adapters.simulation.qutrits.device import QutritDevice
from qec_torch.learning.prior import Curvature

from .problems import PROBLEMS, Steering
from .trial import trial

CANDIDATES, SHOTS, FIRST_SEED = 40, 4000, 100
Rows = Iterator[tuple[str, float, float]]
"""What was measured, its figure, and the most that it may be."""

RELEASED = {
    "surface-3": 3,
    "surface-10": 15,
    "surface-30": 81,
    "uneven-3": 5,
    "colour-3": 4,
    "repetition-10": 10,
    "pulse-d3": 14,
    "pulse-d5": 16,
    "period-1000": 0.970,
    "period-200": 0.942,
    "period-50": 0.896,
    "period-25": 0.795,
    "random-walk": 0.851,
    "one-over-f": 0.692,
    "telegraph": 0.902,
    "independent": 0.931,
}
"""The first release's epochs or r, as medians over the seeds 0 to 4."""


def gaps(
    device: Any, epochs: int, prior: Curvature | None, seed: int, turn: Tensor | None = None
) -> list[float]:
    """The share of the gap that is left after each epoch. The device sees candidates times `turn`."""
    graph, space = device.factor_graph, device.factor_graph.space
    learner = Learner(
        graph.mask, space.values, space.scale, seed=seed, lower=space.lower, upper=space.upper, prior=prior
    )
    policies = [space.values, device.optimal_values()]
    for _ in range(epochs):
        candidates = learner.ask(CANDIDATES)
        learner.tell(
            device.run(candidates if turn is None else candidates @ turn, SHOTS),
            graph.detector_counts * SHOTS,
        )
        policies.append(learner.mean if turn is None else learner.mean @ turn)
    initial, optimal, *learned = graph.mean_rate(device.exact_rates(torch.stack(policies))).tolist()
    return [(rate - optimal) / (initial - optimal) for rate in learned]


def epochs_to(share: float, curves: list[list[float]]) -> float:
    return float(
        np.median([next((k + 1 for k, gap in enumerate(x) if gap <= 1 - share), math.inf) for x in curves])
    )


def pulse_device(distance: int, seed: int, *, is_realistic: bool = False, **options: Any) -> Any:
    circuit = circuits.surface_code(distance, 10)
    controls = pulses.Controls.for_circuit(
        circuit, chip=pulses.realistic_chip(circuit) if is_realistic else None
    )
    return adapters.SimulatedDevice(circuit, controls, seed=seed, **options)


def pulse(seeds: range) -> Rows:
    for distance, is_realistic in ((3, False), (5, False), (3, True), (5, True)):
        devices = {seed: pulse_device(distance, seed, is_realistic=is_realistic) for seed in seeds}
        curves = [gaps(device, 25, device.prior(), seed) for seed, device in devices.items()]
        name = f"pulses, d={distance}, {'realistic' if is_realistic else 'default'} chip"
        yield f"{name}: epochs to 90%", epochs_to(0.9, curves), 4
        yield f"{name}: epochs to 98%", epochs_to(0.98, curves), 10
        yield f"{name}: most left after epoch 10", float(np.median([max(x[9:]) for x in curves])), 0.02


def fine_tuning(seeds: range) -> Rows:
    devices = {seed: pulse_device(3, seed, miscalibration=0.25) for seed in seeds}
    yield (
        "fine-tuning: epochs to 90%",
        epochs_to(0.9, [gaps(x, 20, x.prior(), k) for k, x in devices.items()]),
        12,
    )


def qutrits(seeds: range) -> Rows:
    """Finding this device's own optimum takes many minutes."""
    circuit = circuits.repetition_code(3, 4)
    controls = pulses.Controls.for_circuit(circuit, chip=pulses.realistic_chip(circuit))
    devices = {seed: QutritDevice(circuit, controls, seed=seed) for seed in seeds}
    curves = [gaps(device, 25, device.prior(), seed) for seed, device in devices.items()]
    yield "qutrits: epochs to 90%", epochs_to(0.9, curves), 3
    yield "qutrits: epochs to 99%", epochs_to(0.99, curves), 25


def useless(seeds: range) -> Rows:
    rng, devices = np.random.default_rng(0), {seed: pulse_device(3, seed) for seed in seeds}
    jacobian, weights = devices[seeds[0]].prior()
    each = scipy.sparse.diags_array(10 ** rng.uniform(-1, 1, weights.shape[1]))
    spoiled = {
        "ten times too steep": 10 * weights,
        "ten times too flat": weights / 10,
        "each weight off by up to ten": scipy.sparse.csr_array(weights @ each),
        "shuffled": weights[:, rng.permutation(weights.shape[1])],
    }
    without = epochs_to(0.9, [gaps(device, 45, None, seed) for seed, device in devices.items()])
    for name, wrong in spoiled.items():
        curves = [gaps(device, 45, Curvature(jacobian, wrong), seed) for seed, device in devices.items()]
        yield f"prior {name}: epochs to 90%", epochs_to(0.9, curves), 1.5 * without


def coupled(seeds: range) -> Rows:
    def curve(seed: int, *, is_rotated: bool) -> list[float]:
        device = adapters.QuadraticDevice(circuits.surface_code(3, 10), params_per_gate=5, seed=seed)
        gates, spectrum = len(device.factor_graph.space) // 5, np.geomspace(1, 0.01, 5)
        device.truth["sensitivity"].mul_(torch.from_numpy(np.tile(spectrum / spectrum.mean(), gates)))
        rotations = np.linalg.qr(np.random.default_rng(seed).normal(size=(gates, 5, 5)))[0]
        return gaps(
            device,
            50,
            None,
            seed,
            torch.from_numpy(scipy.linalg.block_diag(*rotations)) if is_rotated else None,
        )

    plain, rotated = (epochs_to(0.99, [curve(seed, is_rotated=x) for seed in seeds]) for x in (False, True))
    yield "coupled parameters: epochs to 99%", rotated, 2 * plain


def released(seeds: range) -> Rows:
    for name, before in RELEASED.items():
        problem = PROBLEMS[name]
        costs = [trial(name, "default", {}, seed, problem.epochs)["cost"] for seed in range(len(seeds))]
        if isinstance(problem, Steering):
            yield f"{name}: 1 - r", float(np.median(costs)), 1.02 - before
        else:
            yield f"{name}: epochs", float(np.median(costs)), 1.2 * before


def live(seeds: range) -> Rows:
    """Every drive's amplitude drifts. The paper's learner gets the best of six settings on the same chip."""

    def loss(seed: int, paper: PaperSettings | None) -> float:
        device = adapters.SimulatedDevice(circuits.repetition_code(3, 10), miscalibration=0, seed=seed)
        graph, space, start = device.factor_graph, device.factor_graph.space, device.optimal_values()
        scale = measure_sensitivity(device, values=start) if paper else space.scale
        device.time = 0.0
        device.add_drift("*X(*).amplitude", drift.Sinusoid(0.05, 100))
        bounds = {"lower": space.lower, "upper": space.upper}
        learner = Learner(
            graph.mask, start, scale, True, seed, algorithm=paper, prior=device.prior(start), **bounds
        )
        totals = torch.zeros(2, dtype=torch.float64)
        for epoch in range(100):
            candidates = learner.ask(CANDIDATES)
            if epoch % 5 == 2:
                rates = graph.mean_rate(
                    device.exact_rates(torch.cat([device.optimal_values()[None], start[None], candidates]))
                )
                totals += torch.stack([rates[2:].mean(), rates[1]]) - rates[0]
            learner.tell(device.run(candidates, SHOTS), graph.detector_counts * SHOTS)
        return float(totals[0] / totals[1])

    grid = [
        PaperSettings(learning_rate=lr, std=std, entropy=0.01)
        for lr in (0.01, 0.03, 0.1)
        for std in (0.1, 0.3)
    ]
    rival = np.median([min(loss(seed, paper) for paper in grid) for seed in seeds])
    yield (
        "live pulses: 1 - r, against the paper's",
        float(np.median([loss(seed, None) for seed in seeds])),
        float(rival),
    )


def cost(seeds: range) -> Rows:
    """`benchmarks/speed.py` times whole epochs."""

    def per_parameter(distance: int) -> float:
        device = adapters.QuadraticDevice(
            circuits.surface_code(distance, 10), params_per_gate=30, seed=seeds[0]
        )
        graph, times = device.factor_graph, []
        learner = Learner(graph.mask, graph.space.values, graph.space.scale)
        for _ in range(6):
            began = time.process_time()
            learner.tell(device.run(learner.ask(CANDIDATES), SHOTS), graph.detector_counts * SHOTS)
            times.append(time.process_time() - began)
        return float(np.median(times)) / len(graph.space)

    yield "time per parameter, d=31 over d=7", per_parameter(31) / per_parameter(7), 1.5
    controls, began = pulses.Controls.for_circuit(circuits.surface_code(7, 10)), time.process_time()
    adapters.model_prior(controls)
    yield "the prior at d=7: seconds", time.process_time() - began, 5


ROWS: dict[str, Callable[[range], Rows]] = {
    row.__name__: row for row in (pulse, fine_tuning, useless, coupled, released, live, cost, qutrits)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"of {', '.join(ROWS)}; default: all")
    parser.add_argument("--seeds", type=int, default=5)
    arguments = parser.parse_args()
    for name in arguments.rows or ROWS:
        for label, figure, target in ROWS[name](range(FIRST_SEED, FIRST_SEED + arguments.seeds)):
            verdict = "met" if figure <= target and math.isfinite(figure) else "MISSED"
            print(f"{label:<62}{figure:>8.3g}  at most {target:<7.3g}{verdict}", flush=True)


if __name__ == "__main__":
    main()
