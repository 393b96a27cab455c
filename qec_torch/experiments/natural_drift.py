"""How much steering filters the logical error under slow 1/f drift (Fig. S5)."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from ..adapters.drift import OneOverF
from ..core.arrays import Array
from ..core.errors import InputError
from ..learning.settings import PaperSettings
from .shared.chips import CONVENTIONAL, Chip
from .shared.drifts import typical_offsets
from .shared.estimates import Finding, mean_of, rate_series, sampled
from .shared.figures import COLOURS, legend, panels, plot_rates
from .shared.plans import FINE_TUNING, LearningPlan, PulsePlan
from .shared.probes import Probe
from .shared.study import Study

_POLICIES = ("fixed", "learned")


@dataclass(frozen=True, kw_only=True)
class Plan(PulsePlan, LearningPlan):
    """Every offset that a calibration corrects drifts on its own, and so does T1, which none corrects.

    Attributes:
        drift: The offsets' standard deviation, in the units of `miscalibration`.
        t1_drift: In seconds.
        slow_period: Periods of at least this many epochs count as low frequencies.
    """

    distance: int = 5
    drift: float = CONVENTIONAL
    t1_drift: float = 5e-6
    seeds: int = 16
    epochs: int = 630
    warm_up: int = 150
    slow_period: int = 150
    eval_every: int = 15
    eval_shots: int = 50_000
    algorithm: PaperSettings = FINE_TUNING

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 2 * self.eval_every <= self.slow_period <= self.epochs - self.warm_up:
            raise InputError("slow_period must be between 2 · eval_every and epochs - warm_up")


QUICK = Plan(
    distance=3,
    rounds=6,
    drift=1.5,
    seeds=1,
    epochs=28,
    warm_up=4,
    slow_period=12,
    candidates=30,
    shots=40_000,
    eval_every=4,
    eval_shots=10_000,
    algorithm=PaperSettings(learning_rate=0.1),
)


def measure(plan: Plan, study: Study) -> dict[str, Any]:
    epochs = tuple(range(plan.warm_up, plan.epochs + 1, plan.eval_every))
    (offsets,) = study.map(typical_offsets, [{"chip": plan.pulse_chip(plan.distance)}])
    chips = [_chip(plan, plan.seed + index, offsets) for index in range(plan.seeds)]
    watch_every = math.gcd(plan.warm_up, plan.eval_every)
    trainings = [plan.training(chip, plan.epochs, watch_every=watch_every, keep=epochs) for chip in chips]
    runs = []
    for chip, run in zip(chips, study.learn(trainings), strict=True):
        traces = {}
        for name, policies in zip(_POLICIES, ([None] * len(epochs), run["policies"]), strict=True):
            pairs = zip(epochs, policies, strict=True)
            counts = study.decode(
                [Probe(chip=chip, policy=p, epoch=t, shots=plan.eval_shots) for t, p in pairs]
            )
            traces[name] = rate_series(counts) | {"detection": np.interp(epochs, run["epoch"], run[name])}
        runs.append(traces)

    frequencies = np.fft.rfftfreq(len(epochs), plan.eval_every)[1:]
    slow = frequencies <= 1 / plan.slow_period
    spectra = {name: np.array([spectrum(sampled(run[name])) for run in runs]) for name in _POLICIES}
    exact = {name: np.array([spectrum(run[name]["detection"]) for run in runs]) for name in _POLICIES}
    return {
        "epochs": epochs,
        "runs": runs,
        "frequencies": frequencies,
        "slow_period": plan.slow_period,
        "spectra": {name: scipy.stats.gmean(each) for name, each in spectra.items()},
        "detection_spectra": {name: scipy.stats.gmean(each) for name, each in exact.items()},
        # The geometric mean of a white spectrum's powers is exp(-γ) of their mean, with Euler's γ.
        "shot_noise": np.exp(-np.euler_gamma)
        * np.mean([(run["learned"]["error"] / run["learned"]["rate"][0]) ** 2 for run in runs]),
        "suppression": mean_of(_decibels(spectra)[:, slow].ravel()),
        "detection_suppression": mean_of(_decibels(exact)[:, slow].ravel()),
        "mean_gain": mean_of(
            [1 - sampled(run["learned"]).mean() / sampled(run["fixed"]).mean() for run in runs]
        ),
    }


def spectrum(trace: Array) -> Array:
    """The paper's: of the trace over its first value, without frequency 0. White noise gives its variance."""
    power: Array = abs(np.fft.rfft(trace / trace[0])[1:]) ** 2 / len(trace)
    return power


def _decibels(spectra: dict[str, Array]) -> Array:
    decibels: Array = 10 * np.log10(spectra["fixed"] / spectra["learned"])
    return decibels


def _chip(plan: Plan, seed: int, offsets: list[tuple[str, float]]) -> Chip:
    drifts = [(pattern, OneOverF(plan.drift * size)) for pattern, size in offsets]
    return plan.pulse_chip(plan.distance, seed=seed, drifts=(*drifts, ("t1(*)", OneOverF(plan.t1_drift))))


def findings(data: dict[str, Any]) -> list[Finding]:
    slow = f"at periods of {data['slow_period']} epochs or more"
    return [
        Finding(f"Less LER noise {slow}", "about 4 dB", data["suppression"].show(" dB")),
        Finding("The same for the exact detection rate", "-", data["detection_suppression"].show(" dB")),
        Finding("Mean LER lower by", "about 20%", data["mean_gain"].percent()),
    ]


def plot(data: dict[str, Any]) -> Figure:
    figure, (traces, power, filtered) = panels(1, 3)
    frequencies = data["frequencies"]
    for name in _POLICIES:
        for index, run in enumerate(data["runs"]):
            label = name if index == 0 else None
            plot_rates(
                traces, data["epochs"], run[name], unit=1e-3, fmt="-", color=COLOURS[name], label=label
            )
        power.loglog(frequencies, data["spectra"][name], ".-", color=COLOURS[name], label=name)
    power.axhline(data["shot_noise"], color=COLOURS["guide"], ls="--", label="shot noise")
    for key, label, colour in (
        ("spectra", "LER", "learned"),
        ("detection_spectra", "exact detection rate", "guide"),
    ):
        filtered.semilogx(frequencies, -_decibels(data[key]), ".-", color=COLOURS[colour], label=label)
    filtered.axhline(0, color="black", lw=0.5)
    filtered.axvspan(frequencies[0], 1 / data["slow_period"], color=COLOURS["guide"], alpha=0.12, lw=0)
    traces.set(xlabel="epoch", ylabel="LER per 1,000 cycles")
    power.set(xlabel="frequency (1/epoch)", ylabel="power of relative LER")
    filtered.set(xlabel="frequency (1/epoch)", ylabel="learned over fixed (dB)")
    for panel in (traces, power, filtered):
        legend(panel)
    for panel in (power, filtered):
        panel.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        panel.xaxis.set_major_formatter("{x:g}")
        panel.xaxis.set_minor_formatter(NullFormatter())
    return figure
