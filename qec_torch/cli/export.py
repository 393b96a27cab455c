"""`qec-torch export`."""

from pathlib import Path
from typing import Any

import click

from ..adapters.shared.exports.formats import FORMATS
from ..core.errors import InputError
from ..files.text import write_atomically, writing
from ..runs.directory import RUN_FILES
from ..runs.outcome import outcome_warning
from .controls_option import CONTROLS_HELP
from .device_settings import given

_CHIP_FORMATS = {
    "chip": "the run's chip file, calibrated",
    "qibolab": "a calibrated copy of the Qibolab platform's folder",
    "quam": "a calibrated copy of the QUAM state",
}
_DESCRIPTIONS = {name: entry.description for name, entry in FORMATS.items()} | _CHIP_FORMATS
_FORMAT_LIST = "\b\nFormats:\n" + "\n".join(f"  {name:21}{text}" for name, text in _DESCRIPTIONS.items())


@click.command(epilog=_FORMAT_LIST)
@click.argument("run", type=click.Path(path_type=Path))
@click.option(
    "--to",
    "name",
    required=True,
    type=click.Choice(list(_DESCRIPTIONS), case_sensitive=False),
    metavar="FORMAT",
    help="See below.",
)
@click.option(
    "--out", required=True, type=click.Path(path_type=Path), help="The file, or platform's folder, to write."
)
@click.option(
    "--original",
    type=click.Path(path_type=Path),
    help="The lab's calibration to write a copy of.  [default: where the chip was imported from]",
)
@click.option(
    "--allow-assumed-conventions",
    is_flag=True,
    help="Also write back a CZ whose class in the QUAM state is not known, as the import read it.",
)
@click.option(
    "--controls",
    "reference",
    metavar="FILE.py:NAME",
    help=f"The code of the run's own gates, for a sample rate that it has not stored. {CONTROLS_HELP}",
)
@click.option("--gate", help="One gate, such as 'CZ(3-7)' or 'CZ(D1-Z1)', in place of the whole circuit.")
@click.option(
    "--sample-rate", type=float, help="In samples per second, such as 2e9.  [default: the format's]"
)
@click.option(
    "--predistort/--no-predistort",
    default=True,
    help="Apply the flux lines' filters, or leave them to the instrument.",
)
@click.option(
    "--tail-tolerance", type=float, help="How far ending a filter's tail may move a sample.  [default: 1e-8]"
)
@click.option("--conjugate", is_flag=True, help="For a carrier of the other sign than the format assumes.")
@click.option("--granularity", type=click.IntRange(1), help="Your instrument's step, in samples.")
@click.option("--min-length", type=click.IntRange(1), help="Its shortest waveform, in samples.")
@click.option(
    "--max-amplitude", "amplitude", type=float, help="Its largest sample, as a fraction of full scale."
)
@click.option("--memory", type=click.IntRange(1), help="Its waveform memory per channel, in samples.")
@click.option(
    "--shared-line",
    "shared_lines",
    multiple=True,
    metavar="CHANNEL,...",
    help="Channels that leave by one output, whose sum must fit too, such as 'readout_*'. Repeatable.",
)
def export(
    run: Path,
    name: str,
    out: Path,
    original: Path | None,
    allow_assumed_conventions: bool,
    reference: str | None,
    gate: str | None,
    sample_rate: float | None,
    predistort: bool,
    tail_tolerance: float | None,
    conjugate: bool,
    **limits: Any,
) -> None:
    """Write a run's learned pulses for a pulse compiler, or back to its chip. It need not be finished."""
    from ..adapters.shared.exports.limits import Limits
    from ..adapters.shared.exports.request import Request
    from ..adapters.shared.exports.tails import TAIL_TOLERANCE
    from ..core.tape.operation import Kind
    from .stored_run import checkpoint_with_pulses, gate_key, kept_patch, learned_controls

    _refuse_ignored_flags(name)
    if out.resolve() in [(run / file).resolve() for file in RUN_FILES]:
        raise InputError(f"{out} is one of the run's own files; choose another --out")
    verdict = checkpoint_with_pulses(run)["verdict"]
    if warning := outcome_warning(verdict):
        click.echo(warning, err=verdict["outcome"] is None)
    if name in _CHIP_FORMATS:
        from .write_back import export_chip

        click.echo(export_chip(run, name, out, original, allow_assumed_conventions))
        return
    if out.is_dir():
        raise InputError(f"{out} is a folder, and --to {name} writes a file")
    controls = learned_controls(run, reference)
    patch = kept_patch(run)
    key = None if gate is None else gate_key(patch, controls, gate)
    request = Request(
        controls=controls,
        patch=patch,
        gate=key,
        sample_rate=FORMATS[name].sample_rate if sample_rate is None else sample_rate,
        predistort=predistort,
        tail_tolerance=TAIL_TOLERANCE if tail_tolerance is None else tail_tolerance,
        conjugate=conjugate,
        limits=Limits(**given(limits)) if given(limits) else None,
        suffix=out.suffix,
    )
    content = FORMATS[name].encode(request)
    if warning and name == "openpulse":
        content = f"// {' '.join(warning.splitlines())}\n{content!s}"
    with writing(out):
        out.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(out, content)
    indices = f", which is the circuit's {key}," if key != gate else ""
    click.echo(f"Wrote {out}: {gate or 'the circuit'}{indices} at {request.sample_rate / 1e9:g} GS/s")
    if gate is None and any(operation.kind == Kind.CONTROL for operation in controls.native.operations):
        click.echo(
            "Note: Paulis controlled by measurements or sweep bits are not played. "
            "Apply them to the results in software, as a Pauli frame.",
            err=True,
        )


def _refuse_ignored_flags(name: str) -> None:
    context = click.get_current_context()
    for flag in context.command.params:
        is_given = context.get_parameter_source(flag.name or "") is not click.core.ParameterSource.DEFAULT
        if flag.name in ("original", "allow_assumed_conventions"):
            applies = name in _CHIP_FORMATS and name != "chip"
        else:
            applies = flag.name in ("run", "name", "out") or name in FORMATS
        if is_given and not applies and flag.expose_value:
            raise InputError(f"{flag.opts[0]} has no meaning with --to {name}")
