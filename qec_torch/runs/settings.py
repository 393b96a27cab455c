"""How a run trains, whatever the device."""

from dataclasses import dataclass

from ..core.checks import require_whole
from ..core.errors import InputError
from ..core.limits import MAX_CANDIDATES, MAX_DECODED_SHOTS, MAX_SHOTS
from ..decoding.names import check_decoder_name, is_network_file
from ..learning.settings import PaperSettings

CHANGEABLE_ON_RESUME = (
    "epochs",
    "eval_shots",
    "eval_every",
    "decoder",
    "prior_window",
    "rollback",
    "cycles",
    "stop_below",
)


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The settings of `train`.

    Attributes:
        epochs: The run's total, also when it is resumed.
        candidates: Per epoch.
        shots: Per candidate.
        eval_shots: Decoded shots per policy in an evaluation; 0 skips decoding. Default: 20,000,
            except that Tesseract gets fewer, and only in the closing evaluation.
        eval_every: Epochs between evaluations.
        decoder: Of evaluations: `matching`, `correlated`, `tesseract`, `chromobius`, a network as
            `FILE.pt`, or a `sinter.Decoder` as `FILE.py:NAME` or `MODULE:NAME`.
            Default: the one that suits the circuit.
        prior_window: Decode each shot of an evaluation with a prior fitted to the detection events of this
            many shots before it, starting from the circuit's own noise or SI1000.
        cycles: The circuit's QEC cycles, where the count that is inferred from it is not the one you mean.
        live: Whether candidates run a live computation, so that exploring has a cost.
        max_step: The furthest that a parameter moves in one epoch, in units of its scale. Default: 1, and 5
            for the default learner on pulses, where it has a model of the chip.
        stop_below: Stop early once an upper bound on the share of the detection rate left to gain is lower.
        rollback: Go back to the best policy when the detection rate stays far above its best.
        paper: Settings of the paper's algorithm, in place of the default learner.
    """

    epochs: int = 300
    candidates: int = 40
    shots: int = 4000
    eval_shots: int | None = None
    eval_every: int = 10
    decoder: str | None = None
    prior_window: int | None = None
    cycles: int | None = None
    seed: int = 0
    live: bool = False
    max_step: float | None = None
    stop_below: float | None = None
    rollback: bool = False
    paper: PaperSettings | None = None

    def __post_init__(self) -> None:
        for name, least in {"epochs": 0, "eval_every": 1, "seed": 0}.items():
            require_whole(name, getattr(self, name), least)
        require_whole("candidates", self.candidates, 2, MAX_CANDIDATES)
        require_whole("shots", self.shots, 1, MAX_SHOTS)
        if self.eval_shots is not None:
            require_whole("eval_shots", self.eval_shots, 0, MAX_DECODED_SHOTS)
        if self.decoder is not None:
            check_decoder_name(self.decoder)
        if self.prior_window and is_network_file(self.decoder):
            raise InputError("a network has a prior of its own, which prior_window cannot refit")
        for name in ("prior_window", "cycles"):
            if getattr(self, name) is not None:
                require_whole(name, getattr(self, name), 1)
        if self.stop_below is not None and not 0 < self.stop_below < 1:
            raise InputError(f"stop_below must be a share between 0 and 1, not {self.stop_below!r}")
        if self.stop_below is not None and self.paper:
            raise InputError(
                "stop_below needs the default learner; the paper's cannot tell what is left to gain"
            )
        if self.max_step is not None and not self.max_step > 0:
            raise InputError(f"max_step must be positive, not {self.max_step!r}")
