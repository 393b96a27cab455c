"""The edges that a run proposes for its mask, and how a new run takes them."""

import csv
import io
import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import scipy.spatial
import torch
from torch import Tensor

from ..core.arrays import Array
from ..core.errors import InputError
from ..device import Device, Simulation, program_of
from ..files.tables import escaped, read_table, unescaped
from ..files.text import PathLike, without_look_alikes, write_atomically, writing
from ..graph.factor_graph import FactorGraph
from ..learning.edges import FALSE_DISCOVERY_RATE, Edges
from ..learning.learner import Update
from ..pulses.parameters import as_float64
from .directory import PROPOSED_EDGES

_NEARBY = 384
"""Parameters tested with each component: on a surface code, those of about the next dozen qubits."""
_NAMED = 10
"""Edges that the log and the summary spell out."""


class Proposal(NamedTuple):
    """A row of the table. The component is that of `detector`, whose check is measured on `qubit`."""

    parameter: str
    detector: str
    qubit: str
    z: float


def nearby_parameters(device: Device, description: Mapping[str, Any]) -> Array:
    """[O, M]: for each component the nearest parameters outside its mask, padded with -1."""
    graph = device.factor_graph
    if isinstance(device, Simulation) and program_of(device) is None:
        # Without pulses there is no crosstalk, and an epoch is too fast to spare the time.
        return np.full((graph.mask.shape[0], 0), -1)
    positions = description["qubit_positions"].numpy()
    row_of = {qubit: row for row, qubit in enumerate(description["qubits"].tolist())}
    centres = {
        qubits: positions[[row_of[q] for q in qubits if q in row_of] or slice(None)].mean(0)
        for qubits in set(graph.space.qubits)
    }
    tree = scipy.spatial.KDTree([centres[qubits] for qubits in graph.space.qubits])
    mask, size = graph.mask, len(graph.space)
    nearby = np.full((mask.shape[0], min(_NEARBY, size)), -1)
    for row, place, own in zip(
        nearby,
        description["component_positions"].numpy(),
        np.split(mask.indices, mask.indptr[1:-1]),
        strict=True,
    ):
        nearest = np.atleast_1d(tree.query(place, min(size, len(own) + _NEARBY))[1])
        outside = nearest[~np.isin(nearest, own)][:_NEARBY]
        row[: len(outside)] = outside
    return nearby


def trusted_rates(rates: Tensor, update: Update) -> Tensor:
    """[B, O], with NaN for the readings that the learner left out."""
    values = as_float64("rates", rates).numpy(force=True).copy()
    values[~((values >= 0) & (values <= 1))] = np.nan
    values[update.bursts] = values[:, update.stuck] = np.nan
    return torch.from_numpy(values)


def _named(edges: Edges, graph: FactorGraph, description: Mapping[str, Any]) -> list[Proposal]:
    first_detectors = np.unique(graph.component_of, return_index=True)[1]
    places = description["component_positions"].numpy()[edges.components]
    nearest = scipy.spatial.KDTree(description["qubit_positions"].numpy()).query(places)[1]
    names, qubits = graph.space.qubit_names, description["qubits"].numpy()[nearest].tolist()
    return [
        Proposal(graph.space.names[p], f"D{first_detectors[o]}", names.get(q, str(q)), round(float(z), 2))
        for p, o, q, z in zip(edges.parameters, edges.components, qubits, edges.scores, strict=True)
    ]


def propose_edges(
    run: Path, edges: Edges, graph: FactorGraph, description: Mapping[str, Any], log: Callable[[str], None]
) -> dict[str, object]:
    """Write and log their table, or remove an earlier one if there are none. Returns the summary's entry."""
    found = _named(edges, graph, description)
    if found:
        text = io.StringIO()
        rows = [row._replace(parameter=escaped(row.parameter), qubit=escaped(row.qubit)) for row in found]
        writer = csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
        writer.writerows([Proposal._fields, *rows])
        write_atomically(run / PROPOSED_EDGES, text.getvalue())
        log(_in_words(found))
    else:
        with writing(run):
            (run / PROPOSED_EDGES).unlink(missing_ok=True)
    return {
        "tested": edges.tested,
        "found": len(found),
        "false_discovery_rate": FALSE_DISCOVERY_RATE,
        "clearest": [row._asdict() for row in found[:_NAMED]],
    }


def _in_words(found: list[Proposal]) -> str:
    named = "; ".join(f"{x.parameter} moves {x.detector}, on qubit {x.qubit}" for x in found[:_NAMED])
    rest = f"; and {len(found) - _NAMED} more" if len(found) > _NAMED else ""
    return f"the data show edges outside the mask, which are in {PROPOSED_EDGES}: {named}{rest}"


def add_edges(device: Device, path: PathLike) -> None:
    """Add to a device's mask the edges of a table, such as a run's `proposed_edges.csv`.

    Each row joins a `parameter`, by its name or a pattern, to the component of a `detector`, such as `D17`.
    Other columns are ignored.
    """
    graph = device.factor_graph
    space, components, parameters = graph.space, [], []
    column_of = {without_look_alikes(name): column for column, name in enumerate(space.names)}
    column_of |= {name: column for column, name in enumerate(space.names)}
    for row in read_table(path, ("name", "detector"), required=("parameter", "detector")).rows:
        if row.is_comment:
            continue
        row.require_whole(path)
        name, match = (
            unescaped(row.name),
            re.fullmatch(r"[Dd]?([0-9]{1,18})(?:[.,]0*)?", row.cells["detector"]),
        )
        try:
            if match is None or int(match[1]) >= len(graph.component_of):
                last = len(graph.component_of) - 1
                raise InputError(f"{row.cells['detector']!r} is no detector; the circuit has D0 to D{last}")
            columns = [column_of[name]] if name in column_of else space.select(name)
        except InputError as error:
            raise InputError(f"{path}, line {row.line}: {error}") from None
        parameters += columns
        components += [graph.component_of[int(match[1])]] * len(columns)
    added = scipy.sparse.csr_array((np.ones(len(parameters)), (components, parameters)), graph.mask.shape)
    device.factor_graph = replace(graph, mask=scipy.sparse.csr_array((graph.mask + added) != 0))
