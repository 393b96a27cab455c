"""A simulated device that twirls nothing."""

import logging
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
import scipy.stats
import stim
import torch
from torch import Tensor

from ....core.aliases import Candidates, State, Values
from ....core.arrays import Array
from ....core.checks import require_whole
from ....core.errors import InputError
from ....learning.policy import candidate_values
from ....learning.prior import Curvature
from ....pulses.controls import Controls
from ....pulses.instructions import blocks
from ....pulses.program import DEFAULT_DT
from ...drift import Profile
from ...shared.controllers.protocol import Shots
from ...shared.controllers.records import Converter
from ..pulse import SimulatedDevice
from ..transmon.coherent import check_finite
from .density import expected_signs
from .hamiltonian import Crosstalk, Hamiltonian
from .optimum import descend
from .ordering import largest_state
from .shot import check_operations, steps_of
from .steps import Step
from .trajectories import sample_bits

MOST_QUBITS = 13
MOST_ENTANGLED = 7
"""Qutrits that the density matrix holds at a time."""

_BATCH_ENTRIES = 2**21
"""Candidates go in batches with about so many samples, or entries of density matrices."""
_PILOT_SHOTS = 1000
"""The real shots of a call to `run`, from which the correlations between detectors come."""
_MOST_SHOTS_IN_SINGLE = 100_000
"""Single precision is twice as fast. It moves a rate by about 1e-6, which is then a tenth of a count."""


class QutritDevice:
    """The chip of a `SimulatedDevice` with the same arguments, simulated exactly. For small circuits only.

    Attributes:
        twirled: That `SimulatedDevice`. The two share their truth, their drifts and their clock.
        factor_graph: Replace it with `factor_graph.with_crosstalk(...)` to add edges.
    """

    capped = 0

    def __init__(
        self,
        circuit: stim.Circuit,
        controls: Controls | None = None,
        *,
        miscalibration: float = 1.0,
        dt: float = DEFAULT_DT,
        seed: int = 0,
    ) -> None:
        self.twirled = twirled = SimulatedDevice(
            circuit, controls, miscalibration=miscalibration, dt=dt, seed=seed
        )
        self.source, self.program, self.factor_graph = twirled.source, twirled.program, twirled.factor_graph
        self._qutrit_count = len(self.program.timeline.qubits)
        if self._qutrit_count > MOST_QUBITS:
            raise _too_large(f"has {self._qutrit_count} qubits")
        check_operations(self.program.native)
        self.truth, self.model, self.clock_runs = twirled.truth, twirled.model, True
        if self.model.leakiness:
            logging.getLogger("qec_torch").warning(
                "the exact simulator leaks by its pulses alone, and a leak lasts as T1 lets it: it does not "
                "use the chip's leakage_lifetime, heating, leakage_removal, leakage or leakage_transport"
            )
        self._rng = np.random.default_rng(seed)
        self._converter = Converter(self.source, applies_feedback=False)

        nominal = self.program.space.values[None]
        blocks(self.program.schedule(nominal))  # It refuses gates that frames cannot pass.
        entries = largest_state(self._steps(nominal, self.truth.values[None]))
        if entries > 9**MOST_ENTANGLED:
            raise _too_large(f"needs a density matrix of {entries:,} entries")
        samples = self._qutrit_count * int(self.program.timeline.window_start[-1])
        self._batch = max(1, _BATCH_ENTRIES // max(entries // 2, samples))

    @property
    def time(self) -> float:
        """The drift clock, in epochs. Each `run` advances it by 1 while `clock_runs` is set."""
        return self.twirled.time

    @time.setter
    def time(self, time: float) -> None:
        self.twirled.time = time

    def add_drift(self, pattern: str, profile: Profile, *, within_epoch: bool = False) -> None:
        """As `SimulatedDevice.add_drift`."""
        self.twirled.add_drift(pattern, profile, within_epoch=within_epoch)

    def run(self, candidates: Candidates, shots: int) -> Tensor:
        """Detection rates [B, O] from `shots` independent shots of each candidate.

        Each detector's count is binomial about its exact rate. Counts are correlated, through a Gaussian
        copula, as about 1,000 real shots of these candidates are. Fewer shots than that are all real.
        """
        require_whole("shots", shots, 1)
        values, truth = self._drifted(candidates, over_epoch=self.clock_runs)
        real = min(shots, max(2, _PILOT_SHOTS // len(values)))
        dtype = torch.float32 if shots <= _MOST_SHOTS_IN_SINGLE else torch.float64
        rates, events = [], []
        with torch.no_grad():
            for steps, batch in self._batches(values, truth):
                bits = sample_bits(steps, self._qutrit_count, batch, real, self._rng)
                events.append(self._fired(bits.reshape(batch * real, -1)).reshape(batch, real, -1))
                rates += [self._rates(steps, batch, dtype).numpy()] if real < shots else []
        pilot = np.concatenate(events)
        counts = _draw_counts(np.concatenate(rates), pilot, shots, self._rng) if rates else pilot.sum(axis=1)
        self.time += self.clock_runs
        return self._by_component(torch.from_numpy(counts / shots))

    def exact_rates(self, candidates: Candidates) -> Tensor:
        """Detection rates [B, O] without shot noise. They are differentiable in the candidates."""
        return self._by_component(self.detector_rates(candidates))

    def detector_rates(self, candidates: Candidates) -> Tensor:
        """The same for each detector: [B, detectors]."""
        return torch.cat([self._rates(*batch) for batch in self._batches(*self._drifted(candidates))])

    def detection_events(
        self, values: Values, shots: int, *, seed: int | Sequence[int] | None = None
    ) -> tuple[Array, Array]:
        """The detection events and observable flips of real shots of one policy [P], bit-packed as Stim's.

        Args:
            seed: With one, the device's own random numbers are left as they are.
        """
        require_whole("shots", shots, 1)
        policy, truth = self._drifted(values)
        if len(policy) != 1:
            raise InputError(f"detection events are of one policy, not of {len(policy)}")
        rng = self._rng if seed is None else np.random.default_rng(seed)
        return self._convert(
            sample_bits(self._steps(policy.detach(), truth), self._qutrit_count, 1, shots, rng)[0]
        )

    def optimal_values(self) -> Tensor:
        """A local minimum [P] of the mean detection rate now, found by descent from the twirled device's."""
        start = self.twirled.optimal_values()
        jacobian, weights = self.prior(start)
        shares = self.factor_graph.mean_rate(torch.from_numpy(weights.T.toarray())).numpy()
        hessian = 2 * jacobian.T @ (shares[:, None] * jacobian.toarray())
        return descend(lambda values: self.detector_rates(values).mean(), self.program.space, start, hessian)

    def prior(self, values: Values | None = None) -> Curvature:
        """The twirled model's, on the nominal chip."""
        return self.twirled.prior(values)

    def state_dict(self) -> State:
        return self.twirled.state_dict() | {"qutrit_rng": self._rng.bit_generator.state}

    def load_state_dict(self, state: State) -> None:
        if "qutrit_rng" not in state:
            raise InputError("the saved state is not a QutritDevice's; resume with the device that saved it")
        self.twirled.load_state_dict(state)
        self._rng.bit_generator.state = state["qutrit_rng"]

    @property
    def _drifts(self) -> Sequence[object]:
        """A run records how many there are."""
        return self.twirled._drifts

    def _drifted(self, candidates: Candidates, *, over_epoch: bool = False) -> tuple[Tensor, Tensor]:
        """The values [B, P] as they act, and the truth [1 or B, N]."""
        values = self.program.space.as_candidates(candidate_values(candidates))
        if len(values) == 0:
            raise InputError("there are no candidates to run")
        shifts, truth = self.twirled._drifted(len(values) if over_epoch else 1)
        return values - shifts, truth

    def _batches(self, values: Tensor, truth: Tensor) -> Iterator[tuple[list[Step], int]]:
        for start in range(0, len(values), self._batch):
            rows = slice(start, start + self._batch)
            yield self._steps(values[rows], truth[rows] if len(truth) > 1 else truth), len(values[rows])

    def _steps(self, values: Tensor, truth: Tensor) -> list[Step]:
        schedule = self.program.schedule(values)
        with torch.no_grad():
            check_finite(schedule)
        hidden = self.truth.split(truth)
        return steps_of(
            Hamiltonian(
                schedule, self.model, hidden, Crosstalk.of(self.model, hidden, schedule.timeline.qubits)
            )
        )

    def _rates(self, steps: list[Step], batch: int, dtype: torch.dtype = torch.float64) -> Tensor:
        parities, fire_on_zeros = self._detectors
        odd = ((1 - expected_signs(steps, parities, self._qutrit_count, batch, dtype)) / 2).clamp(0, 1)
        return torch.where(torch.from_numpy(fire_on_zeros), 1 - odd, odd)

    def _by_component(self, rates: Tensor) -> Tensor:
        graph = self.factor_graph
        totals = rates.new_zeros(len(rates), len(graph.detector_counts))
        return totals.index_add(1, torch.from_numpy(graph.component_of).long(), rates) / graph.detector_counts

    @cached_property
    def _detectors(self) -> tuple[Array, Array]:
        """Which results [measurements, D] flip each detector, and which detectors [D] fire if all are 0."""
        count = self._converter.acquisitions
        fired = self._fired(np.eye(count + 1, count, dtype=np.bool_))
        return fired[:-1] ^ fired[-1], fired[-1]

    def _convert(self, bits: Array) -> tuple[Array, Array]:
        sweeps = np.zeros((1, len(bits), self._converter.sweep_bits), np.bool_)
        return self._converter.convert(Shots(bits[None], sweeps), 0)

    def _fired(self, bits: Array) -> Array:
        count = self.source.detector_count
        return np.unpackbits(self._convert(bits)[0], axis=1, count=count, bitorder="little").view(np.bool_)


def _draw_counts(rates: Array, pilot: Array, shots: int, rng: np.random.Generator) -> Array:
    """Binomial counts about rates [B, D], correlated as the events [B, n, D] are."""
    residuals = (pilot - pilot.mean(axis=1, keepdims=True)).reshape(-1, rates.shape[1])
    norms = np.linalg.norm(residuals, axis=0)
    mixed = rng.standard_normal((len(rates), len(residuals))) @ residuals
    # A detector that never varied in those shots is taken to be independent.
    normal = np.divide(mixed, norms, out=rng.standard_normal(rates.shape), where=norms > 0)
    counts: Array = scipy.stats.binom.ppf(scipy.stats.norm.cdf(normal), shots, rates)
    return counts


def _too_large(reason: str) -> InputError:
    return InputError(
        f"the circuit {reason}, and QutritDevice simulates at most {MOST_QUBITS} qubits, of which at most "
        f"{MOST_ENTANGLED} are entangled at a time ({9**MOST_ENTANGLED:,} entries); use a smaller code, or "
        "SimulatedDevice"
    )
