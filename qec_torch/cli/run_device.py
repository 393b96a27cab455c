"""Make the device of a run, new or resumed. Nothing plays, and nothing is written."""

from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import stim

from ..core.errors import InputError
from ..core.tape.reading import read
from ..device import Device
from ..files.chip import chip_text
from ..pulses.controls import Controls
from ..runs.checkpoint import load_checkpoint
from ..runs.chip import check_chip, pulse_controls
from ..runs.directory import CHIP, PARAMETERS, SETTINGS
from ..runs.edges import add_edges
from ..runs.table import kept_table
from .chip_option import Placement, kept_placement, played_qubits
from .device_settings import DeviceSettings
from .python_run import PythonRun
from .run_inputs import as_stored, is_from_python


class RunDevice(NamedTuple):
    """`controls` is None for one without pulse modules. `stored` is the settings as a run keeps them."""

    device: Device
    controls: Controls | None
    stored: dict[str, object]


def open_device(
    started: Path | None, circuit: stim.Circuit, settings: DeviceSettings, seed: int, connections: ExitStack
) -> RunDevice:
    """`started` is the folder of the run to resume, if there is one. `connections` closes a controller."""
    python_run = PythonRun(started, settings) if started and is_from_python(started / SETTINGS) else None
    placement = _placement(started, circuit, settings)
    controls: Controls | None
    device: Device
    if settings.controller is not None:
        is_kept = started is not None and settings.parameters == str(started / PARAMETERS)
        table = kept_table(started) if started and is_kept else None
        controller = settings.make_controller(circuit, placement, table)
        controls = pulse_controls(controller.controls)
        device = connections.enter_context(closing(settings.device_on(controller)))
    elif python_run:
        controls, device = python_run.simulation(circuit, placement)
    else:
        controls = settings.make_controls(circuit, placement)
        device = settings.make_device(circuit, seed, controls)
    if settings.edges:
        add_edges(device, settings.edges)
    if python_run:
        python_run.check_factor_graph(device)
    if settings.chip and controls and (patch := controls.patch):
        settings = replace(settings, qubits=tuple(patch.names[i] for i in played_qubits(read(circuit))))
    return RunDevice(device, controls, as_stored(settings, from_python=python_run is not None))


def _placement(started: Path | None, circuit: stim.Circuit, settings: DeviceSettings) -> Placement | None:
    """A started run keeps to its own copy, with which a chip that is named again must agree."""
    saved = load_checkpoint(started) if started else None
    if started is None or saved is None:
        return settings.placement(circuit)
    if (kept := saved["chip"]) is None:
        if settings.chip or settings.qubits:
            raise InputError(f"the run in {started} was started without a chip")
        return None
    own = kept_placement(started, kept, circuit)
    if settings.chip != str(started / CHIP) and (named := settings.placement(circuit)):
        check_chip(started, kept, {"text": chip_text(named.chip), "names": kept["names"]})
        own = own._replace(chip=named.chip)  # A new import may add the spans of its outputs.
    if settings.qubits and list(settings.qubits) != own.qubits:
        names = own._replace(qubits=settings.qubits).controls(circuit).qubit_names
        check_chip(started, kept, {"text": kept["text"], "names": names})
    return own._replace(is_named=settings.chip is not None)
