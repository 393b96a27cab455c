"""Choose a chip's qubits for a circuit's."""

import difflib
import math
from collections.abc import Sequence
from contextlib import suppress
from itertools import islice

import rustworkx

from ...core.errors import InputError
from ...core.tape.tape import Tape
from .defaults import drive_of
from .description import Chip, Qubit

_PLACEMENTS_COMPARED, _SEARCH_STEPS = 2000, 30_000_000


def place(tape: Tape, chip: Chip, qubits: Sequence[str] | None = None) -> dict[int, str]:
    """The chip's qubit for each that the circuit plays on.

    Args:
        qubits: Their names, in ascending order of index. Default: where the circuit's pairs fit, on active
            qubits as far as it can be, with the least stated error.
    """
    played = [operation for operation in tape.operations if operation.is_played]
    indices = sorted({qubit for operation in played for qubit in operation.qubits})
    pairs = sorted({(min(op.qubits), max(op.qubits)) for op in played if op.is_gate and len(op.qubits) == 2})
    if qubits is None:
        usable = [name for name, qubit in chip.qubits.items() if not fault_of(qubit)]
        active = [name for name in usable if chip.qubits[name].active]
        if len(indices) <= len(active) < len(usable):
            with suppress(InputError):  # A search of the whole chip may end before it meets these places.
                return _best_fit(indices, pairs, chip, active)
        return _best_fit(indices, pairs, chip, usable)
    names = [x.strip() for x in qubits.split(",")] if isinstance(qubits, str) else list(map(str, qubits))
    # A circuit may give coordinates to qubits that it never plays on.
    named = tape.qubits if len(names) == len(tape.qubits) else indices
    if len(names) != len(named):
        raise InputError(f"the circuit has {len(indices)} qubits, and {len(names)} are named")
    for name in names:
        if name not in chip.qubits:
            close = ", ".join(difflib.get_close_matches(name, chip.qubits, n=3, cutoff=0))
            raise InputError(f"the chip has no qubit {name!r}; the closest are {close}")
        if names.count(name) > 1:
            raise InputError(f"the qubit {name} is named twice")
    placed = {index: name for index, name in zip(named, names, strict=True) if index in set(indices)}
    for name in placed.values():
        if fault := fault_of(chip.qubits[name]):
            raise InputError(f"the qubit {name} cannot be used: {fault}")
    for a, b in pairs:
        if chip.pair_of(placed[a], placed[b]) is None:
            raise InputError(
                f"the chip has no CZ on {placed[a]}-{placed[b]}, for the circuit's qubits {a} and {b}; "
                "name other qubits, or none to have the circuit placed"
            )
    return placed


def fault_of(qubit: Qubit) -> str | None:
    silent = [gate for gate in ("X", "SQRT_X") if drive_of(qubit, gate)[0].amplitude == 0]
    return qubit.unusable or (f"its {silent[0]} pulse has an amplitude of 0" if silent else None)


def _best_fit(
    indices: list[int], pairs: list[tuple[int, int]], chip: Chip, names: list[str]
) -> dict[int, str]:
    node = {name: number for number, name in enumerate(names)}
    links = {(node[a], node[b]): x for (a, b), x in _pair_costs(chip).items() if {a, b} <= node.keys()}
    wanted = [(indices.index(a), indices.index(b)) for a, b in pairs]
    if len(names) == len(indices) and {tuple(sorted(link)) for link in links} == set(wanted):
        return dict(zip(indices, names, strict=True))  # Every other place has the same qubits and pairs.
    graphs: list[rustworkx.PyGraph[int, None]] = []
    for count, edges in ((len(names), list(links)), (len(indices), wanted)):
        graphs.append(graph := rustworkx.PyGraph())
        graph.add_nodes_from(range(count))
        graph.add_edges_from_no_data(edges)
    errors = _qubit_costs([chip.qubits[name] for name in names])
    links |= {(b, a): error for (a, b), error in links.items()}

    def cost(nodes: list[int]) -> tuple[int, float, list[int]]:
        error = math.fsum([*(errors[x] for x in nodes), *(links[nodes[a], nodes[b]] for a, b in wanted)])
        return sum(not chip.qubits[names[x]].active for x in nodes), error, nodes

    fits = rustworkx.vf2_mapping(
        graphs[0], graphs[1], subgraph=True, induced=False, id_order=False, call_limit=_SEARCH_STEPS
    )
    placements = [sorted(fit, key=fit.__getitem__) for fit in islice(fits, _PLACEMENTS_COMPARED)]
    if not placements:
        most = [max(map(graph.degree, graph.node_indices()), default=0) for graph in graphs]
        raise InputError(
            f"found no place for the circuit on {chip.name}: it has {len(indices)} qubits and "
            f"{len(pairs)} pairs, with up to {most[1]} on one qubit, and the chip has {len(names)} usable "
            f"qubits and {graphs[0].num_edges()} pairs, with up to {most[0]}; choose a smaller circuit, or "
            "name the qubits"
        )
    return {index: names[x] for index, x in zip(indices, min(placements, key=cost), strict=True)}


def _error_terms(qubit: Qubit) -> list[float | None]:
    """Roughly what its readout, gates, T1 and T2 add to the error of a cycle of a microsecond."""
    decay = [qubit.t1 and 0.25e-6 / qubit.t1, qubit.t2 and 0.5e-6 / qubit.t2]
    return [qubit.readout_error, qubit.gate_error and 2 * qubit.gate_error, *decay]


def stated_error(qubit: Qubit) -> float:
    """Roughly what the qubit adds to the error of a cycle, by those of its figures that are stated."""
    return sum(filter(None, _error_terms(qubit)))


def _qubit_costs(qubits: list[Qubit]) -> list[float]:
    by_term = zip(*map(_error_terms, qubits), strict=True)
    return [math.fsum(terms) for terms in zip(*map(_filled, by_term), strict=True)]


def _pair_costs(chip: Chip) -> dict[tuple[str, str], float]:
    """A CZ that is only assumed counts as one that fails, so that the lab's own are chosen first."""
    errors = _filled([pair.error for pair in chip.pairs.values()])
    return {key: x + (pair.cz is None) for (key, pair), x in zip(chip.pairs.items(), errors, strict=True)}


def _filled(errors: Sequence[float | None]) -> list[float]:
    """What was not measured is taken as the worst that was, since it is often a fit that failed."""
    worst = max(filter(None, errors), default=0.0)
    return [worst if error is None else error for error in errors]
