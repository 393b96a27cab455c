"""What a checkpoint holds, and how each earlier format becomes the present one."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, cast

import torch
from torch import Tensor

from ..core.errors import InputError
from ..learning.saved_state import ListOf, NoneOr, Shaped, part_of, require_like
from .directory import LOGS, TIMES
from .outcome import unchecked

FORMAT_VERSION = 3
OPTIONAL = ("setup", "appraisal")
"""Only the report needs these parts, so a checkpoint opens without them."""


def upgraded(state: dict[str, Any]) -> dict[str, Any]:
    """In the present layout, or an InputError that names what is missing or misshapen.

    `format_version` stays that of the file.
    """
    if state["format_version"] == 1:
        state = _from_format_1(state)
    if state["format_version"] <= 2:
        state = _from_format_2(state)
    state = dict.fromkeys(OPTIONAL) | state
    require_like(state, _layout(state), "")
    return state


@contextmanager
def naming_missing_keys(name: str) -> Iterator[None]:
    """For a part whose layout only its own loader knows."""
    try:
        yield
    except KeyError as error:
        raise InputError(f"the saved state lacks {error} of its {name}") from error


def _from_format_1(state: dict[str, Any]) -> dict[str, Any]:
    """It was first written after start-up. Of its pulses it has only the `waveforms` of the report."""
    device = part_of(state, "device", "")
    are_default = isinstance(device, dict) and bool(device.get("has_default_pulses"))
    has_pulses = are_default or part_of(state, "waveforms", "")
    return {
        "uncertainty": None,
        **state,
        "start_up": None,
        "start_up_candidates": None,
        "left_to_gain": [],
        "origin": None,
        "chip": None,
        "edges": None,
        "cycles_note": None,
        "pulses": {"are_default": are_default} if has_pulses else None,
    }


def _from_format_2(state: dict[str, Any]) -> dict[str, Any]:
    """It held the learner's mean, unchecked, and stopped on point estimates of what was left to gain."""
    require_like(epoch := part_of(state, "epoch", ""), int, "epoch")
    mean, verdict = part_of(state, "mean", ""), unchecked(cast(int, epoch))
    held = {"verdict": verdict, "scheduled": {"values": mean, "verdict": verdict}}
    return {
        **state,
        **held,
        "learners_mean": mean,
        "most_left_to_gain": [],
        "logical_rise": None,
        "closed_at": 0,
    }


def _layout(state: dict[str, Any]) -> dict[str, object]:
    """The learner, the watchdog and the device check their own parts."""
    require_like(names := part_of(state, "names", ""), str, "names")
    component_of = part_of(part_of(state, "description", ""), "component_of", "description")
    require_like(component_of, Shaped((None,)), "description.component_of")
    assert isinstance(component_of, Tensor)
    parameters, components = str(names).count("\n") + 1, len(component_of.unique())
    per_parameter, per_component = Shaped((parameters,), torch.float64), Shaped((components,))
    logs = part_of(state, "logs", "")
    is_format_1 = state["format_version"] == 1
    verdict: dict[str, object] = dict.fromkeys(("epoch", "checked_at", "candidates", "shots"), int)
    verdict |= dict.fromkeys(("outcome", "cause"), NoneOr(str)) | dict.fromkeys(
        ("change", "error"), NoneOr(float)
    )
    return {
        "format_version": int,
        "identity": {"digests": {"circuit": str, "set of parameters": str}, "settings": dict},
        "device_settings": dict,
        "origin": NoneOr({"device": str, "drifts": int, "edges": int}),
        "chip": NoneOr({"text": str, "names": dict}),
        "epoch": int,
        "initial": per_parameter,
        "scale": per_parameter,
        "initial_rates": per_component,
        "start_up": NoneOr(
            {"notes": ListOf(str), "calls": ListOf({"digest": int, "rates": Shaped((None, components))})}
        ),
        "start_up_candidates": NoneOr(int),
        "left_to_gain": ListOf(float),
        "stuck": ListOf(int),
        # The very first checkpoint comes before any log.
        "logs": {name: [int, int] for name in LOGS if logs and not (is_format_1 and name == TIMES)},
        "names": str,
        "mean": per_parameter,
        "verdict": verdict,
        "scheduled": {"values": per_parameter, "verdict": verdict},
        "closed_at": int,
        "logical_rise": NoneOr(str),
        "learners_mean": per_parameter,
        "most_left_to_gain": ListOf(float),
        "uncertainty": NoneOr(per_parameter),
        "cycles": NoneOr(int),
        "cycles_note": NoneOr(str),
        "description": {
            "units": str,
            "lower": per_parameter,
            "upper": per_parameter,
            "is_seen": Shaped((parameters,), torch.bool),
            "component_of": Tensor,
            "component_positions": Shaped((components, 2)),
            "qubits": Shaped((None,)),
            "qubit_positions": Shaped((None, 2)),
            "couplers": Shaped((None, 2)),
            "has_coordinates": bool,
        },
        "setup": NoneOr(
            {
                "device": NoneOr(str),
                "is_simulated": bool,
                "circuit_file": NoneOr(str),
                "shot_seconds": NoneOr(float),
            }
        ),
        "appraisal": NoneOr({"gains": per_parameter, "tunable": per_component, "behind_bounds": float}),
        "waveforms": ListOf({"names": ListOf(str), "dt": 0.0, "traces": dict}),
        "pulses": NoneOr({"are_default": bool} if is_format_1 else {"fingerprint": dict, "recorded": dict}),
        "learner": dict,
        "watchdog": dict,
        "edges": NoneOr(dict),
        "device": object,
    }
