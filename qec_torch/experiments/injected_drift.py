"""Steering the controls, and then the decoder too, against three injected drifts (Fig. 4)."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy
import stim
import torch

from ..core.arrays import Array
from ..core.errors import InputError
from ..decoding.prior.defaults import si1000_prior
from ..decoding.prior.steering import steer_decoder
from ..learning.settings import PaperSettings
from .reports.injected_drift import findings, plot
from .shared.drifts import choose_sites, profiles
from .shared.estimates import UNKNOWN, Estimate, average, fit, rate_series, reduction, sampled
from .shared.plans import LearningPlan, PulsePlan
from .shared.probes import SET_ASIDE, TRUE_NOISE, Probe, component_rates, take_shots
from .shared.study import Study

__all__ = ["QUICK", "Plan", "findings", "measure", "plot"]

_TRACKED = 200
"""About this many policies are kept, to follow the drifting parameters."""
_RESAMPLES = 1000


@dataclass(frozen=True, kw_only=True)
class Plan(PulsePlan, LearningPlan):
    """The paper evaluates every 5 epochs with 200,000 shots.

    Attributes:
        rise: Each drift alone, at its peak, raises the detector that it affects most by this share.
        steer_every: Epochs between retrainings of the decoder's prior, each from the last one.
    """

    distance: int = 5
    rise: float = 0.25
    epochs: int = 1000
    eval_every: int = 25
    eval_shots: int = 50_000
    steer_every: int = 100
    steer_shots: int = 50_000
    steer_epochs: int = 10
    steer_learning_rate: float = 0.02

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.steer_every % self.eval_every or self.epochs < 2 * self.eval_every:
            raise InputError("eval_every must divide steer_every, and be at most half of epochs")


QUICK = Plan(
    distance=3,
    rounds=6,
    rise=0.5,
    epochs=40,
    candidates=20,
    shots=40_000,
    eval_every=8,
    eval_shots=10_000,
    steer_every=24,
    steer_shots=10_000,
    steer_epochs=3,
    # Matching changes its answer only where two paths swap places, which takes a shift of about 0.1 in
    # their weights. Adam moves a weight by about this rate in an epoch, and there are only three.
    steer_learning_rate=0.1,
    algorithm=PaperSettings(learning_rate=0.1),
)


def measure(plan: Plan, study: Study) -> dict[str, Any]:
    calm = plan.pulse_chip(plan.distance)
    (layout,) = study.map(choose_sites, [{"chip": calm, "rise": plan.rise}])
    sites = layout["sites"]
    shapes = profiles([site["amplitude"] for site in sites], plan.epochs)
    chip = replace(calm, drifts=tuple(zip((site["name"] for site in sites), shapes, strict=True)))
    epochs = range(0, plan.epochs + 1, plan.eval_every)
    tracked = sorted({*epochs, *range(0, plan.epochs + 1, max(1, plan.epochs // _TRACKED))})
    (run,) = study.learn([plan.training(chip, plan.epochs, watch_every=plan.epochs, keep=tuple(tracked))])

    fixed = [Probe(chip=chip, epoch=epoch, shots=plan.eval_shots) for epoch in epochs]
    learned = [replace(probe, policy=run["policies"][tracked.index(probe.epoch)]) for probe in fixed]
    probes = {"fixed": fixed, "learned": learned, "steered": _with_steered_priors(plan, study, learned)}
    probes["true prior"] = [replace(probe, prior=TRUE_NOISE) for probe in learned]
    logical = {name: rate_series(study.decode(each)) for name, each in probes.items()}
    (undrifted,) = study.decode([Probe(chip=calm, shots=4 * plan.eval_shots)])

    # The chip's own defects come and go with or without the injection, so each epoch has its own reference.
    references = [Probe(chip=calm, epoch=epoch, shots=0) for epoch in epochs]
    spread = study.map(component_rates, [{"probe": probe} for probe in (*references, *fixed, *learned)])
    rates = np.reshape([each["rates"] for each in spread], (3, len(epochs), -1))
    expected = np.any([site.pop("expected") for site in sites], axis=0)
    rises = (rates[1] / rates[0] - 1).max(0)
    for site, shape in zip(sites, shapes, strict=True):
        values = np.array(run["policies"])[:, site["column"]]
        site["learned"] = values - values[0]
        site["injected"] = shape.realise(1, ())(torch.tensor(tracked, dtype=torch.float64)).numpy().ravel()
    improved = [name for name in logical if name != "fixed"]
    return {
        "parameters": run["parameters"],
        "epochs": list(epochs),
        "tracked": tracked,
        "sites": sites,
        "components": {"expected": expected, "largest_rise": rises},
        "tiles": _tiles(layout["component_places"], expected, rates, np.array(spread[0]["detectors"])),
        "logical": logical,
        "undrifted": undrifted.rate,
        "gain": {name: reduction(_mean(logical["fixed"]), _mean(logical[name])) for name in improved},
        "steadier": {name: stability(logical["fixed"], logical[name]) for name in improved},
        "response_time": response_time(np.array(tracked), sites[0]["injected"], sites[0]["learned"]),
    }


def _with_steered_priors(plan: Plan, study: Study, probes: list[Probe]) -> list[Probe]:
    steered, prior = [], None
    for probe in probes:
        if probe.epoch % plan.steer_every == 0 and probe.epoch < plan.epochs:
            saved = replace(probe, shots=plan.steer_shots, prior=prior)
            (prior,) = study.map(
                steer_prior,
                [{"probe": saved, "epochs": plan.steer_epochs, "learning_rate": plan.steer_learning_rate}],
            )
        steered.append(replace(probe, prior=prior))
    return steered


def steer_prior(probe: Probe, epochs: int, learning_rate: float) -> str:
    """On shots that no evaluation decodes."""
    circuit = probe.chip.circuit()
    prior = si1000_prior(circuit) if probe.prior is None else stim.DetectorErrorModel(probe.prior)
    ((events, observables),) = take_shots(probe, [(SET_ASIDE, probe.shots)])
    return str(
        steer_decoder(
            circuit,
            events,
            observables,
            prior=prior,
            epochs=epochs,
            learning_rate=learning_rate,
            seed=probe.epoch,
        )
    )


def response_time(epochs: Array, injected: Array, learned: Array) -> Estimate:
    """τ of an exponential approach, from the step on. The error treats the points as independent."""
    after = injected != 0
    times, shares = epochs[after] - epochs[after][0], learned[after] / injected[after]
    *_, tau = fit(
        lambda t, end, jump, tau: end - jump * np.exp(-t / abs(tau)), times, shares, (1.0, 1.0, times[-1] / 5)
    )
    return Estimate(abs(tau.value), tau.error) if tau.error < abs(tau.value) else UNKNOWN


def stability(fixed: dict[str, Array], steered: dict[str, Array]) -> Estimate:
    """The ratio of the LERs' standard deviations over time, shot noise included, as in the paper.

    Its error is from a bootstrap over the evaluations.
    """
    rates = np.array([sampled(fixed), sampled(steered)])
    if not np.isfinite(rates).all():
        return UNKNOWN
    # As an angle, the ratio stays finite in a resample that has no spread.
    low, high = scipy.stats.bootstrap(
        tuple(rates),
        lambda before, after, axis: np.arctan2(before.std(axis), after.std(axis)),
        n_resamples=_RESAMPLES,
        paired=True,
        confidence_level=0.68,
        method="percentile",
        random_state=np.random.default_rng(0),
    ).confidence_interval
    return Estimate(float(rates[0].std() / rates[1].std()), (math.tan(high) - math.tan(low)) / 2)


def _mean(series: dict[str, Array]) -> Estimate:
    return average(list(map(Estimate, sampled(series), series["error"])))


def _tiles(
    places: list[list[float]], expected: Array, rates: Array, detectors: Array
) -> list[dict[str, Any]]:
    """Each measure qubit's detection rate over that at the start. Rates are [calm/fixed/learned, T, O]."""
    tiles = []
    for place in sorted(set(map(tuple, places))):
        here = (np.array(places) == place).all(axis=1)
        means = rates[..., here] @ detectors[here]
        fixed, learned = means[1:] / means[0, 0]
        tiles.append({"place": place, "expected": expected[here].any(), "fixed": fixed, "learned": learned})
    return tiles
