"""Priors that need no data."""

from contextlib import suppress

import stim

from ...core.errors import InputError
from ...core.tape.reading import read
from ...core.tape.renumbering import without_gaps
from ...graph.regions import Regions
from ..mechanisms import Mechanisms, has_hyperedges, require_prior
from ..names import NotDecodableError, first_line
from .si1000 import with_si1000_noise


def default_prior(circuit: stim.Circuit) -> stim.DetectorErrorModel:
    """The circuit's own noise, or SI1000 if it has none."""
    return error_model(circuit) if read(circuit).is_noisy else si1000_prior(circuit)


def si1000_prior(circuit: stim.Circuit, p: float = 1e-3) -> stim.DetectorErrorModel:
    """The paper's generic prior, whatever noise the circuit has."""
    return error_model(with_si1000_noise(circuit, p))


def error_model(circuit: stim.Circuit) -> stim.DetectorErrorModel:
    """Of the circuit's own noise, split into matching's edges if some errors need it, and all can be."""
    circuit = without_gaps(circuit)
    with suppress(ValueError):
        split = circuit.detector_error_model(decompose_errors=True, approximate_disjoint_errors=True)
        if has_hyperedges(split):
            return split
    try:
        return circuit.detector_error_model(approximate_disjoint_errors=True)
    except ValueError as error:
        Regions.of(read(circuit))  # Names the detector, if one is random.
        raise NotDecodableError(f"the circuit has no error model: {first_line(error)}") from None


def prior_for(circuit: stim.Circuit, prior: stim.DetectorErrorModel | None) -> stim.DetectorErrorModel:
    """The given prior, which must fit the circuit, with its coordinates; or else the default."""
    if prior is None:
        return default_prior(circuit)
    require_prior(prior)
    has, needs = ((x.num_detectors, x.num_observables) for x in (prior, circuit))
    if has != needs:
        raise InputError(
            f"the prior has {has[0]:,} detectors and {has[1]:,} observables, "
            f"but the circuit has {needs[0]:,} and {needs[1]:,}"
        )
    if any(prior.get_detector_coordinates().values()):
        return prior
    places = circuit.get_detector_coordinates().items()
    lines = [f"detector({', '.join(map(repr, place))}) D{index}" for index, place in places if place]
    return stim.DetectorErrorModel("\n".join(lines)) + prior


def start_of_fit(circuit: stim.Circuit, prior: stim.DetectorErrorModel | None) -> Mechanisms:
    mechanisms = Mechanisms.of(prior_for(circuit, prior))
    if not mechanisms.parts:
        raise InputError("the prior has no error that a detector sees, so there is nothing to fit")
    return mechanisms
