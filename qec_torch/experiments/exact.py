"""Without twirling: do fewer detections mean fewer logical errors, and in the other basis too?"""

import math
from dataclasses import dataclass
from itertools import combinations
from typing import Any, ClassVar

from ..adapters.simulation.qutrits.device import QutritDevice
from ..core.errors import InputError
from ..decoding.decoders.decoder import Decoder
from ..decoding.logical_errors import LogicalErrors
from ..decoding.prior.defaults import si1000_prior
from ..sweeps.packing import fingerprint
from .reports.exact import findings, plot
from .shared.chips import PulseChip
from .shared.estimates import Estimate, rate_of
from .shared.memory import BASES, transfer
from .shared.plans import LearningPlan, PulsePlan, require_distinct
from .shared.policies import as_policy
from .shared.probes import Probe
from .shared.study import Study
from .shared.training import Training, learn_on

__all__ = ["QUICK", "Plan", "findings", "measure", "plot"]

_DISTANCES = {"repetition": 3, "surface": 2}
_RESOLVED = 3.0
"""Two logical error rates differ if they are this many errors apart."""


@dataclass(frozen=True, kw_only=True)
class Plan(PulsePlan, LearningPlan):
    """A learner trains in each basis, and its policies then run in both.

    It gets no prior, since that would come from the twirled model, which this experiment tests.

    Attributes:
        codes: `repetition`, at distance 3, and `surface`, at distance 2.
        seeds, eval_shots: For each of `codes`.
        evaluations: The policies of a run that are evaluated. Each has twice the epochs of the one before.
    """

    learner: str = "default"
    rounds: int = 4
    miscalibration: float = 1.0
    codes: tuple[str, ...] = ("repetition", "surface")
    seeds: tuple[int, ...] = (3, 1)
    eval_shots: tuple[int, ...] = (100_000, 20_000)
    epochs: int = 24
    candidates: int = 16
    shots: int = 50_000
    evaluations: int = 3

    least: ClassVar = {"candidates": 4}

    def __post_init__(self) -> None:
        super().__post_init__()
        if not set(self.codes) <= _DISTANCES.keys():
            raise InputError(f"codes must be of {' and '.join(_DISTANCES)}, not {', '.join(self.codes)}")
        require_distinct(self, "codes")
        if not len(self.codes) == len(self.seeds) == len(self.eval_shots):
            raise InputError("seeds and eval_shots need one value for each of codes")


QUICK = Plan(
    codes=("repetition",),
    seeds=(1,),
    eval_shots=(20_000,),
    rounds=2,
    miscalibration=2.0,
    epochs=8,
    evaluations=1,
)


def measure(plan: Plan, study: Study) -> dict[str, Any]:
    kept = sorted({math.ceil(plan.epochs / 2**halvings) for halvings in range(plan.evaluations)})
    options = {"keep": tuple(kept), "watch_every": plan.epochs, "with_prior": False}
    codes = []
    for code, seeds, shots in zip(plan.codes, plan.seeds, plan.eval_shots, strict=True):
        memories = []
        for seed in range(plan.seed, plan.seed + seeds):
            chips = [plan.pulse_chip(_DISTANCES[code], code=code, basis=basis, seed=seed) for basis in BASES]
            points = [
                {"chip": chip, "training": plan.training(chip, plan.epochs, **options)} for chip in chips
            ]
            runs = study.map(calibrate, points)
            memories += [_memory(study, chip, dict(zip(BASES, runs, strict=True)), shots) for chip in chips]
        codes.append({"code": code, "distance": _DISTANCES[code], "memories": memories})
    return {"epochs": kept, "codes": codes}


def _memory(study: Study, chip: PulseChip, runs: dict[str, Any], shots: int) -> dict[str, Any]:
    """One circuit under the initial policy, then those learned in its `own` basis and in the `other`."""
    own, (other,) = runs[chip.basis], (run for basis, run in runs.items() if basis != chip.basis)
    calibrations: list[dict[str, float]] = [{}, *own, *other]
    policies = study.map(transfer, [{"chip": chip, "calibration": each} for each in calibrations])
    probes = [Probe(chip=chip, policy=policy, shots=shots) for policy in policies]
    evaluated = study.map(evaluate, [{"chip": chip, "policy": policy, "shots": shots} for policy in policies])
    detection = [each["detection"] for each in evaluated]
    logical = [rate_of(LogicalErrors(shots, each["failures"], chip.rounds)) for each in evaluated]
    return {
        "seed": chip.seed,
        "basis": chip.basis,
        "own": list(range(1, 1 + len(own))),
        "other": list(range(1 + len(own), len(probes))),
        "parameters": len(own[-1]),
        "shared_parameters": len(own[-1].keys() & other[-1].keys()),
        "exact": {"detection": detection, "logical": logical},
        "twirled": {
            "detection": study.detection_rates(probes),
            "logical": [rate_of(each) for each in study.decode(probes)],
        },
        "pairs": count_pairs(detection, logical),
    }


def count_pairs(detection: list[float], logical: list[Estimate]) -> dict[str, int]:
    """Of the pairs of policies whose logical errors differ, how many the detection rate ranks alike."""
    alike = [
        (x < y) == (a.value < b.value)
        for (x, a), (y, b) in combinations(zip(detection, logical, strict=True), 2)
        if abs(a.value - b.value) > _RESOLVED * math.hypot(a.error, b.error)
    ]
    return {"all": math.comb(len(logical), 2), "resolved": len(alike), "alike": sum(alike)}


def calibrate(chip: PulseChip, training: Training) -> list[dict[str, float]]:
    """The kept policies of a run on qutrits, by name."""
    run = learn_on(_device(chip), training)
    return [dict(zip(run["names"], policy.tolist(), strict=True)) for policy in run["policies"]]


def evaluate(chip: PulseChip, policy: list[float], shots: int) -> dict[str, float]:
    """The exact mean `detection` rate, and the `failures` of matching on real shots of qutrits."""
    device, values = _device(chip), as_policy(policy)
    events, flips = device.detection_events(values, shots, seed=int(fingerprint([chip, policy]), 16))
    fails = Decoder(si1000_prior(chip.circuit()), "matching").fails(events, flips)
    return {"detection": float(device.detector_rates(values).mean()), "failures": int(fails.sum())}


def _device(chip: PulseChip) -> QutritDevice:
    return QutritDevice(chip.circuit(), chip.controls(), miscalibration=chip.miscalibration, seed=chip.seed)
