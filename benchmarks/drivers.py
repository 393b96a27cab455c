"""What a Qibolab candidate costs before it plays: .venv-labs/bin/python -m benchmarks.drivers [ROUNDS SHOTS]

Times are CPU seconds a candidate, through each real driver with its upload and its run replaced. Ours is the
making of the sequence. The driver's is the rest of `play`, which is mostly its compiler. The pulses' time
leaves out the relaxation between shots. `make test-stacks` makes the environment.
"""

import gc
import logging
import sys
import time
from pathlib import Path

import pytest

from qec_torch import GaussianPolicy, adapters, circuits

sys.path.append(str(Path(__file__).resolve().parent.parent / "tests"))
from qibolab_drivers import Qblox, QuantumMachines, chain

CANDIDATES = 10
CASES = [(5, 1600), (5, 500), (17, 1600), (17, 500)]
"""Qubits in a row, and a readout's length in nanoseconds."""


def seconds_within(patch, owner, name):
    """A list that gains the time of each call."""
    function, seconds = getattr(owner, name), []

    def timed(*arguments, **options):
        start = time.process_time()
        result = function(*arguments, **options)
        seconds.append(time.process_time() - start)
        return result

    patch.setattr(owner, name, timed)
    return seconds


def measure(kind, qubits, readout, rounds, shots):
    with pytest.MonkeyPatch.context() as patch:
        lab = kind(patch, chain(qubits, readout))
        controller = adapters.QibolabController(
            lab.platform, circuits.repetition_code(qubits // 2 + 1, rounds)
        )
        candidates = GaussianPolicy(controller.controls, seed=0).sample(CANDIDATES).values
        controller.play(candidates[:1], shots)
        stand_in, executing = (
            seconds_within(patch, lab, "run"),
            seconds_within(patch, lab.platform, "execute"),
        )
        total = seconds_within(patch, controller, "play")
        gc.collect()
        controller.play(candidates, shots)
        controller.close()
    pulses = max(end for own in lab.runs[-1].acquisitions.values() for _, end in own) * 1e-9 * shots
    return pulses, (total[0] - sum(executing)) / CANDIDATES, (sum(executing) - sum(stand_in)) / CANDIDATES


def main(rounds=25, shots=4000):
    logging.disable(logging.WARNING)
    print(f"{rounds} rounds, {shots} shots; seconds a candidate")
    print(
        f"{'driver':<17}{'qubits':>7}{'readout':>9}{'pulses':>8}{'ours':>8}{'driver':>8}{'both/pulses':>13}"
    )
    for kind in (Qblox, QuantumMachines):
        for qubits, readout in CASES:
            pulses, ours, theirs = measure(kind, qubits, readout, rounds, shots)
            case = f"{kind.__name__:<17}{qubits:>7}{readout:>9}"
            print(
                f"{case}{pulses:>8.3f}{ours:>8.3f}{theirs:>8.3f}{(ours + theirs) / pulses:>13.1f}", flush=True
            )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
