"""A compiled circuit, which turns candidates into schedules."""

import math
from collections.abc import Callable, Collection, Hashable, Mapping
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ..core.aliases import Values
from ..core.arrays import Array
from ..core.checks import require_positive
from ..core.errors import InputError
from ..core.limits import MAX_DELAY_NS
from ..core.tape.delays import Wait
from ..core.tape.operation import Operation
from ..core.tape.tape import Tape
from .batching import ModuleBank, Outputs, signature
from .compiler.timing import assign_times
from .discovery import Owner, find_learned, space_of
from .gates.base import GatePulses, steps_covering
from .predistortion import LineFilter
from .schedule import PulseTable, Schedule, Timeline

DEFAULT_DT = 1e-9
DEFAULT_FILTER_MEMORY = 320e-9

_COMPLEX_PORTS = ("drive", "readout")


class Group(NamedTuple):
    """The gates, or the lines, whose modules differ only in their values.

    Attributes:
        members: Their indices among the program's gates or lines.
    """

    members: Array
    names: list[str]
    qubit_count: int
    bank: ModuleBank

    def pulses(self, candidates: Tensor, dt: float) -> Outputs:
        """What the gates play at any sample period, by port: [B, G, ...]."""
        function = partial(_gate_outputs, name=self.names[0], qubit_count=self.qubit_count, dt=dt)
        return self.bank(candidates, function)

    def taps(self, candidates: Tensor, length: int, dt: float) -> Tensor:
        """The lines' impulse responses [B, G, length], at any sample period."""
        function = partial(_filter_outputs, name=self.names[0], qubit_count=1, length=length, dt=dt)
        return self.bank(candidates, function)["taps"]


class Program:
    """A snapshot of `Controls`, made by `Controls.compile`.

    Attributes:
        native: The lowered circuit, with its phase corrections.
        space: The learned parameters.
        gate_columns: The parameters of each gate, by gate name.
        line_columns: The parameters of each qubit's flux line.
        kept_whole: The gates that lowering left as written, since the user gave them a module.
        labels: The name that users know each gate and line by, by key.
    """

    def __init__(
        self,
        native: Tape,
        gates: list[Owner],
        lines: list[Owner],
        *,
        dt: float,
        grid: float,
        filter_memory: float,
        kept_whole: Collection[str] = (),
        qubit_names: Mapping[int, str] | None = None,
    ) -> None:
        require_positive(dt=dt, grid=grid, filter_memory=filter_memory)
        self._grid_samples = steps_covering(grid, dt)
        if not math.isclose(self._grid_samples * dt, grid, rel_tol=1e-6):
            raise InputError(
                f"the sample period {dt:g} s does not divide the grid {grid:g} s; set Datasheet(grid=...)"
            )
        self.native, self.dt, self.grid, self.kept_whole = native, dt, grid, sorted(kept_whole)
        learned = find_learned(gates + lines)
        self.space = space_of(learned, qubit_names or {})
        self.labels = {owner.name: owner.label() for owner in gates + lines}
        owned: dict[str, list[int]] = {owner.name: [] for owner in gates + lines}
        for item in learned:
            for owner in item.owners:
                owned[owner.name] += item.columns
        self.gate_columns = {gate.name: owned[gate.name] for gate in gates}
        self.line_columns = {line.qubits[0]: owned[line.name] for line in lines}

        columns = {id(item.tensor): item.first_column for item in learned}
        taps = steps_covering(filter_memory, dt)
        self.gate_groups = _groups(gates, columns, partial(_gate_outputs, dt=dt))
        self.line_groups = _groups(lines, columns, partial(_filter_outputs, length=taps, dt=dt))
        self._line_order = np.argsort([row for group in self.line_groups for row in group.members])

    @cached_property
    def timeline(self) -> Timeline:
        """When each gate plays, which is the same for all candidates."""
        index = {name: number for number, name in enumerate(self.gate_columns)}
        played = {index[op.gate_name]: op for op in self.native.operations if op.is_played}
        gate_at = self.native.each(lambda op: index[op.gate_name] if op.is_played else -1, np.int32)
        lengths = np.zeros(len(index) + 1, np.int64)
        for group in self.gate_groups:
            lengths[group.members] = PulseTable(group.members, GatePulses(**group.bank.at_rest)).length
        delays = self.native.each(self._delay_steps, np.int64)
        timing = assign_times(self.native, delays - (-lengths // self._grid_samples)[gate_at])
        return Timeline(
            tape=self.native,
            dt=self.dt,
            gates=[played[number] for number in range(len(index))],
            lengths=lengths[:-1],
            gate_at=gate_at,
            start=timing.start * self._grid_samples,
            window=timing.window,
            window_start=timing.window_start * self._grid_samples,
            qubits=list(self.line_columns),
        )

    def _delay_steps(self, operation: Operation) -> int:
        seconds = Wait.of_name(operation.name).seconds if operation.is_delay else 0.0
        if seconds > MAX_DELAY_NS / 1e9:
            raise InputError(f"{operation.name} is longer than the limit of {MAX_DELAY_NS:,} ns among pulses")
        return steps_covering(seconds, self.grid)

    def schedule(self, candidates: Values) -> Schedule:
        """The pulses of candidates [B, P] or [P]: one batched, differentiable call per type of module."""
        values = self.space.as_candidates(candidates)
        tables = [PulseTable(group.members, GatePulses(**group.bank(values))) for group in self.gate_groups]
        taps = [group.bank(values)["taps"] for group in self.line_groups]
        if len(taps) > 1:
            taps = [torch.cat(taps, dim=1)[:, self._line_order]]
        return Schedule(self.timeline, tables, taps[0])


def _groups(owners: list[Owner], columns: dict[int, int], function: Callable[..., Outputs]) -> list[Group]:
    alike: dict[Hashable, list[int]] = {}
    for index, owner in enumerate(owners):
        key = (owner.name.partition("(")[0], len(owner.qubits), signature(owner.module))
        alike.setdefault(key, []).append(index)
    groups = []
    for members in alike.values():
        first = owners[members[0]]
        checked = partial(function, name=first.label(), qubit_count=len(first.qubits))
        bank = ModuleBank([owners[i].module for i in members], columns, checked)
        groups.append(Group(np.array(members), [owners[i].name for i in members], len(first.qubits), bank))
    return groups


def _gate_outputs(module: nn.Module, *, name: str, qubit_count: int, dt: float) -> Outputs:
    """A module's pulses in float64, each with its qubit axis, after checking their shapes."""
    pulses = module(dt)
    if not isinstance(pulses, GatePulses):
        raise InputError(f"the module of {name} must return GatePulses, not {type(pulses).__name__}")
    outputs: Outputs = {}
    lengths: set[int] = set()
    for port, value in pulses._asdict().items():
        if value is None:
            continue
        tensor = torch.as_tensor(value, dtype=None if isinstance(value, Tensor) else torch.float64)
        if tensor.is_complex() and port not in _COMPLEX_PORTS:
            raise InputError(f"the {port} of {name} must be real")
        samples = () if port.startswith("phase") else (tensor.shape[-1] if tensor.ndim else -1,)
        shape = samples if port == "coupler" else (qubit_count, *samples)
        if tensor.shape not in (samples, shape) or (port == "coupler" and qubit_count != 2):
            raise InputError(
                f"{name} acts on {qubit_count} qubit(s), so it cannot have a {port} of shape "
                f"{list(tensor.shape)}"
            )
        lengths.update(samples)
        outputs[port] = tensor.to(torch.complex128 if port in _COMPLEX_PORTS else torch.float64).expand(shape)
    if len(lengths) > 1:
        raise InputError(f"the waveforms of {name} differ in length: {sorted(lengths)}")
    return outputs


def _filter_outputs(module: nn.Module, *, name: str, qubit_count: int, length: int, dt: float) -> Outputs:
    if not isinstance(module, LineFilter):
        raise InputError(f"the module of {name} must be a LineFilter, not {type(module).__name__}")
    taps = module.impulse_response(length, dt)
    if taps.shape != (length,) or taps.is_complex():
        raise InputError(f"{name} must give {length} real taps, not {taps.dtype} {list(taps.shape)}")
    return {"taps": taps.double()}
