"""A whole epoch of training, beside Stim's time to sample one and beside an earlier version's epoch.

python benchmarks/speed.py [WORD ...] [--baseline COMMIT_OR_FOLDER]

It measures the rows whose names have all the words, such as "d=5,". All times are CPU times on one thread.
"""

import argparse
import json
import math
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import stim
from checkouts import HERE, checkout, start_python

import qec_torch
from qec_torch import adapters, circuits, pulses

CANDIDATES, SHOTS = 40, 4000
TURNS = 20
"""The two versions hand over this often, since even CPU time swings with what else a machine is doing."""


class Case(NamedTuple):
    distance: int
    rounds: int
    per_gate: int | None
    """None for the pulse-level device."""
    epochs: int
    sampler: str = "fast"
    is_realistic: bool = False

    def __str__(self):
        device = f"quadratic, {self.per_gate} per gate" if self.per_gate else "pulse"
        device += ", realistic chip" * self.is_realistic
        return f"{device}, d={self.distance}, {self.rounds} rounds" + ", stim" * (self.sampler == "stim")


CASES = [
    Case(5, 25, 10, 2000),
    Case(7, 10, 30, 700),
    Case(15, 10, 30, 200),
    Case(31, 10, 30, 50),
    Case(5, 25, None, 50),
    Case(5, 25, None, 50, is_realistic=True),
    Case(5, 25, 10, 20, "stim"),
    Case(5, 25, None, 20, "stim"),
]


def with_a_noise_line_per_gate(circuit, rng):
    lines = []
    for item in circuit:
        if isinstance(item, stim.CircuitRepeatBlock):
            lines += [
                f"REPEAT {item.repeat_count} {{",
                with_a_noise_line_per_gate(item.body_copy(), rng),
                "}",
            ]
            continue
        lines.append(str(item))
        for targets in item.target_groups() if stim.gate_data(item.name).is_unitary else ():
            error = (5e-4, 3e-3)[len(targets) - 1] * rng.uniform(1, 1.5)
            lines.append(f"DEPOLARIZE{len(targets)}({error:.6g}) {' '.join(str(t.value) for t in targets)}")
    return "\n".join(lines)


def stim_seconds(texts):
    """Parse, simulate and count."""
    start = time.process_time()
    for seed, text in enumerate(texts):
        simulator = stim.FlipSimulator(batch_size=SHOTS, disable_stabilizer_randomization=True, seed=seed)
        simulator.do(stim.Circuit(text))
        np.bitwise_count(simulator.get_detector_flips(bit_packed=True)).sum(axis=1)
    return time.process_time() - start


def generated_memory_seconds(case):
    """The best of three epochs."""
    memory = stim.Circuit.generated(
        "surface_code:rotated_memory_z", distance=case.distance, rounds=case.rounds,
        before_measure_flip_probability=5e-3,
    )  # fmt: skip
    text = with_a_noise_line_per_gate(memory, np.random.default_rng(0))
    return min(stim_seconds([text] * CANDIDATES) for _ in range(3))


def measure(case):
    """Our time is the mean over the epochs after the first, with logs and checkpoints."""
    ours, theirs, last_candidates, start = [], [], None, time.process_time()
    circuit = circuits.surface_code(case.distance, case.rounds)
    chip = pulses.realistic_chip(circuit) if case.is_realistic else None
    device = (
        adapters.QuadraticDevice(circuit, params_per_gate=case.per_gate, sampler=case.sampler)
        if case.per_gate
        else adapters.SimulatedDevice(
            circuit, pulses.Controls.for_circuit(circuit, chip=chip), sampler=case.sampler
        )
    )
    run_on_device = device.run

    def run_and_remember(candidates, shots):
        nonlocal last_candidates
        last_candidates = candidates
        return run_on_device(candidates, shots)

    def after_epoch(row):
        nonlocal start
        ours.append(time.process_time() - start)
        # Stim's time grows with the noise, so it gets the noisy circuits of the epoch's own candidates.
        if case.sampler == "stim":
            theirs.append(stim_seconds([device.noisy_text(values) for values in last_candidates]))
        if len(ours) % math.ceil(case.epochs / TURNS) == 0:
            print(flush=True)
            input()
        start = time.process_time()

    device.run = run_and_remember
    settings = qec_torch.Settings(epochs=case.epochs + 1, candidates=CANDIDATES, shots=SHOTS, eval_shots=0)
    with tempfile.TemporaryDirectory() as run:
        qec_torch.train(device, run, settings, callback=after_epoch)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)
    return {
        "parameters": len(device.factor_graph.space),
        "epoch": np.mean(ours[1:]),
        "stim": np.mean(theirs[1:]) if theirs else None,
        "set_up": ours[0],
        "peak": peak,
    }


def in_turns(folders, case):
    """What `measure` gives in a fresh process on each version. Each prints an empty line when it pauses."""
    command, results = [Path(__file__).resolve(), "--case", CASES.index(case)], [""] * len(folders)
    processes = [start_python(x, command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) for x in folders]
    while not all(results):
        for index, process in enumerate(processes):
            print(file=process.stdin, flush=True)
            if not (line := process.stdout.readline()):
                sys.exit(f"the measurement failed in {folders[index]}")
            results[index] = line.strip()
    return [json.loads(result) for result in results]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("words", nargs="*")
    parser.add_argument("--baseline", default="a45a49c", help="a commit or a checkout (default: %(default)s)")
    parser.add_argument("--case", type=int, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.case is not None:
        input()
        print(json.dumps(measure(CASES[options.case])))
        return
    print(
        "| Epoch | Parameters | Ours (ms) | Baseline (ms) | Ours / baseline | Stim (ms) | Stim / ours "
        "| µs per parameter | Set-up (s) | Peak (GB) |"
    )
    print("|" + " --- |" * 10)
    with checkout(options.baseline) as earlier:
        for case in (case for case in CASES if all(word in str(case) for word in options.words)):
            ours, theirs = in_turns([HERE, earlier], case)
            count, epoch, before = ours["parameters"], ours["epoch"], theirs["epoch"]
            stim_epoch = ours["stim"] or generated_memory_seconds(case)
            print(
                f"| {case} | {count:,} | {epoch * 1e3:.3g} | {before * 1e3:.3g} | {epoch / before:.2f} "
                f"| {stim_epoch * 1e3:.0f} | {stim_epoch / epoch:.3g} | {epoch / count * 1e6:.2f} "
                f"| {ours['set_up']:.1f} | {ours['peak']:.2f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
