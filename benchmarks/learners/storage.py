"""What is kept on disk is named after what made it, so that it cannot outlive the code or the physics."""

import hashlib
import inspect
import json
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qec_torch.adapters.simulation.transmon import optimum
from qec_torch.files.text import write_atomically

ROOT = Path(__file__).resolve().parents[2]
_TRIAL_SOURCES = ("devices", "informed", "kinds", "problems", "rivals", "storage", "trial")


@cache
def code_fingerprint(root: Path = ROOT) -> str:
    """Of all the source that a trial can run: the package, and the benchmark's problems and learners."""
    sources = [path for part in ("adapters", "pulses", "qec_torch") for path in (root / part).rglob("*.py")]
    sources += [root / "benchmarks" / "learners" / f"{name}.py" for name in _TRIAL_SOURCES]
    return _digest(b"".join(path.read_bytes() for path in sorted(sources)))


def stored_optimum(device: Any, folder: Path) -> Tensor:
    """`device.optimal_values()`, found once.

    It is named after the search's source and the device's exact rates at two policies. So it outlasts a
    change to a learner, and no change to the chip, the physics or the drift.
    """
    space = device.factor_graph.space
    offsets = torch.from_numpy(np.random.default_rng(0).normal(size=(2, len(space))))
    rates = device.exact_rates((space.values + offsets * space.scale).clamp(space.lower, space.upper))
    search = inspect.getsource(optimum) + inspect.getsource(type(device).optimal_values)
    path = folder / f"{_digest(search.encode() + rates.numpy().round(7).tobytes())}.json"
    try:
        return torch.tensor(json.loads(path.read_bytes()), dtype=torch.float64)
    except (OSError, ValueError):
        values = device.optimal_values()
        folder.mkdir(parents=True, exist_ok=True)
        write_atomically(path, json.dumps(values.tolist()))
        return values


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:20]
