"""A whole epoch of training against Stim's time to sample one: python benchmarks/speed.py"""

import itertools
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np
import stim

import qec_torch
from qec_torch import adapters, circuits

CANDIDATES, SHOTS = 40, 4000


class Case(NamedTuple):
    distance: int
    rounds: int
    per_gate: int | None
    """None for the pulse-level device."""
    epochs: int
    sampler: str = "fast"

    def __str__(self):
        device = f"quadratic, {self.per_gate} per gate" if self.per_gate else "pulse"
        return f"{device}, d={self.distance}, {self.rounds} rounds" + ", stim" * (self.sampler == "stim")


CASES = [
    Case(5, 25, 10, 2000),
    Case(7, 10, 30, 700),
    Case(15, 10, 30, 200),
    Case(31, 10, 30, 50),
    Case(5, 25, None, 50),
    Case(5, 25, 10, 40, "stim"),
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


def stim_seconds(text):
    """Parse, simulate and count for one epoch; the best of five."""
    times = []
    for _ in range(5):
        start = time.perf_counter()
        for seed in range(CANDIDATES):
            simulator = stim.FlipSimulator(batch_size=SHOTS, disable_stabilizer_randomization=True, seed=seed)
            simulator.do(stim.Circuit(text))
            np.bitwise_count(simulator.get_detector_flips(bit_packed=True)).sum(axis=1)
        times.append(time.perf_counter() - start)
    return min(times)


def measure(case):
    """Our time is the mean over the epochs after the first, with logs and checkpoints."""
    start, stamps = time.perf_counter(), []
    circuit = circuits.surface_code(case.distance, case.rounds)
    device = (
        adapters.QuadraticDevice(circuit, params_per_gate=case.per_gate, sampler=case.sampler)
        if case.per_gate
        else adapters.SimulatedDevice(circuit, sampler=case.sampler)
    )
    settings = qec_torch.Settings(epochs=case.epochs + 1, candidates=CANDIDATES, shots=SHOTS, eval_shots=0)
    with tempfile.TemporaryDirectory() as run:
        qec_torch.train(device, run, settings, callback=lambda row: stamps.append(time.perf_counter()))
        learned = qec_torch.read_calibration(f"{run}/calibration.csv", device.factor_graph.space).values
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)
    if case.sampler == "stim":
        text = device.noisy_text(learned)
    else:
        memory = stim.Circuit.generated(
            "surface_code:rotated_memory_z", distance=case.distance, rounds=case.rounds,
            before_measure_flip_probability=5e-3,
        )  # fmt: skip
        text = with_a_noise_line_per_gate(memory, np.random.default_rng(0))
    return len(learned), (stamps[-1] - stamps[0]) / case.epochs, stim_seconds(text), stamps[0] - start, peak


if __name__ == "__main__":
    print(
        "| Epoch | Parameters | Ours (ms) | Stim (ms) | Stim / ours "
        "| µs per parameter | Set-up (s) | Peak (GB) |"
    )
    print("|" + "".join(itertools.repeat(" --- |", 8)))
    for case in (case for case in CASES if all(word in str(case) for word in sys.argv[1:])):
        with ProcessPoolExecutor(1) as fresh_process:
            count, ours, baseline, set_up, peak = fresh_process.submit(measure, case).result()
        print(
            f"| {case} | {count:,} | {ours * 1e3:.3g} | {baseline * 1e3:.0f} | {baseline / ours:.3g} "
            f"| {ours / count * 1e6:.2f} | {set_up:.1f} | {peak:.2f} |",
            flush=True,
        )
