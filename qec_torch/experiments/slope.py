"""What sets the surrogate's slope, found by changing one thing at a time."""

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from matplotlib.figure import Figure

from ..adapters.simulation.pulse import SimulatedDevice
from .shared.chips import PulseChip
from .shared.estimates import Estimate, Finding, average, mean_of, rate_of
from .shared.figures import legend, panels, shades
from .shared.plans import PulsePlan, require_distinct
from .shared.policies import perturb
from .shared.probes import TRUE_NOISE, Probe
from .shared.study import Study

SOURCES = {
    "readout and reset": {"readout_error": 1, "reset_error": 1},
    "one-qubit gates": {"gate_error": 1},
    "CZ gates": {"pair_error": 1, "cz_leakage": 1},
    "decay": {"t1": -1, "t2": -1, "heating": 1},
}
"""The hidden floors of each source of error, and the power of the source's strength that they go with."""
EVERYTHING = "all errors"


@dataclass(frozen=True, kw_only=True)
class Plan(PulsePlan):
    """Each slope is between a calibrated chip and a worse one.

    Attributes:
        width: Of the perturbations of all parameters, in their typical scales.
        rise: A source of error is made so much stronger that the detection rate rises by about this share.
        quieter: The factor on all errors that takes the chip further below the threshold.
        failures: Each end of a slope takes shots until it has this many failures, or `most_shots`.
    """

    distances: tuple[int, ...] = (3, 5)
    directions: int = 20
    width: float = 0.35
    rise: float = 0.3
    quieter: float = 0.3
    short_rounds: int = 5
    failures: int = 12_000
    most_shots: int = 600_000

    least: ClassVar = {"directions": 2}

    def __post_init__(self) -> None:
        super().__post_init__()
        require_distinct(self, "distances")


QUICK = Plan(distances=(3,), rounds=6, short_rounds=3, directions=3, width=0.5, rise=0.6, failures=1500)


@dataclass(frozen=True, kw_only=True)
class ScaledChip(PulseChip):
    """A chip with some of its `SOURCES` of error multiplied by factors."""

    factors: tuple[tuple[str, float], ...] = ()

    def scaled(self, source: str, factor: float) -> "ScaledChip":
        """`EVERYTHING` includes what the calibration left, whose cost goes as its square."""
        if source != EVERYTHING:
            return replace(self, factors=(*self.factors, (source, factor)))
        return replace(
            self,
            factors=(*self.factors, *((each, factor) for each in SOURCES)),
            miscalibration=self.miscalibration * math.sqrt(factor),
        )

    def _device(self) -> SimulatedDevice:
        device = super()._device()
        for source, factor in self.factors:
            for kind in SOURCES[source].keys() & device.truth.kinds:
                device.truth[kind].mul_(factor ** SOURCES[source][kind])
        return device


def measure(plan: Plan, study: Study) -> dict[str, Any]:
    codes = []
    for distance in plan.distances:
        chip = ScaledChip(**vars(plan.pulse_chip(distance)))
        rows = {
            "controls": _of_controls(plan, study, chip),
            "controls, true noise as prior": _of_controls(plan, study, chip, prior=TRUE_NOISE),
            "controls, X basis": _of_controls(plan, study, replace(chip, basis="X")),
            "controls, short memory": _of_controls(plan, study, replace(chip, rounds=plan.short_rounds)),
            "controls, twice the variance": _of_controls(
                replace(plan, width=plan.width * math.sqrt(2)), study, chip
            ),
            **{source: _of_source(plan, study, chip, source) for source in (*SOURCES, EVERYTHING)},
            "all errors, quieter chip": _of_source(
                plan, study, chip.scaled(EVERYTHING, plan.quieter), EVERYTHING
            ),
        }
        codes.append({"distance": distance, "rows": rows})
    return {"codes": codes}


def _of_controls(plan: Plan, study: Study, chip: ScaledChip, prior: str | None = None) -> dict[str, Any]:
    widths = [0.0] + [plan.width] * plan.directions
    (drawn,) = study.map(perturb, [{"chip": chip, "widths": widths}])
    worse = [_probe(plan, chip, plan.directions, policy=x, prior=prior) for x in drawn["policies"][1:]]
    return _slope(study, [_probe(plan, chip, prior=prior), *worse], drawn["rates"])


def _of_source(plan: Plan, study: Study, chip: ScaledChip, source: str) -> dict[str, Any]:
    before, doubled = study.detection_rates([_probe(plan, x) for x in (chip, chip.scaled(source, 2.0))])
    share = doubled / before - 1
    probes = [_probe(plan, x) for x in (chip, chip.scaled(source, 1 + plan.rise / share))]
    return _slope(study, probes, study.detection_rates(probes)) | {"rise_if_doubled": share}


def _probe(plan: Plan, chip: ScaledChip, parts: int = 1, **options: Any) -> Probe:
    failures, shots = math.ceil(plan.failures / parts), math.ceil(plan.most_shots / parts)
    return Probe(chip=chip, shots=shots, block=2 * failures, enough_failures=failures, **options)


def _slope(study: Study, probes: list[Probe], detection: list[float]) -> dict[str, Any]:
    logical = [rate_of(each) for each in study.decode(probes)]
    return {"detection": detection, "logical": logical, "slope": slope_between(detection, logical)}


def slope_between(detection: list[float], logical: list[Estimate]) -> Estimate:
    """Δ ln LER / Δ ln detection rate, from the first point to the mean of the others.

    The error is their scatter about that slope, or else their shot noise, and the first point's.
    """
    first, *others = (Estimate(math.log(x.value), x.error / x.value) for x in logical)
    runs, mean = np.log(detection[1:]) - math.log(detection[0]), average(others)
    slope = float((mean.value - first.value) / runs.mean())
    scatter = mean_of([x.value for x in others] - slope * runs).error
    return Estimate(slope, math.hypot(first.error, np.fmax(mean.error, scatter)) / abs(float(runs.mean())))


def findings(data: dict[str, Any]) -> list[Finding]:
    return [
        Finding(
            f"Slope at d={code['distance']}: {name}", f"{(code['distance'] + 1) / 2:g}", row["slope"].show()
        )
        for code in data["codes"]
        for name, row in code["rows"].items()
    ]


def plot(data: dict[str, Any]) -> Figure:
    figure, (panel,) = panels(1, 1, (7.0, 3.8))
    names = list(data["codes"][0]["rows"])
    for code, colour in zip(data["codes"], shades(len(data["codes"]) + 1), strict=False):
        slopes, errors = np.array([row["slope"] for row in code["rows"].values()]).T
        panel.errorbar(slopes, names, xerr=errors, fmt="o", ms=4, color=colour, label=f"d={code['distance']}")
        panel.axvline((code["distance"] + 1) / 2, color=colour, lw=0.8, ls="--")
    panel.invert_yaxis()
    panel.grid(axis="y", lw=0.3)
    panel.set(xlabel="Δ ln LER / Δ ln detection rate (dashed: the law)", ylabel="what grows")
    legend(panel, loc="upper left", bbox_to_anchor=(1, 1))
    return figure
