"""A belief's saved state. The keys here are the checkpoint format; the attributes' names are not."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ...core.errors import InputError
from ..prior import Curvature, in_units_of
from ..saved_state import NoneOr, Shaped, basis_template, part_of, require_like
from .belief import Belief
from .cross_terms import Epochs
from .gate_hessian import GateHessian
from .migration import is_before_format_3, with_parts_of_format_3
from .modes import Basis
from .secant import Secant

_ATTRIBUTES = {
    "belief": {
        "epochs": "epochs",
        "levels": "levels",
        "components_read": "is_read",
        "parameters_ever_read": "was_read",
        "probe_cost": "probe_cost",
        "has_level": "has_level",
        "relative_noise": "relative_noise",
    },
    "trust_region": {
        "anchor": "anchor",
        "radius": "radius",
        "is_binding": "is_binding",
        "evidence": "evidence",
        "slope": "slope",
        "credit": "credit",
        "pairs": "pairs",
        "unchecked_pairs": "unchecked",
    },
    "skew": {"score": "score", "precision": "precision", "moment": "moment", "believed": "believed"},
    "silence": {"epochs": "epochs", "was_responsive": "was_responsive", "has_varied": "has_varied"},
    "hessian": {
        "mean": "mean",
        "variance": "variance",
        "common_variance": "common_variance",
        "couplings": "couplings",
        "coupling_variance": "coupling_variance",
        "component_weights": "weights",
        "group_weights": "group_weights",
        "misfit_sum": "misfit_sum",
        "misfit_weight": "misfit_weight",
    },
    "optimum": {
        "start": "start",
        "centre": "centre",
        "miscalibration": "miscalibration",
        "miscalibration_error": "miscalibration_error",
        "dispersion": "dispersion",
    },
    "gradient": {
        "mean": "mean",
        "variance": "variance",
        "noise_variance": "noise",
        "filters": "by_mode",
        "drift_prior": "prior",
    },
    "prior_modes": {
        "eigenvalues": "prior_eigenvalues",
        "ridge": "ridge",
        "units": "units",
        "is_mistaken": "is_mistaken",
    },
}
_RECENT, _MATRICES = ("offsets", "means", "weights"), ("jacobian", "weights")
_SECANT = ("gain", "correction", "covariance")


def state_of(belief: Belief) -> dict[str, Any]:
    """A copy, of tensors and plain numbers. It holds the prior, which later releases may not reproduce."""
    hessian, basis = belief.hessian, belief.hessian.basis
    state: dict[str, Any] = {"prior": None, "modes": None}
    if belief.prior:
        state["prior"] = dict(zip(_MATRICES, map(_stored_matrix, belief.prior), strict=True))
    if basis.vectors is not None:
        state["modes"] = {"members": _stored(basis.members), "vectors": _stored(basis.vectors)}
    if isinstance(hessian, GateHessian):
        state["recent_epochs"] = dict(zip(_RECENT, map(_stored, hessian.recent), strict=True))
        state["secant"] = dict(zip(_SECANT, map(_stored, hessian.secant), strict=True))
    for part, owner in _owners(belief):
        state[part] = {key: _stored(getattr(owner, name)) for key, name in _ATTRIBUTES[part].items()}
    return state


def belief_from(
    state: Any, mask: scipy.sparse.csr_array, live: bool, name: str, others: Mapping[str, object]
) -> Belief:
    """Raises an InputError for what is missing or misshapen, which the kernels would not notice.

    Args:
        others: The template of the state's further parts.
    """
    (components, size), prior = mask.shape, None
    if (saved := part_of(state, "prior", name)) is not None:
        matrices = (_matrix(part_of(saved, key, f"{name}.prior"), f"{name}.prior.{key}") for key in _MATRICES)
        prior = in_units_of(Curvature(*matrices), np.ones(size), components)
    belief, modes = Belief(mask, prior, live), part_of(state, "modes", name)
    hessian, template = belief.hessian, {**state_of(belief), **others, "prior": NoneOr(dict)}
    if is_before_format_3(state):
        state = with_parts_of_format_3(state, template)
    template["trust_region"] = template["trust_region"] | {"anchor": NoneOr(Shaped((size,), torch.float64))}
    if modes is not None or prior:
        template["modes"] = basis_template(modes, size, f"{name}.modes")
    else:
        template["modes"] = NoneOr(dict)
    if isinstance(hessian, GateHessian):
        offsets: Any = part_of(part_of(state, "recent_epochs", name), "offsets", f"{name}.recent_epochs")
        require_like(offsets, Shaped((None, size, None)), f"{name}.recent_epochs.offsets")
        shapes = [(len(offsets), rows, offsets.shape[2]) for rows in (size, components, components)]
        template["recent_epochs"] = {
            key: Shaped(x, torch.float32) for key, x in zip(_RECENT, shapes, strict=True)
        }
    require_like(state, template, name)

    if isinstance(hessian, GateHessian):
        hessian.recent = Epochs(*(_loaded(state["recent_epochs"][key]) for key in _RECENT))
        hessian.secant = Secant(*(_loaded(state["secant"][key]) for key in _SECANT))
    if modes is not None:
        members, vectors = (_loaded(state["modes"][key]) for key in ("members", "vectors"))
        if not prior and not np.array_equal(members, hessian.basis.members):
            raise InputError(f"the saved state's {name}.modes.members are not the gates of this mask")
        hessian.basis = Basis(members, vectors)
    for part, owner in _owners(belief):
        for key, attribute in _ATTRIBUTES[part].items():
            setattr(owner, attribute, _loaded(state[part][key]))
    return belief


def _owners(belief: Belief) -> Iterator[tuple[str, object]]:
    hessian = belief.hessian
    yield from (("belief", belief), ("silence", belief.silence), ("hessian", hessian))
    yield from (("optimum", belief.optimum), ("gradient", belief.optimum.readings))
    yield from (("trust_region", belief.region), ("skew", belief.optimum.skew))
    if belief.prior:
        yield "prior_modes", hessian


def _stored(value: object) -> object:
    if isinstance(value, np.ndarray):
        return torch.from_numpy(value.copy())
    return value.item() if isinstance(value, np.generic) else value


def _loaded(value: Any) -> Any:
    return value.numpy().copy() if isinstance(value, Tensor) else value


def _stored_matrix(matrix: scipy.sparse.csr_array) -> dict[str, object]:
    indices = {"row_starts": matrix.indptr, "columns": matrix.indices}
    stored = {key: torch.tensor(x, dtype=torch.int32) for key, x in indices.items()}
    return {**stored, "values": _stored(matrix.data), "width": int(matrix.shape[1])}


def _matrix(saved: Any, name: str) -> scipy.sparse.csr_array:
    indices = Shaped((None,), torch.int32)
    template = {
        "row_starts": indices,
        "columns": indices,
        "values": Shaped((None,), torch.float64),
        "width": 0,
    }
    require_like(saved, template, name)
    parts = tuple(_loaded(saved[key]) for key in ("values", "columns", "row_starts"))
    try:
        matrix = scipy.sparse.csr_array(parts, shape=(len(parts[2]) - 1, saved["width"]))
        matrix.check_format(full_check=True)
    except ValueError as error:
        raise InputError(f"the saved state's {name} is no sparse matrix: {error}") from None
    return matrix
