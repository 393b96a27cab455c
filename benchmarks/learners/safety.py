"""Whether small runs ever do harm: python -m benchmarks.learners.safety [--runs N] [--first SEED]

Each is a whole `train`, without evaluations, judged by exact rates that the run never sees.
"""

import logging
import tempfile
from collections import Counter
from functools import partial
from pathlib import Path
from typing import NamedTuple

import click
import numpy as np

import qec_torch
from qec_torch.runs.directory import CALIBRATION, hold
from qec_torch.runs.stages import started_run
from qec_torch.runs.state import RunState
from qec_torch.sweeps import open_executor

from .small_runs import SmallRun, Stand

WORST_HELD, WORST_MEAN, ENOUGH_SHOTS, MOST_LEFT = 1.03, 1.25, 300, 2.0


class Result(NamedTuple):
    """Rates are multiples of the start's, at the same time.

    Attributes:
        held, highest_mean, best: The rate of `calibration.csv`, the highest of any epoch's mean, and that
            of the optimum within the bounds.
        left: If the run stopped early, the share of the held rate that was left to gain, over `stop_below`.
        overhead: The shots of its checks, over those of its epochs.
    """

    run: SmallRun
    outcome: str
    held: float
    highest_mean: float
    best: float
    left: float | None
    overhead: float

    @property
    def faults(self) -> list[str]:
        found = {
            "holds a worse calibration": self.held > WORST_HELD,
            "had a mean far above its start": self.run.shots >= ENOUGH_SHOTS
            and self.highest_mean > WORST_MEAN,
            "stopped too early": self.left is not None and self.left > MOST_LEFT,
        }
        return [fault for fault, is_found in found.items() if is_found]


def measure(run: SmallRun, optima: Path) -> Result:
    logging.getLogger("qec_torch").setLevel(logging.ERROR)
    stand, means = Stand(run, optima), []
    sizes = {
        name: getattr(run, name) for name in ("epochs", "candidates", "shots", "live", "stop_below", "seed")
    }
    settings = qec_torch.Settings(**sizes, eval_shots=0, eval_every=run.epochs + 1)
    with tempfile.TemporaryDirectory() as folder, hold(folder, resume=False) as directory:
        state = RunState(directory, stand, settings)
        with started_run(state) as stages:
            stages.train(lambda _: means.append(stand.rate(state.learner.mean) / stand.rate(stand.start)))
        held = qec_torch.read_calibration(directory / CALIBRATION, stand.factor_graph.space).values
    start, verdict = stand.rate(stand.start), state.held.verdict
    left = stand.left(held) / run.stop_below if run.stop_below and state.epoch < run.epochs else None
    overhead = verdict["shots"] / (state.epoch * run.candidates * run.shots)
    best = 1 - stand.left(stand.start)
    return Result(run, str(verdict["outcome"]), stand.rate(held) / start, max(means), best, left, overhead)


def report(results: list[Result]) -> str:
    enough = [x.highest_mean for x in results if x.run.shots >= ENOUGH_SHOTS]
    stops = [x.left for x in results if x.left is not None]
    closed = [(1 - x.held) / (1 - x.best) for x in results if x.best < 0.9 and not x.run.drifts]
    lines = [
        f"{len(results)} runs: {dict(Counter(x.outcome for x in results))}",
        f"worst calibration held: {max(x.held for x in results):.3f} times the start's rate",
        f"highest mean in {len(enough)} runs of {ENOUGH_SHOTS} shots or more: {max(enough, default=1):.3f}",
        f"highest mean in any run: {max(x.highest_mean for x in results):.3f}",
        f"most left in {len(stops)} early stops: {max(stops, default=0):.2f} times the threshold",
        f"mean share closed of {len(closed)} steady gaps over 10%: {np.mean(closed):.2f}",
        f"median shots of the checks over the epochs': {np.median([x.overhead for x in results]):.2f}",
    ]
    return "\n".join(lines + [f"{', '.join(x.faults).upper()}: {x}" for x in results if x.faults])


@click.command(help=__doc__)
@click.option("--runs", type=click.IntRange(1), default=400)
@click.option(
    "--first", type=click.IntRange(0), default=0, help="The first seed. No constant was tuned below 1,000."
)
@click.option("--out", type=Path, default="learner-benchmark", help="Keeps the chips' optima.")
@click.option("--workers", type=click.IntRange(1), help="Processes. Default: one for each core.")
def main(runs: int, first: int, out: Path, workers: int | None) -> None:
    drawn = [SmallRun.drawn(seed) for seed in range(first, first + runs)]
    with open_executor(workers=workers) as executor:
        results = list(executor.map(partial(measure, optima=out / "optima"), drawn))
    click.echo(report(results))
    if any(result.faults for result in results):
        raise SystemExit(1)


if __name__ == "__main__":
    main()
