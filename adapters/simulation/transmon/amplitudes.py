"""From each gate's coherent error to the amplitudes of a circuit's errors."""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse
import stim
import torch
from torch import Tensor

from ....core.arrays import Array, distinct, hash_columns, offsets, ragged
from ....core.sparse import SparseMap
from ....core.tape.channels import ERRORS
from ....core.tape.tape import Stages, Tape
from ....pulses.schedule import Timeline
from .coherent import CoherentErrors, GateGroup, Transmons
from .interference import Interference, Terms, find_interference, pauli_bits, site
from .neighbours import StrayKind
from .twirl import ideal_unitary, leak_count

_TINY = 1e-30
"""Keeps the gradient of a square root finite at 0."""
_LEAKERS = {1: (0,), 2: (1, 0), 5: (1, 1, 0, 0, 0)}
"""Which qubit has leaked in |2⟩; in |02⟩ and |20⟩; and in |02⟩, |12⟩, |20⟩, |21⟩ and |22⟩."""


class SiteKind(NamedTuple):
    """What can go wrong at one kind of site.

    Attributes:
        paulis: Its terms.
        angles: For each of its qubits, the columns of the Z angles that act there.
        gate: The group and the row of the context whose amplitudes act there too, if it follows a pulse.
        column: Where those amplitudes start.
        stray: Its terms, if it is a site of ZZ or crosstalk.
    """

    paulis: tuple[str, ...]
    angles: list[list[int]]
    gate: tuple[GateGroup, int] | None = None
    column: int = 0
    stray: StrayKind | None = None


class Amplitudes:
    """A linear map from all that the pulses do wrong to *residuals*: two for each sum, then those of leakage.

    Attributes:
        kinds: Of the sites. There is one after each gate, and one for each wait.
        tape: The circuit with those sites.
        found: What adds to what.
        jacobian: Sparse [residuals, generators].
        leak_types: The type of site that each residual of leakage belongs to.
        leak_qubits: Which of that site's qubits it takes to |2⟩.
    """

    def __init__(self, transmons: Transmons, timeline: Timeline) -> None:
        contexts, tape = transmons.contexts, timeline.tape
        self.kinds, self._is_pauli = _gate_kinds(transmons)
        self.angle_count = transmons.angle_count
        self._width = self.angle_count + 2 * len(self._is_pauli)
        legs = np.flatnonzero(contexts.wait_of >= 0)
        before = contexts.angle_before(legs)
        labels, first = distinct(hash_columns(contexts.wait_of[legs], before))
        site_before = np.full(len(contexts.wait_of), -1, np.int32)
        site_before[legs] = len(self.kinds) + labels
        for columns in zip(contexts.wait_of[legs[first]].tolist(), before[first].tolist(), strict=True):
            self.kinds.append(SiteKind(("Z",), [[column for column in columns if column >= 0]]))
        self.tape = transmons.crosstalk.add_sites(
            _with_sites(tape, site_before, contexts.context_at), len(self.kinds)
        )
        self.kinds += [
            SiteKind(tuple(kind.terms), [[]] * len(kind.qubits), stray=kind)
            for kind in transmons.crosstalk.kinds
        ]

        start, paulis = ragged([[pauli_bits(pauli) for pauli in kind.paulis] for kind in self.kinds])
        is_isolated = np.array(
            [_is_isolated(kind, pauli) for kind in self.kinds for pauli in kind.paulis], np.bool_
        )
        self.found = found = find_interference(self.tape, Terms(start, paulis, is_isolated))
        leaks, self.leak_types, self.leak_qubits = self._leaks(found)
        rows = scipy.sparse.vstack([found.sums @ self._terms(start), leaks], format="csr")
        parts = scipy.sparse.vstack([rows.real, rows.imag], format="csr")
        self.jacobian = scipy.sparse.csr_array(parts[np.arange(2 * rows.shape[0]).reshape(2, -1).T.ravel()])
        self.jacobian.eliminate_zeros()
        self._map, self._sum_count = SparseMap(self.jacobian), found.sums.shape[0]

    def generators(self, errors: CoherentErrors) -> Tensor:
        """[B, generators]: the angles, then the amplitudes, of which each Pauli's has become an angle too."""
        pairs = errors.amplitudes.unflatten(1, (-1, 2))
        sizes = (pairs.square().sum(-1) + _TINY).sqrt().clamp(max=1 - 1e-9)
        factors = torch.where(self._is_pauli, sizes.arcsin() / sizes, 1)
        return torch.cat([errors.angles, (pairs * factors[..., None]).flatten(1)], dim=1)

    def residuals(self, generators: Tensor) -> Tensor:
        """[B, R]. An error exp(-i h P) has the period π in h."""
        linear = self._map(generators.T).T
        return linear - math.pi * (linear.detach() / math.pi).round()

    def probabilities(self, squares: Tensor) -> tuple[Tensor, Tensor]:
        """Of each sum, sin² |Σ h|, and of each way to leak, from the squares of the residuals."""
        sizes = squares[:, ::2] + squares[:, 1::2]
        return (sizes[:, : self._sum_count] + _TINY).sqrt().sin().square(), sizes[:, self._sum_count :]

    def _terms(self, start: Array) -> scipy.sparse.csr_array:
        """Complex [terms, generators]. Rz(θ) has h = θ/2, and an amplitude a is -ih."""
        entries: list[tuple[int, int, complex]] = []
        for first, kind in zip(start.tolist(), self.kinds, strict=False):
            for qubit, columns in enumerate(kind.angles):
                z = "".join("Z" if index == qubit else "I" for index in range(len(kind.angles)))
                entries += [(first + kind.paulis.index(z), column, 0.5) for column in columns]
            for term in range(len(kind.paulis) if kind.gate else 0):
                column = kind.column + 2 * term
                entries += [(first + term, column, 1j), (first + term, column + 1, -1)]
            for term, (column, h) in enumerate(kind.stray.terms.values() if kind.stray else ()):
                entries.append((first + term, column, h))
        return _sparse(entries, (int(start[-1]), self._width))

    def _leaks(self, found: Interference) -> tuple[scipy.sparse.csr_array, Array, Array]:
        """The entries of L √ρ, for the leak amplitudes L and the ideal state ρ before the gate."""
        entries: list[tuple[int, int, complex]] = []
        types: list[int] = []
        qubits: list[int] = []
        roots: dict[tuple[str, bytes], Array] = {}
        for number, kind in enumerate(self.kinds[kind] for kind in found.kinds):
            if kind.gate is None or not (leaks := kind.gate[0].leaks):
                continue
            name, expectation = (
                kind.gate[0].gates[0].name,
                found.expectation[found.start[number] : found.start[number + 1]],
            )
            if (key := (name, expectation.tobytes())) not in roots:
                roots[key] = _state_root(name, expectation)
            # Without a drive only |11⟩ can leak, and one number says how much of it there is.
            root = roots[key] if _is_driven(kind.gate[0]) else np.linalg.norm(roots[key][-1:], axis=1)[None]
            leakers = _LEAKERS[leaks // len(root)]
            for first, qubit in zip(range(0, leaks, len(root)), leakers, strict=True):
                for weights in root.T[abs(root).max(0) > 1e-9]:
                    for source, weight in enumerate(weights.tolist()):
                        column = kind.column + 2 * (len(kind.paulis) + first + source)
                        entries += [(len(types), column, weight), (len(types), column + 1, 1j * weight)]
                    types.append(number)
                    qubits.append(qubit)
        owners = np.array([types, qubits], np.int64)
        return _sparse(entries, (len(types), self._width)), owners[0], owners[1]


def _with_sites(tape: Tape, before: Array, after: Array) -> Tape:
    """Given the kind of site before each leg, and after each position; -1 for none."""
    surroundings = np.diff(offsets(hash_columns(tape.leg_wire, before).view(np.int64))[tape.leg_start])
    labels, first = distinct(hash_columns(tape.sequence, after, surroundings))
    widest = max(len(operation.qubits) for operation in tape.operations if operation.is_played)

    def stages(position: int) -> Stages:
        op = tape.at(position)
        kinds = before[tape.leg_start[position] : tape.leg_start[position + 1]].tolist()
        waits = [site((qubit,), kind) for qubit, kind in zip(op.qubits, kinds, strict=True) if kind >= 0]
        return (
            *waits,
            *[None] * (widest - len(waits)),
            op,
            site(op.qubits, after[position]) if after[position] >= 0 else None,
        )

    return tape.expand_labelled(labels, [stages(position) for position in first])


def _gate_kinds(transmons: Transmons) -> tuple[list[SiteKind], Tensor]:
    """One for each context, in their order; and which complex amplitudes are those of Paulis."""
    contexts, kinds = transmons.contexts, {}
    is_pauli: list[bool] = []
    for group in transmons.groups:
        qubit_count = group.uses.lines.shape[1]
        for row, number in enumerate(group.uses.numbers.tolist()):
            angles = [[int(contexts.first_angle_after[number]) + qubit] for qubit in range(qubit_count)]
            kinds[number] = SiteKind(("Z",), angles)
            if group.leaks is not None:
                column = transmons.angle_count + 2 * len(is_pauli)
                kinds[number] = SiteKind(ERRORS[qubit_count], angles, (group, row), column)
                is_pauli += [True] * group.pauli_count + [False] * group.leaks
    return [kinds[number] for number in range(len(kinds))], torch.tensor(is_pauli, dtype=torch.bool)


def _is_driven(group: GateGroup) -> bool:
    return group.leaks == leak_count(group.uses.lines.shape[1], driven=True)


def _is_isolated(kind: SiteKind, pauli: str) -> bool:
    """A gate without a drive does not follow the qubits' frames, so the phase of its swap is arbitrary."""
    if kind.stray:
        return kind.stray.is_isolated
    return kind.gate is not None and not _is_driven(kind.gate[0]) and not set(pauli) <= set("IZ")


def _state_root(gate: str, expectation: Array) -> Array:
    """√(2^k ρ) before a gate, from ⟨P⟩ after it. For a stabilizer state, ρ is a multiple of a projector."""
    ideal = ideal_unitary(gate).numpy()
    count = int(math.log2(len(ideal)))
    paulis = [
        stim.PauliString(name).to_unitary_matrix(endian="big") for name in ("I" * count, *ERRORS[count])
    ]
    after = np.tensordot(np.append(1, expectation), paulis, 1) / math.sqrt(1 + np.count_nonzero(expectation))
    root: Array = ideal.conj().T @ after @ ideal
    return root


def _sparse(entries: list[tuple[int, int, complex]], shape: tuple[int, int]) -> scipy.sparse.csr_array:
    rows, columns, values = np.array(entries, np.complex128).reshape(-1, 3).T
    return scipy.sparse.csr_array((values, (rows.real.astype(int), columns.real.astype(int))), shape)
