"""The sizes of an experiment, and how a user changes them."""

import dataclasses
import math
from dataclasses import dataclass, field
from typing import Any, ClassVar, TypeVar

from ..core.checks import require_whole
from ..core.errors import InputError
from ..files.text import without_look_alikes
from ..learning.settings import PaperSettings
from .chips import CONVENTIONAL, PULSE_CHIPS, Chip, PulseChip
from .training import Training

Record = TypeVar("Record")


@dataclass(frozen=True, kw_only=True)
class BasePlan:
    """Every other number in a plan is positive.

    Attributes:
        seed: The first seed. One seed fixes a chip, its drift, its shots and the learner.
    """

    seed: int = 0
    sampler: str = "fast"

    least: ClassVar[dict[str, int]] = {}
    """The smallest value of a field, or length of a list, that the analysis can work with."""

    def __post_init__(self) -> None:
        require_whole("seed", self.seed, 0, 2**62)
        if self.sampler not in ("fast", "stim"):
            raise InputError(f"the sampler must be fast or stim, not {self.sampler!r}")
        for name, value in vars(self).items():
            items = value if isinstance(value, tuple) else (value,)
            numbers = [item for item in items if isinstance(item, int | float) and name != "seed"]
            if not all(0 < number < math.inf for number in numbers):
                raise InputError(f"{name} must be positive, not {value!r}")
            least = self.least.get(name, 1)
            if isinstance(value, tuple) and len(value) < least:
                raise InputError(f"{name} needs at least {least} values, not {len(value)}")
            if isinstance(value, int) and numbers and value < least:
                raise InputError(f"{name} must be at least {least}, not {value}")


@dataclass(frozen=True, kw_only=True)
class PulsePlan(BasePlan):
    """An experiment on the pulse-level chip, after a conventional calibration.

    Attributes:
        chip: `default`, or the built-in `realistic` chip.
    """

    chip: str = "default"
    rounds: int = 25
    miscalibration: float = CONVENTIONAL

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.chip not in PULSE_CHIPS:
            raise InputError(f"the chip must be {' or '.join(PULSE_CHIPS)}, not {self.chip!r}")

    def pulse_chip(self, distance: int, **changes: Any) -> PulseChip:
        shared = {name: getattr(self, name) for name in ("rounds", "miscalibration", "seed", "sampler")}
        return PulseChip(distance=distance, name=self.chip, **(shared | changes))


@dataclass(frozen=True, kw_only=True)
class LearningPlan(BasePlan):
    """An experiment that runs the paper's algorithm, by default with its batches on hardware."""

    candidates: int = 40
    shots: int = 4000
    algorithm: PaperSettings = field(default_factory=PaperSettings)

    def training(self, chip: Chip, epochs: int, **changes: Any) -> Training:
        shared = {name: getattr(self, name) for name in ("algorithm", "candidates", "shots")}
        return Training(chip=chip, epochs=epochs, **(shared | changes))


def require_distinct(plan: BasePlan, *names: str) -> None:
    for name in names:
        if len(set(values := getattr(plan, name))) < len(values):
            raise InputError(f"{name} has a value twice: {values}")


def changed(record: Record, assignments: list[str]) -> Record:
    """Apply `epochs=100`, `distances=3,5` or `algorithm.learning_rate=0.1`."""
    values = dict(vars(record))
    for assignment in assignments:
        key, equals, text = without_look_alikes(assignment).partition("=")
        name, dot, rest = key.strip().lower().replace("-", "_").partition(".")
        if not equals or name not in values or bool(dot) != dataclasses.is_dataclass(values[name]):
            choices = (f"{k}.NAME" if dataclasses.is_dataclass(v) else k for k, v in values.items())
            raise InputError(f"cannot set {assignment!r}; write NAME=VALUE with one of {', '.join(choices)}")
        values[name] = changed(values[name], [f"{rest}={text}"]) if dot else _like(values[name], name, text)
    return type(record)(**values)


def _like(example: Any, name: str, text: str) -> Any:
    if isinstance(example, tuple):
        return tuple(_like(example[0], name, part) for part in text.strip("[]() ").split(",") if part.strip())
    if isinstance(example, str):
        return text.strip().lower()
    try:
        number = float(text)
        if isinstance(example, float):
            return number
        if number.is_integer():
            return int(text) if text.strip().isdecimal() else int(number)
    except ValueError:
        pass
    raise InputError(f"{name} must be a {'whole ' * isinstance(example, int)}number, not {text!r}")
