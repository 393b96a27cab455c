"""What a checkpoint holds of a run's pulses, and whether other controls play the same."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch

from ..core.tape.tape import Tape
from ..graph.factor_graph import FactorGraph
from ..graph.stated import require_statement, statement_of
from ..pulses.controls import Controls
from ..pulses.datasheet import Datasheet
from ..pulses.fingerprint import fingerprint, first_difference
from ..pulses.program import DEFAULT_DT, Program
from .checkpoint_format import naming_missing_keys
from .description import waveforms

_TOLERANCE = 1e-5
"""Of a trace's largest sample. Traces are stored in float32."""


def sample_period(saved: Mapping[str, Any]) -> float:
    """At which a run with pulses played them."""
    sources = [saved["pulses"].get("fingerprint", {}), *saved["waveforms"]]
    return next((float(source["dt"]) for source in sources if "dt" in source), DEFAULT_DT)


def without_table(saved: Mapping[str, Any]) -> dict[str, Any]:
    """A checkpoint with its pulses' parameters alone. Those of a lab's table come after them."""
    table = saved["device"].get("table") if isinstance(saved["device"], dict) else None
    if not table:
        return dict(saved)
    count = len(saved["mean"]) - len(table)
    names = "\n".join(saved["names"].split("\n")[:count])
    pulses = saved["pulses"] | {"fingerprint": saved["pulses"]["fingerprint"] | {"parameters": names}}
    values = {key: saved[key][:count] for key in ("initial", "mean")}
    return {**saved, **values, "names": names, "pulses": pulses}


def parameter_difference(names: Sequence[str], saved: Mapping[str, Any]) -> str | None:
    """How these learned parameters differ from a checkpoint's, in words that name the first."""
    before = saved["names"].split("\n")
    if "\n".join(names) == saved["names"]:
        return None
    for first, second, change in (
        (before, set(names), "was learned, and is not now"),
        (names, set(before), "is learned now, and was not"),
    ):
        for name in first:
            if name not in second:
                return f"{name} {change}"
    return next(
        f"{now} has taken the place of {old}" for old, now in zip(before, names, strict=False) if old != now
    )


def require_same_table(graph: FactorGraph, saved: Mapping[str, Any]) -> None:
    """Before the learner's state is loaded, which would take another mask for damage."""
    if isinstance(state := saved["device"], dict) and "table" in state:
        require_statement(statement_of(graph.space, graph.mask), state["table"])


def pulse_difference(source: Tape, program: Program | None, saved: Mapping[str, Any]) -> str | None:
    """How a program with a checkpoint's parameters differs from its pulses, in words that name the gate."""
    pulses = saved["pulses"]
    if pulses is None:
        return None
    if program is None:
        return "this device has no pulse program to compare with them"
    if "fingerprint" in pulses:
        with naming_missing_keys("pulses' fingerprint"):
            return first_difference(program, pulses["fingerprint"])
    if difference := _waveform_difference(program, saved):
        return difference
    if pulses["are_default"]:
        # The waveforms leave out what has no parameter, such as a readout.
        default = Controls(source, Datasheet()).compile(program.dt)
        if default.space.names == program.space.names:
            return first_difference(program, fingerprint(default, saved["initial"]))
    return None


def _waveform_difference(program: Program, saved: Mapping[str, Any]) -> str | None:
    """For format 1, which has no fingerprint."""
    before, now = (
        {
            name: (group["dt"], {label: trace[:, row] for label, trace in group["traces"].items()})
            for group in groups
            for row, name in enumerate(group["names"])
        }
        for groups in (saved["waveforms"], waveforms(program, saved["initial"], saved["mean"]))
    )
    for name in before | now:
        (old_dt, old), (dt, new) = (each.get(name, (program.dt, {})) for each in (before, now))
        if dt != old_dt:
            return f"{name} is sampled at {1e-9 / dt:g} GS/s, and was at {1e-9 / old_dt:g} GS/s"
        if new.keys() != old.keys():
            return f"{name} plays on other lines"
        for label, trace in old.items():
            if new[label].shape != trace.shape:
                lasts, lasted = (x.shape[-1] * dt * 1e9 for x in (new[label], trace))
                return f"{name} lasts {lasts:g} ns, and lasted {lasted:g} ns"
            if not torch.allclose(
                new[label], trace, rtol=0, atol=_TOLERANCE * float(trace.abs().max()) + 1e-12
            ):
                return f"{name} plays another waveform ({label})"
    return None
