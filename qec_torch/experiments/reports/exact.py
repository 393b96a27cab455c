"""The findings and the figure of the experiment on the exact device."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..shared.estimates import Finding, reduction
from ..shared.figures import COLOURS, legend, panels
from ..shared.memory import BASES

_ORIGINS = {"own": ("this basis", COLOURS["learned"]), "other": ("the other basis", COLOURS["fixed"])}


def findings(data: dict[str, Any]) -> list[Finding]:
    rows = []
    for code in data["codes"]:
        total, resolved, alike = (
            sum(memory["pairs"][key] for memory in code["memories"]) for key in ("all", "resolved", "alike")
        )
        ours = f"in {alike} of the {resolved} pairs of policies whose LERs differ, out of {total}"
        rows.append(Finding(f"{_title(code)}: fewer detections mean a lower LER", "assumed", ours))
        for basis in BASES:
            for origin, (label, _) in _ORIGINS.items():
                gains = [_gains(memory, origin) for memory in code["memories"] if memory["basis"] == basis]
                quantity = f"{_title(code)}, {basis} basis, trained in {label}: lower by, on each chip"
                rows.append(Finding(quantity, "-", "; ".join(gains)))
    return rows


def _gains(memory: dict[str, Any], origin: str) -> str:
    last, detection = memory[origin][-1], memory["exact"]["detection"]
    exact, twirled = (
        reduction(memory[x]["logical"][0], memory[x]["logical"][last]) for x in ("exact", "twirled")
    )
    fewer = 1 - detection[last] / detection[0]
    return f"detections {fewer:.1%}, LER {exact.percent()} (twirled {twirled.percent()})"


def plot(data: dict[str, Any]) -> Figure:
    figure, axes = panels(len(data["codes"]), len(BASES), (4.2, 3.0))
    cases = [(code, basis) for code in data["codes"] for basis in BASES]
    for panel, (code, basis) in zip(axes, cases, strict=True):
        memories = [memory for memory in code["memories"] if memory["basis"] == basis]
        for memory in memories:
            x, (y, errors) = np.array(memory["exact"]["detection"]), np.array(memory["exact"]["logical"]).T
            is_first = memory is memories[0]
            for origin, (label, colour) in _ORIGINS.items():
                path, name = [0, *memory[origin]], f"trained in {label}" if is_first else None
                panel.errorbar(
                    100 * x[path], 1e3 * y[path], 1e3 * errors[path], lw=1, color=colour, label=name
                )
                panel.plot(100 * x[path[-1]], 1e3 * y[path[-1]], "o", ms=5, color=colour)
            panel.plot(100 * x[0], 1e3 * y[0], "ks", ms=5, zorder=3, label="initial" if is_first else None)
        panel.set(
            xlabel="detection rate (%)", ylabel="LER per 1,000 cycles", title=f"{_title(code)}, {basis} basis"
        )
    legend(axes[0])
    return figure


def _title(code: dict[str, Any]) -> str:
    return f"{code['code'].capitalize()} code, d={code['distance']}"
