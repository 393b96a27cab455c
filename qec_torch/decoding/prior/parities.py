"""How strongly sets of detectors fire together, from the means of their parities.

With independent errors f of strength θ_f = -ln(1 - 2 p_f) / 2, the parity of a set S of detectors has

    m_S = E[(-1)^(events in S)] = exp(-2 Σ θ_f),  over the f that flip an odd number of S.

Inverting this gives the strength of all errors that flip every detector of a set e, and perhaps more:

    c_e = Σ_{f ⊇ e} θ_f = 2^-|e| Σ_{S ⊆ e} (-1)^|S| ln m_S.

For two detectors, that is the usual p_ij formula.
"""

import numpy as np

from ...core.arrays import Array, kernel, offsets
from ...core.bits import pack, unpack

BLOCKS = 64
"""Errors come from the scatter between this many runs of consecutive shots."""

_SHOTS_AT_ONCE = 4096


def joint_strengths(
    events: Array, detector_count: int, starts: Array, detectors: Array, classes: Array
) -> tuple[Array, Array]:
    """The mean c_e of each class of sets, and deviations [classes, blocks] whose squares sum to its variance.

    Set e is `detectors[starts[e]:starts[e + 1]]`. An empty one is skipped.
    """
    blocks = np.array_split(events, min(BLOCKS, len(events)))
    words = [_by_detector(block, detector_count) for block in blocks]
    sizes = np.array([len(block) for block in blocks], np.float64)
    members = np.bincount(classes)
    sums, deviations = np.zeros(len(members)), np.zeros((len(members), len(blocks)))
    bounds = offsets([part.shape[1] for part in words])
    _add_up(np.hstack(words), bounds, sizes, starts, detectors, classes, sums, deviations)
    unbiased = np.sqrt(len(blocks) / max(len(blocks) - 1, 1))
    return sums / members, deviations * unbiased / members[:, None]


def _by_detector(events: Array, detector_count: int) -> Array:
    """[detectors, words], with 64 shots in a word."""
    rows = np.zeros((detector_count, 8 * -(-len(events) // 64)), np.uint8)
    for start in range(0, len(events), _SHOTS_AT_ONCE):
        part = pack(np.ascontiguousarray(unpack(events[start : start + _SHOTS_AT_ONCE], detector_count).T))
        rows[:, start // 8 : start // 8 + part.shape[1]] = part
    return rows.view(np.uint64)


@kernel
def _ones(word: np.uint64) -> int:
    """LLVM turns this into the processor's own instruction."""
    count = 0
    while word:
        word &= word - np.uint64(1)
        count += 1
    return count


@kernel
def _add_up(
    words: Array, bounds: Array, sizes: Array, starts: Array, detectors: Array, classes: Array,
    sums: Array, deviations: Array,
) -> None:  # fmt: skip
    shots, odd = sizes.sum(), np.zeros(len(sizes))
    parity = np.zeros(words.shape[1], np.uint64)
    for e in range(len(classes)):
        support = detectors[starts[e] : starts[e + 1]]
        parity[:] = 0
        factor = 0.5 ** len(support)
        # In Gray's order, each subset is the one before it with one detector toggled.
        for step in range(1, 1 << len(support)):
            toggled = words[support[_ones(np.uint64((step & -step) - 1))]]
            factor = -factor
            for block in range(len(sizes)):
                count = 0
                for word in range(bounds[block], bounds[block + 1]):
                    parity[word] ^= toggled[word]
                    count += _ones(parity[word])
                odd[block] = count
            rate = odd.sum() / shots
            # A mean within its shot noise of zero says only that the errors are strong.
            mean = max(1 - 2 * rate, 1 / np.sqrt(shots + 1))
            # The second term undoes the bias of a logarithm.
            sums[classes[e]] += factor * (np.log(mean) + (1 / mean**2 - 1) / (2 * shots))
            slope = -2 * factor / (mean * shots)
            for block in range(len(sizes)):
                deviations[classes[e], block] += slope * (odd[block] - rate * sizes[block])
