"""The infidelity and leakage of single gates on the nominal chip, differentiable in their modules."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import stim
import torch
from torch import Tensor, nn

from ....core.arrays import offsets
from ....core.errors import InputError
from ....core.tape.operation import PHASE_CORRECTION, gate
from ....pulses.chip.description import Chip
from ....pulses.controls import Controls
from ....pulses.datasheet import Datasheet
from ....pulses.program import DEFAULT_DT
from ....pulses.schedule import Schedule
from .chip import draw_chip
from .coherent import GatePlayer, check_finite
from .contexts import Uses
from .evolution import qubit_levels
from .flux_lines import Echoes
from .inference import nominal_model
from .twirl import ideal_unitary, played_block


class GateMetrics(NamedTuple):
    """What a gate's pulses do wrong, without decoherence. Both are tensors of no dimensions.

    M is the played gate within the d = 2^k computational states, virtual phases included, and U the ideal.

    Attributes:
        infidelity: The average gate infidelity: 1 - |⟨ψ|U†M|ψ⟩|², averaged over all computational |ψ⟩.
            That is 1 - (|tr U†M|² + tr M†M) / d(d + 1), and it includes the leakage.
        leakage: The population that leaves those states, averaged likewise: 1 - tr M†M / d.
    """

    infidelity: Tensor
    leakage: Tensor


def gate_metrics(
    module: nn.Module,
    name: str,
    *,
    datasheet: Datasheet | None = None,
    chip: Chip | None = None,
    qubits: Sequence[str] | None = None,
    dt: float = DEFAULT_DT,
) -> GateMetrics:
    """The infidelity and leakage of one module as a named gate, differentiable in its parameters.

    Args:
        name: A Stim gate on one or two qubits, such as `SQRT_X` or `CZ`.
        datasheet, chip: The nominal model, as for `Controls.for_circuit`. Its flux lines have their filters.
        qubits: With a chip, the names of the gate's qubits, in the module's order.
    """
    if not isinstance(module, nn.Module):
        raise InputError(f"expected a gate's module, such as pulses.Drag(), not {module!r}")
    data = next((each for each in stim.gate_data().values() if name.upper() in each.aliases), None)
    if data is None or not data.is_unitary or data.takes_pauli_targets or data.name in ("I", "II"):
        raise InputError(f"{name!r} is not a Stim gate that turns one or two qubits, such as SQRT_X or CZ")
    if chip is not None and qubits is None:
        raise InputError("a chip's qubits differ, so name those of the gate in qubits=[...]")
    targets = [0, 1] if data.is_two_qubit_gate else [0]
    circuit = stim.Circuit()
    circuit.append(data.name, targets, ())
    controls = Controls.for_circuit(circuit, datasheet=datasheet, chip=chip, qubits=qubits)
    controls.requires_grad_(False).replace(data.name, lambda _: module)
    return all_gate_metrics(controls, dt=dt)[gate(data.name, *targets).gate_name]


def all_gate_metrics(controls: Controls, *, dt: float = DEFAULT_DT) -> dict[str, GateMetrics]:
    """The infidelity and leakage of each gate, by its key, differentiable in `controls.parameters()`.

    Each gate plays alone, through its lines' filters, on the nominal model of the controls' datasheet or
    chip. Measurements, resets and phase corrections have no entry.
    """
    if not isinstance(controls, Controls):
        raise InputError(f"expected Controls, not a {type(controls).__name__}; one module takes gate_metrics")
    schedule = controls(dt)
    check_finite(schedule)
    model = nominal_model(schedule, controls.datasheet, controls.patch)
    truth = draw_chip(model, miscalibration=0.0, seed=0)
    nominal, player = truth.split(truth.values[None]), GatePlayer(schedule, model)
    flux, found = player.flux(schedule, nominal), {}
    for group in map(player.group, _lone_uses(schedule)):
        propagators = player.propagators(schedule, group, nominal, flux)
        metrics = _metrics(propagators, player.phases(schedule, group, nominal), group.gates[0].name)
        for operation, *values in zip(group.gates, *metrics, strict=True):
            found[operation.gate_name] = GateMetrics(*values)
    return {key: found[key] for key in controls.gates if key in found}


def _metrics(propagators: Tensor, phases: tuple[Tensor, Tensor], name: str) -> tuple[Tensor, Tensor]:
    """As sums of small squares, which stay accurate and positive where 1 - F would round badly."""
    size, levels = propagators.shape[2], qubit_levels(phases[0].shape[1])
    outside = [level for level in range(propagators.shape[1]) if level not in levels]
    leakage = _squared_norm(propagators[:, outside]) / size
    error = played_block(propagators, phases) @ ideal_unitary(name).mH
    traceless = error - error.diagonal(dim1=1, dim2=2).mean(1)[:, None, None] * torch.eye(size)
    return leakage + _squared_norm(traceless) / (size + 1), leakage


def _squared_norm(matrices: Tensor) -> Tensor:
    return torch.view_as_real(matrices).square().sum((1, 2, 3))


def _lone_uses(schedule: Schedule) -> list[Uses]:
    """Each gate once, with no flux pulse before its own."""
    timeline, found = schedule.timeline, []
    starts = offsets([0 if t.pulses.flux is None else t.pulses.flux[0].numel() for t in schedule.tables])
    for number, table in enumerate(schedule.tables):
        gates = [timeline.gates[index] for index in table.gates]
        if not gates[0].is_gate or gates[0].name == PHASE_CORRECTION:
            continue
        lines = np.searchsorted(timeline.qubits, [operation.qubits for operation in gates])
        rows, legs, echoes = np.arange(len(gates)), np.arange(lines.size), None
        if table.pulses.flux is not None:
            first, lengths = starts[number] + legs * table.length, np.full_like(legs, table.length)
            echoes = Echoes(legs, lines.ravel(), first, lengths, np.zeros_like(legs))
        found.append(Uses(number, rows, rows, lines, echoes))
    return found
