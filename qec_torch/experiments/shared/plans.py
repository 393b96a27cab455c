"""The sizes of an experiment, and how a user changes them."""

import dataclasses
import math
from dataclasses import dataclass, field
from typing import Any, ClassVar, TypeVar

from ...core.checks import require_whole
from ...core.errors import InputError
from ...files.text import without_look_alikes
from ...learning.settings import PaperSettings
from .chips import CONVENTIONAL, PULSE_CHIPS, Chip, PulseChip
from .training import Training

Record = TypeVar("Record")

LEARNERS = ("paper", "default")
FINE_TUNING = PaperSettings(learning_rate=0.02, std=0.3)
"""For a policy that starts close to its optimum."""
_KEPT = (0.0, 0.05, 0.15, 0.3, 0.6, 1.0)
"""The shares of a fine-tuning run after which its policy is evaluated."""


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

    def in_use(self) -> dict[str, Any]:
        """The fields that bear on the result."""
        return dict(vars(self))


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
    """An experiment that trains, by default with the batches that the paper has on hardware.

    Attributes:
        learner: `paper` for the paper's algorithm, or `default` for this package's default learner.
        algorithm: The settings of the paper's.
    """

    learner: str = "paper"
    candidates: int = 40
    shots: int = 4000
    algorithm: PaperSettings = field(default_factory=PaperSettings)

    paper_only: ClassVar[tuple[str, ...]] = ("algorithm",)
    """The fields that the default learner has no use for."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.learner not in LEARNERS:
            raise InputError(f"the learner must be {' or '.join(LEARNERS)}, not {self.learner!r}")

    def in_use(self) -> dict[str, Any]:
        unused = () if self.learner == "paper" else self.paper_only
        return {name: value for name, value in vars(self).items() if name not in unused}

    def training(self, chip: Chip, epochs: int, **changes: Any) -> Training:
        algorithm = self.algorithm if self.learner == "paper" else None
        shared: dict[str, Any] = {"algorithm": algorithm, "candidates": self.candidates, "shots": self.shots}
        return Training(chip=chip, epochs=epochs, **(shared | changes))


@dataclass(frozen=True, kw_only=True)
class TuningPlan(PulsePlan, LearningPlan):
    """The runs of fine-tuning, which the ladder starts from too."""

    large_distance: int = 7
    epochs: int = 220
    algorithm: PaperSettings = FINE_TUNING

    def tuning(self, chip: Chip) -> Training:
        kept = tuple(sorted({round(share * self.epochs) for share in _KEPT}))
        return self.training(chip, self.epochs, watch_every=self.epochs, keep=kept)


def require_distinct(plan: BasePlan, *names: str) -> None:
    for name in names:
        if len(set(values := getattr(plan, name))) < len(values):
            raise InputError(f"{name} has a value twice: {values}")


def field_of(assignment: str) -> str:
    """The field of a plan that an assignment changes."""
    key = without_look_alikes(assignment).partition("=")[0]
    return key.partition(".")[0].strip().lower().replace("-", "_")


def changed(record: Record, assignments: list[str]) -> Record:
    """Apply `epochs=100`, `distances=3,5` or `algorithm.learning_rate=0.1`."""
    values = dict(vars(record))
    for assignment in assignments:
        key, equals, text = without_look_alikes(assignment).partition("=")
        name, dot, rest = field_of(assignment), *key.partition(".")[1:]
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
