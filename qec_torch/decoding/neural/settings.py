"""How a neural decoder is trained. It loads without torch."""

from dataclasses import dataclass
from typing import NamedTuple

from ...core.checks import require_positive, require_whole
from ...core.errors import InputError
from ...core.limits import MAX_NETWORK_DEPTH, MAX_NETWORK_WEIGHTS


class GuessDefaults(NamedTuple):
    """The better the guess, the less is left to learn.

    Attributes:
        doubt: The log-odds, at each step, of a mistake that the guess does not suspect.
    """

    shots: int
    width: int
    doubt: float


GUESSES = {
    "exact": GuessDefaults(200_000, 32, -8.0),
    "matchings": GuessDefaults(300_000, 64, -6.0),
    "chromobius": GuessDefaults(2_000_000, 64, -5.0),
    "none": GuessDefaults(2_000_000, 64, -2.0),
}


def layer_weights(width: int) -> int:
    """In the matrices of one `GatedLayer`."""
    return 5 * int(width) * (int(width) * 3 // 2)


@dataclass(frozen=True, kw_only=True)
class NeuralSettings:
    """With a budget in shots, one seed gives one network on one kind of machine.

    Attributes:
        shots: Simulated for pretraining. Default: by the guess, or as many as `minutes` allows.
        minutes: A limit on pretraining and fine-tuning together, by the clock.
        passes: Of fine-tuning, over the device's shots.
        guess: The fast decoder that the network corrects: one of `GUESSES`. Default: the best that suits.
        width, depth: Of the network. The default width is by the guess.
        noise_levels: The multiples of the prior's probabilities at which shots are simulated.
        compare_shots: The most shots that Tesseract decodes in the closing comparison. Default: fewer for
            larger circuits. 0 leaves it out.
    """

    shots: int | None = None
    minutes: float | None = None
    passes: int = 3
    guess: str | None = None
    width: int | None = None
    depth: int = 4
    noise_levels: tuple[float, ...] = (0.75, 1.0, 1.25, 1.5)
    compare_shots: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        for name, least in (("passes", 0), ("seed", 0)):
            require_whole(name, getattr(self, name), least)
        require_whole("depth", self.depth, 1, MAX_NETWORK_DEPTH)
        for name, least in (("shots", 0), ("compare_shots", 0), ("width", 2)):
            if getattr(self, name) is not None:
                require_whole(name, getattr(self, name), least)
        if self.width and (weights := layer_weights(self.width) * self.depth) > MAX_NETWORK_WEIGHTS:
            raise InputError(
                f"a width of {self.width:,} and a depth of {self.depth} make {weights:,} weights; "
                f"the limit is {MAX_NETWORK_WEIGHTS:,}"
            )
        if self.minutes is not None:
            require_positive(minutes=self.minutes)
        if self.guess not in (None, *GUESSES):
            raise InputError(f"guess must be one of {', '.join(GUESSES)}, not {self.guess!r}")
        if not self.noise_levels:
            raise InputError("noise_levels needs at least one level")
        for level in self.noise_levels:
            require_positive(noise_levels=level)
