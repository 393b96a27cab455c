"""The module that plays each native gate until a user replaces it."""

import math

from ...core.tape.operation import PHASE_CORRECTION
from ..compiler.cliffords import VIRTUAL_Z
from ..datasheet import Datasheet
from .base import Gate
from .cz import FlattopCZ
from .drag import Drag
from .readout import Readout, Reset
from .virtual import PhaseCorrection, VirtualZ

_DRAG_WIDTH = 20e-9
_TURNS = {"SQRT_X": 0.25, "X": 0.5}


def default_gate(name: str, datasheet: Datasheet) -> Gate:
    if name in _TURNS:
        # A raised cosine's mean is half its amplitude.
        amplitude = 2 * _TURNS[name] / (datasheet.drive_strength * _DRAG_WIDTH)
        return Drag(_DRAG_WIDTH, datasheet.anharmonicity, amplitude)
    if name in VIRTUAL_Z:
        return VirtualZ(math.remainder(VIRTUAL_Z.index(name) * math.pi / 2, math.tau))
    if name == "CZ":
        return FlattopCZ.from_datasheet(datasheet)
    if name == PHASE_CORRECTION:
        return PhaseCorrection()
    return Reset() if name == "R" else Readout()
