"""An emulated rack of Zurich instruments, to try things without any."""

from collections.abc import Iterator
from itertools import count
from typing import TYPE_CHECKING, Any

from ...pulses.controls import Controls
from ...pulses.instructions import Channel, Play
from ..shared.exports.playlist import Playlist
from .export import SAMPLE_RATE, acquire_signal, laboneq, signal_names

if TYPE_CHECKING:
    from laboneq.dsl.session import Session

_CHANNELS_PER_INSTRUMENT = 8
_READOUTS_PER_LINE, _LINES_PER_ANALYSER = 8, 4
_PQSC_PORTS = 18
_LINE_LOAD = 0.85
"""Of full scale. The rest is room for candidates whose tones are louder."""


def emulated_session(controls: Controls) -> tuple["Session", dict[str, str]]:
    """A LabOne Q session in emulation, with instruments enough for a circuit, and its signal map.

    It dials nothing, and its acquisitions are constants. A readout line takes up to eight qubits, and
    fewer where their tones would overflow it.
    """
    dsl = laboneq()
    playlist = Playlist.of(controls, sample_rate=SAMPLE_RATE, predistort=False)
    names = signal_names(playlist)
    setup = dsl.DeviceSetup("emulated")
    setup.add_dataserver(host="127.0.0.1", port=8004)
    serials = (f"dev{number}" for number in count(10001))
    calibration = dsl.Calibration()

    def connect(name: str, kind: Any, number: int, port: str, options: str, **settings: Any) -> None:
        uid = f"{kind.__name__.lower()}_{number}"
        if setup.instrument_by_uid(uid) is None:
            setup.add_instruments(kind(uid=uid, address=next(serials), device_options=options))
        setup.add_connections(uid, dsl.create_connection(to_signal=f"chip/{name}", ports=port))
        calibration[f"/logical_signal_groups/chip/{name}"] = dsl.SignalCalibration(**settings)

    def tuned(name: str, modulation: Any, frequency: float, local: str) -> dict[str, Any]:
        return {
            "oscillator": dsl.Oscillator(f"{name}_if", frequency=frequency, modulation_type=modulation),
            "local_oscillator": dsl.Oscillator(f"{local}_lo", frequency=6e9),
        }

    def numbered(*ports: str) -> enumerate[str]:
        return enumerate(name for name in names if name.startswith(ports))

    for index, name in numbered("drive"):
        number, port = divmod(index, _CHANNELS_PER_INSTRUMENT)
        settings = tuned(name, dsl.ModulationType.HARDWARE, 100e6, "drive")
        connect(name, dsl.SHFSG, number, f"SGCHANNELS/{port}/OUTPUT", "SHFSG8", **settings)
    for index, name in numbered("flux", "coupler"):
        number, port = divmod(index, _CHANNELS_PER_INSTRUMENT)
        connect(name, dsl.HDAWG, number, f"SIGOUTS/{port}", "HDAWG8/MF/ME/SKW/PC")
    for line, readout in _readout_lines(playlist):
        number, port = divmod(line, _LINES_PER_ANALYSER)
        for name, side in ((str(readout), "OUTPUT"), (acquire_signal(readout), "INPUT")):
            settings = tuned(name, dsl.ModulationType.SOFTWARE, 0.0, "readout")
            connect(name, dsl.SHFQA, number, f"QACHANNELS/{port}/{side}", "SHFQA4", **settings)
    leader = dsl.PQSC if len(setup.instruments) <= _PQSC_PORTS else dsl.QHUB
    setup.add_instruments(leader(uid="leader", address=next(serials)))
    setup.set_calibration(calibration)
    session = dsl.Session(setup, configure_logging=False)
    session.connect(do_emulation=True)
    return session, {name: f"chip/{name}" for name in names}


def _readout_lines(playlist: Playlist) -> Iterator[tuple[int, Channel]]:
    """Each readout channel, after the number of its line."""
    peaks = {channel: 0.0 for channel in playlist.channels if channel.port == "readout"}
    for item in (item for block in playlist.blocks for item in block.instructions):
        if isinstance(item, Play) and item.channel in peaks:
            peaks[item.channel] = max(peaks[item.channel], float(item.samples.abs().max()))
    line, tones, load = 0, 0, 0.0
    for channel, peak in peaks.items():
        if tones == _READOUTS_PER_LINE or (tones and load + peak > _LINE_LOAD):
            line, tones, load = line + 1, 0, 0.0
        tones, load = tones + 1, load + peak
        yield line, channel
