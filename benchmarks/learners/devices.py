"""Circuits and devices that only the benchmark needs."""

import json
import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import stim
import torch
from torch import Tensor

from qec_torch import pulses
from qec_torch.adapters import QuadraticDevice, QutritDevice, SimulatedDevice
from qec_torch.learning.prior import Curvature

_EXACT_OPTIMA = Path(__file__).with_name("exact_optima.json")
_NOT_EXACT = ("defects", "leakage_lifetime", "heating", "leakage_removal", "leakage", "leakage_transport")
_NOT_BELIEVED = ("zz", "flux_crosstalk", "drive_crosstalk")


def bacon_shor_code(distance: int, rounds: int) -> stim.Circuit:
    """A Z memory in a subsystem code, whose detectors are products of gauge checks that are each random.

    XX is measured on neighbours in a column of the data qubits, and then ZZ on neighbours in a row.
    """
    data = np.arange(distance**2).reshape(distance, distance)
    count = distance * (distance - 1)
    x_checks, z_checks = (distance**2 + np.arange(2 * count)).reshape(2, distance - 1, distance)
    checks = [*x_checks.flat, *z_checks.flat]
    x_layers = [np.stack([x_checks, side], -1) for side in (data[:-1], data[1:])]
    z_layers = [np.stack([side, z_checks], -1) for side in (data.T[:-1], data.T[1:])]
    circuit = stim.Circuit()

    def layer(name: str, qubits: Any) -> None:
        circuit.append(name, np.ravel(qubits).tolist())
        circuit.append("TICK")

    def detect(records: Any) -> None:
        circuit.append("DETECTOR", [stim.target_rec(int(back)) for back in np.ravel(records)])

    layer("R", [*data.flat, *checks])
    x_records, z_records = np.arange(-2 * count, 0).reshape(2, distance - 1, distance)
    for cycle in range(rounds):
        layer("H", x_checks)
        for pairs in x_layers + z_layers:
            layer("CX", pairs)
        layer("H", x_checks)
        layer("MR", checks)
        for records in [*x_records, *z_records] if cycle else z_records:
            detect([records, records - 2 * count] if cycle else records)
    circuit.append("M", data.ravel().tolist())
    columns = data.T - data.size
    for column, records in enumerate(z_records):
        detect([columns[column], columns[column + 1], records - data.size])
    circuit.append("OBSERVABLE_INCLUDE", [stim.target_rec(int(back)) for back in columns[0]], 0)
    return circuit


class CoupledDevice(QuadraticDevice):
    """The `QuadraticDevice` of the same seed, with each gate's principal axes turned at random."""

    def __init__(self, circuit: stim.Circuit, *, params_per_gate: int, seed: int) -> None:
        super().__init__(circuit, params_per_gate=params_per_gate, seed=seed)
        shape = (len(self.factor_graph.space) // params_per_gate, params_per_gate, params_per_gate)
        self._axes = torch.from_numpy(np.linalg.qr(np.random.default_rng([seed, 1]).normal(size=shape)).Q)

    def error_probabilities(self, candidates: Tensor, truth: Tensor) -> tuple[Tensor, int]:
        by_gate = candidates.unflatten(1, self._axes.shape[:2])
        return super().error_probabilities(
            torch.einsum("bgp,gpa->bga", by_gate, self._axes).flatten(1), truth
        )

    def optimum_under(self, truth: Tensor) -> Tensor:
        along_axes = super().optimum_under(truth).view(self._axes.shape[:2])
        return torch.einsum("ga,gpa->gp", along_axes, self._axes).flatten()


class WrongModelDevice(QutritDevice):
    """The realistic chip as exact qutrits, without defects. Its prior knows of no ZZ and no crosstalk.

    Leakage comes from the pulses and lasts as T1 lets it, so the chip's own figures for it are dropped.
    """

    def __init__(self, circuit: stim.Circuit, seed: int) -> None:
        super().__init__(circuit, _realistic_controls(circuit, without=_NOT_EXACT), seed=seed)
        believed = _realistic_controls(circuit, without=_NOT_EXACT + _NOT_BELIEVED)
        self._believed = SimulatedDevice(circuit, believed)
        self._found = json.loads(_EXACT_OPTIMA.read_bytes()).get(str(seed))

    def optimal_values(self) -> Tensor:
        """The search takes minutes, so its stored result serves for as long as it gives the stored rate."""
        if self._found and len(self._found["values"]) == len(self.factor_graph.space):
            values = torch.tensor(self._found["values"], dtype=torch.float64)
            rate = float(self.factor_graph.mean_rate(self.exact_rates(values)))
            if math.isclose(rate, self._found["rate"], rel_tol=1e-4):
                return values
        return super().optimal_values()

    def prior(self, values: Any = None) -> Curvature:
        return self._believed.prior(values)


def _realistic_controls(circuit: stim.Circuit, without: tuple[str, ...]) -> pulses.Controls:
    def stripped(part: Any) -> Any:
        blank = type(part)()
        return replace(part, **{name: getattr(blank, name) for name in without if hasattr(blank, name)})

    chip = pulses.realistic_chip(circuit)
    qubits, pairs = ({key: stripped(x) for key, x in parts.items()} for parts in (chip.qubits, chip.pairs))
    return pulses.Controls.for_circuit(circuit, chip=replace(chip, qubits=qubits, pairs=pairs))


class Metered:
    """A device that notes the mean detection rate of every candidate that it plays."""

    def __init__(self, device: Any) -> None:
        self._device, self.factor_graph = device, device.factor_graph
        self.rates: list[float] = []

    def run(self, candidates: Any, shots: int) -> Tensor:
        rates = self._device.run(candidates, shots)
        self.rates += self.factor_graph.mean_rate(rates).tolist()
        return rates
