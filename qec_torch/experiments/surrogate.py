"""How the logical error follows the detection rate, along random directions (Fig. 2c)."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from matplotlib.figure import Figure

from .shared.estimates import Finding, fit_line, rate_series, sampled
from .shared.figures import COLOURS, legend, panels
from .shared.plans import PulsePlan, require_distinct
from .shared.policies import perturb
from .shared.probes import Probe
from .shared.study import Study


@dataclass(frozen=True, kw_only=True)
class Plan(PulsePlan):
    """Gaussian perturbations of all parameters, of up to `widest` times their typical scales."""

    distances: tuple[int, ...] = (3, 5, 7)
    directions: int = 20
    widest: float = 0.35
    eval_shots: int = 100_000

    least: ClassVar = {"directions": 3}

    def __post_init__(self) -> None:
        super().__post_init__()
        require_distinct(self, "distances")


QUICK = Plan(distances=(3,), rounds=10, directions=6, widest=0.6, eval_shots=20_000)


def measure(plan: Plan, study: Study) -> dict[str, Any]:
    chips = [plan.pulse_chip(d) for d in plan.distances]
    # The calibration itself, then policies whose variance about it grows evenly.
    widths = plan.widest * np.sqrt(np.linspace(0, 1, plan.directions + 1))
    codes = []
    for chip, drawn in zip(
        chips, study.map(perturb, [{"chip": chip, "widths": widths} for chip in chips]), strict=True
    ):
        probes = [Probe(chip=chip, policy=policy, shots=plan.eval_shots) for policy in drawn["policies"]]
        logical = rate_series(study.decode(probes))
        detection, rates = np.array(drawn["rates"]), sampled(logical)
        slope, intercept = fit_line(np.log(detection / detection[0]), np.log(rates), logical["error"] / rates)
        codes.append(
            {
                "distance": chip.distance,
                "detection": detection,
                "logical": logical,
                "slope": slope,
                "intercept": intercept,
            }
        )
    return {"codes": codes}


def findings(data: dict[str, Any]) -> list[Finding]:
    return [
        Finding(
            f"Slope of log LER against log detection rate, d={code['distance']}",
            f"(d+1)/2 = {(code['distance'] + 1) / 2:g}",
            code["slope"].show(),
        )
        for code in data["codes"]
    ]


def plot(data: dict[str, Any]) -> Figure:
    figure, axes = panels(1, len(data["codes"]))
    for panel, code in zip(axes, data["codes"], strict=True):
        x, rates = np.log(code["detection"] / code["detection"][0]), sampled(code["logical"])
        y, errors = np.log(rates) - code["intercept"].value, code["logical"]["error"] / rates
        panel.errorbar(x, y, errors, fmt=".", color=COLOURS["learned"])
        ends = np.array([x.min(), x.max()])
        panel.plot(
            ends, ends * code["slope"].value, color=COLOURS["learned"], lw=1, label=code["slope"].show()
        )
        panel.plot(ends, ends * (code["distance"] + 1) / 2, color="black", lw=1, label="(d+1)/2")
        panel.set(xlabel="Δ ln detection rate", ylabel="Δ ln LER", title=f"d={code['distance']}")
        legend(panel, title="slope")
    return figure
