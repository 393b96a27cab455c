"""The Gaussian policy of the paper's "Problem setup"."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor, nn

from ..core.aliases import Candidates, Values
from ..core.arrays import Array
from ..core.checks import require_positive, require_whole
from ..core.errors import InputError
from ..pulses.controls import Controls
from ..pulses.parameters import ParameterSpace, as_float64
from .model.modes import Basis
from .probes import confine, mirror
from .saved_state import NoneOr, Shaped, basis_template, part_of, require_like

_GRADING = 0.35
"""The variances of an epoch's pairs are spread evenly over σ² (1 ± this), which shows the total curvature."""
_STRIDE = 509
"""Pairs take overlapping windows, this far apart, of one stream of noise. Each is still Gaussian, and they
are uncorrelated, but a large code needs a twentieth of the random numbers."""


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
        offsets: [pairs, P]: candidates 2b and 2b + 1 are centre ± offsets[b]. An odd one out is the centre.
        compared: [2, P] or None: the policy's mean and its anchor, which follow the pairs.
    """

    values: Tensor
    centre: Tensor
    offsets: Tensor
    compared: Tensor | None = None

    def __len__(self) -> int:
        return len(self.values)


class Correlation(NamedTuple):
    """That of offsets which are independent along the modes of a basis, with these variances [P]."""

    basis: Basis
    variances: Array

    def apply(self, noise: Array) -> Array:
        """From independent noise [n, P] to correlated noise, both of variance 1."""
        offsets = self.basis.to_parameters(noise.T * np.sqrt(self.variances, dtype=noise.dtype)[:, None])
        marginal = np.sqrt(self.basis.squared.to_parameters(self.variances), dtype=noise.dtype)
        return np.ascontiguousarray(offsets.T / marginal)


def candidate_values(candidates: Candidates) -> Values:
    """The values of a `Batch` or of `Pairs`; anything else is taken to be values already."""
    return candidates.values if isinstance(candidates, Batch | Pairs) else cast(Values, candidates)


def as_vector(name: str, values: Values, size: int | None = None) -> Tensor:
    """A float64 copy of an array or tensor [size]. With a size given, a number stands for all entries."""
    vector = as_float64(name, values)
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

    Attributes:
        correlation: Between the parameters of mirrored pairs, which a `ModelLoss` sets. None is independent.
        anchor: [P], in rescaled units, which `Newton` sets. Unless it is None, the last pair of a batch is
            the mean and this earlier mean, which shows where the steps since then have led.
    """

    origin: Tensor
    scale: Tensor
    lower: Tensor
    upper: Tensor

    def __init__(
        self,
        start: Controls | ParameterSpace | Values,
        scale: Values | None = None,
        *,
        std: float = 0.6,
        lower: Values | None = None,
        upper: Values | None = None,
        seed: int = 0,
        dtype: torch.dtype = torch.float32,
    ) -> None:
        super().__init__()
        space = start.parameter_space() if isinstance(start, Controls) else start
        defaults: tuple[Values, Values, Values]
        if isinstance(space, ParameterSpace):
            initial, defaults = (
                as_vector("the initial values", space.values),
                (space.scale, space.lower, space.upper),
            )
        elif scale is None:
            raise InputError("initial values need a scale: the rough size of each one's miscalibration")
        else:
            initial, defaults = as_vector("the initial values", space), (scale, -math.inf, math.inf)
        self.register_buffer("origin", initial)
        for name, given, default in zip(
            ("scale", "lower", "upper"), (scale, lower, upper), defaults, strict=True
        ):
            self.register_buffer(name, as_vector(name, default if given is None else given, len(self.origin)))
        self._check(std, seed)
        if dtype not in (torch.float32, torch.float64):
            raise InputError(f"the policy's dtype must be float32 or float64, not {dtype}")
        self.shift = nn.Parameter(torch.zeros(len(self.origin), dtype=dtype))
        self.log_std = nn.Parameter(torch.full((len(self.origin),), math.log(std), dtype=dtype))
        self.generator = torch.Generator().manual_seed(int(seed))
        self.correlation: Correlation | None = None
        self.anchor: Array | None = None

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
        require_whole("the number of candidates", count, 1)
        self.keep_in_bounds()
        noise = torch.randn(int(count), len(self.shift), generator=self.generator, dtype=self.shift.dtype)
        samples = torch.addcmul(self.shift, noise, self.log_std.exp())
        return Batch(self.to_values(samples), samples, self.log_density(samples))

    def sample_pairs(self, count: int) -> Pairs:
        """Draw mirrored candidates. Near a bound they centre a little inside it, to stay symmetric."""
        require_whole("the number of mirrored candidates", count, 2)
        self.keep_in_bounds()
        pairs, size = int(count) // 2 - (self.anchor is not None), len(self.shift)
        stride = min(size, _STRIDE)
        noise = torch.randn(
            max(pairs - 1, 0) * stride + size, generator=self.generator, dtype=self.shift.dtype
        ).numpy()
        if self.correlation:
            windows = np.lib.stride_tricks.sliding_window_view(noise, size)[::stride]
            noise, stride = self.correlation.apply(windows).ravel(), size
        grades = (2 * torch.randperm(pairs, generator=self.generator).numpy() + 1) / max(pairs, 1) - 1
        widths = np.sqrt(1 + _GRADING * grades, dtype=noise.dtype)
        centre, std = self.shift.detach().numpy().copy(), np.exp(self.log_std.detach().numpy())
        values, offsets = mirror(int(count), centre, std, widths, noise, stride, *self._frame())
        compared = None
        if self.anchor is not None:
            compared = torch.from_numpy(np.stack([self.shift.detach().numpy(), self.anchor], dtype=std.dtype))
            values[2 * pairs : 2 * pairs + 2] = self.to_values(compared).numpy()
        return Pairs(torch.from_numpy(values), torch.from_numpy(centre), torch.from_numpy(offsets), compared)

    def log_density(self, samples: Tensor) -> Tensor:
        """ln π_i(p_i | θ) for each entry of samples [B, P], up to a constant."""
        return -0.5 * ((samples - self.shift) * torch.exp(-self.log_std)).square() - self.log_std

    def entropy(self) -> Tensor:
        """H(π), in rescaled units."""
        return (self.log_std + 0.5 * math.log(2 * math.pi * math.e)).sum()

    def keep_in_bounds(self) -> None:
        """Pull back a mean that an optimizer has pushed past a bound, where it would get no gradient."""
        if not confine(self.shift.detach().numpy(), self.log_std.detach().numpy(), *self._frame()):
            raise InputError("the policy is no longer finite; lower the learning rate")

    def rescaled_bounds(self) -> tuple[Array, Array]:
        """Those of `shift`."""
        origin, scale, lower, upper = self._frame()
        return (lower - origin) / scale, (upper - origin) / scale

    def get_extra_state(self) -> dict[str, Tensor | None]:
        arrays = {"anchor": self.anchor}
        if self.correlation:
            basis, variances = self.correlation
            arrays |= {"members": basis.members, "vectors": basis.vectors, "variances": variances}
        tensors = {key: None if x is None else torch.tensor(x) for key, x in arrays.items()}
        return {"generator": self.generator.get_state(), **tensors}

    def set_extra_state(self, state: Tensor | dict[str, Any]) -> None:
        state = _in_format_3(state)
        self.generator.set_state(state["generator"])
        arrays = {key: x.numpy().copy() for key, x in state.items() if x is not None}
        self.anchor, self.correlation = arrays.get("anchor"), None
        if "members" in arrays:
            self.correlation = Correlation(Basis(arrays["members"], arrays["vectors"]), arrays["variances"])

    def _frame(self) -> tuple[Array, Array, Array, Array]:
        return self.origin.numpy(), self.scale.numpy(), self.lower.numpy(), self.upper.numpy()

    def _check(self, std: float, seed: int) -> None:
        require_positive(std=std)
        require_whole("seed", seed, 0)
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


def _in_format_3(state: Any) -> Any:
    """Earlier ones had no anchor, and without a correlation they had the generator's state alone."""
    if isinstance(state, Tensor):
        return {"generator": state, "anchor": None}
    return {"anchor": None, **state} if isinstance(state, dict) and "members" in state else state


def check_policy_state(saved: Any, policy: GaussianPolicy, name: str) -> None:
    """Raise an InputError if the policy could not load all of it."""
    require_like(saved, {**policy.state_dict(), "_extra_state": object}, name)
    extra, place, size = _in_format_3(saved["_extra_state"]), f"{name}._extra_state", len(policy.shift)
    generator, vector = part_of(extra, "generator", place), Shaped((size,), torch.float64)
    template = {"generator": policy.generator.get_state(), "anchor": NoneOr(vector)}
    if extra.keys() - template.keys():
        template |= {"variances": vector, **basis_template(extra, size, place)}
    require_like(extra, template, place)
    assert isinstance(generator, Tensor)
    try:
        torch.Generator().set_state(generator)
    except RuntimeError:
        raise InputError(f"the saved state's {name}._extra_state is not that of a generator") from None
