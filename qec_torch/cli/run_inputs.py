"""Gather a run's settings from its folder, a settings file and flags, and keep copies of its inputs."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..files.plugins import anchored
from ..files.settings import as_values, build, read_settings, to_toml
from ..files.text import PathLike, read_text, write_atomically
from ..pulses.errors import InputError
from ..runs.directory import CIRCUIT, SETTINGS, START, RunDirectory, is_written_by_a_run
from ..runs.settings import CHANGEABLE_ON_RESUME, Settings
from .device_settings import BUILT_IN_ONLY, CONNECTION, DeviceSettings
from .drift_option import anchored_drift

if TYPE_CHECKING:
    import stim

_COPIES = {"circuit": CIRCUIT, "start": START}


def read_run_settings(path: PathLike) -> dict[str, Any]:
    """Paths in a settings file are relative to that file."""
    values = with_plugins_anchored(read_settings(path, [DeviceSettings, Settings]), Path(path).parent)
    if "model" not in values and is_written_by_a_run(path):
        raise InputError(
            f"{path} is of a run that was started from Python, so only Python can rebuild its device"
        )
    return values | {name: str(Path(path).parent / values[name]) for name in _COPIES if name in values}


def with_plugins_anchored(values: dict[str, Any], folder: PathLike = ".") -> dict[str, Any]:
    """With absolute paths to the user's code, so that a run can be resumed from any folder."""
    plugins: dict[str, Any] = {
        name: anchored(values[name], folder) for name in ("controller", "decoder") if name in values
    }
    if "drift" in values:
        plugins["drift"] = tuple(anchored_drift(description, folder) for description in values["drift"])
    return values | plugins


def stored_settings(run: Path) -> tuple[DeviceSettings, Settings]:
    """What a run that the command line started was made from."""
    values = read_run_settings(run / SETTINGS)
    return build(DeviceSettings, values), build(Settings, values)


def start_run(directory: RunDirectory, wanted: dict[str, Any]) -> tuple[DeviceSettings, Settings]:
    """Store the settings before anything slow happens, so that even a run killed at once can resume."""
    device_settings, settings = build(DeviceSettings, wanted), build(Settings, wanted)
    device_settings.check_consistent()
    paths = {name: path for name in _COPIES if (path := getattr(device_settings, name))}
    texts = {name: read_text(path) for name, path in paths.items()}
    # Until the run has started, a resume reads the originals, since the copies may not exist yet.
    originals: dict[str, Any] = {name: str(Path(path).resolve()) for name, path in paths.items()}
    directory.store_settings(to_toml(as_values(replace(device_settings, **originals), settings)))
    for name, text in texts.items():
        write_atomically(directory / _COPIES[name], text)
    return device_settings, settings


def resume_run(directory: RunDirectory, wanted: dict[str, Any]) -> tuple[DeviceSettings, Settings]:
    """The stored settings. Only a few may change, and what is given again must be the same."""
    device_settings, settings = stored_settings(directory.path)
    stored = as_values(device_settings, settings)
    if not directory.has_started:
        return start_run(directory, stored | wanted)
    changeable = (*CHANGEABLE_ON_RESUME, *(CONNECTION if device_settings.controller else ()))
    for name, value in wanted.items():
        if name == "start" and stored[name] and read_text(value) == read_text(stored[name]):
            continue
        if name not in (*changeable, "circuit") and value != stored[name]:
            raise InputError(
                f"the run in {directory.path} has {name} = {stored[name]!r}, not {value!r}; "
                f"on resuming, only {', '.join(changeable)} may change"
            )
    connection = {name: wanted[name] for name in CONNECTION if name in wanted}
    return replace(device_settings, **connection), build(Settings, stored | wanted)


def run_circuit(
    directory: RunDirectory, device_settings: DeviceSettings, wanted: dict[str, Any]
) -> "stim.Circuit":
    """A started run keeps to its own copy, whatever becomes of the original or of a built-in code."""
    from ..files.circuit import read_circuit
    from ..pulses.tape.reading import read

    if directory.has_started:
        circuit = read_circuit(directory / CIRCUIT)
        asked = replace(device_settings, circuit=wanted.get("circuit"))
        is_named = any(name in wanted for name in ("circuit", *BUILT_IN_ONLY))
        if is_named and not read(asked.make_circuit()).equals(read(circuit)):
            raise InputError(f"the run in {directory.path} was started with another circuit")
        return circuit
    circuit = device_settings.make_circuit()
    if not device_settings.circuit:
        write_atomically(directory / CIRCUIT, f"{circuit}\n")
    return circuit


def as_stored(device_settings: DeviceSettings) -> dict[str, Any]:
    """With paths that point to the run's own copies."""
    values = as_values(device_settings)
    return values | {name: copy for name, copy in _COPIES.items() if values[name]}
