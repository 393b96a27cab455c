"""What a finished run leaves: its summary, the noisy circuits of its policies, and a picture."""

import json
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import TypedDict, cast

from torch import Tensor

from ..device import Device, PauliSimulation, approximations
from ..files.text import write_atomically
from .checkpoint import FORMAT_VERSION
from .directory import CURVE, POLICY_CIRCUITS, SUMMARY
from .evaluator import Evaluation, Evaluator
from .logs import Logs
from .outcome import Verdict, outcome_warning
from .record import RunRecord, read_run


class Progress(TypedDict):
    """The candidates, shots and cycles that a run has `spent`, and how far it got."""

    spent: dict[str, int | None]
    left_to_gain: float | None
    stopped_early: bool


class Summary(Progress):
    """`summary.json`. The keys of its tables of rates are the policies: initial, learned and optimal."""

    outcome: str | None
    confirmation: Verdict
    format_version: int
    parameters: int
    reward_components: int
    epochs: int
    edr: dict[str, float | None]
    edr_error: dict[str, float]
    edr_is_exact: bool
    gap_closed: float | None
    ler: dict[str, float | None]
    ler_per: str
    cycles: int | None
    cycles_is_guess: bool
    cycles_note: str | None
    ler_statistics: dict[str, dict[str, float]]
    decoder: str | None
    decoder_prior: str | None
    decoded_only_at_end: bool
    no_ler_because: str | None
    proposed_edges: dict[str, object]
    warnings: list[str]


def write_results(
    run: Path,
    device: Device,
    evaluator: Evaluator,
    logs: Logs,
    policies: Mapping[str, Tensor],
    evaluations: Mapping[str, Evaluation],
    *,
    verdict: Verdict,
    faults: list[str],
    epochs: int,
    edges: dict[str, object],
    progress: Progress,
    draw_curve: Callable[[RunRecord], bytes],
) -> Summary:
    """Returns the summary, which is written last."""
    simulation = evaluator.simulation
    if simulation and evaluations:
        policies = {**policies, "optimal": (optimal := simulation.optimal_values())}
        evaluations = {
            **evaluations,
            "optimal": evaluator(optimal, name="optimal", epoch=epochs, closing=True),
        }
    if isinstance(device, PauliSimulation):
        for name, values in policies.items():
            write_atomically(run / POLICY_CIRCUITS[name], device.noisy_text(values))
    if evaluations:
        logs.add_learned_rates(epochs, evaluations["learned"].component_rates)
    edr = {name: evaluation.edr for name, evaluation in evaluations.items() if math.isfinite(evaluation.edr)}
    logical = {name: evaluation.ler for name, evaluation in evaluations.items() if evaluation.ler}
    gap = edr["initial"] - edr["optimal"] if "optimal" in edr else 0.0
    components, parameters = device.factor_graph.mask.shape
    plan = evaluator.plan
    warnings = (
        outcome_warning(verdict),
        *faults,
        device.factor_graph.unseen_warning(),
        *approximations(device),
    )
    summary = {
        "outcome": verdict["outcome"],
        "confirmation": verdict,
        "format_version": FORMAT_VERSION,
        "parameters": int(parameters),
        "reward_components": int(components),
        "epochs": epochs,
        **progress,
        "edr": {name: edr.get(name) for name in POLICY_CIRCUITS},
        "edr_error": {name: evaluations[name].edr_error for name in edr},
        "edr_is_exact": simulation is not None,
        "gap_closed": (edr["initial"] - edr["learned"]) / gap if gap > 1e-12 else None,
        "ler": {name: logical[name].rate if name in logical else None for name in POLICY_CIRCUITS},
        **evaluator.counted_cycles.figures(),
        "ler_statistics": {name: errors.statistics() for name, errors in logical.items()},
        "decoder": plan.name if plan else None,
        "decoder_prior": evaluator.prior_name if plan else None,
        "decoded_only_at_end": bool(plan and plan.closing_only),
        "no_ler_because": evaluator.no_ler_because if len(logical) < len(policies) else None,
        "proposed_edges": edges,
        "warnings": list(filter(None, warnings)),
    }
    write_atomically(run / CURVE, draw_curve(replace(read_run(run), summary=summary)))
    write_atomically(run / SUMMARY, json.dumps(summary, indent=2) + "\n")
    return cast(Summary, summary)
