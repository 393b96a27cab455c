"""The files that `qec-torch export --to` writes. A new one is a function and a line of `FORMATS`.

The command line lists these before it loads torch, so each function imports what it needs.
"""

import io
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

from ....core.errors import InputError

if TYPE_CHECKING:
    from .request import Request

_PLOT_SUFFIXES = (".png", ".pdf", ".svg")


class Format(NamedTuple):
    encode: Callable[["Request"], str | bytes]
    description: str
    sample_rate: float = 1e9
    """The default."""


def _openpulse(request: "Request") -> str:
    from ...for_openpulse.export import to_openpulse

    return to_openpulse(request.playlist())


def _npz(request: "Request") -> bytes:
    import numpy as np

    from .arrays import to_arrays

    buffer = io.BytesIO()
    np.savez_compressed(buffer, **to_arrays(request.playlist()))  # type: ignore[arg-type]
    return buffer.getvalue()


def _plot(request: "Request") -> bytes:
    from .plot import plot_schedule

    suffix = request.suffix.lower() or ".png"
    if suffix not in _PLOT_SUFFIXES:
        raise InputError(f"a plot is a {', '.join(_PLOT_SUFFIXES)} file, not {request.suffix}")
    buffer = io.BytesIO()
    plot_schedule(request.playlist()).savefig(buffer, format=suffix[1:], dpi=150)
    return buffer.getvalue()


def _qblox(request: "Request") -> str:
    from ...for_qblox.export import QBLOX, to_qblox

    QBLOX.check_sample_rate(request.sample_rate)
    return str(to_qblox(request.playlist()).to_json())


def _laboneq(request: "Request") -> bytes:
    from ...for_laboneq.export import LABONEQ, as_json, to_laboneq

    LABONEQ.check_sample_rate(request.sample_rate)
    return as_json(to_laboneq(request.playlist()))


def _qiskit_schedule(request: "Request") -> bytes:
    from ...for_qiskit.pulse_export import as_qpy, to_qiskit_schedule

    return as_qpy(to_qiskit_schedule(request.playlist()))


def _qiskit_calibrations(request: "Request") -> bytes:
    from ...for_qiskit.pulse_export import as_qpy, calibrated_circuit, to_qiskit_calibrations

    return as_qpy(calibrated_circuit(to_qiskit_calibrations(request.gate_playlists())))


FORMATS = {
    "openpulse": Format(_openpulse, "OpenQASM 3 with OpenPulse"),
    "npz": Format(_npz, "one NumPy array per channel"),
    "plot": Format(_plot, "a picture: .png, .pdf or .svg"),
    "laboneq": Format(_laboneq, "a LabOne Q experiment, as JSON", sample_rate=2e9),
    "qblox": Format(_qblox, "a qblox-scheduler schedule, as JSON"),
    "qiskit": Format(_qiskit_schedule, "a qiskit.pulse schedule, as QPY (Qiskit 1.x)"),
    "qiskit-calibrations": Format(_qiskit_calibrations, "a circuit's calibrations, as QPY (Qiskit 1.x)"),
}
