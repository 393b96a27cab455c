"""What must stay the same when a run is resumed."""

import hashlib
import logging
from collections.abc import Collection, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

from ..core.errors import InputError
from ..core.tape.writing import to_text
from ..device import Device, program_of
from .chip import check_chip, kept_chip
from .directory import CIRCUIT
from .played import parameter_difference, pulse_difference, require_same_table
from .settings import CHANGEABLE_ON_RESUME, Settings

_logger = logging.getLogger("qec_torch")


def identity_of(
    device: Device, settings: Settings, device_settings: Mapping[str, Any], changeable: Collection[str]
) -> dict[str, Any]:
    """Digests of the device's circuit and parameters, and the settings that may not change."""
    chosen, free = asdict(settings) | dict(device_settings), {*CHANGEABLE_ON_RESUME, *changeable}
    texts = {
        "circuit": to_text(device.source),
        "set of parameters": "\n".join(device.factor_graph.space.names),
    }
    return {
        "digests": {name: _digest(text) for name, text in texts.items()},
        "settings": {name: value for name, value in chosen.items() if name not in free},
    }


def origin_of(device: Device) -> dict[str, Any]:
    """What tells whether the command line can rebuild a device that Python made."""
    return {
        "device": f"{type(device).__module__}.{type(device).__qualname__}",
        "drifts": len(getattr(device, "_drifts", ())),
        "edges": int(device.factor_graph.mask.nnz),
    }


def check_identity(run: Path, saved: Mapping[str, Any], device: Device, identity: Mapping[str, Any]) -> None:
    """Against a checkpoint. A setting that only one side has, such as a new one, is no difference."""
    started = f"the run in {run} was started with"
    if identity["digests"]["circuit"] != saved["identity"]["digests"]["circuit"]:
        _check_only_delays_are_new(run, saved["identity"]["digests"]["circuit"], device)
    check_chip(run, saved["chip"], kept_chip(device))
    require_same_table(device.factor_graph, saved)
    remedy = "resume with the controls that it had, or begin a new run with --start and its calibration.csv"
    if difference := parameter_difference(device.factor_graph.space.names, saved):
        raise InputError(f"{started} another set of parameters: {difference}; {remedy}")
    if difference := pulse_difference(device.source, program_of(device), saved):
        raise InputError(f"{started} other pulses: {difference}; {remedy}")
    for name, before in saved["identity"]["settings"].items():
        value = identity["settings"].get(name, before)
        # A run keeps its own limit on steps unless it is given another.
        if not (_agree(before, value) or (name == "max_step" and value is None)):
            raise InputError(f"{started} another {name}: {before!r}, not {value!r}")


def _check_only_delays_are_new(run: Path, digest: str, device: Device) -> None:
    """An earlier release dropped a Qiskit circuit's delays, which changed only the pulses that we made."""
    if _digest(to_text(device.source.expand(lambda op: () if op.is_delay else (op,)))) != digest:
        raise InputError(f"the run in {run} was started with another circuit")
    cause = f"the run in {run} was started without this circuit's delays, which an earlier release dropped"
    if program_of(device):
        raise InputError(
            f"{cause}, so it learned pulses with other timing. To go on without them, take the circuit from "
            f"{run / CIRCUIT}. To play them, begin a new run with --start and its calibration.csv"
        )
    _logger.warning("%s; it goes on with them", cause)


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def _agree(before: Any, now: Any) -> bool:
    if isinstance(before, dict) and isinstance(now, dict):
        return all(now.get(name, value) == value for name, value in before.items())
    return bool(before == now)
