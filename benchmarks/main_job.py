"""Train over seeds, and judge each run by Stim and PyMatching alone.

python benchmarks/main_job.py SEEDS [FLAGS of qec-torch train ...]
"""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pymatching
import stim

SHOTS = 100_000


def judge(path, cycles):
    """The detection rate, and the logical error per cycle."""
    circuit = stim.Circuit.from_file(path)
    model = circuit.detector_error_model(decompose_errors=True, approximate_disjoint_errors=True)
    events, flips = circuit.compile_detector_sampler(seed=0).sample(SHOTS, separate_observables=True)
    failures = (pymatching.Matching(model).decode_batch(events) != flips).any(axis=1).mean()
    return events.mean(), (1 - (1 - 2 * failures) ** (1 / cycles)) / 2


if __name__ == "__main__":
    print("| Seed | Initial LER | Learned | Optimal | Gap closed | Seconds |\n|" + " --- |" * 6)
    for seed in range(int(sys.argv[1])):
        with tempfile.TemporaryDirectory() as folder:
            run, start = Path(folder), time.perf_counter()
            command = [
                sys.executable,
                "-m",
                "qec_torch",
                "train",
                "--out",
                run,
                "--seed",
                str(seed),
                *sys.argv[2:],
            ]
            subprocess.run(command, check=True, capture_output=True)
            seconds = time.perf_counter() - start
            cycles = json.loads((run / "summary.json").read_text())["cycles"]
            edr, ler = zip(
                *(judge(run / f"{name}.stim", cycles) for name in ("initial", "learned", "optimal")),
                strict=True,
            )
        cells = [
            seed,
            *(f"{x:.2e}" for x in ler),
            f"{(edr[0] - edr[1]) / (edr[0] - edr[2]):.1%}",
            f"{seconds:.0f}",
        ]
        print("|", " | ".join(map(str, cells)), "|", flush=True)
