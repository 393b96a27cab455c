"""What a finished run leaves: its summary, the noisy circuits of its policies, and a picture."""

import io
import json
import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from torch import Tensor

from ..device import Device, PauliSimulation
from ..files.text import write_atomically
from .checkpoint import FORMAT_VERSION
from .directory import CURVE, POLICY_CIRCUITS, SUMMARY
from .evaluator import Evaluator
from .logical_rise import AT_THE_CLOSE, logical_rise
from .logs import Logs
from .record import read_run


def write_results(
    run: Path,
    device: Device,
    evaluator: Evaluator,
    logs: Logs,
    *,
    initial: Tensor,
    learned: Tensor,
    epochs: int,
    edges: dict[str, object],
    progress: Mapping[str, object],
) -> dict[str, Any]:
    """Returns the summary, which is written last."""
    policies = {"initial": initial, "learned": learned}
    if simulation := evaluator.simulation:
        policies["optimal"] = simulation.optimal_values()
    if isinstance(device, PauliSimulation):
        for name, values in policies.items():
            write_atomically(run / POLICY_CIRCUITS[name], device.noisy_text(values))
    evaluations = {
        name: evaluator(values, name=name, epoch=epochs, closing=True) for name, values in policies.items()
    }
    logs.add_learned_rates(epochs, evaluations["learned"].component_rates)
    edr = {name: evaluation.edr for name, evaluation in evaluations.items() if math.isfinite(evaluation.edr)}
    logical = {name: evaluation.ler for name, evaluation in evaluations.items() if evaluation.ler}
    gap = edr["initial"] - edr["optimal"] if "optimal" in edr else 0.0
    components, parameters = device.factor_graph.mask.shape
    plan = evaluator.plan
    rise = logical_rise(evaluations["initial"], evaluations["learned"], AT_THE_CLOSE)
    summary = {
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
        "warnings": [text for text in (rise, device.factor_graph.unseen_warning()) if text],
    }
    from ..plots import learning_curve  # Matplotlib takes long to import.

    picture = io.BytesIO()
    learning_curve(replace(read_run(run), summary=summary)).savefig(picture, format="png", dpi=130)
    write_atomically(run / CURVE, picture.getvalue())
    write_atomically(run / SUMMARY, json.dumps(summary, indent=2) + "\n")
    return summary
