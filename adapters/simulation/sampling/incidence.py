"""Which errors of each noise channel flip which detectors."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse

from ....core.arrays import Array, distinct, hash_columns, intern, kernel, offsets, ragged, ranges, scramble
from ....core.tape.channels import PauliChannel, channel_of
from ....core.tape.operation import PAULIS
from ....core.tape.tape import Tape
from ....graph.regions import Regions


class Factors(NamedTuple):
    """Factor i of product `row[i]` is 1 - 2q, where q is the chance of one of the errors `mask[i]`."""

    row: Array
    channel: Array
    mask: Array


@dataclass(frozen=True, eq=False)
class Incidence:
    """A *site* is one application of a noise channel. An *entry* joins a site to a detector.

    Attributes:
        channels: The distinct channels, each with its label.
        by_site: [sites, detectors]; the data is unused, and its order numbers the entries.
        masks: For each entry, one bit per error of the channel: whether it flips the detector.
    """

    channels: list[tuple[PauliChannel, str]]
    site_channel: Array
    by_site: scipy.sparse.csr_array
    masks: Array

    @staticmethod
    def of(tape: Tape) -> "Incidence":
        regions = Regions.of(tape)
        noise = {op: channel for op in tape.operations if (channel := channel_of(op))}
        numbers, channels = intern((channel, op.label) for op, channel in noise.items())
        number_of = dict(zip(noise, numbers.tolist(), strict=True))
        channel_at = tape.each(lambda operation: number_of.get(operation, -1), np.int32)
        sites = np.flatnonzero(channel_at >= 0)
        _, flips = ragged([_flip_table(channel) for channel, _ in channels])
        table_start = offsets([4 * (len(channel.errors[0]) + 1) for channel, _ in channels])
        paulis = regions.paulis
        starts, detectors, masks = _site_entries(
            sites, table_start[channel_at[sites]], flips.view(np.uint64), tape.leg_start, regions.after,
            regions.record, paulis.indptr.astype(np.int64), paulis.indices.astype(np.int32), paulis.data,
            tape.detector_count,
        )  # fmt: skip
        shape = (len(sites), tape.detector_count)
        by_site = scipy.sparse.csr_array((np.ones(len(masks), np.bool_), detectors, starts), shape)
        return Incidence(channels, channel_at[sites], by_site, masks)


def _flip_table(channel: PauliChannel) -> list[int]:
    """For each leg, then the record, and each Pauli there: the errors that anticommute, as int64 bits."""
    legs = [*zip(*channel.errors, strict=True), "X" * len(channel.errors)]
    masks = [
        sum(("I" not in (error, pauli) and error != pauli) << bit for bit, error in enumerate(errors))
        for errors in legs
        for pauli in PAULIS
    ]
    return [mask - (mask >> 63 << 64) for mask in masks]


@kernel
def _site_entries(
    sites: Array, tables: Array, flips: Array, leg_start: Array, leg_segment: Array, record_segment: Array,
    segment_start: Array, segment_detectors: Array, segment_paulis: Array, detector_count: int,
) -> tuple[Array, Array, Array]:  # fmt: skip
    starts = np.zeros(len(sites) + 1, np.int64)
    detectors, masks = np.empty(0, np.int32), np.empty(0, np.uint64)
    flipped = np.zeros(detector_count, np.uint64)
    # The first sweep only counts the entries.
    for sweep in range(2):
        used = 0
        for site, t in enumerate(sites):
            legs = leg_start[t + 1] - leg_start[t]
            for emit in range(2):
                for leg in range(legs + 1):
                    segment = leg_segment[leg_start[t] + leg] if leg < legs else record_segment[t]
                    for i in range(segment_start[segment], segment_start[segment + 1]):
                        detector = segment_detectors[i]
                        if not emit:
                            flipped[detector] ^= flips[tables[site] + 4 * leg + segment_paulis[i]]
                        elif flipped[detector]:
                            if sweep:
                                detectors[used], masks[used] = detector, flipped[detector]
                            flipped[detector] = 0
                            used += 1
            starts[site + 1] = used
        if not sweep:
            detectors, masks = np.empty(used, np.int32), np.empty(used, np.uint64)
    return starts, detectors, masks


class Classes:
    """Detectors, and pairs of them, that meet the same noise and so have the same statistics.

    An epoch only computes one of each class, so its cost does not grow with the rounds.
    """

    def __init__(self, incidence: Incidence, component_of: Array) -> None:
        self._incidence = incidence
        by_site = incidence.by_site
        numbered = (np.arange(by_site.nnz, dtype=np.int32), by_site.indices, by_site.indptr)
        self._by_detector = scipy.sparse.csr_array(numbered, by_site.shape).tocsc()
        hashes = np.zeros(len(component_of), np.uint64)
        channels = np.repeat(incidence.site_channel, np.diff(by_site.indptr))
        np.add.at(hashes, by_site.indices, hash_columns(channels, incidence.masks))
        self.class_of, self.examples = distinct(hash_columns(hashes, component_of))

    def detector_factors(self) -> Factors:
        """The product that gives each class's mean of (-1)^detector."""
        rows, sites, entries = self._entries_of(self.examples)
        return Factors(rows, self._incidence.site_channel[sites], self._incidence.masks[entries])

    def pairs(self) -> tuple[Array, Array, Array, Factors, Factors]:
        """The classes of pairs that share a site: two example detectors and a count for each.

        Then the factors by which ⟨(-1)^(a + b)⟩ exceeds ⟨(-1)^a⟩⟨(-1)^b⟩: numerator, denominator.
        """
        incidence, columns = self._incidence, self._by_detector
        first, second, hashes = _sharing_pairs(
            columns.indptr.astype(np.int64), columns.indices.astype(np.int32), columns.data,
            incidence.by_site.indptr.astype(np.int64), incidence.by_site.indices.astype(np.int32),
            incidence.masks, incidence.site_channel,
        )  # fmt: skip
        labels, examples = distinct(hash_columns(hashes, self.class_of[first], self.class_of[second]))
        first, second = first[examples], second[examples]
        (rows, sites, entries), (other_rows, other_sites, others) = map(self._entries_of, (first, second))
        site_count = len(incidence.site_channel)
        _, mine, theirs = np.intersect1d(
            rows * site_count + sites, other_rows * site_count + other_sites, True, return_indices=True
        )
        rows, channels = rows[mine], incidence.site_channel[sites[mine]]
        masks = incidence.masks[entries[mine]], incidence.masks[others[theirs]]
        together = Factors(rows, channels, masks[0] ^ masks[1])
        apart = Factors(np.tile(rows, 2), np.tile(channels, 2), np.concatenate(masks))
        return first, second, np.bincount(labels), together, apart

    def _entries_of(self, detectors: Array) -> tuple[Array, Array, Array]:
        columns = self._by_detector
        counts = np.diff(columns.indptr)[detectors]
        picks = ranges(columns.indptr[detectors], counts)
        return np.repeat(np.arange(len(detectors)), counts), columns.indices[picks], columns.data[picks]


@kernel
def _sharing_pairs(
    detector_start: Array, sites: Array, entries: Array, site_start: Array, detectors: Array,
    masks: Array, site_channel: Array,
) -> tuple[Array, Array, Array]:  # fmt: skip
    """Each pair a < b of detectors with a site in common, and a hash of all that they share."""
    count = len(detector_start) - 1
    first, second, hashes = np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0, np.uint64)
    slot = np.empty(count, np.int64)
    for sweep in range(2):
        used = 0
        slot[:] = -1
        for a in range(count):
            row_start = used
            for i in range(detector_start[a], detector_start[a + 1]):
                site = sites[i]
                mine = scramble(np.uint64(site_channel[site]), masks[entries[i]])
                for entry in range(site_start[site], site_start[site + 1]):
                    b = detectors[entry]
                    if b <= a:
                        continue
                    if slot[b] < row_start:
                        slot[b] = used
                        used += 1
                    if sweep:
                        first[slot[b]], second[slot[b]] = a, b
                        hashes[slot[b]] += scramble(mine, masks[entry])
        if not sweep:
            first, second = np.empty(used, np.int32), np.empty(used, np.int32)
            hashes = np.zeros(used, np.uint64)
    return first, second, hashes
