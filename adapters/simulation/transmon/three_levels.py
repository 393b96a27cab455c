"""Three levels in a row, evolved by the Taylor series of each sample's exponential, and its adjoint."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from ....core.arrays import Array, kernel, subroutine
from .adjoint import with_adjoint

_LANES = 64
"""Systems that step together: enough for SIMD, few enough for the L1 cache."""
_TOLERANCE = 1e-9

# Rows of the kernels' work space. Constant offsets into one array let the compiler vectorise.
_ENERGY, _LINK, _STATE, _TERM, _ROWS = (row * _LANES for row in (0, 3, 5, 11, 17))
_VECTOR = 6 * _LANES
"""A state of every lane: the real and then the imaginary part of each level."""


def evolve_chain(
    detunings: Tensor, anharmonicities: Tensor, links: Tensor, occupations: list[list[int]],
    strengths: list[float], start: list[int], step: float,
) -> Tensor:  # fmt: skip
    """The states [S, 3, len(start)] that the levels `start` reach under exp(-i · step · H) for each sample.

    Args:
        detunings, anharmonicities: [S, k, n] and [S, k], which give the levels their energies.
        links: [S, n], real or complex. H[i + 1, i] is `strengths[i]` times the link.
        occupations: [3, k]: each transmon's excitations in each level.
    """
    counts = np.array(occupations, np.float64)
    constants = anharmonicities @ torch.from_numpy(counts.T == 2).double()
    parts = torch.view_as_real(links.resolve_conj()) if links.is_complex() else links[..., None]
    weights = np.array(strengths)
    forward = partial(_evolve, occupations=counts, strengths=weights, step=step, start=np.array(start))
    adjoint = partial(_evolve_adjoint, occupations=counts, strengths=weights, step=step)
    return with_adjoint(forward, adjoint, detunings, constants, parts)


@kernel
def _evolve(
    detunings: Array, constants: Array, links: Array, occupations: Array, strengths: Array, step: float,
    start: Array,
) -> Array:  # fmt: skip
    systems, _, length = detunings.shape
    result = np.empty((systems, 3, len(start)), np.complex128)
    work, states = np.zeros(_ROWS), np.empty((len(start), _VECTOR))
    lower, upper = strengths[0], strengths[1]
    for first in range(0, systems, _LANES):
        phases = np.zeros(min(_LANES, systems - first))
        work[:], states[:] = 0.0, 0.0
        for column in range(len(start)):
            states[column, 2 * start[column] * _LANES : (2 * start[column] + 1) * _LANES] = 1.0
        for t in range(length):
            norm = _load_sample(work, phases, detunings, constants, links, occupations, strengths, first, t)
            pieces, orders = _series_for(step * norm)
            for column in range(len(start)):
                for _ in range(pieces):
                    _advance(work, states[column], lower, upper, step / pieces, orders)
        for lane in range(len(phases)):
            phase = np.exp(-1j * step * phases[lane])
            for column in range(len(start)):
                for i in range(3):
                    real = 2 * i * _LANES + lane
                    amplitude = complex(states[column, real], states[column, real + _LANES])
                    result[first + lane, i, column] = phase * amplitude
    return result


@kernel
def _evolve_adjoint(
    gradient: Array, result: Array, detunings: Array, constants: Array, links: Array, occupations: Array,
    strengths: Array, step: float,
) -> tuple[Array, Array, Array]:  # fmt: skip
    """Walks back in time with each state and its gradient, the costate. Steps are unitary, so none is stored.

    The phase of the centred energies is common to a state and its costate, and drops out.
    """
    systems, qubit_count, length = detunings.shape
    by_detuning, by_constant = np.zeros(detunings.shape), np.zeros(constants.shape)
    by_link, by_entry = np.zeros(links.shape), np.empty(_STATE)
    work, columns, lower, upper = np.zeros(_ROWS), result.shape[2], strengths[0], strengths[1]
    for first in range(0, systems, _LANES):
        phases = np.zeros(min(_LANES, systems - first))
        states, costates = _in_lanes(result, first), _in_lanes(gradient, first)
        work[:] = 0.0
        for t in range(length - 1, -1, -1):
            norm = _load_sample(work, phases, detunings, constants, links, occupations, strengths, first, t)
            pieces, orders = _series_for(step * norm)
            # Differentiating loses an order, and where H = 0 the series has none to lose.
            terms = np.empty((orders + 1, _VECTOR))
            by_entry[:] = 0.0
            for column in range(columns):
                for _ in range(pieces):
                    _advance(work, states[column], lower, upper, -step / pieces, orders)
                    _pull_back(
                        work, states[column], costates[column], terms, by_entry, lower, upper, step / pieces
                    )
            for lane in range(len(phases)):
                for level in range(3):
                    by_energy = by_entry[_ENERGY + level * _LANES + lane]
                    by_constant[first + lane, level] += by_energy
                    for q in range(qubit_count):
                        by_detuning[first + lane, q, t] += occupations[level, q] * by_energy
                for part in range(links.shape[2]):
                    by_link[first + lane, t, part] = by_entry[_LINK + part * _LANES + lane]
    return by_detuning, by_constant, by_link


@subroutine
def _in_lanes(vectors: Array, first: int) -> Array:
    """The complex vectors [S, 3, columns] of the systems from `first` on, as [columns, _VECTOR]."""
    result = np.zeros((vectors.shape[2], _VECTOR))
    for lane in range(min(_LANES, len(vectors) - first)):
        for column in range(len(result)):
            for i in range(3):
                result[column, 2 * i * _LANES + lane] = vectors[first + lane, i, column].real
                result[column, (2 * i + 1) * _LANES + lane] = vectors[first + lane, i, column].imag
    return result


@subroutine
def _load_sample(
    work: Array, phases: Array, detunings: Array, constants: Array, links: Array, occupations: Array,
    strengths: Array, first: int, t: int,
) -> float:  # fmt: skip
    """Put each lane's H in the work space, and return a bound on their norms."""
    norm, strength = 0.0, strengths[0] + strengths[1]
    for lane in range(len(phases)):
        s = first + lane
        e0, e1, e2 = constants[s, 0], constants[s, 1], constants[s, 2]
        for q in range(detunings.shape[1]):
            e0 += occupations[0, q] * detunings[s, q, t]
            e1 += occupations[1, q] * detunings[s, q, t]
            e2 += occupations[2, q] * detunings[s, q, t]
        # Centring the energies shortens the series, and costs only a phase.
        centre = (max(e0, e1, e2) + min(e0, e1, e2)) / 2
        re, im = links[s, t, 0], links[s, t, -1] * (links.shape[2] - 1)
        phases[lane] += centre
        work[_ENERGY + lane], work[_ENERGY + _LANES + lane] = e0 - centre, e1 - centre
        work[_ENERGY + 2 * _LANES + lane] = e2 - centre
        work[_LINK + lane], work[_LINK + _LANES + lane] = re, im
        norm = max(norm, max(e0, e1, e2) - centre + strength * (abs(re) + abs(im)))
    return norm


@subroutine
def _series_for(angle: float) -> tuple[int, int]:
    """Into how many pieces to cut a step of this norm, and how many orders each needs."""
    pieces = 1 + int(angle / 3)
    orders, remainder = 0, angle / pieces
    while remainder > _TOLERANCE:
        orders += 1
        remainder *= angle / pieces / (orders + 1)
    return pieces, orders


@subroutine
def _advance(work: Array, state: Array, lower: float, upper: float, step: float, orders: int) -> None:
    """state ← exp(-i · step · H) · state."""
    for i in range(_VECTOR):
        work[_STATE + i] = work[_TERM + i] = state[i]
    for order in range(orders, 0, -1):
        _horner_step(work, lower, upper, step / order)
    for i in range(_VECTOR):
        state[i] = work[_TERM + i]


@subroutine
def _pull_back(
    work: Array, state: Array, costate: Array, terms: Array, by_entry: Array, lower: float, upper: float,
    step: float,
) -> None:  # fmt: skip
    """The adjoint of `_advance` from `state`: takes `costate` back, and adds H's gradient to `by_entry`.

    Horner's rule is u[m] = state - i f H u[m + 1], with f = step / m. So the gradient of u[m + 1] is
    μ[m + 1] = i f H μ[m], the state's is Σ μ[m], and a change of H is worth Σ f Im⟨μ[m]| dH |u[m + 1]⟩.
    """
    for i in range(_VECTOR):
        work[_STATE + i] = work[_TERM + i] = state[i]
    for order in range(len(terms), 0, -1):
        for i in range(_VECTOR):
            terms[order - 1, i] = work[_TERM + i]
        _horner_step(work, lower, upper, step / order)
    for i in range(_VECTOR):
        work[_STATE + i], work[_TERM + i] = 0.0, costate[i]
    for order in range(1, len(terms) + 1):
        _add_overlaps(by_entry, work, terms[order - 1], lower, upper, step / order)
        _horner_step(work, lower, upper, -step / order)
        for i in range(_VECTOR):
            costate[i] += work[_TERM + i]


@subroutine
def _add_overlaps(total: Array, w: Array, u: Array, lower: float, upper: float, factor: float) -> None:
    """Add factor · Im⟨term| dH |u⟩ for each real entry of H, with term = p + iq and u = x + iy."""
    n = _LANES
    for i in range(n):
        p0, p1, p2 = w[_TERM + i], w[_TERM + 2 * n + i], w[_TERM + 4 * n + i]
        q0, q1, q2 = w[_TERM + n + i], w[_TERM + 3 * n + i], w[_TERM + 5 * n + i]
        x0, y0, x1, y1, x2, y2 = u[i], u[n + i], u[2 * n + i], u[3 * n + i], u[4 * n + i], u[5 * n + i]
        total[_ENERGY + i] += factor * (p0 * y0 - q0 * x0)
        total[_ENERGY + n + i] += factor * (p1 * y1 - q1 * x1)
        total[_ENERGY + 2 * n + i] += factor * (p2 * y2 - q2 * x2)
        total[_LINK + i] += factor * (
            lower * (p1 * y0 - q1 * x0 + p0 * y1 - q0 * x1) + upper * (p2 * y1 - q2 * x1 + p1 * y2 - q1 * x2)
        )
        total[_LINK + n + i] += factor * (
            lower * (p1 * x0 + q1 * y0 - p0 * x1 - q0 * y1) + upper * (p2 * x1 + q2 * y1 - p1 * x2 - q1 * y2)
        )


@subroutine
def _horner_step(w: Array, lower: float, upper: float, factor: float) -> None:
    """term ← state - i · factor · H · term, with x and y the real and imaginary parts."""
    n = _LANES
    for i in range(n):
        e0, e1, e2 = w[_ENERGY + i], w[_ENERGY + n + i], w[_ENERGY + 2 * n + i]
        a, b = lower * w[_LINK + i], lower * w[_LINK + n + i]
        c, d = upper * w[_LINK + i], upper * w[_LINK + n + i]
        x0, x1, x2 = w[_TERM + i], w[_TERM + 2 * n + i], w[_TERM + 4 * n + i]
        y0, y1, y2 = w[_TERM + n + i], w[_TERM + 3 * n + i], w[_TERM + 5 * n + i]
        w[_TERM + i] = w[_STATE + i] + factor * (e0 * y0 + a * y1 - b * x1)
        w[_TERM + n + i] = w[_STATE + n + i] - factor * (e0 * x0 + a * x1 + b * y1)
        w[_TERM + 2 * n + i] = w[_STATE + 2 * n + i] + factor * (e1 * y1 + a * y0 + b * x0 + c * y2 - d * x2)
        w[_TERM + 3 * n + i] = w[_STATE + 3 * n + i] - factor * (e1 * x1 + a * x0 - b * y0 + c * x2 + d * y2)
        w[_TERM + 4 * n + i] = w[_STATE + 4 * n + i] + factor * (e2 * y2 + c * y1 + d * x1)
        w[_TERM + 5 * n + i] = w[_STATE + 5 * n + i] - factor * (e2 * x2 + c * x1 - d * y1)
