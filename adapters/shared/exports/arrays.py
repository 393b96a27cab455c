"""One array per channel."""

import math
from collections import defaultdict

import numpy as np

from ....core.arrays import Array
from ....pulses.instructions import Acquire, ShiftPhase, unrolled
from .limits import Limits
from .playlist import Playlist

ARRAYS = Limits(name="a waveform generator", takes_volts=True)


def to_arrays(playlist: Playlist) -> dict[str, Array]:
    """What to give `numpy.savez`: each channel's samples over a whole shot, with phase shifts applied.

    Besides the channels there are `dt`; `acquire_3`, which is True at the first sample of each
    acquisition of qubit 3; and for a single gate `final_phase_3`, the φ with which all later samples of
    `drive_3` must be multiplied by exp(iφ).
    """
    playlist = ARRAYS.fit(playlist)
    arrays = {str(channel): samples for channel, samples in playlist.render().items()}
    triggers: dict[str, Array] = defaultdict(lambda: np.zeros(playlist.length, np.bool_))
    phases: dict[str, float] = defaultdict(float)
    for item in unrolled(playlist.blocks):
        if isinstance(item, Acquire):
            for channel in item.channels:
                triggers[f"acquire_{channel.qubits[0]}"][item.start : item.start + 1] = True
        elif isinstance(item, ShiftPhase) and playlist.gate is not None:
            phases[f"final_phase_{item.channel.qubits[0]}"] += float(item.phase)
    scalars = {name: math.remainder(phase, math.tau) for name, phase in phases.items()}
    scalars["dt"] = 1 / playlist.sample_rate
    return {**arrays, **triggers, **{name: np.array(value) for name, value in scalars.items()}}
