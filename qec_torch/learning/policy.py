"""The Gaussian policy of the paper's "Problem setup"."""

import math
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..pulses.arrays import Array, kernel
from ..pulses.controls import Controls
from ..pulses.errors import InputError
from ..pulses.parameters import ParameterSpace

_LOG_STD_RANGE = (math.log(1e-4), math.log(1e2))
_GRADING = 0.6
"""The variances of an epoch's pairs are spread evenly over σ² (1 ± this), which shows the total curvature."""


@dataclass(frozen=True, eq=False)
class Batch:
    """B candidates, with what the loss needs to know of the policy that drew them.

    Attributes:
        values: Float64 [B, P], in the parameters' own units and within their bounds.
        samples: [B, P], in rescaled units, before the bounds were applied.
        log_density: [B, P]: ln π_i(p_i | θ̃), up to a constant.
    """

    values: Tensor
    samples: Tensor
    log_density: Tensor

    def __len__(self) -> int:
        return len(self.values)


@dataclass(frozen=True, eq=False)
class Pairs:
    """B candidates in mirrored pairs. Run them in order, so that drift cancels within each pair.

    Attributes:
        values: Float64 [B, P], in the parameters' own units and within their bounds.
        centre: [P], in rescaled units.
        offsets: [B // 2, P]: candidates 2b and 2b + 1 are centre ± offsets[b]. An odd one out is the centre.
    """

    values: Tensor
    centre: Tensor
    offsets: Tensor

    def __len__(self) -> int:
        return len(self.values)


def candidate_values(candidates: Any) -> Any:
    """The values of a `Batch` or of `Pairs`; anything else is taken to be values already."""
    return candidates.values if isinstance(candidates, Batch | Pairs) else candidates


def as_vector(name: str, values: Any, size: int | None = None) -> Tensor:
    """A float64 copy of an array or tensor [size]. With a size given, a number stands for all entries."""
    try:
        vector = torch.as_tensor(values.copy() if hasattr(values, "strides") else values, dtype=torch.float64)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{name} must be an array of numbers: {error}") from None
    if vector.ndim == 0 and size is not None:
        vector = vector.expand(size)
    if vector.ndim != 1 or size not in (None, len(vector)):
        raise InputError(
            f"{name} must have shape [{'P' if size is None else size}], not {list(vector.shape)}"
        )
    return vector.detach().cpu().clone()


class GaussianPolicy(nn.Module):
    """p ~ N(μ, diag σ²), learned in rescaled units: p = origin + scale · (shift + exp(log_std) · z).

    Args:
        start: `Controls`, a `ParameterSpace`, or initial values [P].
        scale: The size of one rescaled unit, [P]; see `measure_sensitivity`. Default: typical scales.
        std: The initial σ, in rescaled units.
        lower, upper: Bounds that no candidate leaves. Default: those of `start`.
        seed: Of the policy's own generator. Torch's global one is never touched.
        dtype: Of the arithmetic in rescaled units. Candidates are always float64.
    """

    origin: Tensor
    scale: Tensor
    lower: Tensor
    upper: Tensor

    def __init__(
        self,
        start: Any,
        scale: Any = None,
        *,
        std: float = 0.6,
        lower: Any = None,
        upper: Any = None,
        seed: int = 0,
        dtype: torch.dtype = torch.float32,
    ) -> None:
        super().__init__()
        space = start.parameter_space() if isinstance(start, Controls) else start
        if isinstance(space, ParameterSpace):
            start, defaults = space.values, (space.scale, space.lower, space.upper)
        elif scale is None:
            raise InputError("initial values need a scale: the rough size of each one's miscalibration")
        else:
            defaults = (scale, torch.tensor(-math.inf), torch.tensor(math.inf))
        self.register_buffer("origin", as_vector("the initial values", start))
        for name, given, default in zip(
            ("scale", "lower", "upper"), (scale, lower, upper), defaults, strict=True
        ):
            self.register_buffer(name, as_vector(name, default if given is None else given, len(self.origin)))
        self._check(std, seed)
        self.shift = nn.Parameter(torch.zeros(len(self.origin), dtype=dtype))
        self.log_std = nn.Parameter(torch.full((len(self.origin),), math.log(std), dtype=dtype))
        self.generator = torch.Generator().manual_seed(int(seed))

    @property
    def mean(self) -> Tensor:
        """μ in the parameters' own units: the learned calibration, float64 [P]."""
        return self.to_values(self.shift.detach())

    @property
    def std(self) -> Tensor:
        """σ in the parameters' own units."""
        return self.scale * self.log_std.detach().exp()

    def to_values(self, samples: Tensor) -> Tensor:
        """From rescaled units to the parameters' own, within bounds."""
        return torch.addcmul(self.origin, samples.double(), self.scale).clamp_(self.lower, self.upper)

    @torch.no_grad()
    def sample(self, count: int) -> Batch:
        """Draw candidates. One that falls outside a bound plays at the bound."""
        if not isinstance(count, Integral) or count < 1:
            raise InputError(f"the number of candidates must be a whole number of at least 1, not {count!r}")
        self.keep_in_bounds()
        noise = torch.randn(int(count), len(self.shift), generator=self.generator, dtype=self.shift.dtype)
        samples = torch.addcmul(self.shift, noise, self.log_std.exp())
        return Batch(self.to_values(samples), samples, self.log_density(samples))

    def sample_pairs(self, count: int) -> Pairs:
        """Draw mirrored candidates. Near a bound they centre a little inside it, to stay symmetric."""
        if not isinstance(count, Integral) or count < 2:
            raise InputError(f"mirrored candidates need a whole number of at least 2, not {count!r}")
        self.keep_in_bounds()
        offsets = torch.randn(
            int(count) // 2, len(self.shift), generator=self.generator, dtype=self.shift.dtype
        )
        grades = (2 * torch.randperm(len(offsets), generator=self.generator).numpy() + 1) / len(offsets) - 1
        offsets.numpy()[:] *= np.sqrt(1 + _GRADING * grades, dtype=np.float32)[:, None]
        centre, values = self.shift.detach().clone(), np.empty((count, len(self.shift)))
        fixed = (self.log_std.detach().exp(), self.origin, self.scale, self.lower, self.upper)
        _mirror(values, centre.numpy(), offsets.numpy(), *(tensor.numpy() for tensor in fixed))
        return Pairs(torch.from_numpy(values), centre, offsets)

    def log_density(self, samples: Tensor) -> Tensor:
        """ln π_i(p_i | θ) for each entry of samples [B, P], up to a constant."""
        return -0.5 * ((samples - self.shift) * torch.exp(-self.log_std)).square() - self.log_std

    def entropy(self) -> Tensor:
        """H(π), in rescaled units."""
        return (self.log_std + 0.5 * math.log(2 * math.pi * math.e)).sum()

    @torch.no_grad()
    def keep_in_bounds(self) -> None:
        """Pull back a mean that an optimizer has pushed past a bound, where it would get no gradient."""
        if not (self.shift.sum() + self.log_std.sum()).isfinite():
            raise InputError("the policy is no longer finite; lower the learning rate")
        limits = ((bound - self.origin) / self.scale for bound in (self.lower, self.upper))
        self.shift.clamp_(*(limit.to(self.shift.dtype) for limit in limits))
        self.log_std.clamp_(*_LOG_STD_RANGE)

    def get_extra_state(self) -> Tensor:
        return self.generator.get_state()

    def set_extra_state(self, state: Tensor) -> None:
        self.generator.set_state(state)

    def _check(self, std: float, seed: int) -> None:
        if not 0 < std < math.inf:
            raise InputError(f"the initial std must be positive, not {std!r}")
        if not isinstance(seed, Integral) or not 0 <= seed < 2**63:
            raise InputError(f"the seed must be a whole number from 0 to 2^63 - 1, not {seed!r}")
        if len(self.origin) == 0:
            raise InputError("there is no parameter to learn")
        faults = {
            "its initial value is not finite": ~self.origin.isfinite(),
            "its scale is not positive and finite": ~(self.scale.isfinite() & (self.scale > 0)),
            "it starts outside its bounds": ~((self.lower <= self.origin) & (self.origin <= self.upper)),
        }
        for fault, where in faults.items():
            if where.any():
                raise InputError(f"parameter {int(where.nonzero()[0])}: {fault}")


@kernel
def _mirror(
    values: Array,
    centre: Array,
    offsets: Array,
    std: Array,
    origin: Array,
    scale: Array,
    lower: Array,
    upper: Array,
) -> None:
    """Turn the mean and standard normal noise into a centre and offsets, in place, and fill in the values."""
    room, middle = np.empty_like(centre), np.empty(len(centre))
    for i in range(len(centre)):
        low, high = (lower[i] - origin[i]) / scale[i], (upper[i] - origin[i]) / scale[i]
        std[i] = min(std[i], (high - low) / 4)
        centre[i] = min(max(centre[i], low + std[i]), high - std[i])
        room[i] = max(min(centre[i] - low, high - centre[i]), 0)
        middle[i] = min(max(origin[i] + scale[i] * centre[i], lower[i]), upper[i])
    for b in range(len(offsets)):
        row = offsets[b]
        for i in range(len(centre)):
            row[i] = min(max(row[i] * std[i], -room[i]), room[i])
        for side in range(2):
            candidate, sign = values[2 * b + side], 1.0 - 2 * side
            for i in range(len(centre)):
                candidate[i] = min(max(middle[i] + sign * scale[i] * row[i], lower[i]), upper[i])
    if len(values) % 2:
        values[-1] = middle
