"""Rebuild the device of a run that Python started, or say why only Python can."""

from pathlib import Path

import stim

from ..adapters import ControllerDevice, SimulatedDevice
from ..core.errors import InputError
from ..device import Device
from ..pulses.controls import Controls
from ..runs.checkpoint import require_checkpoint
from ..runs.checkpoint_format import naming_missing_keys
from ..runs.played import parameter_difference, pulse_difference
from .chip_option import Placement
from .controls_option import load_controls
from .device_settings import DeviceSettings

_OPTIONS = ("miscalibration", "sampler", "seed", "dt")


class PythonRun:
    """Raises InputError unless the settings name all the code that the run's device needs."""

    def __init__(self, run: Path, settings: DeviceSettings) -> None:
        self._run, self._controls, self._saved = run, settings.controls, require_checkpoint(run)
        origin = self._saved["origin"]
        if origin is None:
            raise self._refusal("and its checkpoint, of format 1, does not say what its device was made from")
        # A class's module may differ between releases.
        module, _, name = origin["device"].rpartition(".")
        kinds = {kind.__name__: kind for kind in (SimulatedDevice, ControllerDevice)}
        kind = kinds.get(name) if module.startswith("qec_torch.") else None
        if kind is None:
            raise self._refusal(f"on a {name}, whose arguments are not stored")
        if origin["drifts"]:
            raise self._refusal("and its device was given drift, which is code and is not stored")
        if kind is ControllerDevice and settings.controller is None:
            raise self._refusal("on a controller", other_way="name it with --controller FILE.py:NAME, or ")
        if kind is SimulatedDevice and settings.controller is not None:
            raise InputError(f"the run in {run} is a simulation, and cannot go on with --controller")

    def simulation(
        self, circuit: stim.Circuit, placement: Placement | None
    ) -> tuple[Controls, SimulatedDevice]:
        saved = self._saved
        with naming_missing_keys("device"):
            options = {name: saved["device"]["options"][name] for name in _OPTIONS}
        controls = load_controls(self._controls, circuit, placement)
        device = SimulatedDevice(circuit, controls, **options)
        if self._controls is None and (
            difference := parameter_difference(device.program.space.names, saved)
            or pulse_difference(device.source, device.program, saved)
        ):
            raise self._refusal(
                f"with other controls than the default, in which {difference}",
                other_way="name them with --controls FILE.py:NAME, or ",
            )
        return controls, device

    def check_factor_graph(self, device: Device) -> None:
        graph = device.factor_graph
        is_same_space = parameter_difference(graph.space.names, self._saved) is None
        if is_same_space and graph.mask.nnz != self._saved["origin"]["edges"]:
            raise self._refusal("with another factor graph than its controls give, as by with_crosstalk")

    def _refusal(self, cause: str, other_way: str = "") -> InputError:
        return InputError(
            f"the run in {self._run} was started from Python, {cause}; "
            f"{other_way}go on in Python, with qec_torch.train(..., resume=True)"
        )
