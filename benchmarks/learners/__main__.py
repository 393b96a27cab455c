"""Run the learners on five chips of each problem, and print the medians as Markdown tables."""

import json
from pathlib import Path

import click

from qec_torch.files.text import write_atomically
from qec_torch.sweeps import open_executor

from .cells import Results, entrants, measure_row
from .problems import PROBLEMS
from .storage import ROOT
from .tables import as_json, figure, tables, with_tables
from .trial import DEFAULTS, LEARNERS

PUBLISHED, PAGE = ROOT / "benchmarks" / "learners" / "results.json", ROOT / "docs" / "benchmarks-learner.md"


@click.command(help=__doc__)
@click.option("--out", type=Path, default="learner-benchmark", help="Keeps the trials, so a run resumes.")
@click.option("--problem", "problems", multiple=True, type=click.Choice(list(PROBLEMS)), help="Default: all.")
@click.option(
    "--learner",
    "learners",
    multiple=True,
    type=click.Choice(list(LEARNERS)),
    help="Default: all. With `default` comes `no-prior`.",
)
@click.option(
    "--tune",
    type=click.IntRange(0),
    default=0,
    help="Try so many settings of each rival, starting from the published ones.",
)
@click.option("--workers", type=click.IntRange(1), help="Processes. Default: one for each core.")
@click.option("--publish", is_flag=True, help="Merge into results.json, and rewrite the page's tables.")
def main(
    out: Path,
    problems: tuple[str, ...],
    learners: tuple[str, ...],
    tune: int,
    workers: int | None,
    publish: bool,
) -> None:
    chosen = {*(learners or LEARNERS), *(DEFAULTS if "default" in learners else ())}
    rows = {
        problem: [name for name in entrants(problem) if name in chosen] for problem in problems or PROBLEMS
    }
    if not (rows := {problem: names for problem, names in rows.items() if names}):
        raise click.UsageError(f"the benchmark runs none of {', '.join(learners)} on {', '.join(problems)}")
    published: Results = json.loads(PUBLISHED.read_bytes())
    results: Results = {}
    with open_executor(workers=workers) as executor:
        futures = [executor.submit(measure_row, *row, published, tune, out) for row in rows.items()]
        for problem, future in zip(rows, futures, strict=True):
            results[problem] = future.result()
            for learner, cell in results[problem].items():
                click.echo(f"{problem}, {learner}: {figure(problem, cell)}", err=True)
    write_atomically(out / "results.json", as_json(results))
    click.echo("\n\n".join(tables(results).values()))
    if publish:
        merge_and_publish(results, PUBLISHED, PAGE)


def merge_and_publish(results: Results, published: Path, page: Path) -> None:
    merged: Results = json.loads(published.read_bytes())
    for problem, row in results.items():
        merged[problem] = merged.get(problem, {}) | row
    text = with_tables(page.read_text("utf-8"), merged)
    write_atomically(published, as_json(merged))
    write_atomically(page, text)


if __name__ == "__main__":
    main()
