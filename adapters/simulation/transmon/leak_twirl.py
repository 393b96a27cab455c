"""The Pauli channels that fire each detector as often as lasting leakage does.

A detector is random in a shot if any leak reaches it, so leakage multiplies its mean of (-1)^D by
exp(-exposure), where the *exposure* is the mean number of leaks that reach it. An independent Pauli error of
*weight* w multiplies it by exp(-w). Depolarizing by the leaked populations would count a leak once for each
gate that it meets, so those weights are then scaled until each detector's add up to its exposure.
"""

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ....core.arrays import Array, distinct, hash_columns
from ....core.sparse import SparseMap
from ....core.tape.tape import Tape
from ....graph.regions import Regions
from .leak_flow import LeakFlow

_STEADY = 0.02
"""Stops that differ only in their populations, and by less than this share, have one channel."""
_NEGLIGIBLE, _NEGLIGIBLE_AT_FIRST = 1e-4, 1e-2
"""Chances that are left out of the exposures, and of the weights before they are scaled."""
_SCALINGS = 12
_TINY = 1e-15
_ANTICOMMUTES = 1 - torch.eye(3, dtype=torch.float64)


class LeakTwirl:
    """One channel before each stop.

    Attributes:
        kind_of: Stops of one kind have the same sources, survival and transport.
        kinds: One stop of each kind.
        channel_of: Each stop's channel. Their `count` stops growing once leakage is steady.
    """

    def __init__(self, flow: LeakFlow, tape: Tape) -> None:
        # Two stops that agree on random sources have the same ones.
        probe = np.random.default_rng(0).uniform(0.5, 1.5, flow.lasting.shape[1])
        probe *= 1e-9 / flow.lasting.max(axis=0).toarray().ravel().clip(min=1e-9)
        numbers = flow.lasting @ probe, flow.passing @ probe, flow.survival, flow.transport
        operations, wires = tape.sequence[tape.leg_position[flow.legs]], tape.leg_wire[flow.legs]
        kinds = hash_columns(operations, wires, *(x.astype(np.float32).view(np.uint32) for x in numbers))
        self.kind_of, self.kinds = distinct(kinds)

        regions = Regions.of(tape)
        paulis = scipy.sparse.coo_array(regions.paulis[regions.before[flow.legs]])
        stops, detectors = paulis.row, paulis.col

        def by_detector(labels: Array) -> Array:
            return _hash_sums(detectors, hash_columns(labels[stops], paulis.data), paulis.shape[1])

        places = hash_columns(kinds, _hash_sums(stops, by_detector(kinds)[detectors], len(kinds)))
        populations = flow.populations(probe)
        felt = np.log(populations + flow.victims.T @ populations + 1e-300)
        place_of, last = _distinct_from_the_end(places)
        steps = np.rint((felt - felt[last][place_of]) / _STEADY).astype(np.int64)
        self.channel_of, examples = _distinct_from_the_end(hash_columns(places, steps))
        self.count = len(examples)

        _, chosen = _distinct_from_the_end(by_detector(self.channel_of))
        regions_of = scipy.sparse.csr_array(paulis.T)[chosen]
        alone = scipy.sparse.eye_array(len(kinds), format="csr")[examples]
        self._exposure = SparseMap(flow.exposure(regions_of.astype(np.float64), _NEGLIGIBLE))
        self._depolarized = SparseMap(flow.exposure(alone, _NEGLIGIBLE_AT_FIRST))
        self._passing = SparseMap(flow.passing[examples])

        # X, Y and Z are 1, 2 and 3, and each is flipped by the other two.
        entries = regions_of.tocoo()
        errors = 3 * self.channel_of[entries.col] + np.stack([entries.data % 3, (entries.data + 1) % 3])
        flips = scipy.sparse.csr_array(
            (np.ones(errors.size), (np.tile(entries.row, 2), errors.ravel())), (len(chosen), 3 * self.count)
        )
        self._total = SparseMap(flips)
        self._mean = SparseMap(scipy.sparse.diags_array(1 / flips.sum(axis=0).clip(min=1)) @ flips.T)

    def probabilities(self, sources: Tensor) -> Tensor:
        """The chances [B, 3 · count] of X, Y and Z, from sources [S, B]. The scaling is Richardson-Lucy's."""
        exposure = self._exposure(sources) + _TINY
        weights = (self._depolarized(sources) / 2).repeat_interleave(3, dim=0)
        for _ in range(_SCALINGS):
            weights = weights * (1 + self._mean(exposure / (self._total(weights) + _TINY) - 1))
        weights = weights.T.unflatten(1, (-1, 3)) + self._passing(sources).T[..., None] / 2
        losses = -torch.expm1(-weights @ _ANTICOMMUTES)
        return (losses @ (2 * _ANTICOMMUTES - 1) / 4).clamp(min=0).flatten(1)


def _hash_sums(owners: Array, hashes: Array, count: int) -> Array:
    sums = np.zeros(count, np.uint64)
    np.add.at(sums, owners, hashes)
    return sums


def _distinct_from_the_end(keys: Array) -> tuple[Array, Array]:
    """As `distinct`, but each label's example is its last, which is the steadiest."""
    labels, first = distinct(keys[::-1])
    return labels[::-1], len(keys) - 1 - first
