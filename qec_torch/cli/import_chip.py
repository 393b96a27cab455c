"""`qec-torch import-chip`."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from ..core.errors import InputError

if TYPE_CHECKING:
    from ..pulses.chip.description import PhaseUnit


@click.command("import-chip")
@click.argument("source")
@click.option("--out", required=True, metavar="CHIP.toml", help="The chip file to write.")
@click.option("--force", is_flag=True, help="Replace a chip file that is already there.")
@click.option(
    "--phase-unit",
    type=click.Choice(["turns", "radians"], case_sensitive=False),
    help="Of the phase shifts of a QUAM state's CZs.  [default: that of their class]",
)
def import_chip(source: str, out: str, force: bool, phase_unit: "PhaseUnit | None") -> None:
    """Make a chip file of a lab's own calibration.

    SOURCE is a Qibolab platform's folder, a QUAM state, or one of Cirq's calibration files. The command says
    what it took, what it assumed and what it left, and keeps that as the file's comment.
    """
    from ..adapters.shared.chips import formats
    from ..files.chip import chip_text
    from ..files.text import read_text, write_atomically

    if Path(out).suffix.lower() == ".json" or Path(out).resolve() == Path(source).resolve():
        raise InputError(f"--out {out} must name a new TOML file, such as chip.toml")
    imported = formats.import_chip(source, phase_unit=phase_unit)
    text = chip_text(imported.chip, comment=str(imported))
    if Path(out).is_file() and not force and read_text(out) not in ("", text):
        raise InputError(f"{out} exists, and may hold your own edits; choose another name, or give --force")
    write_atomically(out, text)
    click.echo(f"{imported}\nWrote {out}")
