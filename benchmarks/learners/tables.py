"""The results as the tables of docs/benchmarks-learner.md, and as results.json."""

import json
import math
import re
import statistics
from collections.abc import Callable
from typing import Any

from .cells import Results
from .problems import HELD_OUT, PROBLEMS, is_live, is_pulse_level
from .trial import LEARNERS

Cell = dict[str, Any]


def median_cost(cell: Cell) -> float:
    return statistics.median(math.inf if cost is None else cost for cost in cell["costs"])


def figure(problem: str, cell: Cell) -> str:
    cost = median_cost(cell)
    if problem.startswith("no-drift"):
        return f"{cost:+.2%}"
    if is_live(problem):
        return f"{1 - cost:.3f}" if math.isfinite(cost) else "diverges"
    if cost > cell["epochs"]:
        return f"> {cell['epochs']}"
    missed = sum(each is None or each > cell["epochs"] for each in cell["costs"])
    return f"{cost:.0f} ({missed} missed)" if missed else f"{cost:.0f}"


def tables(results: Results) -> dict[str, str]:
    """By the names of their markers in the page."""

    def rows(is_wanted: Callable[[str], bool]) -> Results:
        return {name: results[name] for name in PROBLEMS if name in results and is_wanted(name)}

    tuned = {
        name: {learner: cell for learner, cell in row.items() if cell["settings_tried"]}
        for name, row in rows(lambda name: True).items()
    }
    made = {
        "quadratic": _table(rows(lambda name: not is_live(name) and not is_pulse_level(name)), figure),
        "pulses": _table(rows(lambda name: not is_live(name) and is_pulse_level(name)), figure),
        "live": _table(rows(is_live), figure),
        "search": _table({name: row for name, row in tuned.items() if row}, _search),
    }
    return {name: text for name, text in made.items() if text}


def with_tables(page: str, results: Results) -> str:
    """The page, with each table between `<!-- NAME -->` and `<!-- end -->` written anew."""
    for name, text in tables(results).items():
        found = re.search(rf"(?s)<!-- {name} -->(.*?)<!-- end -->", page)
        if found is None:
            raise ValueError(f"the page has no <!-- {name} --> and <!-- end --> to put a table between")
        page = f"{page[: found.start(1)]}\n\n{text}\n\n{page[found.end(1) :]}"
    return page


def as_json(results: Results) -> str:
    """With a line for each learner on each problem, so that a diff shows what was measured again."""

    def row(cells: dict[str, Cell]) -> str:
        return ",\n".join(f'  "{name}": {json.dumps(cells[name])}' for name in LEARNERS if name in cells)

    rows = (f' "{name}": {{\n{row(results[name])}\n }}' for name in PROBLEMS if name in results)
    return "{\n" + ",\n".join(rows) + "\n}\n"


def _search(problem: str, cell: Cell) -> str:
    settings = cell["settings"]
    reuse = f" ({settings['steps']}×{settings['replay']})" if "steps" in settings else ""
    return f"{cell['settings_tried']}{reuse}{' S' if settings.get('measures_scales') else ''}"


def _table(results: Results, text: Callable[[str, Cell], str]) -> str:
    learners = [learner for learner in LEARNERS if any(learner in row for row in results.values())]
    lines = [["Problem", *learners], ["---"] * (1 + len(learners))]
    for name, row in results.items():
        label = f"{name} †" if name in HELD_OUT else name
        lines.append([label, *(text(name, row[learner]) if learner in row else "" for learner in learners)])
    return "\n".join("| " + " | ".join(line) + " |" for line in lines) if results else ""
