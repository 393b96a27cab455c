"""The detection rate against Gaussian noise on each kind of parameter (Fig. S3)."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from matplotlib.figure import Figure

from ..learning.sensitivity import measure_sensitivity
from .shared.chips import Chip
from .shared.estimates import UNKNOWN, Estimate, Finding, fit
from .shared.figures import COLOURS, panels
from .shared.plans import PulsePlan
from .shared.study import Study

_COLUMNS = 7


@dataclass(frozen=True, kw_only=True)
class Plan(PulsePlan):
    """At each of `widths` values of σ, up to `widest` of the learner's units, `pairs` ± pairs are run."""

    distance: int = 5
    widths: int = 7
    widest: float = 2.0
    pairs: int = 20
    shots: int = 4000

    least: ClassVar = {"widths": 4, "pairs": 2}


QUICK = Plan(distance=3, rounds=10, widths=4, pairs=4, shots=40_000)


def measure(plan: Plan, study: Study) -> dict[str, Any]:
    chip = plan.pulse_chip(plan.distance)
    widths = np.linspace(0, plan.widest, plan.widths)
    (kinds,) = study.map(
        scan_kinds, [{"chip": chip, "widths": widths, "pairs": plan.pairs, "shots": plan.shots}]
    )
    for kind in kinds:
        points = widths, kind["rates"]
        base, rise = fit(lambda x, base, rise: base + rise * x**2, *points, (0.1, 0.001), kind["errors"])
        guess = (kind["rates"][0], 0.001, 2.0)
        *_, power = fit(lambda x, base, rise, power: base + rise * x**power, *points, guess, kind["errors"])
        is_seen = rise.value > 3 * rise.error
        sigma_0 = kind["scale"] / math.sqrt(rise.value) if is_seen else math.nan
        kind |= {
            "sigmas": widths * kind["scale"],
            "base": base,
            "sigma_0": Estimate(sigma_0, sigma_0 * rise.error / rise.value / 2),
            "power": power if is_seen else UNKNOWN,
        }
    return {"kinds": kinds}


def scan_kinds(chip: Chip, widths: Any, pairs: int, shots: int) -> list[dict[str, Any]]:
    """The measured mean over all detectors. A ± pair cancels the slope of a miscalibrated device."""
    device = chip.build()
    graph, space = device.factor_graph, device.factor_graph.space
    scale, rng = measure_sensitivity(device, seed=chip.seed), np.random.default_rng(chip.seed)
    scans = []
    for kind in dict.fromkeys(space.kinds):
        first, chosen, rates = space.kinds.index(kind), np.array(space.kinds) == kind, []
        for width in widths:
            noise = scale[first] * torch.from_numpy(width * chosen * rng.standard_normal((pairs, len(space))))
            candidates = (space.values + torch.cat([noise, -noise])).clamp(space.lower, space.upper)
            rates.append(graph.mean_rate(device.run(candidates, shots)).view(2, pairs).mean(0))
        paired = torch.stack(rates)
        scans.append(
            {
                "kind": kind,
                "unit": space.units[first],
                "scale": scale[first],
                "rates": paired.mean(1),
                "errors": paired.std(1) / math.sqrt(pairs),
            }
        )
    return scans


def findings(data: dict[str, Any]) -> list[Finding]:
    seen = [kind for kind in data["kinds"] if math.isfinite(kind["sigma_0"].value)]
    rows = [
        Finding(
            "Kinds of parameter whose noise raises the rate", "all", f"{len(seen)} of {len(data['kinds'])}"
        )
    ]
    if not seen:
        return rows
    powers = np.array([kind["power"] for kind in seen])
    agreeing = int((abs(powers[:, 0] - 2) <= 2 * powers[:, 1]).sum())
    ends = (extreme(seen, key=lambda kind: kind["sigma_0"].value) for extreme in (min, max))
    return [
        *rows,
        Finding(
            "Power of σ, when it is left free",
            "2",
            f"median {np.nanmedian(powers[:, 0]):.2f}, from {np.nanmin(powers[:, 0]):.2f} to "
            f"{np.nanmax(powers[:, 0]):.2f}; {agreeing} of {len(seen)} within two errors of 2",
        ),
        Finding(
            "Range of σ₀",
            "several orders of magnitude",
            " to ".join(f"{kind['sigma_0'].value:.2g} {kind['unit']} ({kind['kind']})" for kind in ends),
        ),
    ]


def plot(data: dict[str, Any]) -> Figure:
    figure, axes = panels(math.ceil(len(data["kinds"]) / _COLUMNS), _COLUMNS, (1.9, 1.7))
    rates = np.array([kind["rates"] for kind in data["kinds"]])
    for panel, kind in zip(axes, data["kinds"], strict=False):
        sigmas = np.linspace(0, kind["sigmas"][-1])
        panel.errorbar(kind["sigmas"], kind["rates"], kind["errors"], fmt=".", color=COLOURS["learned"])
        panel.plot(sigmas, kind["base"].value + (sigmas / kind["sigma_0"].value) ** 2, color="black", lw=1)
        panel.set_title(kind["kind"], size=8)
        panel.text(
            0.05, 0.88, f"σ₀ = {kind['sigma_0'].value:.2g} {kind['unit']}", size=7, transform=panel.transAxes
        )
        panel.set_xticks(sigmas[[0, -1]], ["0", f"{sigmas[-1]:.2g}"])
        panel.tick_params(labelsize=7)
        panel.set_ylim(rates.min() - 0.05 * np.ptp(rates), rates.max() + 0.2 * np.ptp(rates))
    for panel in axes[len(data["kinds"]) :]:
        panel.remove()
    figure.supxlabel("σ, in the parameter's unit", size=10)
    figure.supylabel("detection rate", size=10)
    return figure
