"""What a checkpoint says of its device, so that a report needs neither the device nor the user's code."""

from typing import Any, TypedDict

import numpy as np
import torch
from torch import Tensor

from ..device import Device, Simulation, program_of
from ..graph.layout import lay_out
from ..pulses.program import Program
from .chip import patch_of

_FILTER_SAMPLES = 120
_STEP = "predistorted unit step"


class Setup(TypedDict):
    """What a run was made on.

    Attributes:
        device: The class of the simulation, or of the lab's controller. None for a device of the user's own.
        is_simulated: Whether the device is a `Simulation`. A controller may hide one, and counts as none.
        circuit_file: The name of the file that the run's circuit was copied from.
        shot_seconds: How long the pulses of one shot last.
    """

    device: str | None
    is_simulated: bool
    circuit_file: str | None
    shot_seconds: float | None


def setup_of(device: Device, circuit_file: str | None) -> Setup:
    is_simulated, program = isinstance(device, Simulation), program_of(device)
    player = device if is_simulated else getattr(device, "controller", None)
    return {
        "device": None if player is None else type(getattr(player, "lab", player)).__name__,
        "is_simulated": is_simulated,
        "circuit_file": circuit_file,
        "shot_seconds": float(program.schedule(program.space.values).duration) if program else None,
    }


def describe(device: Device) -> dict[str, Any]:
    """The parts that never change. Lists of text are joined, since they load far faster that way."""
    graph, space = device.factor_graph, device.factor_graph.space
    patch = patch_of(device)
    on_chip = {index: patch.chip.qubits[name] for index, name in patch.names.items()} if patch else {}
    positions = {index: qubit.position for index, qubit in on_chip.items() if qubit.position}
    layout = lay_out(device.source, graph.component_of, positions)
    return {
        "units": "\0".join(space.units),
        "lower": space.lower,
        "upper": space.upper,
        "is_seen": torch.from_numpy(np.bincount(graph.mask.indices, minlength=len(space)) > 0),
        "component_of": torch.from_numpy(graph.component_of),
        "component_positions": torch.from_numpy(layout.component_positions),
        "qubits": torch.tensor(layout.qubits),
        "qubit_positions": torch.from_numpy(layout.qubit_positions),
        "couplers": torch.tensor(layout.couplers, dtype=torch.int64).reshape(-1, 2),
        "has_coordinates": layout.has_coordinates,
    }


def trace_unit(label: str) -> str:
    """Of the samples of one of the traces that `waveforms` gives."""
    return "step height" if label == _STEP else "full scale"


@torch.no_grad()
def waveforms(program: Program, initial: Tensor, learned: Tensor) -> list[dict[str, Any]]:
    """Of each gate and line that has parameters, under the name that users know it by.

    Each entry has G `names`, the sample period `dt`, and `traces` [2, G, n] before and after.
    """
    schedule = program.schedule(torch.stack([initial, learned]))
    timeline, groups = schedule.timeline, []
    for table in schedule.tables:
        traces = {} if table.pulses.coupler is None else {"coupler": table.pulses.coupler}
        for port in ("drive", "readout", "flux"):
            samples = getattr(table.pulses, port)
            for index, own in enumerate(() if samples is None else samples.unbind(2)):
                label = f"{port} of qubit {index + 1} of 2" if samples.shape[2] == 2 else port
                traces |= (
                    {f"{label}, I": own.real, f"{label}, Q": own.imag} if own.is_complex() else {label: own}
                )
        names = [timeline.gates[gate].gate_name for gate in table.gates]
        groups.append((names, [bool(program.gate_columns[name]) for name in names], traces))
    steps = {_STEP: schedule.filters[..., :_FILTER_SAMPLES].cumsum(-1)}
    groups.append(
        (
            [f"FLUX({q})" for q in timeline.qubits],
            [bool(program.line_columns[q]) for q in timeline.qubits],
            steps,
        )
    )
    return [
        {
            "names": [
                program.labels[name] for name, is_learned in zip(names, kept, strict=True) if is_learned
            ],
            "dt": timeline.dt,
            "traces": {label: trace[:, kept].float() for label, trace in traces.items()},
        }
        for names, kept, traces in groups
        if traces and any(kept)
    ]
