"""The rhythm of a circuit's checks, read from how long its detectors last.

A *layer* is some entangling gates and the measurements that follow them. A detector opens in the layer that
measures its check, and closes in the layer that next does, whichever qubits take part.
"""

from dataclasses import dataclass

import numpy as np

from ..core.arrays import Array
from ..core.tape.operation import Kind
from ..core.tape.tape import Tape
from .folding import fold
from .regions import Regions

_IN_LAYERS = (Kind.GATE_2, Kind.MEASURE)


@dataclass(frozen=True, eq=False)
class Layers:
    """Measurements before the first gate only prepare, and are in no layer. Nor are gates after the last.

    Attributes:
        gate_layer: At each position of the tape, the layer of its entangling gate, or -1.
        gates: Their number in each layer.
        measurements: Their number in each layer.
    """

    gate_layer: Array
    gates: Array
    measurements: Array

    def __len__(self) -> int:
        return len(self.gates)

    @staticmethod
    def of(tape: Tape) -> "Layers":
        positions = np.flatnonzero(tape.each(lambda op: op.is_played and op.kind in _IN_LAYERS))
        is_gate = tape.each(lambda operation: operation.is_gate)[positions]
        layer = np.cumsum(np.diff(is_gate.astype(np.int8), prepend=0) == 1, dtype=np.int32) - 1
        measurements = np.bincount(layer[~is_gate & (layer >= 0)])
        is_gate &= layer < len(measurements)
        gate_layer = np.full(len(tape), -1, np.int32)
        gate_layer[positions[is_gate]] = layer[is_gate]
        return Layers(gate_layer, np.bincount(layer[is_gate]), measurements)


@dataclass(frozen=True, eq=False)
class Lifetimes:
    """Of the detectors that compare two layers. The others, such as flags, tell nothing of the rhythm.

    Attributes:
        first: The first layer whose gates each detector's region meets.
        last: The last such layer.
        period: The layers until its check comes round. That is its lifetime, unless a copy of it in time
            comes sooner, as where a Floquet code pieces a check together over several layers.
    """

    first: Array
    last: Array
    period: Array

    @staticmethod
    def of(regions: Regions, layers: Layers) -> "Lifetimes":
        first, last = _first_and_last_layers(regions, layers)
        compares = last > first
        first, last = first[compares], last[compares]
        period = last - first
        if (period > 1).any():
            period = np.minimum(period, _recurrence(fold(regions)[compares], last, len(layers)))
        return Lifetimes(first, last, period)


def _first_and_last_layers(regions: Regions, layers: Layers) -> tuple[Array, Array]:
    tape, paulis = regions.tape, regions.paulis
    layer_of_segment = np.full(paulis.shape[0], -1, np.int32)
    layer_of_leg = layers.gate_layer[tape.leg_position]
    layer_of_segment[regions.before[layer_of_leg >= 0]] = layer_of_leg[layer_of_leg >= 0]
    layer_of_entry = np.repeat(layer_of_segment, np.diff(paulis.indptr))
    met = layer_of_entry >= 0
    detectors, layer_of_entry = paulis.indices[met], layer_of_entry[met]
    first, last = (np.full(tape.detector_count, start, np.int32) for start in (len(layers), -1))
    np.minimum.at(first, detectors, layer_of_entry)
    np.maximum.at(last, detectors, layer_of_entry)
    return first, last


def _recurrence(components: Array, layer: Array, never: int) -> Array:
    """For each detector, the fewest layers between two detectors of its component."""
    order = np.lexsort((layer, components))
    gaps = np.diff(layer[order])
    is_copy = (np.diff(components[order]) == 0) & (gaps > 0)
    least = np.full(components.max() + 1, never)
    np.minimum.at(least, components[order][1:][is_copy], gaps[is_copy])
    recurrence: Array = least[components]
    return recurrence
