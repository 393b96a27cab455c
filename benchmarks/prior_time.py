"""CPU seconds to give the learner its model of the chip: python benchmarks/prior_time.py [DISTANCE ...]"""

import sys
import time

import torch

import qec_torch
from qec_torch import adapters, circuits, pulses


def measure(distance):
    """The parameters, the time for `model_prior`, and that in which a `Learner` finds its normal modes."""
    controls = pulses.Controls.for_circuit(circuits.surface_code(distance, 10))
    start = time.process_time()
    prior = adapters.model_prior(controls)
    for_prior = time.process_time() - start
    graph = qec_torch.FactorGraph.from_controls(controls)
    start = time.process_time()
    qec_torch.Learner(graph.mask, graph.space.values, graph.space.scale, prior=prior)
    return len(graph.space), for_prior, time.process_time() - start


if __name__ == "__main__":
    torch.set_num_threads(1)
    measure(3)  # Loads the compiled kernels.
    print("| Distance | Parameters | `model_prior` (s) | `Learner` (s) |\n|" + " --- |" * 4)
    for distance in map(int, sys.argv[1:] or (3, 7, 11)):
        count, for_prior, for_learner = measure(distance)
        print(f"| {distance} | {count:,} | {for_prior:.1f} | {for_learner:.1f} |", flush=True)
