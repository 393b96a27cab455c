"""The settings of the paper's algorithm. They load without torch."""

import math
from dataclasses import dataclass
from typing import Literal

from ..core.checks import require_positive, require_whole
from ..core.errors import InputError


@dataclass(frozen=True, kw_only=True)
class PaperSettings:
    """The paper publishes no values for these. Lengths are in units of each parameter's scale.

    Attributes:
        optimizer: `adam`, or `sgd` for plain descent.
        momentum: Adam's first β, or the momentum of `sgd`.
        std: The initial width of the policy.
        entropy: The weight of the entropy term, which keeps the policy from narrowing.
        clip: Importance ratios are clipped to 1 ± this.
        gradient_clip: The largest size of any one entry of the gradient.
        steps: Optimizer steps per epoch. The width takes only the first of them.
        replay: The number of recent epochs that each step learns from.
    """

    optimizer: Literal["adam", "sgd"] = "adam"
    learning_rate: float = 0.06
    momentum: float = 0.5
    std: float = 0.6
    entropy: float = 0.01
    clip: float = 0.2
    gradient_clip: float = 10.0
    steps: int = 1
    replay: int = 1

    def __post_init__(self) -> None:
        if self.optimizer not in ("adam", "sgd"):
            raise InputError(f"optimizer must be adam or sgd, not {self.optimizer!r}")
        require_positive(learning_rate=self.learning_rate, std=self.std)
        require_whole("steps", self.steps, 1)
        require_whole("replay", self.replay, 1)
        for name in ("clip", "gradient_clip"):  # Infinity turns these off.
            if not getattr(self, name) > 0:
                raise InputError(f"{name} must be positive, not {getattr(self, name)!r}")
        if not (0 <= self.momentum < 1 and 0 <= self.entropy < math.inf):
            raise InputError(f"need 0 ≤ momentum < 1 and entropy ≥ 0; got {self.momentum} and {self.entropy}")
