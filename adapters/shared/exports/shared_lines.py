"""Channels that leave by one output, as multiplexed readout tones do, must fit its range together."""

import re
from collections import defaultdict
from collections.abc import Collection, Hashable, Iterable, Mapping
from fnmatch import fnmatchcase
from typing import TypeAlias

import numpy as np

from ....core.arrays import Array
from ....core.errors import InputError
from ....pulses.instructions import Channel, Play
from .playlist import Playlist, check_channel_names

FLOAT32_ROUNDING = 2**-22

Declaration: TypeAlias = str | Iterable[str]
"""The channels of one line: names, or one text with commas between them. `*` is a wildcard."""

Lines: TypeAlias = Mapping[str, Collection[Channel]]
"""The channels of each line, by the words that a message has for it."""

_PATTERN = re.compile(r"\*|(drive|flux|readout|coupler)(\*|(_[\d*]+){1,2})")


def read_declaration(line: Declaration) -> tuple[str, ...]:
    texts = [line] if isinstance(line, str) or not isinstance(line, Iterable) else line
    names = tuple(dict.fromkeys(name for text in texts for name in re.findall(r"[^,;\s]+", str(text))))
    check_channel_names(name for name in names if not ("*" in name and _PATTERN.fullmatch(name)))
    if len(names) < 2 and "*" not in "".join(names):
        raise InputError(
            "a shared line needs two or more channels, such as 'readout_0,readout_1' or 'readout_*', "
            f"not {line!r}"
        )
    return names


def declared_lines(declarations: Iterable[Declaration], channels: Collection[Channel]) -> Lines:
    return {
        f"the line {','.join(names)}": [c for c in channels if any(fnmatchcase(str(c), n) for n in names)]
        for names in map(read_declaration, declarations)
    }


def lines_by_output(outputs: Mapping[Channel, Hashable]) -> Lines:
    """From the name of each channel's output."""
    lines = defaultdict(list)
    for channel, output in outputs.items():
        lines[f"the output {output}"].append(channel)
    return lines


def check_sums(
    playlist: Playlist, lines: Lines, *, limit: float = 1.0, modulated: Collection[Channel] = ()
) -> None:
    """Refuse a playlist whose channels together pass `limit` on a line.

    Tones on different carriers beat, so the peak of their sum is the sum of their magnitudes, whatever
    their phases. Flux and coupler samples have no carrier and add with their signs, unless `modulated`.
    """
    shared = {name: set(channels) for name, channels in lines.items() if len(channels) > 1}
    origin = 0
    for block in playlist.blocks:
        for name, channels in shared.items():
            plays = [i for i in block.instructions if isinstance(i, Play) and i.channel in channels]
            peaks = _peaks(plays, modulated)
            if (over := np.flatnonzero(peaks > limit * (1 + FLOAT32_ROUNDING))).size:
                first = int(over[0])
                playing = sorted({p.channel for p in plays if p.start <= first < p.start + len(p.samples)})
                raise InputError(
                    f"{', '.join(map(str, playing))} share {name}, and together pass {limit:g} of full "
                    f"scale at {(origin + first) / playlist.sample_rate * 1e9:.10g} ns, reaching "
                    f"{peaks.max():.7g}; lower their amplitudes and raise the output's range, put some "
                    "on another line, or play them at different times"
                )
        origin += block.length * block.repeats


def _peaks(plays: list[Play], modulated: Collection[Channel]) -> Array:
    tones, baseband = np.zeros((2, max((play.start + len(play.samples) for play in plays), default=0)))
    for play in plays:
        samples = play.samples.numpy(force=True)
        if play.channel.port in ("drive", "readout") or play.channel in modulated:
            tones[play.start : play.start + len(samples)] += np.abs(samples)
        else:
            baseband[play.start : play.start + len(samples)] += samples
    peaks: Array = tones + np.abs(baseband)
    return peaks
