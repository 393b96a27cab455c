"""`qec-torch export --to chip|qibolab|quam`: put what a run learned back into the lab's own description."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import stim
import torch
from torch import nn

from ..adapters.shared.chips.draft import Draft, chip_file_draft
from ..adapters.shared.chips.formats import Copy
from ..core.errors import InputError
from ..core.tape.operation import PHASE_CORRECTION
from ..files.circuit import read_circuit
from ..files.text import writing
from ..pulses.chip.description import Chip
from ..pulses.controls import Controls
from ..pulses.predistortion import LineFilter
from ..runs.directory import CIRCUIT
from ..runs.outcome import outcome_warning
from .chip_option import Placement, assumed_lines, kept_placement
from .field_table import field_table
from .stored_run import checkpoint_with_pulses, learned_controls

_TAPS_COMPARED = 4096
_SIMULATED = (
    "Warning: the run was simulated, so these values correct miscalibrations that were drawn at random. "
    "Do not load them on your instruments."
)


def export_chip(
    run: Path, name: str, out: Path, original: Path | None, allow_assumed_conventions: bool
) -> str:
    """Write it in the format `name`, and say what changed and what is left out."""
    saved = checkpoint_with_pulses(run)
    if saved["chip"] is None:
        raise InputError(f"the run in {run} is on no chip, so it has none to write; train with --chip")
    circuit = read_circuit(run / CIRCUIT)
    placement, learned = kept_placement(run, saved["chip"], circuit), learned_controls(run)
    chip, origin = placement.chip, placement.chip.origin
    if name != "chip" and origin and origin.format != name:
        raise InputError(f"the chip came from the format {origin.format}, and not {name}; try --to chip")
    if name != "chip" and original is None and not (origin and origin.path and Path(origin.path).exists()):
        lost = f"is no longer at {origin.path}" if origin and origin.path else "is not named in the chip"
        raise InputError(f"the lab's original {lost}; give it with --original, or use --to chip")
    if name == "chip" and origin and origin.path and out.resolve().is_relative_to(origin.path):
        raise InputError(f"{out} is the lab's original, or within it; choose another --out")
    controls = _with_learned_values(placement, circuit, learned)
    calibrated = controls.calibrated_chip()
    with writing(out):
        out.parent.mkdir(parents=True, exist_ok=True)
    is_simulated = bool(saved["setup"] and saved["setup"]["is_simulated"])
    epoch = saved["verdict"]["epoch"]
    draft_of: Callable[[Chip], Draft]
    if name == "chip":
        comment = f"Calibrated by the {'simulated ' * is_simulated}run {run}, at epoch {epoch}."
        comment = " ".join(filter(None, [outcome_warning(saved["verdict"]), comment]))
        draft_of = partial(chip_file_draft, chip, comment=comment)
        remarks = (draft := draft_of(calibrated)).save(out)
    else:
        copy = Copy(chip, original, allow_assumed_conventions=allow_assumed_conventions)
        draft_of, (draft, remarks) = copy.draft, copy.write(calibrated, out)
    written = placement._replace(chip=calibrated).controls(circuit)
    differing = _differing(written, learned)
    lines = [
        f"Wrote {out}, with the calibration of epoch {epoch:,}. {len(draft.fields):,} fields changed.",
        *field_table(draft, draft_of, controls, saved),
        *remarks,
        *assumed_lines(controls, replaced=differing),
        *(f"The import assumed: {remark}." for remark in draft.assumed),
        *_left_out(written, differing, saved),
    ]
    return "\n".join(lines + [_SIMULATED] * is_simulated)


def _modules(controls: Controls) -> dict[str, nn.Module]:
    return dict([*controls.gates.items(), *controls.lines.items()])


@torch.no_grad()
def _with_learned_values(placement: Placement, circuit: stim.Circuit, learned: Controls) -> Controls:
    """The chip's own modules. Each takes the run's values if with them it plays what the run did."""
    controls, dt = placement.controls(circuit), 1 / placement.chip.sample_rate
    recorded = _modules(learned)
    for key, module in _modules(controls).items():
        if key in recorded and type(module) is type(recorded[key]):
            before = {name: tensor.clone() for name, tensor in module.state_dict().items()}
            with suppress(RuntimeError):  # Its parameters may have other names or shapes.
                module.load_state_dict(before | dict(recorded[key].named_parameters(remove_duplicate=False)))
            if not _play_alike(module, recorded[key], dt):
                module.load_state_dict(before)
    return controls


@torch.no_grad()
def _play_alike(module: nn.Module, other: nn.Module, dt: float) -> bool:
    if type(module) is not type(other):
        return False
    ours, theirs = (
        [each.impulse_response(_TAPS_COMPARED, dt)] if isinstance(each, LineFilter) else each(dt)
        for each in (module, other)
    )
    return all(
        a is b if a is None or b is None else a.shape == b.shape and torch.allclose(a, b, rtol=0, atol=1e-9)
        for a, b in zip(ours, theirs, strict=True)
    )


def _differing(written: Controls, learned: Controls) -> list[str]:
    """The gates and lines that the chip that was written does not play as the run did."""
    patch, ours = written.patch, _modules(written)
    assert patch is not None
    return [
        key
        for key, module in _modules(learned).items()
        if key not in ours or not _play_alike(ours[key], module, 1 / patch.chip.sample_rate)
    ]


def _left_out(written: Controls, differing: list[str], saved: Mapping[str, Any]) -> list[str]:
    patch = written.patch
    assert patch is not None
    written.requires_grad_(True)
    labels = tuple(f"{patch.label(key)}." for key in differing)
    held = {name for name in written.parameter_space().names if not name.startswith(labels)}
    units = saved["description"]["units"].split("\0")
    rows = zip(saved["names"].split("\n"), saved["mean"].tolist(), units, strict=True)
    lost = [f"  {name} = {value:.6g} {unit}".rstrip() for name, value, unit in rows if name not in held]
    corrections = [key for key in differing if key.startswith(f"{PHASE_CORRECTION}(")]
    lines = []
    if corrections:
        lines.append("It cannot hold phase corrections, which belong to a place in the circuit.")
    if own := [patch.label(key) for key in differing if key not in corrections]:
        lines.append(f"It cannot hold modules of your own, and does not play the run's {', '.join(own)}.")
    if lost:
        lines += [f"These {len(lost):,} learned values are NOT in it:", *lost]
    if lines:
        lines.append("The run itself keeps them, and an export of its pulses, such as --to npz, plays them.")
    return lines
