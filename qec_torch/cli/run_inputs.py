"""Gather a run's settings from its folder, a settings file and flags, and keep copies of its inputs."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..core.errors import InputError
from ..decoding.names import is_network_file
from ..files.plugins import anchored
from ..files.settings import as_values, build, read_settings, to_toml
from ..files.tables import verbatim_text
from ..files.text import PathLike, read_text, write_atomically
from ..pulses.chip import REALISTIC
from ..runs.directory import (
    ADDED_EDGES,
    CALIBRATION,
    CHIP,
    CIRCUIT,
    PARAMETERS,
    SETTINGS,
    START,
    RunDirectory,
    is_written_by_a_run,
)
from ..runs.settings import CHANGEABLE_ON_RESUME, Settings
from .device_settings import BUILT_IN_ONLY, CHANGEABLE, CONNECTION, PLACEMENT, DeviceSettings
from .drift_option import anchored_drift

if TYPE_CHECKING:
    import stim

_COPIES = {"circuit": CIRCUIT, "chip": CHIP, "parameters": PARAMETERS, "start": START, "edges": ADDED_EDGES}


def read_run_settings(path: PathLike) -> dict[str, Any]:
    """Paths in a settings file are relative to that file."""
    if is_from_python(path):
        raise InputError(f"{path} is of a run that was started from Python, and does not describe its device")
    return _read(path)


def is_from_python(path: PathLike) -> bool:
    """Whether these are the stored settings of a run whose device Python made."""
    return "model" not in _read(path) and is_written_by_a_run(path)


def _read(path: PathLike) -> dict[str, Any]:
    values = with_plugins_anchored(read_settings(path, [DeviceSettings, Settings]), Path(path).parent)
    return values | {name: str(Path(path).parent / file) for name, file in _paths(values).items()}


def _paths(values: dict[str, Any]) -> dict[str, str]:
    """The inputs that are files. A link from Crumble holds its circuit itself, and a chip may be built in."""
    inputs = {name: values[name] for name in _COPIES if values.get(name)}
    if inputs.get("circuit", "").lower().startswith(("http:/", "https:/")):
        del inputs["circuit"]
    if inputs.get("chip") == REALISTIC:
        del inputs["chip"]
    return inputs


def with_plugins_anchored(values: dict[str, Any], folder: PathLike = ".") -> dict[str, Any]:
    """With absolute paths to the user's code, so that a run can be resumed from any folder."""
    plugins: dict[str, Any] = {
        name: anchored(values[name], folder)
        for name in ("controller", "controls", "decoder")
        if name in values
    }
    if is_network_file(values.get("decoder")):
        plugins["decoder"] = str((Path(folder) / values["decoder"]).resolve())
    if "drift" in values:
        plugins["drift"] = tuple(anchored_drift(description, folder) for description in values["drift"])
    return values | plugins


def run_settings(resumed: RunDirectory | None, wanted: dict[str, Any]) -> tuple[DeviceSettings, Settings]:
    """Of a new run, or of the one in the folder `resumed`."""
    if resumed and resumed.has_started:
        return _stored_settings(resumed, wanted)
    if resumed and resumed.has_settings:
        wanted = read_run_settings(resumed / SETTINGS) | wanted
    device_settings, settings = build(DeviceSettings, wanted), build(Settings, wanted)
    device_settings.check_consistent()
    if device_settings.parameters and device_settings.controller is None:
        raise InputError("parameters are played by your own software, so they need --controller FILE.py:NAME")
    if device_settings.start and Path(device_settings.start).is_dir():
        table = Path(device_settings.start) / CALIBRATION
        raise InputError(f"--start takes a calibration table, such as {table}, and not a folder")
    return device_settings, settings


def keep_inputs(directory: RunDirectory, device_settings: DeviceSettings, settings: Settings) -> None:
    """Store the settings before anything slow happens, so that even a run killed at once can resume."""
    paths = _paths(as_values(device_settings))
    # The chip's copy comes from the device, as it does for a run that Python starts.
    texts = {name: _text(name, path) for name, path in paths.items() if name != "chip"}
    if "parameters" in texts and not _is_kept(directory, "parameters"):
        directory.check_can_keep(PARAMETERS, texts["parameters"])
    # Until the run has started, a resume reads the originals, since the copies may not exist yet.
    originals: dict[str, Any] = {name: str(Path(path).resolve()) for name, path in paths.items()}
    directory.store_settings(to_toml(as_values(replace(device_settings, **originals), settings)))
    for name, text in texts.items():
        write_atomically(directory / _COPIES[name], text)


def _text(name: str, path: PathLike) -> str:
    """A table keeps its typographic signs, which may be part of a parameter's name."""
    return (read_text if name == "circuit" else verbatim_text)(path)


def _is_kept(directory: RunDirectory, name: str) -> bool:
    """Whether an earlier attempt at this run, which never started, copied such an input."""
    return directory.has_settings and name in _read(directory / SETTINGS)


def _stored_settings(directory: RunDirectory, wanted: dict[str, Any]) -> tuple[DeviceSettings, Settings]:
    """Only a few may change, and what is given again must be the same."""
    path = directory / SETTINGS
    values = _read(path)
    device_settings, settings = build(DeviceSettings, values), build(Settings, values)
    stored = as_values(device_settings, settings)
    movable: tuple[str, ...] = CONNECTION if device_settings.controller else ("controls",)
    compared_later = ("circuit", *PLACEMENT)
    if is_from_python(path):
        movable = (*CHANGEABLE, "parameters")
        for name in wanted.keys() & as_values(device_settings).keys() - {*movable, *compared_later}:
            raise InputError(
                f"the run in {directory.path} was started from Python, and its device is rebuilt from its "
                f"checkpoint; leave out {name}"
            )
    changeable = (*CHANGEABLE_ON_RESUME, *movable)
    for name, value in wanted.items():
        if name in (*changeable, *compared_later) or value == stored[name]:
            continue
        if not (name in _COPIES and stored[name] and _text(name, value) == _text(name, stored[name])):
            raise InputError(
                f"the run in {directory.path} has {name} = {stored[name]!r}, not {value!r}; "
                f"on resuming, only {', '.join(changeable)} may change"
            )
    given_again = {name: wanted[name] for name in (*movable, *PLACEMENT) if name in wanted}
    device_settings = replace(device_settings, **given_again)
    device_settings.check_consistent()
    return device_settings, build(Settings, stored | wanted)


def keep_circuit(directory: RunDirectory, device_settings: DeviceSettings, circuit: "stim.Circuit") -> None:
    """One that came from no file, which `keep_inputs` would have copied."""
    if "circuit" not in _paths(as_values(device_settings)):
        write_atomically(directory / CIRCUIT, f"{circuit}\n")


def circuit_file(device_settings: DeviceSettings) -> str | None:
    """The name of the circuit's file, unless it is built in or came as a link."""
    path = _paths(as_values(device_settings)).get("circuit")
    return Path(path).name if path else None


def run_circuit(
    started: Path | None, device_settings: DeviceSettings, wanted: dict[str, Any]
) -> "stim.Circuit":
    """A started run keeps to its own copy, whatever becomes of the original or of a built-in code."""
    from ..core.tape.reading import read
    from ..files.circuit import read_circuit

    if started is None:
        return device_settings.make_circuit()
    circuit = read_circuit(started / CIRCUIT)
    asked = replace(device_settings, circuit=wanted.get("circuit"))
    is_named = any(name in wanted for name in ("circuit", *BUILT_IN_ONLY))
    if is_named and not read(asked.make_circuit()).equals(read(circuit)):
        raise InputError(f"the run in {started} was started with another circuit")
    return circuit


def as_stored(device_settings: DeviceSettings, *, from_python: bool) -> dict[str, Any]:
    """With paths that point to the run's own copies. Of a device that Python made, only where its code is."""
    values = as_values(device_settings)
    if from_python:
        return {name: values[name] for name in CHANGEABLE}
    return values | {name: copy for name, copy in _COPIES.items() if values[name]}
