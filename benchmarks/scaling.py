"""Set-up time and memory against the size of the circuit: python benchmarks/scaling.py [ROUNDS ...]"""

import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor

from qec_torch import adapters, circuits

DISTANCE = 25
DEVICES = {"quadratic": adapters.QuadraticDevice, "pulse": adapters.SimulatedDevice}


def measure(model, rounds):
    """CPU seconds for the factor graph and for the first candidates, and peak gigabytes."""
    warm_up = DEVICES[model](circuits.surface_code(3, 3))
    warm_up.run(warm_up.factor_graph.space.values, shots=10**6)
    start = time.process_time()
    device = DEVICES[model](circuits.surface_code(DISTANCE, rounds))
    graph_done = time.process_time()
    device.run(device.factor_graph.space.values, shots=10**6)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)
    return graph_done - start, time.process_time() - graph_done, peak


if __name__ == "__main__":
    print(f"distance {DISTANCE}\nmodel      rounds  graph (s)  simulator (s)  peak (GB)")
    for model in DEVICES:
        for rounds in map(int, sys.argv[1:] or (100, 300, 1000)):
            with ProcessPoolExecutor(1) as fresh_process:
                graph, simulator, peak = fresh_process.submit(measure, model, rounds).result()
            print(f"{model:<10}{rounds:>7}{graph:>11.1f}{simulator:>15.1f}{peak:>11.2f}", flush=True)
