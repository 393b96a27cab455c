"""An error budget from detection rates alone.

There are several gates for each rate, so it rests on a prior: gates of one kind are alike, but for a few that
are far worse (a spike-and-slab regression, searched greedily).
"""

from typing import NamedTuple

import numpy as np
import scipy.optimize
import scipy.sparse
import scipy.special

from ..core.arrays import Array, intern
from ..core.tape.operation import Kind
from .exposure import KINDS, Exposure

_USUAL_ERRORS = np.array([0.1, 1, 5, 2, 2])
"""By kind, in units of a two-qubit gate's, as in the SI1000 noise model. The rates correct each."""
_SCATTER = 0.3
"""Of the errors of ordinary gates of one kind, relative to their mean."""
_KIND_SCATTER = 1.0
"""Of each kind's mean error, relative to that in `_USUAL_ERRORS`."""
_MODEL_ERROR = 0.03
"""Of each rate, relative to it, since real errors are not depolarizing."""
_BAD_GATE, _BAD_ODDS = 8.0, 0.02
"""A bad gate's typical excess, in usual errors, and the odds that a given gate is bad."""
_RIVAL_ODDS = 0.05
"""Another gate that has these odds against the likeliest one is named beside it."""
_MOST_SUSPECTS = 20


class Budget(NamedTuple):
    """Of G groups of gates. Those of a group flip the same detectors alike, so no rate can tell them apart.

    Attributes:
        gates: The names in each group, with the one that usually holds most first.
        shares, errors: [G]: of the mean of y, and their standard deviations.
        usual: [G]: the share that it would have if its gates were like others of their kinds.
        patterns: Sparse [O, G]: how a share of 1 raises each component, in units of the mean of y.
        suspects: The groups that stand out, largest first, each with those that could be at fault instead.
        pairs: The groups that have a two-qubit gate.
    """

    gates: list[list[str]]
    shares: Array
    errors: Array
    usual: Array
    patterns: scipy.sparse.csc_array
    suspects: dict[int, list[int]]
    pairs: set[int]


def error_budget(exposure: Exposure, rates: Array, counts: Array, rate_errors: Array) -> Budget | None:
    """From each component's rate, detectors and standard error [O]. None if too few rates are usable."""
    is_read = (rates > 0) & (rates < 0.5) & (exposure.flips.sum(1) > 0)
    if np.count_nonzero(is_read) < 2:
        return None
    weights, y = counts[is_read] / counts[is_read].sum(), -np.log1p(-2 * rates[is_read]) / 2
    y, flips = y / (weights @ y), exposure.flips[np.flatnonzero(is_read)]
    noise = y**2 * (_MODEL_ERROR**2 + (rate_errors[is_read] / rates[is_read]) ** 2)
    is_of_kind = np.eye(len(_USUAL_ERRORS))[exposure.kinds]
    usual = (weights @ flips) * _fit_kinds(flips @ is_of_kind, y)[exposure.kinds]

    seen = np.argsort(-usual, kind="stable")[: np.count_nonzero(usual)]
    patterns = scipy.sparse.csc_array(
        exposure.flips[:, seen] @ scipy.sparse.diags_array(1 / (weights @ flips)[seen])
    )
    group_of = _group_equal_columns(patterns)
    patterns = patterns[:, np.unique(group_of, return_index=True)[1]]
    gates: list[list[str]] = [[] for _ in range(patterns.shape[1])]
    for gate, group in zip(seen, group_of, strict=True):
        gates[group].append(exposure.names[gate])
    by_kind = scipy.sparse.csr_array((usual[seen], (group_of, seen)), (len(gates), len(usual))) @ is_of_kind
    variances = np.bincount(group_of, (_SCATTER * usual[seen]) ** 2)
    shares, errors, suspects = _regress(patterns[np.flatnonzero(is_read)], y, noise, by_kind, variances)
    suspects = dict(sorted(suspects.items(), key=lambda item: -shares[item[0]]))
    pairs = set(np.flatnonzero(by_kind[:, KINDS.index(Kind.GATE_2)]).tolist())
    return Budget(gates, shares, errors, by_kind.sum(1), patterns, suspects, pairs)


def _fit_kinds(flips: Array, y: Array) -> Array:
    """The usual error of each kind, from y [O] ≈ flips [O, kinds] · errors. A few high rates count little."""
    start = np.log(_USUAL_ERRORS * np.median(y / (flips @ _USUAL_ERRORS)))

    def residuals(logs: Array) -> Array:
        ratios = logs - start
        # A rate sums about ten gates, which scatter independently.
        misfits = np.log(flips @ np.exp(logs) / y) / (_SCATTER / 3)
        return np.append(misfits, (ratios - ratios.mean()) / _KIND_SCATTER)

    errors: Array = np.exp(scipy.optimize.least_squares(residuals, start, loss="soft_l1").x)
    return errors


def _group_equal_columns(matrix: scipy.sparse.csc_array) -> Array:
    matrix.sort_indices()
    parts = (np.split(x, matrix.indptr[1:-1]) for x in (matrix.indices, matrix.data.astype(np.float32)))
    return intern((rows.tobytes(), values.tobytes()) for rows, values in zip(*parts, strict=True))[0]


def _regress(
    patterns: scipy.sparse.csc_array, y: Array, noise: Array, by_kind: Array, variances: Array
) -> tuple[Array, Array, dict[int, list[int]]]:
    """The posterior of the shares s [G] in y = A s + noise, and the suspects.

    Args:
        patterns: A, [O, G].
        by_kind: [G, kinds]: the prior's mean, in parts that each have a common error too.
        variances: [G]: the prior's, of each group's own scatter.
    """
    usual, common = by_kind.sum(1), _KIND_SCATTER * by_kind
    slab, residual, loadings = (_BAD_GATE * usual) ** 2, y - patterns @ usual, patterns @ common
    own = (patterns @ scipy.sparse.diags_array(variances) @ patterns.T).toarray()
    inverse = np.linalg.inv(own + loadings @ loadings.T + np.diag(noise))
    # diag(Aᵀ C⁻¹ A) needs only those entries of C⁻¹ that a gate links.
    information = patterns.multiply(scipy.sparse.csr_array(inverse * (own > 0)) @ patterns).sum(0)
    suspects: dict[int, list[int]] = {}
    variances = variances.copy()
    while len(suspects) < _MOST_SUSPECTS:
        # The Bayes factor of an excess with a half-Gaussian prior.
        z = (inverse @ residual) @ patterns / np.sqrt(information + 1 / slab)
        log_odds = np.log(2 * _BAD_ODDS / np.sqrt(1 + slab * information)) + scipy.special.log_ndtr(z)
        log_odds += z**2 / 2
        log_odds[list(suspects)] = -np.inf
        worst, *others = np.argsort(-log_odds, kind="stable").tolist()
        if log_odds[worst] < 0:
            break
        # Sherman and Morrison's update, for the slab's variance on that group.
        column = inverse @ patterns[:, [worst]].toarray()[:, 0]
        factor, overlap = 1 / (1 / slab[worst] + information[worst]), column @ patterns
        is_rival = log_odds > log_odds[worst] + np.log(_RIVAL_ODDS)
        is_rival &= overlap > np.sqrt(information * information[worst]) / 2
        suspects[worst] = [group for group in others if is_rival[group]]
        inverse -= factor * np.outer(column, column)
        information = information - factor * overlap**2
        variances[worst] += slab[worst]

    scores, mixed = (inverse @ residual) @ patterns, patterns.T @ (inverse @ loadings)
    shares = usual + variances * scores + common @ (scores @ common)
    explained = variances**2 * information + np.sum(
        common * (2 * variances[:, None] * mixed + common @ (loadings.T @ inverse @ loadings)), 1
    )
    return shares.clip(0), np.sqrt((variances + np.sum(common**2, 1) - explained).clip(0)), suspects
