"""A belief's saved state. The keys here are the checkpoint format; the attributes' names are not."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ...pulses.errors import InputError
from ..prior import Curvature
from ..saved_state import NoneOr, Shaped, basis_template, part_of, require_like
from .belief import Belief
from .cross_terms import Epochs
from .modes import Basis

_ATTRIBUTES = {
    "belief": {
        "epochs": "epochs",
        "start": "start",
        "centre": "centre",
        "levels": "levels",
        "dispersion": "dispersion",
        "components_read": "is_read",
        "parameters_ever_read": "was_read",
        "miscalibration": "miscalibration",
        "probe_cost": "probe_cost",
    },
    "silence": {"epochs": "epochs", "was_responsive": "was_responsive"},
    "response": {"gain": "gain", "correction": "correction", "covariance": "covariance"},
    "cross_terms": {"evidence": "evidence", "fits_left": "fits_left"},
    "hessian": {
        "mean": "mean",
        "variance": "variance",
        "common_variance": "common_variance",
        "couplings": "couplings",
        "coupling_variance": "coupling_variance",
        "component_weights": "weights",
        "group_reach": "reach",
        "misfit_sum": "misfit_sum",
        "misfit_weight": "misfit_weight",
        "prior_modes": "prior_modes",
    },
    "gradient": {
        "mean": "mean",
        "variance": "variance",
        "noise_variance": "noise",
        "filters": "filters",
        "drift_prior": "prior",
    },
}
_RECENT = ("offsets", "means", "weights")


def state_of(belief: Belief) -> dict[str, Any]:
    """A copy, of tensors and plain numbers. The prior itself is not in it."""
    basis = belief.hessian.basis
    modes = (
        None
        if basis.vectors is None
        else {"members": _stored(basis.members), "vectors": _stored(basis.vectors)}
    )
    state: dict[str, Any] = {"uses_prior": belief.prior is not None, "modes": modes}
    state["recent_epochs"] = dict(zip(_RECENT, map(_stored, belief.hessian.cross_terms.recent), strict=True))
    for part, owner in _owners(belief):
        state[part] = {key: _stored(getattr(owner, name)) for key, name in _ATTRIBUTES[part].items()}
    return state


def belief_from(
    state: Any,
    mask: scipy.sparse.csr_array,
    prior: Curvature | None,
    live: bool,
    name: str,
    others: Mapping[str, object],
) -> Belief:
    """Raises an InputError for what is missing or misshapen, which the kernels would not notice.

    Args:
        others: The template of the state's further parts.
    """
    require_like(uses_prior := part_of(state, "uses_prior", name), bool, f"{name}.uses_prior")
    if uses_prior and prior is None:
        raise InputError(
            f"{name}.uses_prior says that it learned with a prior; give this learner the same one"
        )
    belief = Belief(mask, prior if uses_prior else None, live)
    modes = part_of(state, "modes", name)
    template = (
        NoneOr(dict)
        if modes is None and not uses_prior
        else basis_template(modes, mask.shape[1], f"{name}.modes")
    )
    offsets = part_of(part_of(state, "recent_epochs", name), "offsets", f"{name}.recent_epochs")
    require_like(offsets, Shaped((None, mask.shape[1], None)), f"{name}.recent_epochs.offsets")
    count, _, pairs = state["recent_epochs"]["offsets"].shape
    shapes = (Shaped((count, rows, pairs), torch.float32) for rows in (mask.shape[1], *2 * [mask.shape[0]]))
    recent = dict(zip(_RECENT, shapes, strict=True))
    require_like(state, {**state_of(belief), "modes": template, "recent_epochs": recent, **others}, name)
    belief.hessian.cross_terms.recent = Epochs(
        *(state["recent_epochs"][key].numpy().copy() for key in _RECENT)
    )
    if modes is not None:
        members, vectors = (state["modes"][key].numpy().copy() for key in ("members", "vectors"))
        if not uses_prior and not np.array_equal(members, belief.hessian.basis.members):
            raise InputError(f"the saved state's {name}.modes.members are not the gates of this mask")
        belief.hessian.basis = Basis(members, vectors)
    for part, owner in _owners(belief):
        for key, attribute in _ATTRIBUTES[part].items():
            value = state[part][key]
            setattr(owner, attribute, value.numpy().copy() if isinstance(value, Tensor) else value)
    return belief


def _owners(belief: Belief) -> Iterator[tuple[str, object]]:
    hessian = belief.hessian
    owners = belief, belief.silence, hessian.response, hessian.cross_terms, hessian, belief.drift
    return zip(_ATTRIBUTES, owners, strict=True)


def _stored(value: object) -> object:
    if isinstance(value, np.ndarray):
        return torch.from_numpy(value.copy())
    return value.item() if isinstance(value, np.generic) else value
