"""`qec-torch examples`."""

from importlib.resources import files
from pathlib import Path

import click

from ..core.errors import InputError
from ..files.text import write_atomically, writing


@click.command()
@click.option(
    "--out",
    default="examples",
    type=click.Path(path_type=Path),
    show_default=True,
    help="The folder to fill.",
)
def examples(out: Path) -> None:
    """Copy the manual's example files into a folder."""
    shipped = {
        out / file.name: file.read_bytes()
        for file in files("qec_torch").joinpath("examples").iterdir()
        if file.is_file()
    }
    with writing(out):
        missing = [path for path in shipped if not path.exists()]
        edited = [path for path in shipped if path.exists() and path.read_bytes() != shipped[path]]
        if edited:
            raise InputError(f"{min(edited)} exists, and may hold your own edits; choose another --out")
        out.mkdir(parents=True, exist_ok=True)
    for path in missing:
        write_atomically(path, shipped[path])
    click.echo(f"{out} holds {', '.join(sorted(path.name for path in shipped))}")
