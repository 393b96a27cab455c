"""The paper's frequency calibration: an error is as likely as Tesseract finds it to be common."""

from collections import Counter

import numpy as np
import stim
from numpy.typing import ArrayLike

from ...core.arrays import Array, intern
from ...core.bits import as_labelled
from ...core.checks import require_whole
from ...core.errors import InputError
from ..decoders.decoder import Decoder
from ..decoders.tesseract import Tesseract
from ..logical_errors import LogicalErrors
from ..mechanisms import Mechanisms
from .defaults import start_of_fit
from .tying import class_means, tie


def calibrate_frequencies(
    circuit: stim.Circuit,
    events: ArrayLike,
    observables: ArrayLike,
    *,
    prior: stim.DetectorErrorModel | None = None,
    iterations: int = 4,
) -> stim.DetectorErrorModel:
    """A prior for Tesseract. Judge it on other shots than these, as `cross_calibrated_errors` does.

    Each iteration decodes all shots, leaves out those that fail, and counts each error over all
    cycles. An error's new probability is (count + 1) / (chances + 1 / p₀), with p₀ its probability in
    `prior`. The plain frequency would rule out for good every error that happened not to be seen.

    Args:
        prior: Where to start. Default: the circuit's own noise, or SI1000.
        iterations: The paper takes 4 for the surface code and 5 for the colour code.
    """
    require_whole("iterations", iterations, 1)
    events, actual = as_labelled(events, observables, circuit.num_detectors, circuit.num_observables)
    start = mechanisms = start_of_fit(circuit, prior)
    row_labels, _ = intern(start.symptoms)
    classes = _classes(circuit, start.merged())
    first = class_means(classes, start.merged().probabilities)
    for _ in range(iterations):
        tesseract = Tesseract(mechanisms)
        explanations = [tesseract.likeliest_errors(shot) for shot in events]
        succeeded = (tesseract.flips(explanations) == actual).all(axis=1)
        kept = [found for found, ok in zip(explanations, succeeded, strict=True) if ok and found is not None]
        counts = np.bincount(classes[[error for found in kept for error in found]], minlength=len(first))
        frequencies = (counts + 1) / (len(kept) * np.bincount(classes) + 1 / first)
        mechanisms = start.rescaled(row_labels, frequencies[classes])
    return mechanisms.model()


def cross_calibrated_errors(
    circuit: stim.Circuit,
    events: ArrayLike,
    observables: ArrayLike,
    *,
    prior: stim.DetectorErrorModel | None = None,
    iterations: int = 4,
    cycles: int = 1,
) -> LogicalErrors:
    """Tesseract's failures on all shots: the odd with a prior calibrated on the even, and the reverse."""
    events, actual = as_labelled(events, observables, circuit.num_detectors, circuit.num_observables)
    if len(events) < 2:
        raise InputError("calibrating on one half and judging on the other needs at least 2 shots")
    failures = 0
    for half in (0, 1):
        calibrated = calibrate_frequencies(
            circuit, events[half::2], actual[half::2], prior=prior, iterations=iterations
        )
        failures += int(
            Decoder(calibrated, "tesseract").fails(events[1 - half :: 2], actual[1 - half :: 2]).sum()
        )
    return LogicalErrors(len(events), failures, cycles, circuit.num_observables)


def _classes(circuit: stim.Circuit, merged: Mechanisms) -> Array:
    """Errors that differ only in their observables stay apart, or the likelier would lose its lead."""
    supports = [symptom.detectors for symptom in merged.symptoms]
    seen: Counter[tuple[int, ...]] = Counter()
    ranks = np.zeros(len(supports), np.int64)
    for row in np.argsort(-merged.probabilities, kind="stable").tolist():
        ranks[row] = seen[supports[row]]
        seen[supports[row]] += 1
    return intern(zip(tie(circuit, supports).tolist(), ranks.tolist(), strict=True))[0]
