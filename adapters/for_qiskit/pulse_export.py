"""`qiskit.pulse` schedules and circuit calibrations, for Qiskit 1.x."""

import io
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from importlib import import_module
from typing import TYPE_CHECKING, Any, TypeAlias

import stim

from ...core.errors import InputError
from ...pulses.instructions import Acquire, Channel, Delay, Play, ShiftPhase, unrolled
from ..shared.exports.limits import Limits
from ..shared.exports.playlist import Playlist, check_channel_names, standard_name, waveform_key

if TYPE_CHECKING:
    from qiskit import QuantumCircuit
    from qiskit.pulse import ScheduleBlock

Calibrations: TypeAlias = dict[str, dict[tuple[tuple[int, ...], tuple[()]], "ScheduleBlock"]]
"""Schedules by gate name, then by qubits and parameters."""

QISKIT = Limits(name="qiskit.pulse", joint_measurements=False)


def to_qiskit_schedule(
    playlist: Playlist, *, control_channels: Mapping[str, int] | None = None
) -> "ScheduleBlock":
    """A `ScheduleBlock`, with loops unrolled. Acquisition k goes to memory slot k.

    Qiskit's carrier is exp(+iωt), so microwave samples and phase shifts are conjugated.

    Args:
        control_channels: The index of the `ControlChannel` of each flux and coupler channel, such as
            `{"flux_3": 0}`. Default: they are numbered in order. The schedule's metadata has the map.
    """
    with _qiskit_pulse() as pulse:
        return _schedule(pulse, playlist, _numbered([playlist], control_channels))


def to_qiskit_calibrations(
    gates: Iterable[Playlist], *, control_channels: Mapping[str, int] | None = None
) -> Calibrations:
    """What to assign to `QuantumCircuit.calibrations`, from the playlists of single gates.

    Gates have Qiskit's names (`sx`, `x`, `cz`, `measure`), and a symmetric one has both orders of its
    qubits. Each flux gate lasts until its own filter tail ends, since Qiskit cannot add it to the next.
    """
    playlists = list(gates)
    calibrations: Calibrations = {}
    with _qiskit_pulse() as pulse:
        indices = _numbered(playlists, control_channels)
        for playlist in playlists:
            gate = playlist.gate
            if gate is None or gate.label:
                what = "a whole circuit" if gate is None else gate.gate_name
                raise InputError(f"{what} depends on its context, so it is a schedule and not a calibration")
            # Qiskit maps slots to classical bits itself, and expects qubit q in slot q.
            schedule = _schedule(pulse, playlist, indices, first_slot=gate.qubits[0])
            is_symmetric = len(gate.qubits) == 2 and stim.gate_data(gate.name).is_symmetric_gate
            for qubits in (gate.qubits, gate.qubits[::-1]) if is_symmetric else (gate.qubits,):
                calibrations.setdefault(standard_name(gate), {})[qubits, ()] = schedule
    return calibrations


def calibrated_circuit(calibrations: Calibrations) -> "QuantumCircuit":
    """An empty circuit that holds the calibrations, which is how QPY stores them."""
    with _qiskit_pulse():
        width = 1 + max(max(qubits) for entries in calibrations.values() for qubits, _ in entries)
        circuit = import_module("qiskit").QuantumCircuit(width)
        circuit.calibrations = calibrations
        return circuit


def as_qpy(program: "QuantumCircuit | ScheduleBlock") -> bytes:
    buffer = io.BytesIO()
    with _qiskit_pulse():
        import_module("qiskit.qpy").dump(program, buffer)
    return buffer.getvalue()


@contextmanager
def _qiskit_pulse() -> Iterator[Any]:
    """The module, without a warning of its removal for each instruction."""
    version = import_module("qiskit").__version__
    if not version.startswith("1."):
        raise InputError(
            f"Qiskit {version} has no pulses: qiskit.pulse was removed in 2.0. Export to openpulse or npz, "
            "tune gate angles with the Qiskit controller, or install 'qiskit>=1.3,<2' in another environment"
        )
    with warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", message=r"(?s).*deprecated as of (Qiskit|qiskit) 1\.[34]", category=DeprecationWarning
        )
        yield import_module("qiskit.pulse")


def _numbered(playlists: list[Playlist], given: Mapping[str, int] | None) -> dict[str, int]:
    channels = sorted(
        {c for playlist in playlists for c in playlist.channels if c.port in ("flux", "coupler")}
    )
    if given is None:
        return {str(channel): index for index, channel in enumerate(channels)}
    check_channel_names(given)
    if missing := [str(channel) for channel in channels if str(channel) not in given]:
        raise InputError(f"control_channels has no index for {', '.join(missing)}")
    if len(set(given.values())) < len(given):
        raise InputError("control_channels gives two channels the same index")
    return dict(given)


def _schedule(
    pulse: Any, playlist: Playlist, indices: dict[str, int], *, first_slot: int = 0
) -> "ScheduleBlock":
    playlist.require_standalone()
    playlist = QISKIT.fit(playlist.conjugated())
    kinds = {"drive": pulse.DriveChannel, "readout": pulse.MeasureChannel}
    channels = {
        c: kinds[c.port](c.qubits[0]) if c.port in kinds else pulse.ControlChannel(indices[str(c)])
        for c in playlist.channels
    }
    schedule = pulse.ScheduleBlock(
        name="circuit" if playlist.gate is None else playlist.gate.gate_name,
        metadata={"sample_rate": playlist.sample_rate, "control_channels": indices},
    )
    waveforms: dict[tuple[Channel, bytes], Any] = {}
    listening_until: dict[Channel, int] = {}
    slot = first_slot
    for item in unrolled(b._replace(instructions=list(playlist.steps(b))) for b in playlist.blocks):
        if isinstance(item, Play):
            if (key := (item.channel, waveform_key(item.samples))) not in waveforms:
                waveforms[key] = pulse.Waveform(item.samples.numpy(force=True), name=item.gate)
            schedule.append(pulse.Play(waveforms[key], channels[item.channel]))
        elif isinstance(item, ShiftPhase):
            schedule.append(pulse.ShiftPhase(float(item.phase), channels[item.channel]))
        elif isinstance(item, Delay):
            schedule.append(pulse.Delay(item.length, channels[item.channel]))
        elif isinstance(item, Acquire):
            (channel,) = item.channels
            listener = pulse.AcquireChannel(channel.qubits[0])
            if wait := item.start - listening_until.get(channel, 0):
                schedule.append(pulse.Delay(wait, listener))
            schedule.append(pulse.Acquire(item.length, listener, pulse.MemorySlot(slot)))
            listening_until[channel], slot = item.start + item.length, slot + 1
    return schedule
