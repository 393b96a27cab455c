"""Where the drifts go, and how large they are."""

from typing import Any

import numpy as np
import scipy.optimize

from ...adapters.drift import Shape, Sinusoid, Step, Stroboscopic
from ...adapters.simulation.pulse import SimulatedDevice
from ...adapters.simulation.transmon.chip import TYPICAL_OFFSETS
from ...core.errors import InputError
from .chips import Chip, PulseChip

SITES = {
    "XY amplitude": (["SQRT_X.amplitude"], (0.2, 0.2)),
    "XY frequency": (["SQRT_X.detuning"], (0.8, 0.4)),
    "CZ coupling": (["CZ.coupler_detuning", "CZ.coupler.amplitude"], (0.35, 0.75)),
}
"""The kind of parameter, by its name on each chip, and where on the patch's unit square its gate lies."""


def profiles(amplitudes: list[float], epochs: int) -> list[Shape]:
    step, wave, strobe = amplitudes
    return [
        Step(step, at=epochs // 5),
        Sinusoid(wave, period=epochs),
        Stroboscopic(strobe, period=0.4 * epochs),
    ]


def choose_sites(chip: Chip, rise: float) -> dict[str, Any]:
    """Each drift is as large as raises the detector that it affects most by the share `rise`.

    It goes to the nearest gate that can do so. Not all can: the over-rotations of a measure qubit's two
    Hadamards cancel while its parity is even.
    """
    device, circuit = chip.build(), chip.circuit()
    graph, space = device.factor_graph, device.factor_graph.space
    places, calm = circuit.get_final_qubit_coordinates(), device.exact_rates(space.values)
    centres = np.array([np.mean([places[qubit] for qubit in qubits], axis=0) for qubits in space.qubits])

    def excess(scales: float, column: int) -> float:
        policy = space.values.clone()
        policy[column] -= scales * space.scale[column]
        return float((device.exact_rates(policy.clamp(space.lower, space.upper)) / calm).max()) - 1 - rise

    sites = []
    for label, (kinds, place) in SITES.items():
        distances = np.linalg.norm(centres - 2 * chip.distance * np.array(place), axis=1)
        nearest = [int(x) for x in distances.argsort(kind="stable") if space.kinds[x] in kinds]
        brackets = ((x, scales) for x in nearest for scales in (2, 4, 8, 16, 32) if excess(scales, x) > 0)
        if (bracket := next(brackets, None)) is None:
            raise InputError(f"no {label} drift raises a detector by {rise:.0%}; choose a smaller rise")
        column, upper = bracket
        sites.append(
            {
                "label": label,
                "name": space.names[column],
                "column": column,
                "unit": space.units[column],
                "place": centres[column],
                "amplitude": scipy.optimize.brentq(excess, 0, upper, (column,), xtol=1e-3)
                * space.scale[column],
                "expected": graph.mask[:, [column]].toarray().ravel(),
            }
        )
    detectors = circuit.get_detector_coordinates()
    return {"sites": sites, "component_places": [detectors[first][:2] for first, *_ in graph.components]}


def typical_offsets(chip: PulseChip) -> list[tuple[str, float]]:
    """Patterns of hidden offsets, with their sizes. A qubit with steep flux pulses has a smaller one."""
    lines = SimulatedDevice(chip.circuit(), chip.controls()).model.lines
    own = {
        "frequency": {line.name: line.frequency_offset for line in lines},
        "flux_offset": {line.name: line.flux_offset for line in lines},
    }
    offsets = []
    for kind, typical in TYPICAL_OFFSETS.items():
        sizes = own[kind] if set(own.get(kind, {}).values()) - {typical} else {"*": typical}
        offsets += [(f"{kind}({name})", size) for name, size in sizes.items()]
    return offsets
