"""What a model of the chip says of the rates before any shot is taken."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from ..core.arrays import Array
from ..core.errors import InputError


class Curvature(NamedTuple):
    """Each component's y = -ln(1 - 2 · rate) / 2 as a sum of squares about the unknown optimum θ:

        y_o(x) ≈ floor_o + Σ_r weights[o, r] · (jacobian · (x - θ))_r²

    Attributes:
        jacobian: Sparse [R, P]: how R error amplitudes depend on the parameters, in their own units.
        weights: Sparse [O, R], not negative: how often each amplitude's error flips a detector.
    """

    jacobian: scipy.sparse.csr_array
    weights: scipy.sparse.csr_array


def in_units_of(prior: Curvature, scale: Array, components: int) -> Curvature | None:
    """A checked copy, by parameters in units of `scale` [P]. It is None if it predicts no curvature."""
    if not isinstance(prior, Curvature):
        raise InputError(
            f"prior must be a Curvature, as from adapters.model_prior, not a {type(prior).__name__}"
        )
    jacobian, weights = (scipy.sparse.csr_array(x, dtype=np.float64, copy=True) for x in prior)
    if jacobian.shape[1] != len(scale) or weights.shape != (components, jacobian.shape[0]):
        raise InputError(
            f"the mask has {components} components and {len(scale)} parameters, but the prior has weights "
            f"{list(weights.shape)} and a jacobian {list(jacobian.shape)}; "
            "make it for the same circuit and controls"
        )
    if not (
        np.isfinite(jacobian.data).all() and np.isfinite(weights.data).all() and (weights.data >= 0).all()
    ):
        raise InputError("the prior's entries must be finite, and its weights not negative")
    jacobian.eliminate_zeros()
    weights.eliminate_zeros()
    rows = np.flatnonzero((np.diff(jacobian.indptr) > 0) & (weights.sum(0) > 0))
    if not len(rows):
        return None
    return Curvature(
        scipy.sparse.csr_array(jacobian[rows] @ scipy.sparse.diags_array(scale)), weights[:, rows]
    )
