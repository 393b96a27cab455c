"""The last-mile gains on the distance-7 chip, from calibration to a neural decoder (Fig. S7e)."""

from collections import Counter
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..core.arrays import batch_sizes
from ..core.bits import unpack
from ..core.errors import InputError
from ..decoding.decoders.tesseract import require_tesseract
from ..decoding.logical_errors import LogicalErrors
from ..decoding.neural.fitting import fit_decoder
from ..decoding.neural.settings import NeuralSettings
from ..decoding.prior.defaults import si1000_prior
from ..decoding.prior.frequencies import calibrate_frequencies
from ..learning.settings import PaperSettings
from .shared.estimates import Estimate, Finding, rate_of, rate_series, reduction
from .shared.figures import legend, panels, plot_rates, shades
from .shared.memory import BASES, carry_over, sub_patches
from .shared.plans import TuningPlan
from .shared.probes import SET_ASIDE, Probe, take_shots
from .shared.study import Study

RUNGS = ("calibrated", "fine-tuned", "correlated", "Tesseract", "calibrated prior", "network")
"""The first two are decoded by matching. The paper has no rung for correlated matching."""
_PAPER = {
    3: ("6.4e-3", "5.3e-3", "5.0e-3"),
    5: ("2.8e-3", "2.0e-3", "1.7e-3"),
    7: ("1.42e-3", "0.94e-3", "0.77e-3"),
}
"""Its rungs (ii), (iv) and (v): the means over patches and bases of its table of logical error rates."""
_BLOCK = 1000


@dataclass(frozen=True, kw_only=True)
class Plan(TuningPlan):
    """Shots are per basis, of a memory of `length` cycles on the patch nearest the chip's centre.

    Attributes:
        tesseract_shots, calibration_shots: For each of `distances`.
        network_distance: The largest distance that has the last rung.
        network_shots: Of the chip, which each network is fitted to. It is judged on `matching_shots`.
        pretraining_shots: Simulated for each network.
    """

    distances: tuple[int, ...] = (3, 5, 7)
    length: int = 10
    matching_shots: int = 200_000
    tesseract_shots: tuple[int, ...] = (20_000, 10_000, 10_000)
    calibration_shots: tuple[int, ...] = (4000, 2000, 1500)
    iterations: int = 4
    network_distance: int = 5
    network_shots: int = 100_000
    pretraining_shots: int = 200_000

    def __post_init__(self) -> None:
        super().__post_init__()
        if not len(self.distances) == len(self.tesseract_shots) == len(self.calibration_shots):
            raise InputError("tesseract_shots and calibration_shots need one value for each of distances")
        if max(self.distances) > self.large_distance:
            raise InputError(f"distances cannot exceed large_distance, which is {self.large_distance}")


QUICK = Plan(
    large_distance=3,
    rounds=4,
    miscalibration=0.8,
    epochs=12,
    candidates=20,
    algorithm=PaperSettings(learning_rate=0.15),
    distances=(3,),
    length=4,
    matching_shots=20_000,
    tesseract_shots=(3000,),
    calibration_shots=(1000,),
    iterations=1,
    network_shots=5000,
    pretraining_shots=2000,
)


def measure(plan: Plan, study: Study) -> dict[str, Any]:
    require_tesseract()
    whole = plan.pulse_chip(plan.large_distance)
    (run,) = study.learn([plan.tuning(whole)])
    codes = []
    for distance, slow_shots, set_aside in zip(
        plan.distances, plan.tesseract_shots, plan.calibration_shots, strict=True
    ):
        patches = sub_patches(whole, distance)
        chips = [replace(patches[len(patches) // 2], basis=basis, rounds=plan.length) for basis in BASES]
        tuned = [
            Probe(chip=chip, policy=policy, shots=plan.matching_shots)
            for chip, policy in zip(chips, carry_over(study, [run] * 2, chips), strict=True)
        ]
        slow = [replace(probe, decoder="tesseract", shots=slow_shots, block=_BLOCK) for probe in tuned]
        points = [{"probe": replace(p, shots=set_aside), "iterations": plan.iterations} for p in slow]
        priors = study.map(calibrate_prior, points)
        probes = [
            *(replace(probe, policy=None) for probe in tuned),
            *tuned,
            *(replace(probe, decoder="correlated") for probe in tuned),
            *slow,
            *(replace(probe, prior=prior) for probe, prior in zip(slow, priors, strict=True)),
        ]
        counts, guess = study.decode(probes), None
        if distance <= plan.network_distance:
            sizes = {"shots": plan.network_shots, "pretraining_shots": plan.pretraining_shots}
            found = study.map(network_failures, [{"probe": probe, **sizes} for probe in tuned])
            counts += [LogicalErrors(plan.matching_shots, each["network"]) for each in found]
            guess = _paired_gain(found)
        pooled = [
            LogicalErrors(x.shots + z.shots, x.failures + z.failures, plan.length)
            for x, z in zip(counts[::2], counts[1::2], strict=True)
        ]
        rates = [rate_of(each) for each in pooled]
        codes.append(
            {
                "distance": distance,
                "rungs": rate_series(pooled),
                "failures_by_basis": np.reshape([each.failures for each in counts], (-1, 2)),
                "steps": [reduction(*pair) for pair in pairwise(rates)],
                "decoder_gain": reduction(rates[1], rates[4]),
                "gain_over_guess": guess,
            }
        )
    return {"rungs": RUNGS, "codes": codes}


def calibrate_prior(probe: Probe, iterations: int) -> str:
    """On shots that no rung is judged on."""
    circuit = probe.chip.circuit()
    ((events, observables),) = take_shots(probe, [(SET_ASIDE, probe.shots)])
    return str(
        calibrate_frequencies(
            circuit, events, observables, prior=si1000_prior(circuit), iterations=iterations
        )
    )


def network_failures(probe: Probe, shots: int, pretraining_shots: int) -> dict[str, int]:
    """Of a network that is fitted to shots set aside, on the very shots that matching decodes.

    Also those of its first `guess` alone, and the shots on which just one of the two fails.
    """
    ((events, observables),) = take_shots(probe, [(SET_ASIDE, shots)])
    settings = NeuralSettings(shots=pretraining_shots, compare_shots=0, seed=probe.chip.seed)
    network = fit_decoder(probe.chip.circuit(), events, observables, settings=settings).decoder
    guesser, counts = network.guesser(), Counter[str]()
    for events, observables in take_shots(probe, list(enumerate(batch_sizes(probe.shots, probe.block)))):
        guess, flips = guesser(events), unpack(observables, 1)
        fails, guess_fails = (network.log_odds(guess, guesser.present) > 0) != flips, guess.flips != flips
        masks = {"network": fails, "guess": guess_fails, "just_one": fails != guess_fails}
        counts.update({name: int(mask.sum()) for name, mask in masks.items()})
    return dict(counts)


def _paired_gain(bases: list[dict[str, int]]) -> Estimate:
    """The share of its guess's failures that the network saves."""
    network, guess, just_one = (sum(each[key] for each in bases) for key in ("network", "guess", "just_one"))
    return Estimate((guess - network) / max(guess, 1), just_one**0.5 / max(guess, 1))


def findings(data: dict[str, Any]) -> list[Finding]:
    rows = []
    for code in data["codes"]:
        rungs, (matching, tesseract, network) = code["rungs"], _PAPER.get(code["distance"], ("-",) * 3)
        for index, paper in enumerate(("-", matching, "-", "-", tesseract, network)[: len(rungs["rate"])]):
            rate, error = rungs["rate"][index] * 1e3, rungs["error"][index] * 1e3
            ours = f"below {rate:.2f}e-3" if rungs["is_bound"][index] else f"{rate:.2f} ± {error:.2f}e-3"
            counted = f"{rungs['failures'][index]:,} of {rungs['shots'][index]:,}"
            rows.append(Finding(f"d={code['distance']}, {RUNGS[index]}", paper, f"{ours} ({counted})"))
        paper = "-" if matching == "-" else f"{1 - float(tesseract) / float(matching):.0%}"
        quantity = f"d={code['distance']}, from matching to the calibrated prior: lower by"
        rows.append(Finding(quantity, paper, code["decoder_gain"].percent()))
        quantity = f"d={code['distance']}, by calibrating the prior alone: lower by"
        rows.append(Finding(quantity, "-", code["steps"][3].percent()))
        for step in code["steps"][4:]:
            paper = "-" if network == "-" else f"{1 - float(network) / float(tesseract):.0%}"
            quantity = f"d={code['distance']}, from the calibrated prior to the network: lower by"
            rows.append(Finding(quantity, paper, step.percent()))
            quantity = f"d={code['distance']}, from its first guess to the network: fewer failures by"
            rows.append(Finding(quantity, "-", code["gain_over_guess"].percent()))
    return rows


def plot(data: dict[str, Any]) -> Figure:
    figure, (panel,) = panels(1, 1, (6.4, 3.6))
    for code, colour in zip(data["codes"], shades(len(data["codes"])), strict=True):
        rungs = code["rungs"]
        plot_rates(panel, range(len(rungs["rate"])), rungs, color=colour, label=f"d={code['distance']}")
    labels = ["matching,\ncalibrated", "matching,\nfine-tuned", "correlated\nmatching", "Tesseract"]
    panel.set_xticks(range(len(RUNGS)), [*labels, "Tesseract,\ncalibrated prior", "network"], size=8)
    panel.set(yscale="log", ylabel="LER per cycle, both bases")
    legend(panel)
    return figure
