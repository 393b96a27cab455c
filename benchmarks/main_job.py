"""Train over seeds, and judge each run by Stim and PyMatching alone.

python benchmarks/main_job.py SEEDS [FLAGS of qec-torch train ...]
"""

import csv
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import pymatching
import stim

SHOTS = 100_000
POLICIES = ("initial", "learned", "optimal")
SHARES = (0.9, 0.98)


def judge(path, cycles):
    """The detection rate, and the logical error per cycle if there is one, as text."""
    circuit = stim.Circuit.from_file(path)
    events, flips = circuit.compile_detector_sampler(seed=0).sample(SHOTS, separate_observables=True)
    if not (cycles and circuit.num_observables):
        return f"{events.mean():.4f}", "-"
    model = circuit.detector_error_model(decompose_errors=True, approximate_disjoint_errors=True)
    failures = (pymatching.Matching(model).decode_batch(events) != flips).any(axis=1).mean()
    return f"{events.mean():.4f}", f"{(1 - (1 - 2 * failures) ** (1 / cycles)) / 2:.2e}"


def epochs_to(share, run, rates):
    """The first epoch whose exact detection rate has closed this share of the gap."""
    target = rates["initial"] - share * (rates["initial"] - rates["optimal"])
    rows = csv.DictReader((run / "history.csv").read_text().splitlines())
    return next((row["epoch"] for row in rows if float(row["learned_edr"] or "nan") <= target), "-")


def row(seed, flags):
    with tempfile.TemporaryDirectory() as folder:
        run, own_flags = Path(folder), ["--seed", str(seed), "--eval-every", "1", "--eval-shots", "0"]
        command = [sys.executable, "-m", "qec_torch", "train", "--out", run, *own_flags, *flags]
        if (done := subprocess.run(command, capture_output=True, text=True)).returncode:
            sys.exit(done.stderr)
        summary = json.loads((run / "summary.json").read_text())
        rates, errors = zip(
            *(judge(run / f"{name}.stim", summary["cycles"]) for name in POLICIES), strict=True
        )
        epochs = [epochs_to(share, run, summary["edr"]) for share in SHARES]
    closed = f"{summary['gap_closed']:.1%}"
    return [str(seed), f"{summary['parameters']:,}", *epochs, closed, ", ".join(rates), ", ".join(errors)]


if __name__ == "__main__":
    print(
        "| Seed | Parameters | Epochs to 90% | To 98% | Gap closed "
        "| Detection rate: initial, learned, optimal | Logical error per cycle |\n|" + " --- |" * 7
    )
    for seed in range(int(sys.argv[1])):
        print("|", " | ".join(row(seed, sys.argv[2:])), "|", flush=True)
