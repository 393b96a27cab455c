"""The command group, and how its errors reach the user."""

import sys

import click

from ..core.errors import ControllerError, InputError
from .check_controller import check_controller
from .decode import decode
from .examples import examples
from .export import export
from .fit_decoder import fit_decoder
from .fit_prior import fit_prior
from .graph import graph
from .import_chip import import_chip
from .progress import announce_compilation
from .report import report
from .reproduce import reproduce
from .train import train


@click.group(
    commands=[
        train,
        graph,
        report,
        export,
        import_chip,
        check_controller,
        decode,
        fit_prior,
        fit_decoder,
        reproduce,
        examples,
    ],
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(package_name="qec-torch")
def commands() -> None:
    """Calibrate a quantum processor from its own error-correction data."""


def main(arguments: list[str] | None = None) -> None:
    """Exits with 2 for bad input, with 1 when a controller fails, and with 130 when interrupted."""
    if arguments is None:  # Otherwise the process and its logging are another program's.
        announce_compilation()
    try:
        commands.main(arguments, "qec-torch", standalone_mode=False)
    except click.ClickException as error:
        error.show()
        sys.exit(error.exit_code)
    except InputError as error:
        click.echo(f"Error: {error}", err=True)
        sys.exit(2)
    except ControllerError as error:
        click.echo(f"Error: {error}", err=True)
        sys.exit(1)
    except (click.Abort, KeyboardInterrupt):
        sys.exit(130)
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and "can't allocate memory" not in str(error):  # Torch's words.
            raise
        click.echo("Error: out of memory; use fewer candidates or a smaller circuit", err=True)
        sys.exit(2)
