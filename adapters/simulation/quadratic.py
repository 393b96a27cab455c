"""The paper's simulation, in which a gate's error is a parabola in its parameters."""

import math
from functools import cached_property

import numpy as np
import stim
import torch
from torch import Tensor

from ...core.arrays import Array, kernel
from ...core.checks import require_whole
from ...core.errors import InputError
from ...core.limits import MAX_SIMULATED_PARAMETERS
from ...core.tape.operation import Kind, Operation
from ...core.tape.reading import read
from ...core.tape.tape import Stages
from ...graph.factor_graph import FactorGraph, detecting_regions
from ...graph.folding import fold
from ...pulses.parameters import ParameterSpace
from .base import PauliDevice
from .sampling.noisy_tape import NoisyTape, variable_noise
from .truth import Truth, uniform_by_name

_DEPOLARIZING_LIMITS = (3 / 4, 15 / 16)


class QuadraticDevice(PauliDevice):
    """Each gate, as written, is followed by depolarizing noise ε = floor + Σ Ω (p - p_opt)².

    One set of parameters belongs to each qubit with one-qubit gates, as in `QUBIT(3).p0`, and one to
    each unordered pair, as in `PAIR(3-7).p0`. All start at 0. The truth holds `optimum` (p_opt) and
    `sensitivity` (Ω) for each. Noise that the circuit already has replaces the floors.

    Args:
        sensitivity: ω. Each Ω is uniform in [0.5, 1.5] · ω / params_per_gate.
        miscalibration: Each p_opt is uniform within ± this.
        floors: Of one- and two-qubit gates.
        readout_error: The chance that a measurement's result is flipped.
    """

    _number: dict[tuple[int, ...], int]
    _readout_error: float
    _floors: Tensor
    _limits: Tensor

    def __init__(
        self,
        circuit: stim.Circuit,
        *,
        params_per_gate: int = 1,
        sensitivity: float = 1e-2,
        miscalibration: float = 1.0,
        floors: tuple[float, float] = (5e-4, 3e-3),
        readout_error: float = 5e-3,
        sampler: str = "fast",
        seed: int = 0,
    ) -> None:
        require_whole("seed", seed, 0)
        require_whole("params_per_gate", params_per_gate, 1)
        if not all(0 <= x < math.inf for x in (sensitivity, miscalibration)):
            raise InputError(f"{sensitivity=} and {miscalibration=} must be finite and not negative")
        if not all(0 <= x <= 0.5 for x in (*floors, readout_error)):
            raise InputError(f"{floors=} and {readout_error=} must be between 0 and 0.5")
        source = read(circuit)
        regions = detecting_regions(source)
        gates = [op for op in source.operations if op.is_gate and op.is_played]
        sites = sorted({_site(gate) for gate in gates}, key=lambda site: (len(site), site))
        self._number = {site: number for number, site in enumerate(sites)}
        space = _space(sites, params_per_gate)
        columns = {
            gate.gate_name: range(
                first := self._number[_site(gate)] * params_per_gate, first + params_per_gate
            )
            for gate in gates
        }
        graph = FactorGraph.from_regions(regions, fold(regions), space, columns, {})
        super().__init__(source, graph, sampler=sampler, seed=seed)

        weights = 1 + uniform_by_name(seed, "sensitivity", space.names) / 2
        self.truth = Truth({
            "optimum": (space.names, miscalibration * uniform_by_name(seed, "optimum", space.names)),
            "sensitivity": (space.names, weights * sensitivity / params_per_gate),
        })  # fmt: skip
        if self.source.is_noisy:
            floors, readout_error = (0.0, 0.0), 0.0
        self._readout_error = readout_error
        self._floors, self._limits = (
            torch.tensor([values[len(site) - 1] for site in sites], dtype=torch.float64)
            for values in (floors, _DEPOLARIZING_LIMITS)
        )

    @cached_property
    def noisy_tape(self) -> NoisyTape:
        def with_noise(op: Operation) -> Stages:
            if op.is_played and op.is_gate:
                return op, variable_noise(f"DEPOLARIZE{len(op.qubits)}", op.qubits, self._number[_site(op)])
            if op.is_played and op.kind == Kind.MEASURE and self._readout_error:
                return (op._replace(args=(self._readout_error,)),)
            return (op,)

        return NoisyTape(self.source.expand(with_noise), len(self._number))

    def error_probabilities(self, candidates: Tensor, truth: Tensor) -> tuple[Tensor, int]:
        hidden = self.truth.split(truth)
        tensors = (candidates, hidden["optimum"], hidden["sensitivity"])
        if candidates.requires_grad:
            excess = (tensors[0] - tensors[1]).square() * tensors[2]
            errors = self._floors + excess.unflatten(1, (len(self._floors), -1)).sum(-1)
        else:
            values, optimum, omega = (tensor.contiguous().numpy() for tensor in tensors)
            errors = self._floors + torch.from_numpy(
                _excess_errors(values, optimum, omega, len(self._floors))
            )
        capped = int(np.count_nonzero(errors.numpy(force=True) > self._limits.numpy()))
        if not capped and errors.numpy(force=True).min() >= 0:
            return errors, 0
        self.factor_graph.space.require_finite(candidates)
        return torch.minimum(errors, self._limits).clamp(min=0), capped

    def optimum_under(self, truth: Tensor) -> Tensor:
        return self.truth.split(truth[None])["optimum"][0].clone()


@kernel
def _excess_errors(candidates: Array, optimum: Array, sensitivity: Array, gates: int) -> Array:
    """Σ Ω (p - p_opt)² for each gate in one pass, where torch would fill three [B, P] temporaries."""
    excess, size = np.empty((len(candidates), gates)), candidates.shape[1] // gates
    for b in range(len(candidates)):
        p, best, omega = candidates[b], optimum[b % len(optimum)], sensitivity[b % len(optimum)]
        for gate in range(gates):
            total = 0.0
            for i in range(np.uint64(gate * size), np.uint64((gate + 1) * size)):
                total += omega[i] * (p[i] - best[i]) ** 2
            excess[b, gate] = total
    return excess


def _site(gate: Operation) -> tuple[int, ...]:
    return tuple(sorted(gate.qubits))


def _space(sites: list[tuple[int, ...]], params_per_gate: int) -> ParameterSpace:
    count = len(sites) * params_per_gate
    if count > MAX_SIMULATED_PARAMETERS:
        raise InputError(f"that makes {count:,} parameters; the limit is {MAX_SIMULATED_PARAMETERS:,}")
    owners = [("QUBIT" if len(site) == 1 else "PAIR", "-".join(map(str, site)), site) for site in sites]
    indices = range(params_per_gate)
    zeros = torch.zeros(count, dtype=torch.float64)
    return ParameterSpace(
        names=tuple(f"{kind}({key}).p{i}" for kind, key, _ in owners for i in indices),
        kinds=tuple(f"{kind}.p" for kind, _, _ in owners for _ in indices),
        units=("",) * count,
        qubits=tuple(site for _, _, site in owners for _ in indices),
        values=zeros,
        scale=zeros + 0.5,
        lower=zeros - math.inf,
        upper=zeros + math.inf,
    )
