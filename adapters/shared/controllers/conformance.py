"""Try a controller before trusting it with a run."""

import math
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from ....core.aliases import Values
from ....core.arrays import Array
from ....core.bits import unpack
from ....core.checks import require_whole
from ....core.errors import ControllerError
from .device import DEFAULT_TIMEOUT, ControllerDevice
from .events import describe
from .protocol import Controller
from .replies import BadReplyError

_LOUDEST = 0.4
"""A detector made of the wrong bits fires half of the time, or nearly always."""
_SPOILED = (False, True, True, False, True, False, False)
"""No reversal, shift or interleaving of this pattern gives it back."""
_SPOILING_SCALES = 3.0
_SIGMAS = 3.0


class Check(NamedTuple):
    name: str
    passed: bool
    detail: str


@dataclass(frozen=True)
class Conformance:
    """What `check_controller` found. It is true if every check passed, and prints as a table."""

    checks: list[Check]

    def __bool__(self) -> bool:
        return all(check.passed for check in self.checks)

    def __str__(self) -> str:
        return "\n".join(
            f"{'ok' if passed else 'FAILED':<8}{name:<19}{detail}" for name, passed, detail in self.checks
        )


def check_controller(
    controller: Controller,
    *,
    values: Values | None = None,
    shots: int = 1000,
    timeout: float = DEFAULT_TIMEOUT,
) -> Conformance:
    """Play about 9 · `shots` shots, without retries, and leave the controller holding `values`.

    Args:
        values: A calibration [P] at which the circuit roughly works. Default: the controls' own.
    """
    require_whole("shots", shots, 100)
    trial = _Trial(ControllerDevice(controller, timeout=timeout, retries=0), values, shots)
    checks = []
    try:
        checks.append(_attempt("shapes", trial.shapes))
        if checks[0].passed:
            checks.append(_attempt("detectors", trial.detectors))
            checks.append(_attempt("fresh shots", trial.fresh_shots))
            checks.append(_attempt("candidates", trial.candidates))
            if hasattr(controller, "reconnect"):
                checks.append(_attempt("reconnect", trial.reconnect))
    finally:
        checks.append(_attempt("hold", trial.hold))
    return Conformance(checks)


def _attempt(name: str, check: Callable[[], tuple[bool, str]]) -> Check:
    try:
        return Check(name, *check())
    except Exception as error:  # Whatever a controller raises fails the check.
        cause = error.__cause__ if isinstance(error, ControllerError) else error
        return Check(name, False, describe(cause or error) + _whereabouts(cause or error))


def _whereabouts(error: BaseException) -> str:
    """The line that raised it, since a check shows no traceback. A bad reply is no line's fault."""
    frames = [] if isinstance(error, BadReplyError) else traceback.extract_tb(error.__traceback__)
    return "".join(f" (at {frame.filename}, line {frame.lineno})" for frame in frames[-1:])


class _Trial:
    """Each check returns whether it passed, and what it saw."""

    def __init__(self, device: ControllerDevice, values: Values | None, shots: int) -> None:
        self._device, self._shots, space = device, shots, device.factor_graph.space
        self._values = space.as_candidates(space.values if values is None else values)[0]
        self._first: Array | None = None

    def shapes(self) -> tuple[bool, str]:
        for count, shots in ((1, 1), (3, 7)):
            self._device.run(self._values.expand(count, -1), shots)
        return True, "replies have a bit per candidate, shot and measurement"

    def detectors(self) -> tuple[bool, str]:
        self._first = self._events()
        rates = self._first.mean(0)
        loudest = int(rates.argmax())
        if rates[loudest] > _LOUDEST:
            return False, (
                f"detector D{loudest} fires in {rates[loudest]:.0%} of shots: bits are inverted or out of "
                "order, sweep bits or feedback are not as played, or the calibration is too far off to learn "
                "from"
            )
        return True, f"they fire in {rates.mean():.1%} of shots, and none in more than {rates[loudest]:.1%}"

    def fresh_shots(self) -> tuple[bool, str]:
        first, second = self._events() if self._first is None else self._first, self._events()
        if not first.any():
            return True, "there were no detection events to compare"
        if (first == first[0]).all():
            return False, "every shot has the same detection events, as an emulator's constants do"
        if np.array_equal(first, second):
            return False, "two calls gave the same shots: a stale buffer, or a seed that is used again"
        return True, "no call repeats another's detection events"

    def candidates(self) -> tuple[bool, str]:
        """Spoil some candidates of a batch, and see whether just those detect at another rate.

        With few parameters, or a poor start, detuning may lower a rate, or change only some components'.
        """
        graph, space, spoiled = self._device.factor_graph, self._device.factor_graph.space, np.array(_SPOILED)
        signs = torch.from_numpy(np.random.default_rng(0).choice([-1.0, 1.0], len(space)))
        steps = _SPOILING_SCALES * signs * space.scale
        room = torch.where(signs > 0, space.upper - self._values, self._values - space.lower)
        is_blocked = room < torch.minimum(steps.abs(), (space.upper - space.lower) / 2)
        moved = (self._values + torch.where(is_blocked, -steps, steps)).clamp(space.lower, space.upper)
        batch = torch.stack([moved if is_spoiled else self._values for is_spoiled in spoiled])
        each = self._device.run(batch, self._shots)
        rates = graph.mean_rate(each).numpy()
        good, bad = rates[~spoiled].max(), rates[spoiled].min()
        per_shot = np.zeros(1) if self._first is None else self._first.mean(1)
        noise = max(float(per_shot.std()) * math.sqrt(2 / self._shots), 1 / self._shots)
        if bad - good > _SIGMAS * noise:
            return True, f"detuned ones detect {bad:.1%} or more, and the others {good:.1%} or less"
        # A shot's detectors may all fire together, so only shots count as trials.
        angles = np.arcsin(np.sqrt(each.numpy())) * math.sqrt(2 * self._shots)
        detuned, others = angles[spoiled], angles[~spoiled]
        gaps = np.maximum(detuned.min(0) - others.max(0), others.min(0) - detuned.max(0))
        is_lower = rates[~spoiled].min() - rates[spoiled].max() > _SIGMAS * noise
        if is_lower or gaps.max() > _SIGMAS:
            return (
                True,
                "just the detuned ones detect at other rates, though their mean is not clearly higher",
            )
        return False, (
            f"candidates {np.flatnonzero(spoiled).tolist()} were detuned, but the detection rates are "
            f"{', '.join(f'{rate:.1%}' for rate in rates)}: candidates are ignored or out of order, or "
            f"{_SPOILING_SCALES:g} scales change too little to show in {self._shots:,} shots"
        )

    def reconnect(self) -> tuple[bool, str]:
        self._device.reconnect()
        self._device.run(self._values, 1)
        return True, "it plays again afterwards"

    def hold(self) -> tuple[bool, str]:
        self._device.hold(self._values)
        if getattr(self._device.controller, "holds_by_playing", False):
            return True, "there is no hold(values), so one shot of the starting calibration was played last"
        return True, "it accepted the starting calibration"

    def _events(self) -> Array:
        events, _ = self._device.detection_events(self._values, self._shots)
        return unpack(events, self._device.source.detector_count)
