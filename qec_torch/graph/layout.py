"""Where to draw a circuit's qubits and reward components."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from ..core.arrays import Array
from ..core.tape.tape import Tape

_PIVOTS = 64
_RELAXATION_STEPS = 60


class Layout(NamedTuple):
    """Positions are [..., 2]. Couplers are pairs of indices into `qubits`."""

    qubits: list[int]
    qubit_positions: Array
    couplers: list[tuple[int, int]]
    component_positions: Array
    has_coordinates: bool


def lay_out(
    tape: Tape, component_of: Array, chip_positions: Mapping[int, tuple[float, float]] | None = None
) -> Layout:
    """By a chip's positions, or else the circuit's QUBIT_COORDS, if every qubit has its own there.

    Without either, it goes by the distances between qubits.
    """
    played = [operation for operation in tape.operations if operation.is_played]
    qubits = sorted({qubit for operation in played for qubit in operation.qubits})
    index = {qubit: number for number, qubit in enumerate(qubits)}
    couplers = sorted({(index[min(op.qubits)], index[q]) for op in played for q in sorted(op.qubits)[1:]})
    stated = {
        op.qubits[0]: (*op.args, 0.0)[:2] for op in tape.operations if op.name == "QUBIT_COORDS" and op.args
    }
    candidates = ([known[q] for q in qubits if q in known] for known in (chip_positions or {}, stated))
    coordinates = next((each for each in candidates if len(set(each)) == len(qubits)), None)
    positions = embed(len(qubits), couplers) if coordinates is None else np.array(coordinates, float)
    places = []
    for check in _check_qubits(tape, np.unique(component_of, return_index=True)[1].tolist()):
        members = [index[qubit] for qubit in check if qubit in index]
        places.append(positions[members].mean(axis=0) if members else positions.min(axis=0) - 1)
    return Layout(qubits, positions, couplers, np.array(places), coordinates is not None)


def detector_labels(tape: Tape, detectors: list[int], qubit_names: Mapping[int, str]) -> list[str]:
    """Such as `detector D5 (on Z1)`. A bare D5 could be the name of a data qubit."""
    labels = []
    for detector, check in zip(detectors, _check_qubits(tape, detectors), strict=True):
        names = ", ".join(qubit_names[qubit] for qubit in check if qubit in qubit_names)
        labels.append(f"detector D{detector}" + f" (on {names})" * bool(names))
    return labels


def _check_qubits(tape: Tape, detectors: Iterable[int]) -> Iterable[tuple[int, ...]]:
    """A check sits on its measure qubit: the one that is measured most often, and most recently."""
    recorded = np.flatnonzero(tape.each(lambda operation: operation.adds_record))
    positions = np.flatnonzero(tape.each(lambda operation: operation.name == "DETECTOR"))
    uses = np.bincount(tape.sequence)
    for position in positions[list(detectors)]:
        records = recorded[np.searchsorted(recorded, position) + np.array(tape.at(position).records, int)]
        check = max(records, key=lambda t: (uses[tape.sequence[t]], t), default=position)
        yield tape.at(check).qubits


def embed(count: int, couplers: list[tuple[int, int]]) -> Array:
    """Multidimensional scaling on the graph distances to a few pivots, then stress relaxation."""
    rows, columns = np.array(couplers, int).reshape(-1, 2).T
    graph = scipy.sparse.csr_matrix((np.ones(len(rows)), (rows, columns)), (count, count))
    pivots = np.unique(np.linspace(0, count - 1, _PIVOTS).astype(int))
    distances = scipy.sparse.csgraph.shortest_path(graph, directed=False, unweighted=True, indices=pivots).T
    distances[np.isinf(distances)] = distances[np.isfinite(distances)].max() + 2
    centred = distances**2 - (distances**2).mean(axis=0)
    vectors, sizes, _ = np.linalg.svd(centred - centred.mean(axis=1, keepdims=True), full_matrices=False)
    # The jitter separates qubits that symmetry would put on one spot.
    positions = np.random.default_rng(0).normal(scale=0.01, size=(count, 2))
    plane = (vectors * np.sqrt(sizes))[:, :2]
    positions[:, : plane.shape[1]] += plane * distances.max() / max(np.ptp(plane), 1e-9)
    for _ in range(_RELAXATION_STEPS if count > 1 else 0):
        offsets = positions[:, None] - positions[pivots]
        directions = offsets / np.linalg.norm(offsets, axis=2, keepdims=True).clip(min=1e-9)
        positions = (positions + (positions[pivots] + distances[..., None] * directions).mean(axis=1)) / 2
    return positions
