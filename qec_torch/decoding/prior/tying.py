"""Tie errors that are the same up to a shift in time, so that every cycle's data counts for all."""

import zlib
from collections.abc import Sequence

import numpy as np
import stim

from ...core.arrays import Array, intern, ranges
from ...core.tape.operation import Kind, Operation
from ...core.tape.reading import read
from ...core.tape.renumbering import without_gaps
from ...core.tape.writing import to_circuit
from ...graph.factor_graph import detecting_regions
from ...graph.folding import fold
from ..mechanisms import Mechanisms
from .si1000 import with_si1000_noise


def tie(circuit: stim.Circuit, supports: Sequence[tuple[int, ...]], *, by_causes: bool = True) -> Array:
    """The class of each set of detectors, numbered by first appearance.

    Two sets are tied if their detectors fold together, and lie the same number of cycles apart.

    Args:
        by_causes: The same faults must also lead to both. Near the first and last cycle, more faults
            share a symptom than in the bulk.
    """
    component_of = fold(detecting_regions(read(circuit)))
    sizes = np.bincount(component_of)
    cycle_of = np.empty_like(component_of)
    cycle_of[np.argsort(component_of, kind="stable")] = ranges(np.zeros_like(sizes), sizes)
    components, cycles = component_of.tolist(), cycle_of.tolist()
    causes = _causes(circuit) if by_causes else {}

    def shape(support: tuple[int, ...]) -> tuple[object, ...]:
        places = sorted((components[d], cycles[d]) for d in support)
        return causes.get(support), *((component, cycle - places[0][1]) for component, cycle in places)

    return intern(map(shape, supports))[0]


def class_means(classes: Array, values: Array) -> Array:
    means: Array = np.bincount(classes, values) / np.bincount(classes)
    return means


def _causes(circuit: stim.Circuit) -> dict[tuple[int, ...], str]:
    """A fingerprint of each symptom's faults: its probability if every channel had a strength of its own."""
    tape = read(with_si1000_noise(circuit)).expand(lambda operation: (_scaled_at_random(operation),))
    model = without_gaps(to_circuit(tape)).detector_error_model(approximate_disjoint_errors=True)
    mechanisms = Mechanisms.of(model).without_observables().merged()
    pairs = zip(mechanisms.symptoms, mechanisms.probabilities.tolist(), strict=True)
    return {symptom.detectors: f"{probability:.6e}" for symptom, probability in pairs}


def _scaled_at_random(operation: Operation) -> Operation:
    if operation.kind == Kind.ANNOTATION:
        return operation
    factor = 0.5 + zlib.crc32(operation.gate_name.encode()) / 2**33
    return operation._replace(args=tuple(factor * probability for probability in operation.args))
