"""Give each native gate a start time.

Operations fall into *windows*. A window plays its resets, then alternating layers of one- and
two-qubit gates, each as early as it can, then its measurements, then the resets of qubits that it has
used. It ends at a TICK, or when something needs a qubit that it has finished with. So TICKs are
honoured, and a circuit without any still gets parallel layers. A delay is timed as a one-qubit gate.
"""

from typing import NamedTuple

import numpy as np

from ...core.arrays import Array, kernel, offsets
from ...core.tape.operation import PARKING, Kind, Operation
from ...core.tape.tape import Tape

_UNTIMED, _TICK, _VIRTUAL, _GATE_1, _GATE_2, _MEASURE, _RESET = range(7)

# Slots order a window. Pulses take the odd ones, and virtual gates the even ones between.
_FIRST_RESET_SLOT = 1
_MEASURE_SLOT = 2**31 - 7
_LAST_RESET_SLOT = _MEASURE_SLOT + 2
_SLOTS = 2**31


class Timing(NamedTuple):
    """Times in grid steps. Entries for positions that play nothing have no meaning."""

    start: Array
    window: Array
    window_start: Array
    """One entry per window, and the end of the last."""


def assign_times(tape: Tape, durations: Array) -> Timing:
    """Schedule a tape, given the duration of each position in grid steps."""
    roles = tape.each(_role, np.int8)
    roles[(roles == _GATE_1) & (durations == 0)] = _VIRTUAL
    # A gate and the parking pulses that follow it are placed as one operation, on all their qubits.
    leads = ~tape.each(lambda operation: operation.name == PARKING)
    leg_start = tape.leg_start[np.append(leads, True)]
    placed = _place(roles[leads], leg_start, tape.leg_wire, len(tape.qubits))
    windows, slots = placed if leads.all() else (each[np.cumsum(leads) - 1] for each in placed)
    keys = windows * _SLOTS + slots
    layers = np.unique(keys)
    layer_of = np.searchsorted(layers, keys)
    lengths = np.zeros(len(layers), np.int64)
    np.maximum.at(lengths, layer_of, durations.astype(np.int64))
    layer_start = offsets(lengths)
    first_layers = np.searchsorted(layers, np.arange(windows[-1] + 2) * _SLOTS)
    return Timing(layer_start[layer_of], windows, layer_start[first_layers])


def _role(operation: Operation) -> int:
    if operation.is_delay:
        return _GATE_1
    if not operation.is_played:
        return _TICK if operation.name == "TICK" else _UNTIMED
    roles = {Kind.GATE_1: _GATE_1, Kind.GATE_2: _GATE_2, Kind.MEASURE: _MEASURE, Kind.RESET: _RESET}
    return roles[operation.kind]


def _place(roles: Array, leg_start: Array, wires: Array, wire_count: int) -> tuple[Array, Array]:
    windows, slots = np.zeros((2, len(roles)), np.int64)
    _fill_windows(
        roles, leg_start, wires, np.full(wire_count, -1), np.zeros(wire_count, np.int64), windows, slots
    )
    return windows, slots


@kernel
def _fill_windows(
    roles: Array, leg_start: Array, wires: Array, last_window: Array, last_slot: Array, windows: Array,
    slots: Array,
) -> None:  # fmt: skip
    window, is_empty = 0, True
    for t in range(len(roles)):
        role = roles[t]
        if role == _TICK and not is_empty:
            window, is_empty = window + 1, True
        if role >= _VIRTUAL:
            busy = 0
            for leg in range(leg_start[t], leg_start[t + 1]):
                if last_window[wires[leg]] == window:
                    busy = max(busy, last_slot[wires[leg]])
            if busy >= (_LAST_RESET_SLOT if role == _RESET else _MEASURE_SLOT):
                window, busy = window + 1, 0
            if role == _VIRTUAL:
                slot = busy + busy % 2
            elif role == _MEASURE:
                slot = _MEASURE_SLOT
            elif role == _RESET:
                slot = _LAST_RESET_SLOT if busy else _FIRST_RESET_SLOT
            else:
                slot = 3 if role == _GATE_1 else 5
                slot += 4 * max(0, (busy - slot) // 4 + 1)
            for leg in range(leg_start[t], leg_start[t + 1]):
                last_window[wires[leg]], last_slot[wires[leg]] = window, slot
            slots[t], is_empty = slot, False
        windows[t] = window
