"""Check a torch optimizer's saved state, which torch itself would load whatever it lacked."""

from typing import cast

import torch

from .saved_state import Shaped, part_of, require_like

_STEP_SETTINGS = (
    *("params", "lr", "weight_decay", "maximize"),
    *("betas", "eps", "amsgrad"),
    *("momentum", "dampening", "nesterov"),
)
"""Those that decide a step. The rest choose an implementation, and differ between versions of torch."""


def check_optimizer_state(
    saved: object, optimizer: torch.optim.Optimizer, name: str, *, has_stepped: bool = False
) -> None:
    """For Adam, SGD or Newton. None has any state before its first step, nor Newton without a penalty."""
    groups, own_groups = part_of(saved, "param_groups", name), optimizer.state_dict()["param_groups"]
    require_like(groups, [dict] * len(own_groups), f"{name}.param_groups")
    for index, (group, own) in enumerate(zip(cast("list[object]", groups), own_groups, strict=True)):
        place = f"{name}.param_groups[{index}]"
        for key in own:
            if key in _STEP_SETTINGS:
                require_like(part_of(group, key, place), own[key], f"{place}.{key}")

    parameters = [parameter for group in optimizer.param_groups for parameter in group["params"]]
    moments: list[object] = []
    if has_stepped and isinstance(optimizer, torch.optim.Adam):
        moments = [{"step": Shaped(()), "exp_avg": x, "exp_avg_sq": x} for x in parameters]
    elif has_stepped and optimizer.defaults.get("momentum"):
        moments = [{"momentum_buffer": x} for x in parameters]
    elif has_stepped and not isinstance(optimizer, torch.optim.SGD):
        moments = [dict.fromkeys(("shift", "gradient", "curvature"), parameters[0])]
    require_like(part_of(saved, "state", name), dict(enumerate(moments)), f"{name}.state")
