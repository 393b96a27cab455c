"""How long a user waits for `qec-torch train` at pulse level on the default chip, beside an earlier version.

python benchmarks/waiting.py [DISTANCE ...] [--baseline COMMIT_OR_FOLDER] [--repeats N]

Each version starts with an empty cache of compiled kernels, and then runs the same command again: the
difference is the time spent compiling. After that, the clock runs from the command to the first epoch whose
exact detection rate has closed 98% of the gap. The versions take turns, and the median run is shown.
"""

import argparse
import csv
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

from checkouts import HERE, checkout, output_of, start_python

SHARE = 0.98
TRAIN = ["-m", "qec_torch", "train"]
PRINT_OPTIMAL_RATE = """
import sys
from qec_torch import adapters, circuits

device = adapters.SimulatedDevice(circuits.surface_code(int(sys.argv[1]), 10), seed=0)
print(device.factor_graph.mean_rate(device.exact_rates(device.optimal_values())).item())
"""


class Seconds(NamedTuple):
    """`cpu` is that of the processes that have ended."""

    wall: float
    cpu: float

    @staticmethod
    def now():
        children = resource.getrusage(resource.RUSAGE_CHILDREN)
        return Seconds(time.perf_counter(), children.ru_utime + children.ru_stime)

    def __sub__(self, other):
        return Seconds(self.wall - other.wall, self.cpu - other.cpu)


def compiling(folder, kernels):
    runs = []
    for _ in ("first", "second"):
        with tempfile.TemporaryDirectory() as run:
            start = Seconds.now()
            output_of(folder, [*TRAIN, "--epochs", 2, "--out", run], kernels=kernels)
            runs.append(Seconds.now() - start)
    return runs[0] - runs[1]


def first_epoch_past_the_share(history, optimal):
    """None until there is one. The row that is being written is left out."""
    for row in csv.DictReader(history.read_text().split("\n")[:-1] if history.exists() else []):
        initial, learned = float(row["fixed_edr"]), float(row["learned_edr"])
        if initial - learned >= SHARE * (initial - optimal):
            return int(row["epoch"])
    return None


def closing_the_gap(folder, kernels, distance, optimal):
    """The time, and the epochs. Every epoch is evaluated, and nothing is decoded."""
    flags = ["--distance", distance, "--rounds", 10, "--seed", 0, "--eval-every", 1, "--eval-shots", 0]
    with tempfile.TemporaryDirectory() as run, tempfile.TemporaryFile("w+") as log:
        start, command = Seconds.now(), [*TRAIN, *flags, "--out", run]
        with start_python(folder, command, kernels=kernels, stdout=log, stderr=subprocess.STDOUT) as process:
            try:
                while not (epoch := first_epoch_past_the_share(Path(run, "history.csv"), optimal)):
                    if process.poll() is not None:
                        log.seek(0)
                        sys.exit(f"The run in {folder} ended short of {SHARE:.0%}:\n{log.read()}")
                    time.sleep(0.02)
            finally:
                process.kill()
        return Seconds.now() - start, epoch


def print_row(name, ours, theirs, epochs=("", "")):
    cells = [f"{x:.1f} | {y:.1f} | {x / y:.2f}" for x, y in zip(ours, theirs, strict=True)]
    print(f"| {name} | {epochs[0]} | {epochs[1]} | {' | '.join(cells)} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("distances", nargs="*", type=int, default=[3, 7, 11])
    parser.add_argument("--baseline", default="cde7828", help="a commit or a checkout (default: %(default)s)")
    parser.add_argument("--repeats", type=int, default=3, help="at distance 3, where runs are short")
    options = parser.parse_args()
    with checkout(HERE) as ours, checkout(options.baseline) as theirs, tempfile.TemporaryDirectory() as cache:
        versions = [(ours, Path(cache, "ours")), (theirs, Path(cache, "theirs"))]
        print("| Wait | Epochs | Baseline | Wall (s) | Baseline | Ratio | CPU (s) | Baseline | Ratio |")
        print("|" + " --- |" * 9)
        print_row("Compiling", *(compiling(*version) for version in versions))
        for distance in options.distances:
            optima = [
                float(output_of(folder, ["-c", PRINT_OPTIMAL_RATE, distance], kernels=kernels))
                for folder, kernels in versions
            ]
            turns = [
                [closing_the_gap(*version, distance, x) for version, x in zip(versions, optima, strict=True)]
                for _ in range(options.repeats if distance == 3 else 1)
            ]
            medians = [sorted(runs)[len(runs) // 2] for runs in zip(*turns, strict=True)]
            seconds, epochs = zip(*medians, strict=True)
            print_row(f"To {SHARE:.0%}, distance {distance}", *seconds, epochs)


if __name__ == "__main__":
    main()
