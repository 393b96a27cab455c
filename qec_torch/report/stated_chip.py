"""The whole of a lab's chip, with the errors that its file states, for the page's map."""

from collections.abc import Collection, Mapping

import numpy as np

from ..core.arrays import Array
from ..graph.layout import embed
from ..pulses.chip.description import Chip, Qubit
from ..pulses.chip.placement import fault_of, stated_error

_OUTLIER = 1.5
"""A qubit or a pair with this many times the median error is pointed out."""
_MOST_NAMED = 8


def stated_chip_data(chip: Chip, used: Mapping[str, Array]) -> dict[str, object]:
    """`used` has where the run's own map draws each of its qubits. An error that is not stated is None."""
    index = {name: number for number, name in enumerate(chip.qubits)}
    pairs = [(index[a], index[b]) for a, b in chip.pairs]
    places = [qubit.position for qubit in chip.qubits.values()]
    if used.keys() == index.keys():
        positions = np.array([used[name] for name in index])
    elif len(set(places) - {None}) == len(places):
        positions = np.array(places)
    else:
        positions = embed(len(index), pairs)
    errors = {name: stated_error(qubit) or None for name, qubit in chip.qubits.items()}
    pair_errors = {"-".join(names): pair.error for names, pair in chip.pairs.items()}
    pairs_in_use = {"-".join(names) for names in chip.pairs if all(name in used for name in names)}
    texts = {name: _stated(qubit) for name, qubit in chip.qubits.items()}
    pair_texts = {name: f"CZ error {error:.2%}" for name, error in pair_errors.items() if error}
    unusable = [f"{name} ({texts[name]})" for name, qubit in chip.qubits.items() if fault_of(qubit)]
    findings = {
        "Worst qubits in use": _worst(errors, texts, used),
        "Worst qubits outside the circuit": _worst(errors, texts, errors.keys() - set(used)),
        "Worst pairs among the qubits in use": _worst(pair_errors, pair_texts, pairs_in_use),
        "Unusable": unusable,
    }
    return {
        "name": chip.name,
        "positions": positions.round(3).tolist(),
        "qubits": [
            {"name": name, "error": errors[name], "text": texts[name], "isUsed": name in used}
            | {"isUnusable": bool(fault_of(qubit))}
            for name, qubit in chip.qubits.items()
        ],
        "pairs": [
            {"ends": ends, "error": error, "text": f"{name}: {pair_texts.get(name, 'no error is stated')}"}
            for ends, (name, error) in zip(pairs, pair_errors.items(), strict=False)
        ],
        "findings": [
            f"{title}: {'; '.join(found[:_MOST_NAMED])}"
            + f"; and {len(found) - _MOST_NAMED} more" * (len(found) > _MOST_NAMED)
            + "."
            for title, found in findings.items()
            if found
        ],
    }


def _stated(qubit: Qubit) -> str:
    times = {"T1": qubit.t1, "T2": qubit.t2}
    errors = {"readout error": qubit.readout_error, "gate error": qubit.gate_error}
    parts = [f"{name} {time * 1e6:.3g} µs" for name, time in times.items() if time]
    parts += [f"{name} {error:.2%}" for name, error in errors.items() if error]
    return fault_of(qubit) or ", ".join(parts) or "no error is stated"


def _worst(errors: dict[str, float | None], texts: dict[str, str], among: Collection[str]) -> list[str]:
    stated = {name: error for name, error in errors.items() if error}
    least = _OUTLIER * np.median(list(stated.values())) if stated else 0.0
    ranked = sorted(stated, key=stated.__getitem__, reverse=True)
    return [f"{name} ({texts[name]})" for name in ranked if name in among and stated[name] >= least]
