"""One run of one learner on one problem."""

import math
from typing import Any

from qec_torch import InputError

from . import rivals
from .informed import InformedFilter
from .problems import CANDIDATES, SHOTS, Instance, instance

LEARNERS = {
    "default": rivals.default,
    "paper": rivals.Paper,
    "centred": rivals.CentredPaper,
    "mirrored": rivals.MirroredPaper,
    "spsa": rivals.Spsa,
    "pgpe": rivals.Pgpe,
    "cma": rivals.DiagonalCma,
    "informed": InformedFilter,
}
_DIVERGED = 3.0


def trial(
    problem: str,
    learner: str,
    settings: dict[str, Any],
    seed: int,
    epochs: int,
    pace: list[float] | None = None,
    code: str = "",
) -> dict[str, Any]:
    """The run's `curve`, and its `cost`, which is None if it diverged or was given up.

    In convergence the curve is the share of the gap that is left, and the cost is the epochs to the target.
    A run that ends short of it costs `epochs` times the gap that is left over the target. In steering the
    curve sums the sampled candidates' detections above the optimum's, so that it ends at the cost, 1 - r.
    Without drift, it ends at the share that exploring has added.

    Args:
        pace: The best curve so far, while tuning. A run that falls far behind it is given up.
        code: Identifies the learner's source, so that a stored result does not outlive it.
    """
    on = instance(problem, seed)
    on.restart()
    agent, curve = LEARNERS[learner](on, **settings), []
    gap = (on.fixed - on.optimal).sum() or on.optimal.sum()
    for epoch in range(epochs):
        try:
            rates = on.device.run(agent.ask(CANDIDATES), SHOTS)
            agent.tell(rates, on.trials)
            if on.live:
                excess = float(on.graph.mean_rate(rates).mean()) - on.optimal[epoch]
                curve.append(float(excess / gap) + (curve[-1] if curve else 0))
            else:
                curve.append(float((on.exact_rate(agent.mean)[0] - on.optimal[0]) / gap))
        except InputError:  # The policy is no longer finite.
            return {"curve": curve, "cost": None}
        if not on.live and curve[-1] <= on.problem.left:
            return {"curve": curve, "cost": len(curve)}
        if not math.isfinite(curve[-1]) or (pace and _is_lost(on, curve, pace)):
            return {"curve": curve, "cost": None}
    return {"curve": curve, "cost": curve[-1] if on.live else epochs * curve[-1] / on.problem.left}


def _is_lost(on: Instance, curve: list[float], pace: list[float]) -> bool:
    now = len(curve)
    if on.live:
        # The allowance lets a learner start badly, while its width is still adapting.
        return curve[-1] > min(1.05 * pace[-1], 1.5 * pace[now - 1] + 0.25 * pace[-1])
    if now > 1.2 * len(pace) + 2 or curve[-1] > _DIVERGED:
        return True
    return now >= max(len(pace) / 5, 8) and min(curve) > min(pace[: int(now / 2.5)])
