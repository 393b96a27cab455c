"""Tune the rivals, run everything on five seeds, and print the medians as Markdown tables."""

import hashlib
import json
import math
import statistics
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import click

import qec_torch.learning
from qec_torch.files.text import write_atomically
from qec_torch.sweeps import open_executor, sweep

from .problems import PROBLEMS, Steering
from .trial import LEARNERS, trial
from .tuning import cost_of, settings_grid, tune

SEEDS = range(10, 15)
_UNMASKED = ("spsa", "pgpe", "cma")
_UNMASKED_EPOCHS = 0.25
"""Of a problem's limit. That is many times what the default learner needs, and spares their long runs."""


def entrants(problem: str) -> list[str]:
    if problem.startswith("no-drift"):
        return ["default"]
    if isinstance(PROBLEMS[problem], Steering):
        return ["default", "paper", "informed"]
    if problem.startswith("pulse"):
        return ["default", "paper", "mirrored"]
    return list(LEARNERS)


def measure(problem: str, learner: str, folder: Path) -> dict[str, Any]:
    epochs = round(PROBLEMS[problem].epochs * (_UNMASKED_EPOCHS if learner in _UNMASKED else 1))
    fixed = {"problem": problem, "learner": learner, "epochs": epochs}
    if learner == "default":
        sources = sorted(Path(qec_torch.learning.__file__).parent.rglob("*.py"))
        fixed["code"] = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()

    # One thread, since each trial sets the pace of the next, and they share their devices.
    with ThreadPoolExecutor(1) as executor:

        def run(settings: dict[str, Any], seed: int, pace: list[float] | None) -> dict[str, Any]:
            point = fixed | {"settings": settings, "seed": seed, "pace": pace}
            return sweep(trial, [point], executor=executor, folder=folder / "trials")[0]

        settings, tried = ({}, 0) if learner == "default" else tune(run, settings_grid(problem, learner))
        costs = [cost_of(run(settings, seed, None)) for seed in SEEDS]
    costs = [round(cost, 4) if math.isfinite(cost) else None for cost in costs]
    return {"settings": settings, "settings_tried": tried, "epochs": epochs, "costs": costs}


def cell(problem: str, result: dict[str, Any] | None) -> str:
    if result is None:
        return ""
    cost = statistics.median(math.inf if cost is None else cost for cost in result["costs"])
    if problem.startswith("no-drift"):
        return f"+{cost:.2%}"
    if isinstance(PROBLEMS[problem], Steering):
        return f"{1 - cost:.3f}"
    return f"{cost:.0f}" if cost <= result["epochs"] else f"> {result['epochs']}"


def table(results: dict[str, dict[str, Any]]) -> str:
    learners = [learner for learner in LEARNERS if any(learner in row for row in results.values())]
    rows = [["Problem", *learners], ["---"] * (1 + len(learners))]
    rows += [[name, *(cell(name, row.get(learner)) for learner in learners)] for name, row in results.items()]
    return "\n".join("| " + " | ".join(row) + " |" for row in rows)


@click.command(help=__doc__)
@click.option(
    "--out", type=Path, default="learner-benchmark", help="Keeps finished trials, so a run resumes."
)
@click.option("--problem", "problems", multiple=True, type=click.Choice(list(PROBLEMS)), help="Default: all.")
@click.option("--learner", "learners", multiple=True, type=click.Choice(list(LEARNERS)), help="Default: all.")
def main(out: Path, problems: tuple[str, ...], learners: tuple[str, ...]) -> None:
    results: dict[str, dict[str, Any]] = {}
    cells = [(problem, name) for problem in problems or PROBLEMS for name in entrants(problem)]
    cells = [(problem, name) for problem, name in cells if name in learners or not learners]
    with open_executor() as executor:
        futures = [executor.submit(measure, *each, out) for each in cells]
        for (problem, learner), future in zip(cells, futures, strict=True):
            results.setdefault(problem, {})[learner] = result = future.result()
            click.echo(f"{problem}, {learner}: {cell(problem, result)} {result['settings']}", err=True)
    write_atomically(out / "results.json", json.dumps(results, indent=1) + "\n")
    for title, live in (("Epochs to the target", False), ("r of the sampled candidates", True)):
        if rows := {
            name: row for name, row in results.items() if isinstance(PROBLEMS[name], Steering) == live
        }:
            click.echo(f"\n{title}, medians of {len(SEEDS)} seeds\n\n{table(rows)}")


if __name__ == "__main__":
    main()
