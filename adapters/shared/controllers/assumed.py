"""The guard that keeps pulses from no description of a lab's chip off its instruments, unless it agrees."""

import logging
import warnings
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Literal, TypeAlias

import torch
from torch import Tensor

from ....core.errors import InputError
from ....pulses.controls import FLUX_LINE, Controls
from ....pulses.instructions import Play, blocks
from ....pulses.schedule import Schedule

Action: TypeAlias = Literal["warn", "refuse", "allow"]

_ROLES = {"X": "π pulse", "SQRT_X": "π/2 pulse", "R": "reset", "M": "measurement"}
_MOST_NAMES = 32

_action: ContextVar[Action] = ContextVar("assumed_pulses", default="warn")
_logger = logging.getLogger("qec_torch")


class AssumedPulsesWarning(UserWarning):
    """Real instruments are about to play pulses that come from no description of their chip."""


@contextmanager
def on_assumed_pulses(action: Action) -> Iterator[None]:
    """Decide for the controllers that are made within, as the command line does for a user's file."""
    token = _action.set(action)
    try:
        yield
    finally:
        _action.reset(token)


class AssumedPulsesGuard:
    """A controller makes one with its controls, and calls `check` before it sends anything to hardware.

    Args:
        dt: The controller's sample period.
        allowed: The controller's `allow_assumed_pulses`, which is the user's explicit word.
    """

    def __init__(self, controls: Controls, dt: float, *, allowed: bool) -> None:
        if not isinstance(allowed, bool):
            raise InputError(f"allow_assumed_pulses is True or False, not {allowed!r}")
        self._action = "allow" if allowed else _action.get()
        self._pulses = [] if self._action == "allow" else describe_assumed(controls, dt)

    def check(self, target: str) -> None:
        """Warn once, or refuse. `target` names the hardware, as in "a LabOne Q session"."""
        if not self._pulses:
            return
        message = "\n".join(
            [
                f"{target} would play pulses that come from no description of your chip. They may be far "
                "from what it needs. Amplitudes are fractions of full scale:",
                *(f"  {line}" for line in self._pulses),
                "Give your own with a chip file (qec-torch import-chip, then Controls.for_circuit(circuit, "
                "chip=...)) or with controls.replace(...). To play these as they are, give the controller "
                "allow_assumed_pulses=True, or the command --allow-assumed-pulses.",
            ]
        )
        if self._action == "refuse":
            raise InputError(message)
        _logger.warning("%s", message)
        warnings.warn(message, AssumedPulsesWarning, stacklevel=3)
        self._pulses = []


@torch.no_grad()
def describe_assumed(controls: Controls, dt: float) -> list[str]:
    """A sentence for each kind of assumed gate or line: which they are, what they play, and why."""
    if not (assumed := controls.assumed):
        return []
    schedule = controls(dt)
    plays: dict[str, list[Play]] = defaultdict(list)
    for item in (item for block in blocks(schedule) for item in block.instructions):
        if isinstance(item, Play):
            plays[item.gate].append(item)
    filters = _filters_in_use(schedule, [play for own in plays.values() for play in own])
    alike = defaultdict(list)
    for key, reason in assumed.items():
        if key in controls.gates or key in filters:
            alike[key.partition("(")[0], reason].append(key)
    sentences = []
    for (name, reason), keys in alike.items():
        if name == FLUX_LINE:
            change = max(float((filters[key].cumsum(0) - 1).abs().max()) for key in keys)
            what = f"an invented flux filter, which changes a step by up to {change:.1%}"
        else:
            samples = _peaks([play for key in keys for play in plays[key]], dt)
            what = f"a {_ROLES.get(name, 'gate')} with {samples or 'phase shifts alone'}"
        more = f" and {len(keys) - _MOST_NAMES} more in controls.assumed" if len(keys) > _MOST_NAMES else ""
        sentences.append(f"{', '.join(keys[:_MOST_NAMES])}{more}: {what}; {reason}.")
    return sentences


def _filters_in_use(schedule: Schedule, plays: list[Play]) -> dict[str, Tensor]:
    """A filter on a line that carries no pulse plays nothing."""
    used = {play.channel.qubits[0] for play in plays if play.channel.port == "flux"}
    lines = zip(schedule.timeline.qubits, schedule.filters[0], strict=True)
    return {f"{FLUX_LINE}({qubit})": taps for qubit, taps in lines if qubit in used}


def _peaks(plays: list[Play], dt: float) -> str:
    parts = []
    for port in sorted({play.channel.port for play in plays}):
        waveforms = [play.samples for play in plays if play.channel.port == port]
        samples = torch.cat(waveforms)
        peak = samples[samples.abs().argmax()]
        size = f"amplitude of {peak.abs():.3g}" if peak.is_complex() else f"excursion to {peak:.3g}"
        parts.append(f"a {port} {size}")
    length = max((len(play.samples) for play in plays), default=0)
    return f"{' and '.join(parts)}, {length * dt * 1e9:g} ns long" if parts else ""
