"""What a run says of the readings that the learner left out."""

from functools import cached_property

import numpy as np
from torch import Tensor

from ..core.arrays import Array
from ..device import Device, Simulation
from ..graph.constant import constant_detectors
from ..graph.layout import detector_labels
from ..learning.learner import Update


class Faults:
    """Tells a stuck component from one that is constant by construction, which is no fault.

    Args:
        reported: The components that have been reported as stuck. Newly stuck ones are added.
    """

    def __init__(self, device: Device, initial: Tensor, reported: list[int]) -> None:
        self._device, self._initial, self._reported = device, initial, reported

    def without_constants(self, update: Update, rates: Tensor) -> Update:
        """Constant components are not stuck, and their rates [B, O] count, as they do in an evaluation."""
        constant = [component for component in update.stuck if self._is_constant[component]]
        if not constant:
            return update
        means = update.component_rates.clone()
        means[constant] = rates[:, constant].nanmean(0).to(means.dtype)
        counts = self._device.factor_graph.detector_counts * means.isfinite()
        return update._replace(
            stuck=[component for component in update.stuck if not self._is_constant[component]],
            component_rates=means,
            rate=float((means * counts).nansum() / counts.sum()),
        )

    def warnings(self, update: Update) -> list[str]:
        found = []
        if update.missing:
            found.append(f"ignored {update.missing} missing rates")
        if update.is_unresponsive:
            found.append("ignored the rates, which did not depend on the candidates; were those played?")
        if update.bursts:
            found.append(
                f"ignored candidates {update.bursts}, for which nearly every detector jumped, as after a "
                "cosmic ray or a wide step of a parameter that reaches all gates"
            )
        if newly_stuck := sorted(set(update.stuck) - set(self._reported)):
            graph = self._device.factor_graph
            firsts = [graph.components[component][0] for component in newly_stuck]
            names = ", ".join(detector_labels(self._device.source, firsts, graph.space.qubit_names))
            found.append(f"ignoring the components of {names} while they are stuck at 0, 1/2 or 1")
            self._reported += newly_stuck
        return found

    @cached_property
    def _is_constant(self) -> Array:
        """[O]. A simulation may also have no error that reaches a detector, where hardware has readout's."""
        device = self._device
        constant: Array = (
            np.bincount(device.factor_graph.component_of, ~constant_detectors(device.source)) == 0
        )
        if isinstance(device, Simulation):
            probes = self._initial.expand(2, -1).clone()
            space = device.factor_graph.space
            probes[1] = (probes[1] + space.scale).clamp(space.lower, space.upper)
            constant |= (device.exact_rates(probes) == 0).all(0).numpy()
        return constant
