"""Draw a chip: how a processor that has had a coarse calibration differs from what its lab believes."""

import numpy as np
from numpy.typing import ArrayLike

from ....core.arrays import Array
from ....pulses.chip.description import Terms
from ..truth import Truth, uniform_by_name
from .model import FLOORS, TYPICAL_FLUX_OFFSET, TYPICAL_FREQUENCY_OFFSET, Model

TYPICAL_OFFSETS = {
    "frequency": TYPICAL_FREQUENCY_OFFSET,
    "drive_gain": 0.04,
    "flux_offset": TYPICAL_FLUX_OFFSET,
    "coupler_offset": 45e6,
    "stray_phase": 0.08,
}
"""Of what a conventional calibration corrects, at miscalibration 1."""


def draw_chip(model: Model, *, miscalibration: float, seed: int) -> Truth:
    """Every offset has a random sign, and 0.5 to 1.5 times its typical size times `miscalibration`.

    Every floor is within 20% of the model's.
    """
    qubits, pairs = [line.name for line in model.lines], [link.name for link in model.links]
    quantities: dict[str, tuple[list[str], Array]] = {}

    def offset(kind: str, keys: list[str], nominal: ArrayLike, typical: ArrayLike | None = None) -> None:
        uniform = uniform_by_name(seed, kind, keys)
        size = miscalibration * np.asarray(TYPICAL_OFFSETS[kind] if typical is None else typical)
        quantities[kind] = keys, np.asarray(nominal) + size * (uniform + np.copysign(0.5, uniform))

    def spread(kind: str, keys: list[str], means: list[float]) -> None:
        quantities[kind] = keys, np.array(means) * (1 + 0.2 * uniform_by_name(seed, kind, keys))

    offset("frequency", qubits, 0.0, [line.frequency_offset for line in model.lines])
    offset("anharmonicity", qubits, [line.anharmonicity for line in model.lines], 1e6)
    offset("drive_gain", qubits, 1.0)
    offset("flux_offset", qubits, 0.0, [line.flux_offset for line in model.lines])
    offset("coupler_offset", pairs, 0.0)
    offset("stray_phase", model.contexts, 0.0)
    # Where flux pulses are steep, a lab knows its lines the better.
    lines = np.array([line.flux_offset / TYPICAL_FLUX_OFFSET for line in model.lines])
    for i, (amplitude, rate) in enumerate(_by_term([line.settling for line in model.lines])):
        offset(f"settling_amplitude[{i}]", qubits, amplitude, 0.05 * amplitude * lines)
        offset(f"settling_rate[{i}]", qubits, rate, 0.05 * rate * lines)
    for i, (amplitude, delay) in enumerate(_by_term([line.reflections for line in model.lines])):
        offset(f"reflection_amplitude[{i}]", qubits, amplitude, 0.1 * amplitude * lines)
        offset(f"reflection_delay[{i}]", qubits, delay, 0.03 * delay * lines)
    for kind in FLOORS:
        spread(kind, qubits, [line.floors[kind] for line in model.lines])
    spread("pair_error", pairs, [link.error for link in model.links])
    for kind, strays in model.crosstalk.items():
        offset(kind, strays.names, strays.values, 0.1 * strays.values)
    if model.leakiness:
        spread("heating", qubits, model.leakiness.heating.tolist())
        spread("cz_leakage", pairs, model.leakiness.leakage.tolist())
    return Truth(quantities)


def _by_term(lines: list[Terms]) -> Array:
    """[terms, 2, lines], with zeros where a line has fewer terms."""
    table = np.zeros((max(map(len, lines)), 2, len(lines)))
    for column, terms in enumerate(lines):
        table[: len(terms), :, column] = np.reshape(terms, (-1, 2))
    return table
