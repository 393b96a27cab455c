"""Ways for a simulated device to drift. Give one to `device.add_drift`.

Time is in epochs, and a profile's value is added to what drifts, in that thing's units. The random
profiles move each match independently, and depend only on the time and the device's seed, so a resumed
run meets the same drift.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from numbers import Real
from typing import TypeAlias

import numpy as np
import torch
from torch import Tensor

from ..core.aliases import Values
from ..core.arrays import Array
from ..core.errors import InputError

__all__ = ["OneOverF", "RandomWalk", "Sinusoid", "Step", "Stroboscopic", "Telegraph"]

Offsets: TypeAlias = Callable[[Tensor], Tensor]
"""From times [T] to offsets [T, matches], or to what broadcasts to that."""

_REQUIREMENTS: dict[str, tuple[str, Callable[[float], bool]]] = {
    **dict.fromkeys(("period", "shortest", "longest"), ("a positive number", lambda value: value > 0)),
    "duty": ("between 0 and 1", lambda value: 0 <= value <= 1),
    "dwell": ("at least 1 epoch", lambda value: value >= 1),
}


@dataclass(frozen=True)
class Shape(ABC):
    """A built-in profile."""

    amplitude: float

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            requirement, holds = _REQUIREMENTS.get(field.name, ("a finite number", math.isfinite))
            if not (isinstance(value, Real) and math.isfinite(value) and holds(float(value))):
                raise InputError(f"the {field.name} of a drift must be {requirement}, not {value!r}")

    @abstractmethod
    def realise(self, count: int, seed: Sequence[int]) -> Offsets: ...


Profile: TypeAlias = Shape | Callable[[Tensor], Values]


@dataclass(frozen=True)
class Step(Shape):
    """0 until epoch `at`, and `amplitude` from then on."""

    at: float = 0.0

    def realise(self, count: int, seed: Sequence[int]) -> Offsets:
        return lambda times: self.amplitude * (times[:, None] >= self.at).double()


@dataclass(frozen=True)
class Sinusoid(Shape):
    """amplitude · sin(2πt / period + phase)."""

    period: float
    phase: float = 0.0

    def realise(self, count: int, seed: Sequence[int]) -> Offsets:
        return lambda times: self.amplitude * torch.sin(math.tau * times[:, None] / self.period + self.phase)


@dataclass(frozen=True)
class Stroboscopic(Shape):
    """0, and `amplitude` for the last share `duty` of every period."""

    period: float
    duty: float = 0.5

    def realise(self, count: int, seed: Sequence[int]) -> Offsets:
        return lambda times: (
            self.amplitude * (times[:, None] % self.period >= (1 - self.duty) * self.period).double()
        )


@dataclass(frozen=True)
class RandomWalk(Shape):
    """From 0, in Gaussian steps of standard deviation `amplitude` per epoch, joined by straight lines."""

    def realise(self, count: int, seed: Sequence[int]) -> Offsets:
        chain = _Chain(count, seed, lambda value, rng: value + self.amplitude * rng.standard_normal(count))
        return lambda times: torch.lerp(*chain.around(times), (times % 1)[:, None])


@dataclass(frozen=True)
class Telegraph(Shape):
    """Jumps between 0 and `amplitude` at whole epochs, staying `dwell` epochs on average."""

    dwell: float

    def realise(self, count: int, seed: Sequence[int]) -> Offsets:
        def jump(value: Array, rng: np.random.Generator) -> Array:
            return np.where(rng.random(count) < 1 / self.dwell, self.amplitude - value, value)

        chain = _Chain(count, seed, jump)
        return lambda times: chain.around(times)[0]


@dataclass(frozen=True)
class OneOverF(Shape):
    """Noise of standard deviation `amplitude`, with equal power in each octave of period, less its start."""

    shortest: float = 4.0
    longest: float = 4096.0

    def realise(self, count: int, seed: Sequence[int]) -> Offsets:
        rng = np.random.default_rng(seed)
        tones = max(1, round(4 * abs(math.log2(self.longest / self.shortest))))
        positions = (np.arange(tones) + rng.random(tones)) / tones
        rates = torch.from_numpy(math.tau / (self.shortest * (self.longest / self.shortest) ** positions))
        weights = torch.from_numpy(
            rng.standard_normal((2 * tones, count)) * self.amplitude / math.sqrt(tones)
        )

        def offsets(times: Tensor) -> Tensor:
            angles = times[:, None] * rates
            return torch.cat([angles.sin(), angles.cos() - 1], dim=1) @ weights

        return offsets


SHAPES: dict[str, type[Shape]] = {
    "step": Step,
    "sinusoid": Sinusoid,
    "stroboscopic": Stroboscopic,
    "random-walk": RandomWalk,
    "1/f": OneOverF,
    "telegraph": Telegraph,
}
"""By their names in `--drift`."""


class _Chain:
    """A Markov chain over whole epochs. It keeps only the present, and replays itself to go back."""

    def __init__(
        self, count: int, seed: Sequence[int], advance: Callable[[Array, np.random.Generator], Array]
    ) -> None:
        self._count, self._seed, self._advance = count, seed, advance
        self._restart()

    def _restart(self) -> None:
        self._epoch, self._rng = 0, np.random.default_rng(self._seed)
        self._now: Array = np.zeros(self._count)
        self._next = self._advance(self._now, self._rng)

    def around(self, times: Tensor) -> tuple[Tensor, Tensor]:
        """The values [T, count] at the whole epochs before and after each time."""
        epochs, which = np.unique(times.floor().long().numpy(), return_inverse=True)
        if epochs[0] < self._epoch:
            self._restart()
        values = []
        for epoch in epochs:
            while self._epoch < epoch:
                self._epoch, self._now = self._epoch + 1, self._next
                self._next = self._advance(self._now, self._rng)
            values.append((self._now, self._next))
        before, after = torch.from_numpy(np.array(values)[which]).unbind(1)
        return before, after


def bind(profile: Profile, count: int, seed: Sequence[int]) -> Offsets:
    """A profile's offsets for `count` matches. What a user's function returns is checked."""
    if isinstance(profile, Shape):
        return profile.realise(count, seed)
    if not callable(profile) or isinstance(profile, type):
        raise InputError(
            f"a drift must be a profile, such as Step(0.01), or a function of time, not {profile!r}"
        )

    def checked(times: Tensor) -> Tensor:
        try:
            offsets = torch.as_tensor(profile(times.clone()), dtype=torch.float64)
        except (TypeError, ValueError, RuntimeError) as error:
            raise InputError(
                f"a drift function must turn a tensor of times [{len(times)}] into numbers; "
                f"at epoch {times[0]:g}: {error}"
            ) from error
        if offsets.shape not in ((), times.shape, (len(times), count)) or not offsets.isfinite().all():
            raise InputError(
                f"a drift function must return finite offsets of shape [{len(times)}] or "
                f"[{len(times)}, {count}]; at epoch {times[0]:g} it gave shape {list(offsets.shape)}"
            )
        return offsets if offsets.ndim == 2 else offsets.reshape(-1, 1)

    return checked
