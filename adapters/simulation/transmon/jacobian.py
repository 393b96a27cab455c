"""How a circuit's error amplitudes depend on its parameters.

An error only depends on the parameters of its own qubits and of the gates whose crosstalk it meets, so one
batch of finite differences, in which unrelated parameters move together, gives the whole Jacobian.
"""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ....core.arrays import Array, intern, ragged
from ....pulses.program import Program
from .amplitudes import Amplitudes
from .coherent import CoherentErrors, Transmons

_STEP = 1e-3
"""Of the finite differences, in typical scales."""
_BATCH = 48
_Owners = tuple[tuple[int, ...], tuple[int, ...]]


class Linearization:
    """Gives the generators [G] of `Amplitudes` at a calibration, and their Jacobian [G, P] per scale."""

    def __init__(self, program: Program, transmons: Transmons, amplitudes: Amplitudes) -> None:
        self._space, self._amplitudes = program.space, amplitudes
        self._dependence, self._colours = _dependence(program, transmons)

    @torch.no_grad()
    def __call__(
        self, values: Tensor, errors_of: Callable[[Tensor], CoherentErrors]
    ) -> tuple[Tensor, scipy.sparse.csr_array]:
        space, amplitudes, dependence, colours = (
            self._space,
            self._amplitudes,
            self._dependence,
            self._colours,
        )
        generators = amplitudes.generators(errors_of(values[None]))
        # Step away from the nearer bound, since a module need not make sense outside them.
        steps = torch.where(space.upper - values > values - space.lower, _STEP, -_STEP).double()
        directions = torch.from_numpy(colours == np.arange(colours.max() + 1)[:, None])
        probes = (values + directions * steps * space.scale).split(_BATCH)
        changes = (
            torch.cat([amplitudes.generators(errors_of(batch)) for batch in probes]) - generators
        ).numpy()
        changes = (changes[colours[dependence.col], dependence.row] + np.pi) % (2 * np.pi) - np.pi
        slopes = changes / steps.numpy()[dependence.col]
        kept = abs(slopes) > 1e-6
        local = scipy.sparse.csr_array(
            (slopes[kept], (dependence.row[kept], dependence.col[kept])), dependence.shape
        )
        return generators[0], local


def _dependence(program: Program, transmons: Transmons) -> tuple[scipy.sparse.coo_array, Array]:
    """Which parameters each angle and amplitude can depend on, and a colour for each parameter.

    No two parameters of one colour reach the same error.
    """
    space, qubits, crosstalk = program.space, program.timeline.qubits, transmons.crosstalk
    # An error's owners are its lines, and the gates that it overhears.
    owners: list[_Owners] = [((line,), ()) for line in transmons.contexts.waits.lines.tolist()]
    of_amplitudes: list[_Owners] = []
    for group in transmons.groups:
        contexts = [
            (tuple(lines), crosstalk.heard.get(number, ()))
            for lines, number in zip(group.uses.lines.tolist(), group.uses.numbers.tolist(), strict=True)
        ]
        owners += 2 * [each for each in contexts for _ in each[0]]
        of_amplitudes += [each for each in contexts for _ in range(group.amplitudes_per_context)]
    owners += [((), gates) for gates in crosstalk.sources]
    site_of, sites = intern(owners + of_amplitudes)
    line_of = {qubit: line for line, qubit in enumerate(qubits)}
    reach = _members([[line_of[qubit] for qubit in each] for each in space.qubits], len(qubits))
    in_gates = _members(list(program.gate_columns.values()), len(space)).T
    sites_reached = scipy.sparse.csr_array(
        reach @ _members([lines for lines, _ in sites], len(qubits)).T
        + in_gates @ _members([gates for _, gates in sites], in_gates.shape[1]).T
    )

    taken, colours = [0] * len(sites), []
    for reached in np.split(sites_reached.indices, sites_reached.indptr[1:-1]):
        used = 0
        for site in reached:
            used |= taken[site]
        free = ~used & (used + 1)
        for site in reached:
            taken[site] |= free
        colours.append(free.bit_length() - 1)
    return scipy.sparse.coo_array(sites_reached.T.tocsr()[site_of]), np.array(colours)


def _members(rows: Sequence[Sequence[int]], width: int) -> scipy.sparse.csr_array:
    starts, columns = ragged(rows)
    return scipy.sparse.csr_array((np.ones(len(columns)), columns, starts), (len(rows), width))
