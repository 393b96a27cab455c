"""Rebuild the pulses of a run, finished or not."""

from pathlib import Path
from typing import Any

from ..adapters.shared.exports.playlist import find_gate
from ..core.errors import InputError
from ..core.tape.reading import read
from ..files.chip import chip_from_text
from ..files.circuit import read_circuit
from ..files.text import PathLike
from ..pulses.chip.patch import Patch
from ..pulses.controls import Controls
from ..pulses.recording import restore
from ..runs.checkpoint import require_checkpoint
from ..runs.checkpoint_format import naming_missing_keys
from ..runs.directory import CIRCUIT
from ..runs.played import parameter_difference, pulse_difference, sample_period, without_table
from .chip_option import kept_placement
from .controls_option import load_controls


def checkpoint_with_pulses(run: Path) -> dict[str, Any]:
    saved = require_checkpoint(run)
    if saved["pulses"] is None:
        raise InputError(
            f"the device of the run in {run} has no pulses to export, only parameters; "
            "qec_torch.read_run gives their values, as does a finished run's calibration.csv"
        )
    return saved


def learned_controls(path: PathLike, reference: str | None = None) -> Controls:
    """Controls that play the pulses of the last checkpoint.

    Args:
        reference: `FILE.py:NAME` of the controls that the run had. No other code of the user's is run.
    """
    run = Path(path)
    saved = checkpoint_with_pulses(run)
    pulses = saved["pulses"]
    circuit = read_circuit(run / CIRCUIT)
    if reference is None and "recorded" in pulses:
        with naming_missing_keys("recorded pulses"):
            return restore(read(circuit), pulses["recorded"])
    unknown = InputError(
        f"the run in {run} has format 1, which did not store its pulses, and they were not the default ones; "
        "name the controls that it had with export --controls FILE.py:NAME"
    )
    if reference is None and not pulses["are_default"]:
        raise unknown
    controls = load_controls(
        reference, circuit, saved["chip"] and kept_placement(run, saved["chip"], circuit)
    )
    saved = without_table(saved)
    program = controls.compile(sample_period(saved))
    difference = parameter_difference(program.space.names, saved)
    if difference := difference or pulse_difference(controls.source, program, saved):
        if reference is None:
            raise InputError(f"{unknown} (with the default ones and {run / CIRCUIT}, {difference})")
        raise InputError(f"{reference} does not give the controls of the run in {run}: {difference}")
    controls.assign(saved["mean"])
    return controls


def kept_patch(run: Path) -> Patch | None:
    """The part of a chip that the run is on, if it is on one."""
    if (kept := require_checkpoint(run)["chip"]) is None:
        return None
    tape = read(read_circuit(run / CIRCUIT))
    return Patch(chip_from_text(kept["text"]), kept["names"], tape)


def gate_key(patch: Patch | None, controls: Controls, name: str) -> str:
    """The key of a gate of the run. The lab's names come first, since they may be numbers too."""
    return name if patch is None else find_gate(controls, name, [patch.label, str]).gate_name
