"""The logical error rate of a noisy circuit, from real shots."""

from collections.abc import Iterator, Sequence
from typing import TypeAlias

import numpy as np
import stim

from ..core.arrays import Array, batch_sizes
from ..core.bits import shots_at_once
from ..core.checks import require_whole
from ..core.errors import InputError
from ..core.tape.renumbering import without_gaps
from .decoders.decoder import Decoder
from .leaky import simulator
from .logical_errors import LogicalErrors
from .names import DecoderKind, first_line
from .prior.defaults import error_model, prior_for
from .unexplained import shots_numbered

DEFAULT_BLOCK = 20_000

Blocks: TypeAlias = Sequence[tuple[int, int]]
"""Each block's seed for Stim, and its shots."""


def measure_logical_errors(
    circuit: stim.Circuit,
    *,
    shots: int,
    cycles: int = 1,
    seed: int | Sequence[int] = 0,
    decoder: DecoderKind | None = None,
    prior: stim.DetectorErrorModel | None = None,
    block: int = DEFAULT_BLOCK,
    max_failures: int | None = None,
    leaky_text: str | None = None,
) -> LogicalErrors:
    """Sample a noisy circuit and decode it. One seed gives every decoder and prior the same shots.

    Args:
        decoder: A name or a `sinter.Decoder`. Default: the one that suits the circuit.
        prior: Default: the circuit's own noise.
        block: The shots that share a seed, and that `sweep_logical_errors` gives to one worker.
        max_failures: Stop early, at the shot that reaches this count.
        leaky_text: The same circuit with lasting leakage, as a device's `leaky_text` gives it. The shots
            then come from that, and `circuit` only gives the default prior.
    """
    require_whole("cycles", cycles, 1)
    if max_failures is not None:
        require_whole("max_failures", max_failures, 1)
    blocks = seeded_blocks(shots, block, seed)
    counts = decode_blocks(circuit, blocks, decoder_for(circuit, decoder, prior), max_failures, leaky_text)
    return LogicalErrors(cycles=cycles, observables=circuit.num_observables, **counts)


def decoder_for(
    circuit: stim.Circuit, kind: DecoderKind | None, prior: stim.DetectorErrorModel | None
) -> Decoder:
    return Decoder(error_model(circuit) if prior is None else prior_for(circuit, prior), kind)


def seeded_blocks(shots: int, block: int, seed: int | Sequence[int]) -> Blocks:
    """Whole blocks and then the rest, so that asking for more shots leaves the first blocks as they were."""
    require_whole("shots", shots, 1)
    require_whole("block", block, 1)
    for part in seed if isinstance(seed, Sequence) else [seed]:
        require_whole("seed", part, 0)
    rng = np.random.default_rng(seed)
    return [(int(rng.integers(2**63)), size) for size in batch_sizes(shots, block)]


def decode_blocks(
    circuit: stim.Circuit,
    blocks: Blocks,
    decoder: Decoder,
    max_failures: int | None = None,
    leaky_text: str | None = None,
) -> dict[str, int]:
    """The counts of `shots`, `failures`, and the shots on which the decoder `gave_up`."""
    shots = failures = gave_up = 0
    for events, actual in sample_blocks(circuit, blocks, leaky_text):
        left = None if max_failures is None else max_failures - failures
        with shots_numbered(range(shots, shots + len(events))):
            counted = decoder.logical_errors(events, actual, max_failures=left)
        shots += counted.shots
        failures += counted.failures
        gave_up += counted.gave_up
        if failures == max_failures:
            break
    return {"shots": shots, "failures": failures, "gave_up": gave_up}


def sample_blocks(
    circuit: stim.Circuit, blocks: Blocks, leaky_text: str | None = None
) -> Iterator[tuple[Array, Array]]:
    """Packed detection events and observables, as many at a time as memory allows."""
    circuit = without_gaps(circuit) if leaky_text is None else _leaky_circuit(leaky_text, circuit)
    most = shots_at_once(circuit)
    for seed, shots in blocks:
        sampler = circuit.compile_detector_sampler(seed=seed)
        for size in batch_sizes(shots, most):
            yield sampler.sample(size, separate_observables=True, bit_packed=True)


def _leaky_circuit(text: str, approximation: stim.Circuit) -> stim.Circuit:
    package = simulator(leaky=True)
    try:
        circuit = package.Circuit(text)
    except (TypeError, ValueError) as error:
        raise InputError(f"leaky_text is not the text of a circuit: {first_line(error)}") from None
    has, needs = ((each.num_detectors, each.num_observables) for each in (circuit, approximation))
    if has != needs:
        raise InputError(
            f"leaky_text has {has[0]:,} detectors and {has[1]:,} observables, "
            f"but the circuit has {needs[0]:,} and {needs[1]:,}"
        )
    return circuit
