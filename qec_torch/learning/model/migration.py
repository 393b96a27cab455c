"""Open the default learner's earlier states.

Format 1 had a gradient and a curvature for each parameter. Format 2 had no trust region and no skew.
"""

import math
from typing import Any

import numpy as np
import scipy.sparse
import torch

from ...core.arrays import Array
from ..saved_state import Shaped, part_of, require_like
from .belief import Belief
from .drift import DriftFilter
from .gate_hessian import GateHessian
from .readings import TINY
from .secant import Secant


def is_format_1(state: object) -> bool:
    return isinstance(state, dict) and "slopes" in state


def learner_in_format_3(state: Any, components: int) -> Any:
    """Earlier ones kept no rates, and their batches had no anchor. Their policy's state tells them apart."""
    try:
        extra = state["algorithm"]["policy"]["_extra_state"]
        is_earlier = "last_rates" not in state and not (isinstance(extra, dict) and "anchor" in extra)
    except (KeyError, TypeError, IndexError):  # It is damaged, or of the user's own algorithm.
        is_earlier = isinstance(state, dict) and "last_rates" not in state
    if not is_earlier:
        return state
    if isinstance(asked := state.get("asked"), dict) and "offsets" in asked:
        state = state | {"asked": {"compared": None, **asked}}
    return state | {"last_rates": torch.full((components,), math.nan, dtype=torch.float64)}


def is_before_format_3(state: object) -> bool:
    return isinstance(state, dict) and not state.keys() & {"trust_region", "skew"}


def with_parts_of_format_3(state: dict[str, Any], new: dict[str, Any]) -> dict[str, Any]:
    """A state of format 2, with what it lacks taken from that of a `new` belief."""
    belief, optimum = (state.get(key) for key in ("belief", "optimum"))
    if not (isinstance(belief, dict) and isinstance(optimum, dict)):
        return state  # It is damaged, which the check of its layout names.
    return state | {
        "trust_region": new["trust_region"],
        "skew": new["skew"],
        "belief": belief | {"has_level": bool(belief.get("epochs")), "relative_noise": 0.0},
        "optimum": optimum | {"miscalibration_error": 1.0},
    }


def belief_from_format_1(
    state: dict[str, Any], mask: scipy.sparse.csr_array, live: bool, name: str
) -> Belief:
    """It keeps the curvatures, the gradients and their errors. It has no prior, and learns the drift anew."""
    belief = Belief(mask, None, live)
    hessian, optimum, graph, size = belief.hessian, belief.optimum, belief.hessian.graph, mask.shape[1]
    assert isinstance(hessian, GateHessian)

    def part(path: str, length: int | None = size) -> Any:
        value, place = state, name
        for key in path.split("."):
            value, place = part_of(value, key, place), f"{place}.{key}"  # type: ignore[assignment]
        require_like(value, 0 if length is None else Shaped((length,)), place)
        return value.numpy().copy() if isinstance(value, torch.Tensor) else value

    weights, h, relative_variance = part("reach"), part("curvature.values"), part("curvature.variances")
    gradient, variance = part("slopes.tracker.mean"), part("slopes.tracker.variance")
    factors, overlap = part("slopes.response.values"), part("curvature.overlap", mask.shape[0])
    if not (epochs := part("slopes.epochs", None)):
        return belief
    belief.epochs, optimum.start, optimum.centre = epochs, part("start"), part("centre")
    belief.has_level = True
    belief.was_read = part("was_ever_read").astype(np.bool_)
    hessian.group_weights = (hessian.group_weights > 0) * graph.total(weights) / np.bincount(graph.group_of)
    hessian.mean, hessian.variance = h, relative_variance * h**2
    hessian.common_variance = part("curvature.common_variance", None)
    hessian.misfit_sum, hessian.misfit_weight = np.maximum(overlap - 1, 0), np.ones(len(overlap))
    hessian.secant = Secant(np.zeros(size), factors, np.zeros(size))
    levels: Array = graph.to_components(graph.total(part("share")))
    belief.levels = np.maximum(levels, levels.mean() / 10)
    # Its policy already holds the pull towards the start, so the new prior begins by adding none.
    optimum.miscalibration = 100.0
    optimum.readings = DriftFilter(weights * gradient, weights**2 * variance + TINY**2, np.zeros(size))
    return belief


def uncertainty_of_format_1(state: dict[str, Any], shift: Array) -> Array:
    """[P]: what that release reported for a policy, in scales."""
    tracker, curvature = state["slopes"]["tracker"], state["curvature"]
    twice = 2 * state["slopes"]["response"]["values"] * curvature["values"]
    gradient = tracker["mean"] + twice * (torch.from_numpy(shift) - state["centre"])
    power = (tracker["variance"] + gradient**2) * (1 + 2 * curvature["variances"])
    distance = power.sqrt() / (2 * curvature["values"])
    return torch.where(state["was_ever_read"], distance, 1.0).numpy()
