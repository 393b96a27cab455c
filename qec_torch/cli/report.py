"""`qec-torch report`."""

import click


@click.command()
@click.argument("run")
@click.option("--out", metavar="FILE.html", help="Where to write it.  [default: RUN/report.html]")
def report(run: str, out: str | None) -> None:
    """Write a page that shows a run, finished or not."""
    from ..report.page import write_report

    click.echo(write_report(run, out))
