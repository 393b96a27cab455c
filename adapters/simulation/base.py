"""What a simulated device does once it knows each candidate's error probabilities."""

import zlib
from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np
import stim
import torch
from torch import Tensor

from ...core.aliases import Candidates, State, Values
from ...core.checks import require_whole
from ...core.errors import InputError
from ...core.tape.tape import Tape
from ...graph.factor_graph import FactorGraph
from ...learning.policy import candidate_values
from ...pulses.parameters import matching
from ..drift import Offsets, Profile, bind
from .sampling.fast import draw_rates, has_enough_events
from .sampling.moments import Moments
from .sampling.noisy_tape import NoisyTape
from .sampling.shots import ShotCounter
from .truth import Truth

SAMPLERS = ("fast", "stim")


class Drift(NamedTuple):
    columns: Tensor
    """Into the parameters followed by the truth."""
    offsets: Offsets
    within_epoch: bool


class PauliDevice(ABC):
    """A simulated processor whose errors are Pauli channels that depend on the controls.

    The seed fixes the hidden truth, and every draw on one machine with one version of Stim.

    Attributes:
        factor_graph: Replace it with `factor_graph.with_crosstalk(...)` to add edges.
        time: The drift clock, in epochs. Each `run` advances it by 1 while `clock_runs` is set.
        capped: How many error probabilities so far were cut to their channel's limit.
    """

    truth: Truth

    def __init__(self, source: Tape, factor_graph: FactorGraph, *, sampler: str, seed: int) -> None:
        if sampler not in SAMPLERS:
            raise InputError(f"the sampler must be one of {', '.join(SAMPLERS)}, not {sampler!r}")
        require_whole("seed", seed, 0)
        self.factor_graph, self.sampler, self.capped = factor_graph, sampler, 0
        self.source, self.time, self.clock_runs = source, 0.0, True
        self._seed, self._rng = seed, np.random.default_rng(seed)
        self._drifts: list[Drift] = []

    @property
    @abstractmethod
    def noisy_tape(self) -> NoisyTape: ...

    @property
    def leaky_tape(self) -> NoisyTape | None:
        """What real shots come from, where leakage lasts and deltakit-stim is installed.

        It reads the noisy tape's probabilities.
        """
        return None

    @abstractmethod
    def error_probabilities(self, candidates: Tensor, truth: Tensor) -> tuple[Tensor, int]:
        """The noisy tape's probabilities [B, V] under a truth [1 or B, N], and how many were capped.

        It refuses candidates that are not finite.
        """

    @abstractmethod
    def optimum_under(self, truth: Tensor) -> Tensor:
        """The policy [P] with the lowest mean detection rate under a truth [N]."""

    def optimal_values(self) -> Tensor:
        """The best policy [P] at this time, given the hidden truth."""
        shifts, truth = self._drifted()
        space = self.factor_graph.space
        return (self.optimum_under(truth[0]) + shifts).flatten().clamp(space.lower, space.upper)

    def add_drift(self, pattern: str, profile: Profile, *, within_epoch: bool = False) -> None:
        """Let all that matches a pattern drift, in its own units.

        Args:
            pattern: Of parameters, such as `SQRT_X(3).amplitude`, whose best value then moves by the
                profile; or, failing that, of hidden quantities in `truth.names`, such as `t1(*)`.
            profile: One of `adapters.drift`, or a function from times [B], in epochs, to offsets
                [B] or [B, matches].
            within_epoch: Spread an epoch's candidates over it, in order, as hardware does.
        """
        names = self.factor_graph.space.names
        try:
            columns = matching(names, pattern)
        except InputError as error:
            try:
                columns = [len(names) + column for column in matching(self.truth.names, pattern)]
            except InputError:
                raise InputError(f"{error}; nor a hidden quantity: {', '.join(self.truth.kinds)}") from None
        seed = (self._seed, len(self._drifts), zlib.crc32(pattern.encode()))
        self._drifts.append(Drift(torch.tensor(columns), bind(profile, len(columns), seed), within_epoch))

    def run(self, candidates: Candidates, shots: int) -> Tensor:
        """Detection rates [B, O] from `shots` independent shots of each candidate."""
        with torch.no_grad():
            probabilities, capped = self._probabilities(candidates, over_epoch=self.clock_runs)
        rates = self.sample_rates(probabilities, shots)
        self.capped += capped
        self.time += self.clock_runs
        return rates

    def sample_rates(self, probabilities: Tensor, shots: int) -> Tensor:
        """Detection rates [B, O] of error probabilities [B, V]."""
        require_whole("shots", shots, 1)
        trials = self.factor_graph.detector_counts.numpy() * shots
        rates = np.empty((len(trials), len(probabilities)))
        drawn = np.zeros(len(probabilities), np.bool_)
        if self.sampler == "fast":
            means, covariance = self.moments.rates_and_covariance(probabilities.numpy().T)
            rates = draw_rates(means, covariance, trials, shots, self._rng.standard_normal(rates.shape))
            drawn = has_enough_events(means, trials)
        if not drawn.all():
            events = self._shot_counter(probabilities.numpy()[~drawn], shots, self._rng)
            rates[:, ~drawn] = events.T / trials[:, None]
        return torch.from_numpy(np.ascontiguousarray(rates.T))

    def exact_rates(self, candidates: Candidates) -> Tensor:
        """Detection rates [B, O] without shot noise, differentiable in candidates that require a gradient."""
        return self.moments.rates(self._probabilities(candidates)[0].T).T

    def noisy_text(self, values: Values) -> str:
        """`noisy_circuit` as text, with all the digits that `str(circuit)` would drop."""
        return self._text(self.noisy_tape, values)

    def leaky_text(self, values: Values) -> str | None:
        """The deltakit-stim circuit that `noisy_text` approximates; None without leakage or that package."""
        return self._text(self.leaky_tape.without_gaps(), values) if self.leaky_tape else None

    def _text(self, tape: NoisyTape, values: Values) -> str:
        with torch.no_grad():
            probabilities, _ = self._probabilities(values)
        if len(probabilities) != 1:
            raise InputError(f"a noisy circuit is of one policy, not of {len(probabilities)}")
        return tape.text(probabilities[0].tolist())

    def noisy_circuit(self, values: Values) -> stim.Circuit:
        """The circuit, with its noise, that a policy [P] amounts to."""
        return stim.Circuit(self.noisy_text(values))

    def state_dict(self) -> State:
        return {
            "rng": self._rng.bit_generator.state,
            "capped": self.capped,
            "time": self.time,
            "chip": self._chip,
        }

    def load_state_dict(self, state: State) -> None:
        if not np.allclose(state["chip"], self._chip, rtol=1e-9, atol=0):
            raise InputError("the saved state is of another simulated chip; use the same seed and options")
        self._rng.bit_generator.state, self.capped, self.time = state["rng"], state["capped"], state["time"]

    @property
    def _chip(self) -> list[float]:
        """A fingerprint of the hidden truth."""
        return [float(self.truth[kind].abs().sum()) for kind in self.truth.kinds]

    @cached_property
    def moments(self) -> Moments:
        return Moments(self.noisy_tape, self.factor_graph.component_of)

    @cached_property
    def _shot_counter(self) -> ShotCounter:
        return ShotCounter(self.leaky_tape or self.noisy_tape, self.factor_graph.component_of)

    def _probabilities(self, candidates: Candidates, *, over_epoch: bool = False) -> tuple[Tensor, int]:
        values = self.factor_graph.space.as_rows(candidate_values(candidates))
        if len(values) == 0:
            raise InputError("there are no candidates to run")
        with torch.set_grad_enabled(torch.is_grad_enabled() and values.requires_grad):
            shifts, truth = self._drifted(len(values) if over_epoch else 1)
            return self.error_probabilities(values - shifts if self._drifts else values, truth)

    @property
    def _own_drifts(self) -> list[Drift]:
        """Those that belong to the chip, where `_drifts` are the user's."""
        return []

    def _drifted(self, steps: int = 1) -> tuple[Tensor, Tensor]:
        """The parameters' shifts [T, P] and the truth [T, N], at `steps` times from now or just now."""
        size = len(self.factor_graph.space)
        drifts = self._own_drifts + self._drifts
        if not drifts:
            return torch.zeros(1, 1, dtype=torch.float64), self.truth.values[None]
        steps = steps if any(drift.within_epoch for drift in drifts) else 1
        times = self.time + torch.arange(steps, dtype=torch.float64) / steps
        offsets = torch.zeros(steps, size + len(self.truth.values), dtype=torch.float64)
        for drift in drifts:
            offsets[:, drift.columns] += drift.offsets(times if drift.within_epoch else times[:1])
        return offsets[:, :size], offsets[:, size:] + self.truth.values
