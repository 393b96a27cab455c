"""A built-in chip with all that the simulation knows of real ones, for any circuit."""

import math
import random
from statistics import NormalDist

import rustworkx
import stim

from ...core.tape.reading import read
from ..datasheet import Datasheet
from . import REALISTIC
from .description import Chip, Defect, Pair, Qubit

# Medians and standard deviations of the logarithm, over Willow's calibration of 2024-08-16.
_T1 = 70e-6, 0.22
_GATE_ERROR = 4.1e-4, 0.52
_CZ_ERROR = 3.4e-3 - 2 * _GATE_ERROR[0], 0.53
"""Willow's figure is for a cycle of cross-entropy benchmarking, which has two one-qubit gates too."""
_READOUT_OF_0, _READOUT_OF_1 = (3.7e-3, 0.41), (1.06e-2, 0.24)

_T2_OVER_T1 = 89 / 68
_CYCLE = 1e-6
_LEAKAGE = {"leakage_lifetime": 4.4 * _CYCLE, "heating": 2.5e-4 / _CYCLE, "leakage_removal": 0.9}
_CZ_LEAKAGE, _LEAKAGE_TRANSPORT = 2e-4, 0.1
_ZZ = 21e3, 0.5
"""Over the 700 ns of a readout and a reset, it makes the 5.5e-4 that Willow's budget has for crosstalk."""
_DRIVE_CROSSTALK = 10 ** (-37 / 20), 0.5
"""Of a hundred neighbours the worst is then near -27 dB."""
_FLUX_CROSSTALK = 5e-4, 0.5
_DEFECT_SHARE, _DEEPEST_DEFECT, _DEFECT_EPOCHS = 0.2, 10.0, {"present": 20.0, "absent": 200.0}
_LOWEST_FREQUENCY, _FREQUENCY_STEP = 6e9, 80e6


def realistic_chip(circuit: stim.Circuit) -> Chip:
    """The circuit's qubits and pairs, as `q0`, `q1` and so on, with errors spread as widely as Willow's.

    It has lasting leakage, residual ZZ, crosstalk between neighbours, and defects. Each figure depends on
    the names of its qubits alone, so circuits that share qubits share those figures.
    """
    played = [operation for operation in read(circuit).operations if operation.is_played]
    indices = sorted({qubit for operation in played for qubit in operation.qubits})
    node = {index: number for number, index in enumerate(indices)}
    edges = sorted(
        {tuple(sorted(node[q] for q in op.qubits)) for op in played if op.is_gate and len(op.qubits) == 2}
    )
    graph: rustworkx.PyGraph[str, None] = rustworkx.PyGraph()
    graph.add_nodes_from([f"q{index}" for index in indices])
    graph.add_edges_from_no_data([(a, b) for a, b in edges])
    # Neighbours idle at different frequencies, and the higher one comes down for their CZ.
    bands = rustworkx.two_color(graph) or rustworkx.graph_greedy_color(graph)
    qubits = {
        graph[number]: _qubit(
            graph[number], bands[number], [graph[x] for x in sorted(graph.neighbors(number))]
        )
        for number in graph.node_indices()
    }
    pairs = {(graph[a], graph[b]): _pair(f"{graph[a]}-{graph[b]}") for a, b in edges}
    return Chip(name=REALISTIC, qubits=qubits, pairs=pairs)


def _qubit(name: str, band: int, neighbours: list[str]) -> Qubit:
    t1, sheet = _lognormal(f"t1 {name}", *_T1), Datasheet()
    has_defect = _uniform(f"defect {name}") < _DEFECT_SHARE
    defect = Defect(t1=t1 / _DEEPEST_DEFECT ** _uniform(f"depth {name}"), **_DEFECT_EPOCHS)

    def crosstalk(kind: str, size: tuple[float, float]) -> dict[str, float]:
        keys = {other: f"{kind} {other} {name}" for other in neighbours}
        return {
            other: math.copysign(_lognormal(key, *size), _uniform(f"sign {key}") - 0.5)
            for other, key in keys.items()
        }

    return Qubit(
        frequency=_LOWEST_FREQUENCY + band * _FREQUENCY_STEP,
        settling=sheet.settling if band else (),
        reflections=sheet.reflections if band else (),
        t1=t1,
        t2=_T2_OVER_T1 * t1,
        gate_error=_lognormal(f"gate {name}", *_GATE_ERROR),
        readout_error=(_lognormal(f"0 {name}", *_READOUT_OF_0) + _lognormal(f"1 {name}", *_READOUT_OF_1)) / 2,
        leakage_lifetime=_LEAKAGE["leakage_lifetime"],
        heating=_LEAKAGE["heating"],
        leakage_removal=_LEAKAGE["leakage_removal"],
        flux_crosstalk=crosstalk("flux", _FLUX_CROSSTALK),
        drive_crosstalk=crosstalk("drive", _DRIVE_CROSSTALK),
        defects=(defect,) * has_defect,
    )


def _pair(name: str) -> Pair:
    return Pair(
        error=_lognormal(f"cz {name}", *_CZ_ERROR),
        zz=_lognormal(f"zz {name}", *_ZZ),
        leakage=_CZ_LEAKAGE,
        leakage_transport=_LEAKAGE_TRANSPORT,
    )


def _uniform(key: str) -> float:
    """Python promises the same first number for a seed in every release."""
    return random.Random(key).random()


def _lognormal(key: str, median: float, sigma: float) -> float:
    return median * math.exp(sigma * NormalDist().inv_cdf(_uniform(key)))
