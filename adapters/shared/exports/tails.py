"""Predistort flux channels, adding each filter tail to whatever it reaches, and keep the loops."""

from collections import defaultdict
from collections.abc import Iterable, Mapping

import numpy as np
import torch
from scipy.signal import convolve

from ....core.arrays import Array
from ....core.errors import InputError
from ....pulses.instructions import Block, Channel, Delay, Instruction, Play
from ....pulses.predistortion import LineFilter

TAIL_TOLERANCE = 1e-8
"""Of full scale: 3,000 times less than the last bit of a 16-bit converter."""

TAIL = "tail"
"""The `gate` of a play that holds only the tails of earlier blocks."""

# Long enough at first that a late echo is not mistaken for the end.
_LENGTHS_TRIED = (2**16, 2**21)


@torch.no_grad()
def significant_taps(line: LineFilter, dt: float, *, name: str, tolerance: float = TAIL_TOLERANCE) -> Array:
    """The impulse response, so far that the rest cannot move a sample by more than `tolerance`."""
    for length in _LENGTHS_TRIED:
        taps: Array = line.impulse_response(length, dt).double().numpy()
        remainder = np.cumsum(np.abs(taps)[::-1])[::-1]
        if remainder[len(taps) // 2] <= tolerance:
            return taps[: max(1, np.count_nonzero(remainder > tolerance))]
    raise InputError(
        f"the filter of {name} does not die down to {tolerance:g} within {length // 2 * dt:g} s; "
        "raise the tail tolerance, or export without predistortion and filter in the instrument"
    )


def predistort(blocks: Iterable[Block], taps: Mapping[Channel, Array]) -> list[Block]:
    """Filter the channels in `taps`. Delays are dropped.

    Each pulse becomes a play that lasts until the channel's next pulse, the end of the block or the
    end of its tail. A loop is unrolled until its tails repeat too, and a last block holds those
    that outlast the shot. The timing depends on the numbers of taps, and not on any value.
    """
    lines = {channel: _Line(channel, line_taps) for channel, line_taps in taps.items()}
    result = []
    for block in blocks:
        pulses: dict[Channel, list[Play]] = defaultdict(list)
        others: list[Instruction] = []
        for item in block.instructions:
            if isinstance(item, Play) and item.channel in lines:
                pulses[item.channel].append(item)
            elif not isinstance(item, Delay):
                others.append(item)
        reach = max((line.reach(pulses[channel], block.length) for channel, line in lines.items()), default=0)
        unsettled = min(block.repeats, -(-reach // block.length)) if block.length else 0
        for repeats in filter(None, [1] * unsettled + [block.repeats - unsettled]):
            plays = [
                p for channel, line in lines.items() for p in line.advance(pulses[channel], block.length)
            ]
            result.append(
                Block(sorted([*others, *plays], key=lambda item: item.start), block.length, repeats)
            )
    if overhang := max((len(line.tail) for line in lines.values()), default=0):
        result.append(Block([p for line in lines.values() for p in line.advance([], overhang)], overhang, 1))
    return result


class _Line:
    """One filtered channel, with the `tail` that the blocks so far leave to the next."""

    def __init__(self, channel: Channel, taps: Array) -> None:
        self._channel, self._taps = channel, taps
        self._responses: dict[str, Array] = {}
        self.tail: Array = np.zeros(0)

    def reach(self, pulses: list[Play], length: int) -> int:
        """How long a loop of these pulses takes to forget what came before it, and fill its own tails."""
        return max([len(self.tail), *(self._end(pulse) - length for pulse in pulses)])

    def advance(self, pulses: list[Play], length: int) -> list[Play]:
        # Summing responses, where one long FFT would do, makes equal contexts give equal bits.
        ends = np.maximum.accumulate([len(self.tail), *map(self._end, pulses)]).tolist()
        output = np.zeros(ends[-1])
        output[: len(self.tail)] = self.tail
        for pulse in pulses:
            if pulse.gate not in self._responses:
                self._responses[pulse.gate] = convolve(pulse.samples.numpy(force=True), self._taps)
            output[pulse.start : self._end(pulse)] += self._responses[pulse.gate]
        self.tail = output[length:]
        starts = [0, *(pulse.start for pulse in pulses)]
        names = [TAIL, *(pulse.gate for pulse in pulses)]
        return [
            Play(start, self._channel, torch.from_numpy(output[start : min(end, following)]), name)
            for start, end, following, name in zip(starts, ends, [*starts[1:], length], names, strict=True)
            if min(end, following) > start
        ]

    def _end(self, pulse: Play) -> int:
        return pulse.start + len(pulse.samples) + len(self._taps) - 1
