"""Pretraining and fine-tuning, in chunks that each have a seed, so that a resumed training is the same."""

import copy
import math
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch.nn.functional import binary_cross_entropy_with_logits
from tqdm import tqdm

from ...core.arrays import Array
from .examples import Examples, Simulator
from .model import NeuralDecoder
from .settings import GUESSES, NeuralSettings

_BATCH, _CHUNK = 256, 4096
PRETRAINING_RATE, _TUNING_RATE = 0.25, 0.03
"""Learning rates, times the network's width."""
_WARM_UP_BATCHES = 16
_PRETRAINING_STEPS = 12
"""A longer memory is simulated at this length: it would cost more, and still have one label a shot."""
_PRETRAINING_TIME = 0.75
"""Its share of a limit in minutes."""
_VALIDATIONS = 12


class Training:
    """Pretrains a decoder on its prior, fine-tunes it on examples, and keeps the weights that validate best.

    Attributes:
        pretrained, tuned: The shots that each stage has taken so far.
        losses: On the validation shots: of the first guess, after pretraining, and the best.
    """

    def __init__(
        self, decoder: NeuralDecoder, tuning: Examples, validation: Examples, settings: NeuralSettings
    ) -> None:
        self._decoder, self._tuning, self._validation, self._settings = decoder, tuning, validation, settings
        self._optimizer = make_optimizer(decoder)
        self._limit = 60 * settings.minutes if settings.minutes else math.inf
        self._seconds = self._pretraining_seconds = 0.0
        self.pretrained = self.tuned = 0
        self.losses: dict[str, float] = {}
        self._best = copy.deepcopy(decoder.state_dict())
        self.losses["untrained"] = self._validate()

    def run(self, *, progress: bool = False, after_chunk: Callable[[], None] = lambda: None) -> None:
        if "pretrained" not in self.losses:
            self._pretrain(progress, after_chunk)
            self.losses["pretrained"], self._pretraining_seconds = self._validate(), self._seconds
        self._fine_tune(progress, after_chunk)
        self._decoder.load_state_dict(self._best)

    def _pretrain(self, progress: bool, after_chunk: Callable[[], None]) -> None:
        decoder, settings = self._decoder, self._settings
        guesser = decoder.guesser(decoder.memory.shortened(_PRETRAINING_STEPS))
        simulator = Simulator(guesser, settings.noise_levels)
        default = math.inf if settings.minutes else GUESSES[decoder.guess].shots
        shots = default if settings.shots is None else settings.shots

        def share() -> float:
            return _share(self.pretrained, shots, self._seconds, _PRETRAINING_TIME * self._limit)

        with _bar("Pretraining", progress, share()) as bar:
            while (done := share()) < 1:
                started, count = time.monotonic(), int(min(_CHUNK, shots - self.pretrained))
                examples = simulator.sample(count, np.random.default_rng([settings.seed, 0, self.pretrained]))
                self._learn(examples, guesser.present, PRETRAINING_RATE, self.pretrained, done)
                self.pretrained += count
                self._seconds += time.monotonic() - started
                _show(bar, share(), self.pretrained)
                after_chunk()

    def _fine_tune(self, progress: bool, after_chunk: Callable[[], None]) -> None:
        size, present = len(self._tuning.flips), self._decoder.guesser().present
        shots, limit = self._settings.passes * size, self._limit - self._pretraining_seconds

        def share() -> float:
            return _share(self.tuned, shots, self._seconds - self._pretraining_seconds, limit)

        with _bar("Fine-tuning", progress, share()) as bar:
            while (done := share()) < 1:
                started, (number, start) = time.monotonic(), divmod(self.tuned, size)
                chosen = np.random.default_rng([self._settings.seed, 1, number]).permutation(size)
                chosen = chosen[start : start + _CHUNK]
                self._learn(self._tuning.take(chosen), present, _TUNING_RATE, self.tuned, done)
                self.tuned += len(chosen)
                self._seconds += time.monotonic() - started
                if int(_VALIDATIONS * share()) > int(_VALIDATIONS * done):
                    self._validate()
                _show(bar, share(), self.tuned)
                after_chunk()

    def _learn(self, examples: Examples, present: Array, rate: float, seen: int, done: float) -> None:
        """The learning rate warms up, and then falls in a line to zero at the end of the stage."""
        for start in range(0, len(examples.flips), _BATCH):
            warmth = min(1, ((seen + start) / _BATCH + 1) / _WARM_UP_BATCHES)
            for group in self._optimizer.param_groups:
                group["lr"] = rate / self._decoder.width * warmth * (1 - done)
            self._optimizer.zero_grad()
            batch = examples.take(slice(start, start + _BATCH))
            loss(self._decoder, batch, present, step_weight(self._decoder, done)).backward()
            torch.nn.utils.clip_grad_norm_(self._decoder.parameters(), 1.0)
            self._optimizer.step()

    def _validate(self) -> float:
        """The cross-entropy on the validation shots. The weights are kept if it is the lowest so far."""
        log_odds = self._decoder.log_odds(self._validation.guess, self._decoder.guesser().present)
        loss = float(np.logaddexp(0, np.where(self._validation.flips, -log_odds, log_odds)).mean())
        if loss < self.losses.get("best", math.inf):
            self.losses["best"], self._best = loss, copy.deepcopy(self._decoder.state_dict())
        return loss

    def state_dict(self) -> dict[str, Any]:
        return {
            "weights": self._decoder.state_dict(),
            "best": self._best,
            "optimizer": self._optimizer.state_dict(),
            "losses": self.losses,
            "shots": [self.pretrained, self.tuned],
            "seconds": [self._pretraining_seconds, self._seconds],
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._decoder.load_state_dict(state["weights"])
        self._optimizer.load_state_dict(state["optimizer"])
        self._best, self.losses = state["best"], state["losses"]
        self.pretrained, self.tuned = state["shots"]
        self._pretraining_seconds, self._seconds = state["seconds"]


def loss(decoder: NeuralDecoder, batch: Examples, present: Array, step_weight: float) -> torch.Tensor:
    """The cross-entropy of the observables, and with a weight, that of each step's flips."""
    wrong, steps = decoder(batch.guess, present)
    total = binary_cross_entropy_with_logits(
        wrong, torch.from_numpy(batch.flips ^ batch.guess.flips).to(wrong)
    )
    if step_weight and batch.step_flips is not None:
        labels = torch.from_numpy(batch.step_flips).to(steps)
        total = total + step_weight * len(present) * binary_cross_entropy_with_logits(steps, labels)
    return total


def step_weight(decoder: NeuralDecoder, done: float) -> float:
    """Without a guess, a parity of many steps is hard to find, and a label for each step shows the way.

    Those labels then fade, since a flip whose step is uncertain need not leave the observable in doubt.
    """
    return max(0.0, 1 - 3 * done) if decoder.guess == "none" else 0.0


def make_optimizer(module: torch.nn.Module) -> torch.optim.Optimizer:
    return torch.optim.Adam(module.parameters(), betas=(0.9, 0.99), fused=True)


def _share(shots: int, most_shots: float, seconds: float, most_seconds: float) -> float:
    """How much of a stage is done, by whichever budget ends first."""
    if shots >= most_shots or seconds >= most_seconds:
        return 1.0
    return max(shots / most_shots, seconds / most_seconds)


def _bar(stage: str, is_shown: bool, done: float) -> "tqdm[Any]":
    """In a log file, it is redrawn only now and then."""
    layout = "{desc}: {percentage:3.0f}%|{bar}| [{elapsed}<{remaining}{postfix}]"
    return tqdm(
        desc=stage, total=1000, initial=int(1000 * done), bar_format=layout, disable=not is_shown,
        mininterval=0.2 if sys.stderr.isatty() else 15.0, maxinterval=60,
    )  # fmt: skip


def _show(bar: "tqdm[Any]", done: float, shots: int) -> None:
    bar.set_postfix_str(f"{shots:,} shots", refresh=False)
    bar.update(int(1000 * done) - bar.n)
