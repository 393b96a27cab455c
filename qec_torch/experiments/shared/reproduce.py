"""Run an experiment, and write its data and its figure."""

import importlib
import io
import json
import math
from collections.abc import Sequence
from concurrent.futures import Executor
from importlib.metadata import version
from pathlib import Path
from types import ModuleType
from typing import Any

from ...core.errors import InputError
from ...files.text import PathLike, write_atomically
from ...sweeps.packing import as_json
from .. import EXPERIMENTS
from .plans import BasePlan, LearningPlan, changed, field_of
from .study import Study


def load(name: str) -> ModuleType:
    if name not in EXPERIMENTS:
        raise InputError(f"the experiment must be one of {', '.join(EXPERIMENTS)}, not {name!r}")
    return importlib.import_module(f"..{name.replace('-', '_')}", __package__)


def make_plan(name: str, assignments: Sequence[str] = (), *, quick: bool = False) -> BasePlan:
    experiment = load(name)
    plan: BasePlan = experiment.QUICK if quick else experiment.Plan()
    fields = set(map(field_of, assignments))
    if "learner" in fields and not isinstance(plan, LearningPlan):
        raise InputError(f"{name} trains nothing, so it has no learner to choose")
    plan = changed(plan, list(assignments))
    if unused := sorted(fields - plan.in_use().keys()):
        raise InputError(f"only the paper's learner has a use for {' and '.join(unused)}; see --learner")
    return plan


def reproduce(
    name: str, plan: BasePlan, out: PathLike, executor: Executor, *, progress: bool = False
) -> dict[str, Any]:
    """Write `NAME.json`, which is also returned, and `NAME.png`. Finished points are kept in `points/`."""
    experiment, folder = load(name), Path(out)
    study = Study(executor, folder / "points", progress=progress)
    data = experiment.measure(plan, study)
    report = {
        "experiment": name,
        "learner": plan.learner if isinstance(plan, LearningPlan) else None,
        "plan": json.loads(as_json(plan.in_use())),
        "versions": {package: version(package) for package in ("qec-torch", "torch", "stim", "pymatching")},
        "cpu_seconds": round(sum(study.cpu_seconds.values()), 1),
        "points": len(study.cpu_seconds),
        "stored_points": study.stored_points,
        "findings": [finding._asdict() for finding in experiment.findings(data)],
        "data": _compact(json.loads(as_json(data))),
    }
    lines = (f" {json.dumps(key)}: {json.dumps(value, ensure_ascii=False)}" for key, value in report.items())
    write_atomically(folder / f"{name}.json", "{\n" + ",\n".join(lines) + "\n}\n")
    picture = io.BytesIO()
    experiment.plot(data).savefig(picture, format="png", dpi=90)
    write_atomically(folder / f"{name}.png", picture.getvalue())
    return report


def _compact(value: Any) -> Any:
    """Five significant digits, and null for NaN, which JSON lacks."""
    if isinstance(value, dict):
        return {key: _compact(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_compact(item) for item in value]
    if isinstance(value, float):
        return float(f"{value:.5g}") if math.isfinite(value) else None
    return value
