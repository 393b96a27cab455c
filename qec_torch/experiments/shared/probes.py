"""Real shots of a policy, decoded as the paper does, with the SI1000 prior."""

import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import stim
from torch import Tensor

from ...adapters.simulation.base import PauliDevice
from ...core.arrays import Array
from ...decoding.decoders.decoder import Decoder
from ...decoding.leaky import simulator
from ...decoding.prior.defaults import default_prior, si1000_prior
from ...sweeps.packing import fingerprint
from .chips import Chip

TRUE_NOISE = "true noise"
"""As a prior: the hidden error model of the probed policy, which shows what any fitted prior could gain."""
SET_ASIDE = 2**40
"""The number of a block that no evaluation reaches, for shots that something is fitted to."""


@dataclass(frozen=True, kw_only=True)
class Probe:
    """Probes that differ only in their decoder or prior decode the same shots.

    Attributes:
        policy: Default: the controls' own values.
        epoch: The time on the drift clock.
        prior: A detector error model's text, or `TRUE_NOISE`. Default: SI1000.
        block: The shots in one point of the sweep.
        enough_failures: Take no more blocks after this many. The blocks then run in turn, as one point.
    """

    chip: Chip
    shots: int
    policy: Sequence[float] | None = None
    epoch: int = 0
    decoder: str = "matching"
    prior: str | None = None
    block: int = 100_000
    enough_failures: int | None = None


def device_at(chip: Chip, epoch: int = 0) -> PauliDevice:
    """A device that is kept for the next probe, and so is only for what draws no random numbers."""
    device = _device(chip, threading.get_ident())
    device.time = float(epoch)
    return device


def noisy_circuit(probe: Probe) -> stim.Circuit:
    return device_at(probe.chip, probe.epoch).noisy_circuit(_policy(probe))


def take_shots(probe: Probe, blocks: Sequence[tuple[int, int]]) -> Iterator[tuple[Array, Array]]:
    """Packed detection events and observables, for each block's number and shots.

    Every block of every policy and epoch has a seed of its own.
    """
    leaky_text = device_at(probe.chip, probe.epoch).leaky_text(_policy(probe))
    circuit = noisy_circuit(probe) if leaky_text is None else simulator(leaky=True).Circuit(leaky_text)
    identity = int(fingerprint([probe.chip, probe.policy, probe.epoch]), 16)
    for number, shots in blocks:
        seed = int(np.random.default_rng([number, identity]).integers(2**63))
        sampler = circuit.compile_detector_sampler(seed=seed)
        yield sampler.sample(shots, separate_observables=True, bit_packed=True)


def count_failures(probe: Probe, blocks: Sequence[tuple[int, int]]) -> dict[str, int]:
    if probe.prior == TRUE_NOISE:
        decoder = Decoder(default_prior(noisy_circuit(probe)), probe.decoder)
    else:
        decoder = _decoder(probe.chip, probe.decoder, probe.prior, threading.get_ident())
    shots, failures = 0, 0
    for events, observables in take_shots(probe, blocks):
        shots += len(events)
        failures += int(decoder.fails(events, observables).sum())
        if probe.enough_failures is not None and failures >= probe.enough_failures:
            break
    return {"shots": shots, "failures": failures}


def component_rates(probe: Probe) -> dict[str, Tensor]:
    """The exact detection `rates` of the components, and how many `detectors` each has."""
    device = device_at(probe.chip, probe.epoch)
    return {"rates": device.exact_rates(_policy(probe))[0], "detectors": device.factor_graph.detector_counts}


def _policy(probe: Probe) -> Tensor | Sequence[float]:
    return (
        _device(probe.chip, threading.get_ident()).factor_graph.space.values
        if probe.policy is None
        else probe.policy
    )


# Devices and decoders have state, and an executor's threads share this module.
@lru_cache(maxsize=4)
def _device(chip: Chip, thread: int) -> PauliDevice:
    return chip.build()


@lru_cache(maxsize=4)
def _decoder(chip: Chip, kind: str, prior: str | None, thread: int) -> Decoder:
    return Decoder(si1000_prior(chip.circuit()) if prior is None else stim.DetectorErrorModel(prior), kind)
