"""From a circuit, and its shots if there are any, to a trained decoder."""

import hashlib
import logging
import sys
import time
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import stim
import torch
from numpy.typing import ArrayLike

from ...core.arrays import Array
from ...core.bits import as_labelled, unpack
from ...core.errors import InputError
from ...files.text import PathLike
from ..mechanisms import Mechanisms
from ..names import first_line
from ..prior.correlations import fit_prior
from ..prior.defaults import prior_for, start_of_fit
from .comparison import Comparison, compare
from .examples import Examples
from .guesses import default_guess
from .layout import Layout
from .likelihood import most_likely
from .memory import Memory
from .model import NeuralDecoder
from .settings import GUESSES, NeuralSettings
from .storage import reading, write
from .training import Training
from .trellis import Trellis

_KEPT_BACK, _MOST_KEPT_BACK = 0.1, 50_000
"""The share of the shots that chooses the weights, and again that which judges them."""
_FEWEST_SHOTS = 20
_SIMULATED_DEVICE_SHOTS = 100_000
_SAVE_EVERY_SECONDS = 10.0
_CHECKPOINT = "training's checkpoint"

_logger = logging.getLogger("qec_torch")


@dataclass(frozen=True, eq=False)
class FittedDecoder:
    """A decoder, and how it fared on shots that took no part in its training.

    Attributes:
        failures: Among the test shots.
        comparisons: With its own first guess, and with the installed decoders. The best of those is last.
        pretraining_shots: Simulated from the prior.
        tuning_shots, validation_shots, test_shots: How the device's shots were divided.
        losses: The cross-entropy on the validation shots: `untrained`, `pretrained` and `best`.
    """

    decoder: NeuralDecoder
    failures: int
    comparisons: list[Comparison]
    pretraining_shots: int
    tuning_shots: int
    validation_shots: int
    test_shots: int
    losses: dict[str, float]


def fit_decoder(
    circuit: stim.Circuit,
    events: ArrayLike | None = None,
    observables: ArrayLike | None = None,
    *,
    prior: stim.DetectorErrorModel | None = None,
    settings: NeuralSettings | None = None,
    device: str | torch.device = "cpu",
    checkpoint: PathLike | None = None,
    progress: bool = False,
) -> FittedDecoder:
    """Fit the prior to the shots, pretrain a network on it, and fine-tune that on the shots.

    Args:
        events, observables: A device's shots. Without them, the prior stands in for the device.
        prior: Where the fit starts. Default: the circuit's noise, or SI1000.
        device: Where the network trains. The first guess always runs on the CPU.
        checkpoint: A file that is written every few seconds. If it exists, training goes on from it.
    """
    settings, device = settings or NeuralSettings(), _usable(device)
    announce = partial(print, file=sys.stderr, flush=True) if progress else _logger.debug
    if circuit.num_observables == 0:
        raise InputError("the circuit has no observable, so there is nothing to decode")
    if (events is None) != (observables is None):
        raise InputError(
            "a network learns from logical errors, so it needs both the events and the observables"
        )
    errors, is_simulated = start_of_fit(circuit, prior), events is None
    memory = Memory(errors, Layout.of(circuit))
    if events is None or observables is None:
        count = min(_SIMULATED_DEVICE_SHOTS, max(settings.shots or _SIMULATED_DEVICE_SHOTS, _FEWEST_SHOTS))
        sampler = prior_for(circuit, prior).compile_sampler(seed=settings.seed)
        fired, flips, _ = sampler.sample(count, bit_packed=True)
    else:
        fired, flips = as_labelled(events, observables, errors.detector_count, errors.observable_count)
    test, validation, tuning = _divide(len(fired), settings.seed)
    identity = _identity(errors, fired, flips, settings)
    if checkpoint is not None and Path(checkpoint).exists():
        _require_same_training(checkpoint, identity)

    guess, known = settings.guess or default_guess(memory), np.concatenate([validation, tuning])
    if not is_simulated:
        announce(f"Fitting the prior to {len(known):,} shots")
        fitted = fit_prior(circuit, fired[np.sort(known)], prior=errors.model()).prior
        errors = Mechanisms.of(fitted)
        memory = Memory(errors, memory.layout)
        if guess == "exact" and (trellis := Trellis.of(memory)):
            memory = most_likely(circuit, memory, trellis, fired[known], flips[known], settings.seed)
    width = settings.width or GUESSES[guess].width
    decoder = NeuralDecoder(memory, guess, width=width, depth=settings.depth, seed=settings.seed)
    guesser = decoder.to(device).guesser()
    announce(f"Making a first guess at {len(fired):,} shots")
    examples = Examples(guesser(fired), unpack(flips, errors.observable_count))
    training = Training(decoder, examples.take(tuning), examples.take(validation), settings)
    _run(training, checkpoint, identity, progress)

    announce(f"Comparing decoders on {len(test):,} shots that were kept back")
    unseen = examples.take(test)
    fails = ((decoder.log_odds(unseen.guess, guesser.present) > 0) != unseen.flips).any(axis=1)
    own = Comparison.of("guess", fails, (unseen.guess.flips != unseen.flips).any(axis=1))
    rivals = compare(errors.model(), fired[test], flips[test], fails, settings.compare_shots)
    comparisons = [*[own] * (guess != "none"), *rivals]
    sizes = training.pretrained, len(tuning), len(validation), len(test)
    return FittedDecoder(decoder.cpu(), int(fails.sum()), comparisons, *sizes, training.losses)


def _divide(shots: int, seed: int) -> list[Array]:
    """At random, so that drift does not set them apart: the shots to test, to validate and to tune on."""
    if shots < _FEWEST_SHOTS:
        raise InputError(
            f"{shots} shots are too few to keep some back; give at least {_FEWEST_SHOTS}, or none"
        )
    kept = min(int(_KEPT_BACK * shots), _MOST_KEPT_BACK)
    return np.split(np.random.default_rng(seed).permutation(shots), [kept, 2 * kept])


def _run(training: Training, checkpoint: PathLike | None, identity: str, progress: bool) -> None:
    if checkpoint is not None and Path(checkpoint).exists():
        with reading(checkpoint, _CHECKPOINT) as saved:
            training.load_state_dict(saved)
        shots = f"{training.pretrained + training.tuned:,}"
        _logger.warning("Resuming from %s, after %s shots of training.", checkpoint, shots)
    saved_at = time.monotonic()

    def save_if_due() -> None:
        nonlocal saved_at
        if checkpoint is not None and time.monotonic() - saved_at >= _SAVE_EVERY_SECONDS:
            write(checkpoint, _CHECKPOINT, {"identity": identity, **training.state_dict()})
            saved_at = time.monotonic()

    training.run(progress=progress, after_chunk=save_if_due)


def _identity(errors: Mechanisms, events: Array, flips: Array, settings: NeuralSettings) -> str:
    parts = (
        errors.text().encode(),
        repr(replace(settings, compare_shots=None)).encode(),
        events.data,
        flips.data,
    )
    return hashlib.sha256(b"".join(hashlib.sha256(part).digest() for part in parts)).hexdigest()


def _require_same_training(checkpoint: PathLike, identity: str) -> None:
    with reading(checkpoint, _CHECKPOINT) as saved:
        if saved["identity"] != identity:
            raise InputError(
                f"{checkpoint} is of an unfinished training with another circuit, shots or settings; "
                "repeat that command to finish it, or delete the file to start again"
            )


def _usable(device: str | torch.device) -> torch.device:
    try:
        torch.zeros(1, device=device).cpu()
    except (AssertionError, ImportError, RuntimeError) as error:
        raise InputError(f"torch cannot use the device {str(device)!r}: {first_line(error)[:150]}") from None
    return torch.device(device)
