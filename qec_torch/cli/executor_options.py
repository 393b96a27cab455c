"""`--workers` and `--scheduler`: where sweeps and evaluations run."""

from collections.abc import Callable

import click

from .device_settings import Command


def executor_options(workers_help: str) -> Callable[[Command], Command]:
    workers = click.option("--workers", type=int, help=workers_help)
    scheduler = click.option("--scheduler", metavar="ADDRESS", help="In their place, this Dask scheduler's.")
    return lambda command: workers(scheduler(command))
