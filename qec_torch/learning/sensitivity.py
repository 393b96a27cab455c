"""The paper's "Calibration of detector sensitivities"."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..core.aliases import Values
from ..core.checks import require_whole
from ..core.errors import InputError
from ..device import Device
from ..graph.stated import STATED
from .policy import as_vector

_WIDTHS = (1.0, 2.0, 3.0)
"""The σ of a sweep, in typical scales."""
_RETRIES, _RETRY_FACTOR = 2, 4.0
_WIDEST, _NARROWEST = 2.0, 0.02
"""A scale stays within these multiples of the widths that were swept, or of the typical one."""


class SensitivityFit(NamedTuple):
    """EDR = EDR₀ + (σ/σ₀)² for one kind of parameter, over the detectors that it reaches.

    σ and σ₀ are in multiples of each parameter's typical scale. σ₀ is infinite if no rise was seen.
    """

    sigmas: Tensor
    rates: Tensor
    base_rate: float
    sigma_0: float


def fit_sensitivities(
    device: Device, *, values: Values | None = None, pairs: int = 3, shots: int = 4000, seed: int = 0
) -> dict[str, SensitivityFit]:
    """Perturb all parameters of one kind by N(0, σ²), sweep σ, and fit the rise; kind by kind.

    Perturbations come in ± pairs, which cancels the slope that a miscalibrated device has. A sweep
    that doubles the rate is repeated narrower, and one that shows next to nothing, wider.
    A lab's own parameters are left out, since it has stated their scales.

    Args:
        values: The calibration [P] to perturb. Default: the controls' own.
        pairs: The pairs of candidates at each σ.
    """
    require_whole("pairs", pairs, 1)
    graph, space = device.factor_graph, device.factor_graph.space
    centre = space.values if values is None else as_vector("values", values, len(space))
    if not (measured := [kind for kind in dict.fromkeys(space.kinds) if kind != STATED]):
        return {}
    generator = torch.Generator().manual_seed(seed)
    base_rates = _typical(device.run(centre.expand(2 * pairs, -1), shots))
    kinds, fits = np.array(space.kinds), {}
    for kind in measured:
        chosen = kinds == kind
        weights = graph.detector_counts * torch.from_numpy(graph.mask @ chosen) * base_rates.isfinite()
        if not weights.any():
            fits[kind] = SensitivityFit(torch.zeros(0), torch.zeros(0), math.nan, math.inf)
            continue
        base_rate = float((base_rates * weights).nansum() / weights.sum())
        sigmas = torch.tensor(_WIDTHS, dtype=torch.float64)
        for attempt in range(1 + _RETRIES):
            noise = torch.zeros(len(sigmas), pairs, len(space), dtype=torch.float64)
            noise[..., chosen] = torch.randn(
                *noise.shape[:2], chosen.sum(), generator=generator, dtype=noise.dtype
            )
            noise *= sigmas[:, None, None] * space.scale
            candidates = (centre + torch.stack([noise, -noise], dim=2)).clamp(space.lower, space.upper)
            rates = device.run(candidates.flatten(0, 2), shots).unflatten(0, candidates.shape[:3])
            rises = _mean_rise(rates - base_rates, weights)
            too_wide, too_narrow = rises[-1] > base_rate, rises[-1] < 0.01 * base_rate
            if attempt == _RETRIES or not (too_wide or too_narrow):
                break
            sigmas = sigmas / _RETRY_FACTOR if too_wide else sigmas * _RETRY_FACTOR
        curvature = float((rises * sigmas**2).nansum() / (sigmas**4 * rises.isfinite()).sum())
        fits[kind] = SensitivityFit(
            sigmas, base_rate + rises, base_rate, curvature**-0.5 if curvature > 0 else math.inf
        )
    return fits


def measure_sensitivity(
    device: Device,
    *,
    rise: float = 0.02,
    values: Values | None = None,
    pairs: int = 3,
    shots: int = 4000,
    seed: int = 0,
) -> Tensor:
    """A scale [P] with which N(0, 1) on any one kind of parameter raises the rate by the share `rise`.

    A kind that has hardly any effect is not scaled up without limit, and a lab's own parameters
    keep the scales that it has stated. See `fit_sensitivities`.
    """
    if not 0 < rise < 1:
        raise InputError(f"rise must be between 0 and 1, not {rise!r}")
    factors = {STATED: 1.0}
    for kind, fit in fit_sensitivities(device, values=values, pairs=pairs, shots=shots, seed=seed).items():
        factor = fit.sigma_0 * math.sqrt(rise * fit.base_rate)
        widest = _WIDEST * max([1.0, *fit.sigmas[:1].tolist()]) if math.isfinite(factor) else 1.0
        factors[kind] = min(max(factor, _NARROWEST), widest) if math.isfinite(factor) else widest
    space = device.factor_graph.space
    scale = space.scale * torch.tensor([factors[kind] for kind in space.kinds], dtype=torch.float64)
    scale = torch.minimum(scale, torch.maximum((space.upper - space.lower) / 10, _NARROWEST * space.scale))
    return torch.where(torch.tensor([kind == STATED for kind in space.kinds]), space.scale, scale)


def _typical(rates: Tensor) -> Tensor:
    """The median over candidates, which a burst does not move."""
    return rates.nanquantile(0.5, dim=0)


def _mean_rise(rises: Tensor, weights: Tensor) -> Tensor:
    """[σ]: from rises [σ, pairs, 2, O]. The median over pairs keeps a burst out."""
    paired = rises.mean(2)
    means = (paired * weights).nansum(-1) / (paired.isfinite() * weights).sum(-1)
    return _typical(means.T)
