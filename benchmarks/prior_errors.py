"""How often a fitted prior's stated errors cover the truth: python benchmarks/prior_errors.py

Each gate's SI1000 noise is scaled by a log-normal factor of its own, and the fit starts from plain SI1000.
"""

import sys
from pathlib import Path

from qec_torch import circuits

sys.path.append(str(Path(__file__).parent.parent / "tests"))
from noisy_memories import pulls

CASES = [
    ("surface, d = 3", circuits.surface_code(3, 8), (1000, 20_000, 500_000)),
    ("surface, d = 5", circuits.surface_code(5, 10), (20_000,)),
    ("colour, d = 5", circuits.color_code(5, 5), (20_000,)),
    ("repetition, d = 5", circuits.repetition_code(5, 20), (20_000,)),
]

if __name__ == "__main__":
    print(f"{'':<19}{'shots':>8}   within 1, 2, 3 stated errors")
    for name, circuit, counts in CASES:
        for shots in counts:
            sizes = abs(pulls(circuit, shots, devices=8))
            print(f"{name:<19}{shots:>8,}  ", *(f"{(sizes < width).mean():.1%}" for width in (1, 2, 3)))
