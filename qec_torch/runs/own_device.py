"""A `Device` that a user wrote with public names alone, so that its `source` is a `stim.Circuit`."""

from typing import Any

import stim
import torch
from torch import Tensor

from ..core.errors import InputError
from ..core.tape.reading import read
from ..device import Device
from ..graph.factor_graph import FactorGraph
from ..graph.stated import require_statement, statement_of
from ..learning.policy import candidate_values
from ..pulses.parameters import as_float64

_PASSED_ON = ("detection_events", "hold", "prior", "recording")


def as_device(device: Any) -> Device:
    """The device in the form that a run works with."""
    lacking = [name for name in ("source", "factor_graph", "run") if not hasattr(device, name)]
    if lacking:
        raise InputError(
            f"a device needs `source`, `factor_graph` and `run`, and {type(device).__name__} has no "
            f"`{lacking[0]}`; a controller goes into adapters.ControllerDevice first"
        )
    checked: Device = OwnDevice(device) if isinstance(device.source, stim.Circuit) else device
    return checked


class OwnDevice:
    """Its `run` always gets a tensor [B, P], and may return any array. It need not have a state."""

    def __init__(self, device: Any) -> None:
        self._device, self.source, graph = device, read(device.source), device.factor_graph
        if not isinstance(graph, FactorGraph) or len(graph.component_of) != self.source.detector_count:
            raise InputError(
                f"the factor_graph of {type(device).__name__} must be that of its source, as from "
                "FactorGraph.from_parameters(source, parameters)"
            )
        self.factor_graph, self._statement = graph, statement_of(graph.space, graph.mask)
        # As attributes, since a protocol's isinstance does not ask __getattr__.
        vars(self).update({name: getattr(device, name) for name in _PASSED_ON if hasattr(device, name)})

    def run(self, candidates: Any, shots: int) -> Tensor:
        values = self.factor_graph.space.as_candidates(candidate_values(candidates))
        rates = as_float64(
            "rates", self._device.run(values.clone(memory_format=torch.contiguous_format), shots)
        )
        if list(rates.shape) != (shape := [len(values), self.factor_graph.mask.shape[0]]):
            raise InputError(
                f"run must give rates of shape {shape}, one for each candidate and reward component, and not "
                f"{list(rates.shape)}; factor_graph.component_rates turns detectors' rates into those"
            )
        return rates

    def state_dict(self) -> dict[str, Any]:
        return {"table": self._statement, "own": getattr(self._device, "state_dict", dict)()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        require_statement(self._statement, state["table"])
        if load := getattr(self._device, "load_state_dict", None):
            load(state["own"])
