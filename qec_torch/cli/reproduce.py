"""`qec-torch reproduce`."""

import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import click

from ..experiments import EXPERIMENTS
from .executor_options import executor_options

_LIST = "\b\nExperiments:\n" + "\n".join(f"  {name:<16}{title}" for name, title in EXPERIMENTS.items())
_WITH_LEARNER = {"paper": ", with the paper's learner", "default": ", with the default learner"}


@click.command(epilog=_LIST)
@click.argument("name", type=click.Choice(list(EXPERIMENTS), case_sensitive=False), metavar="NAME")
@click.option("--out", metavar="FOLDER", help="[default: runs/paper, or runs/paper-quick]")
@click.option("--quick", is_flag=True, help="A toy size, which takes seconds and proves little.")
@click.option(
    "--learner",
    type=click.Choice(["paper", "default"]),
    help="The paper's algorithm, or this package's default learner.  [default: paper, except for exact]",
)
@click.option("--seed", type=int, help="The first seed.  [default: 0]")
@click.option("--sampler", type=click.Choice(["fast", "stim"]), help="Of training.  [default: fast]")
@click.option("--set", "changes", multiple=True, metavar="KEY=VALUE", help="Change the plan. Repeatable.")
@click.option("--show-plan", is_flag=True, help="Print the sizes that --set can change, and stop.")
@executor_options("Local processes.  [default: one per core]")
def reproduce(
    name: str,
    out: str | None,
    quick: bool,
    changes: tuple[str, ...],
    show_plan: bool,
    workers: int | None,
    scheduler: str | None,
    **flags: Any,
) -> None:
    """Run one of the paper's experiments. Run it again to go on after an interruption."""
    from ..experiments.shared import reproduce as experiments
    from ..sweeps.executors import open_executor

    given = [f"{key}={value}" for key, value in flags.items() if value is not None]
    plan = experiments.make_plan(name, [*changes, *given], quick=quick)
    if show_plan:
        click.echo("\n".join(_assignments(plan.in_use())))
        return
    folder, start = Path(out or "runs/paper" + "-quick" * quick), time.monotonic()
    try:
        with open_executor(workers=workers, scheduler=scheduler) as executor:
            report = experiments.reproduce(name, plan, folder, executor, progress=True)
    except KeyboardInterrupt:
        click.echo("Stopped. The same command goes on from the finished points.", err=True)
        raise
    click.echo(EXPERIMENTS[name] + _WITH_LEARNER.get(report["learner"], "") + ", at a toy size" * quick)
    for finding in report["findings"]:
        click.echo("\n{quantity}\n  paper: {paper}\n  ours:  {ours}".format(**finding))
    click.echo(f"\n{_cost(report)}; {time.monotonic() - start:.0f} s on the clock.")
    click.echo(f"Wrote {folder / name}.json and {folder / name}.png")


def _assignments(fields: Mapping[str, Any], prefix: str = "") -> list[str]:
    lines = []
    for key, value in fields.items():
        if hasattr(value, "__dict__"):
            lines += _assignments(vars(value), f"{key}.")
        else:
            lines.append(f"{prefix}{key}={','.join(map(str, value)) if isinstance(value, tuple) else value}")
    return lines


def _cost(report: Mapping[str, Any]) -> str:
    stored = f" ({report['stored_points']:,} from earlier runs)" if report["stored_points"] else ""
    return f"{report['points']:,} points{stored} took {report['cpu_seconds']:,.0f} s of CPU"
