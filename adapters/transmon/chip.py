"""Draw a chip: how a processor that has had a coarse calibration differs from its datasheet."""

import numpy as np

from ...pulses.arrays import Array
from ...pulses.datasheet import Datasheet
from ...pulses.schedule import Timeline
from ...pulses.tape.operation import PHASE_CORRECTION, Kind, Operation
from ..simulated.truth import Truth, uniform_by_name

FLOORS = {
    "t1": 68e-6,
    "t2": 89e-6,
    "gate_error": 3e-4,
    "readout_error": 8e-3,
    "reset_error": 1.5e-3,
}
"""Per qubit, near Willow's published means. Each qubit's is within 20% of these."""

TYPICAL_OFFSETS = {
    "frequency": 60e3,
    "drive_gain": 0.04,
    "flux_offset": 5e-4,
    "coupler_offset": 45e6,
    "stray_phase": 0.08,
}
"""Of what a conventional calibration corrects, at miscalibration 1."""

PAIR_ERROR = 3e-3
"""Depolarization of a two-qubit gate beyond T1 and T2. It stands for crosstalk and heating."""


def pair_key(operation: Operation) -> str:
    return "-".join(map(str, sorted(operation.qubits)))


def pair_keys(timeline: Timeline) -> list[str]:
    return list(dict.fromkeys(pair_key(gate) for gate in timeline.gates if gate.kind == Kind.GATE_2))


def draw_chip(timeline: Timeline, datasheet: Datasheet, *, miscalibration: float, seed: int) -> Truth:
    """Every offset has a random sign, and 0.5 to 1.5 times its typical size times `miscalibration`."""
    qubits, pairs = [str(qubit) for qubit in timeline.qubits], pair_keys(timeline)
    contexts = [f"{gate.qubits[0]}:{gate.label}" for gate in timeline.gates if gate.name == PHASE_CORRECTION]
    quantities: dict[str, tuple[list[str], Array]] = {}

    def offset(kind: str, keys: list[str], nominal: float, typical: float) -> None:
        uniform = uniform_by_name(seed, kind, keys)
        quantities[kind] = keys, nominal + miscalibration * typical * (uniform + np.copysign(0.5, uniform))

    def spread(kind: str, keys: list[str], mean: float) -> None:
        quantities[kind] = keys, mean * (1 + 0.2 * uniform_by_name(seed, kind, keys))

    offset("frequency", qubits, 0.0, TYPICAL_OFFSETS["frequency"])
    offset("anharmonicity", qubits, datasheet.anharmonicity, 1e6)
    offset("drive_gain", qubits, 1.0, TYPICAL_OFFSETS["drive_gain"])
    offset("flux_offset", qubits, 0.0, TYPICAL_OFFSETS["flux_offset"])
    offset("coupler_offset", pairs, 0.0, TYPICAL_OFFSETS["coupler_offset"])
    offset("stray_phase", contexts, 0.0, TYPICAL_OFFSETS["stray_phase"])
    for i, (amplitude, rate) in enumerate(datasheet.settling):
        offset(f"settling_amplitude[{i}]", qubits, amplitude, 0.05 * amplitude)
        offset(f"settling_rate[{i}]", qubits, rate, 0.05 * rate)
    for i, (amplitude, delay) in enumerate(datasheet.reflections):
        offset(f"reflection_amplitude[{i}]", qubits, amplitude, 0.1 * amplitude)
        offset(f"reflection_delay[{i}]", qubits, delay, 0.03 * delay)
    for kind, mean in FLOORS.items():
        spread(kind, qubits, mean)
    spread("pair_error", pairs, PAIR_ERROR)
    return Truth(quantities)
