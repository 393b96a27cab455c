"""One run of one learner on one problem."""

import math
from typing import Any

from qec_torch import InputError

from . import rivals
from .informed import InformedFilter
from .problems import CANDIDATES, SHOTS, Instance, StartUp, instance

LEARNERS = {
    "default": rivals.default,
    "no-prior": rivals.without_prior,
    "paper": rivals.Paper,
    "centred": rivals.CentredPaper,
    "mirrored": rivals.MirroredPaper,
    "preconditioned": rivals.Preconditioned,
    "spsa": rivals.Spsa,
    "pgpe": rivals.Pgpe,
    "cma": rivals.DiagonalCma,
    "informed": InformedFilter,
}
DEFAULTS = ("default", "no-prior")
"""These have no settings to tune."""
_DIVERGED = 3.0


def trial(
    problem: str,
    learner: str,
    settings: dict[str, Any],
    seed: int,
    epochs: int,
    pace: list[float] | None = None,
    folder: str | None = None,
) -> dict[str, Any]:
    """The run's `curve`, and its `cost`, which is None if it diverged or was given up.

    In convergence the curve is the share of the gap that is left, and the cost is the epochs to the target.
    A run that ends short of it costs `epochs` times the gap that is left over the target. In steering the
    curve sums the sampled candidates' detections above the optimum's, so that it ends at the cost, 1 - r.
    Without drift, it ends at the share that exploring has added.

    With the setting `measures_scales`, the paper's sensitivity phase comes first. Its candidates count as
    `start_up` epochs in convergence, and add their detections in steering.

    Args:
        pace: The best curve so far, while tuning. A run that falls far behind it is given up.
        folder: Keeps the optima of pulse-level devices.
    """
    on, settings = instance(problem, seed, folder), dict(settings)
    start_up = on.sensitivity_phase if settings.pop("measures_scales", False) else StartUp(on.space.scale)
    on.restart()
    agent, curve = LEARNERS[learner](on, start_up.scale, **settings), []
    gap = (on.fixed - on.optimal).sum() or on.optimal.sum()
    excess = start_up.epochs * (start_up.rate - on.optimal[0])

    def result(cost: float | None) -> dict[str, Any]:
        return {"curve": curve, "cost": cost, "start_up": start_up.epochs}

    for epoch in range(epochs):
        try:
            rates = on.device.run(agent.ask(CANDIDATES), SHOTS)
            agent.tell(rates, on.trials)
            if on.live:
                excess += float(on.graph.mean_rate(rates).mean()) - on.optimal[epoch]
            else:
                excess = on.exact_rate(agent.mean)[0] - on.optimal[0]
        except InputError:  # The policy is no longer finite.
            return result(None)
        curve.append(float(excess / gap))
        if not on.live and curve[-1] <= on.problem.left:
            return result(start_up.epochs + len(curve))
        if not math.isfinite(curve[-1]) or (pace and _is_lost(on, curve, pace)):
            return result(None)
    return result(curve[-1] if on.live else start_up.epochs + epochs * curve[-1] / on.problem.left)


def _is_lost(on: Instance, curve: list[float], pace: list[float]) -> bool:
    now = len(curve)
    if on.live:
        # The allowance lets a learner start badly, while its width is still adapting.
        return curve[-1] > min(1.05 * pace[-1], 1.5 * pace[now - 1] + 0.25 * pace[-1])
    if now > 1.1 * len(pace) + 1 or curve[-1] > _DIVERGED:
        return True
    return now >= max(len(pace) / 5, 6) and min(curve) > min(pace[: now // 2])
