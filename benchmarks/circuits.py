"""Train every circuit of a folder on both devices: python benchmarks/circuits.py FOLDER OUT [FLAGS ...]

FLAGS go to `qec-torch train`. Runs in OUT are resumed, so the benchmark can be stopped and started again.
"""

import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path


def outcome(circuit, model, run, flags):
    if not (run / "summary.json").exists():
        command = [
            sys.executable,
            "-m",
            "qec_torch",
            "train",
            circuit,
            "--model",
            model,
            "--out",
            run,
            *flags,
        ]
        done = subprocess.run(
            command + ["--resume"] * run.exists(),
            capture_output=True,
            text=True,
            env=os.environ | {"OMP_NUM_THREADS": "1"},
        )
        if done.returncode:
            return done.stderr.strip().splitlines()[-1].removeprefix("Error: ")
    summary = json.loads((run / "summary.json").read_text())
    return f"{summary['gap_closed']:.1%} ({summary['parameters']:,})"


if __name__ == "__main__":
    folder, out, *flags = sys.argv[1:]
    print("| Circuit | `quadratic`: gap closed (parameters) | `pulse` |\n| --- | --- | --- |")
    files = sorted(Path(folder).glob("*.stim"), key=lambda path: -path.stat().st_size)

    def row(circuit):
        cells = [outcome(circuit, m, Path(out, f"{circuit.stem}-{m}"), flags) for m in ("quadratic", "pulse")]
        return f"| {circuit.stem} | {' | '.join(cells)} |"

    with ThreadPoolExecutor(os.cpu_count()) as runs:
        print(*sorted(runs.map(row, files)), sep="\n")
