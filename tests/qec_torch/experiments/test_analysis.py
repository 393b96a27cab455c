"""The experiments' estimators, on data whose answer is known."""

import math

import numpy as np
import pytest

from qec_torch.decoding import LogicalErrors
from qec_torch.experiments import exact, injected_drift, natural_drift, scaling, slope, steering
from qec_torch.experiments.shared.chips import PulseChip, QuadraticChip
from qec_torch.experiments.shared.drifts import typical_offsets
from qec_torch.experiments.shared.estimates import Estimate, fit_line, rate_of, rate_series
from qec_torch.experiments.shared.memory import error_per_cycle, sub_patches
from qec_torch.experiments.shared.probes import SET_ASIDE, Probe, component_rates, noisy_circuit, take_shots
from qec_torch.pulses.parameters import matching


def test_the_error_per_cycle_ignores_the_ends_and_its_error_bar_is_right():
    rng, lengths, shots = np.random.default_rng(0), np.array([10, 40, 90]), 20_000
    p = (1 - 0.9 * (1 - 2 * 0.004) ** lengths) / 2
    fits = np.array(
        [
            error_per_cycle(
                [LogicalErrors(shots, k, t) for k, t in zip(rng.binomial(shots, p), lengths, strict=True)]
            )
            for _ in range(100)
        ]
    )
    assert fits[:, 0].mean() == pytest.approx(0.004, abs=4 * fits[:, 0].std() / 10)
    assert np.median(fits[:, 1]) == pytest.approx(fits[:, 0].std(), rel=0.3)


@pytest.mark.parametrize("distance", [3, 15])
def test_gamma_is_recovered_from_the_papers_law(distance):
    epochs, shots = np.arange(0, 200, 20), 10**12
    rates = 1e-5 * (1 - 0.6 * np.exp(-0.013 * epochs)) ** (-(distance + 1) / 2)
    curve = rate_series([LogicalErrors(shots, round(rate * shots)) for rate in rates])
    floor = rate_of(LogicalErrors(shots, 10**7))
    found = scaling.convergence(distance, epochs, curve | {"gap": np.exp(-0.02 * epochs)}, floor, epochs > 0)
    assert found["gamma"].value == pytest.approx(0.013, rel=1e-3)
    assert found["gap_rate"].value == pytest.approx(0.02)


def test_the_physical_error_rate_is_the_mean_of_stims_model():
    probe = Probe(chip=QuadraticChip(distance=3, rounds=12, miscalibration=1.0, seed=0), shots=0)
    model = noisy_circuit(probe).flattened().detector_error_model(decompose_errors=True)
    expected = np.mean([item.args_copy()[0] for item in model if item.type == "error"])
    assert scaling.mean_error_probability(probe) == pytest.approx(expected)


def test_r_and_its_threshold():
    run = {"fixed": [4, 4, 99], "optimal": [2, 2, 0], "sampled": [3, 2], "learned": [4, 6, 0]}
    assert (steering.advantage(run, "sampled"), steering.advantage(run, "learned")) == (0.75, -0.5)
    assert steering.threshold_period([1000, 400, 100], np.array([0.9, 0.2, -0.2])) == pytest.approx(200)
    for unbracketed in ([0.5, 0.1], [-0.1, -0.5]):
        assert math.isnan(steering.threshold_period([400, 100], np.array(unbracketed)))


def test_the_response_time_of_an_exponential():
    epochs = np.arange(0, 1000, 5)
    injected = -0.02 * (epochs >= 200)
    learned = 0.9 * injected * -np.expm1(-(epochs - 200) / 130)
    assert injected_drift.response_time(epochs, injected, learned).value == pytest.approx(130)


def test_stability_is_the_ratio_of_deviations():
    wave, no_bound = np.sin(np.arange(30.0)), np.zeros(30, bool)
    fixed, steered = ({"rate": 5 + size * wave, "is_bound": no_bound} for size in (2.4, 1.0))
    assert injected_drift.stability(fixed, steered).value == pytest.approx(2.4)


def test_the_spectrum_of_a_tone_and_of_white_noise():
    power = natural_drift.spectrum(7 * (1 + 0.1 * np.sin(math.tau * 3 * np.arange(32) / 32)))
    assert (power.argmax() + 1, power.sum()) == (3, pytest.approx(0.1**2 * 32 / 4))
    noise = 1 + 0.01 * np.random.default_rng(0).standard_normal(4000)
    assert natural_drift.spectrum(noise).mean() == pytest.approx(1e-4, rel=0.12)


def test_shots_set_aside_are_not_the_evaluated_ones():
    chip = QuadraticChip(distance=3, rounds=3, miscalibration=1.0, seed=0)

    def events(block, **changes):
        return next(take_shots(Probe(chip=chip, shots=0, **changes), [(block, 200)]))[0].tobytes()

    assert events(0) == events(0, decoder="tesseract")
    assert len({events(0), events(1), events(SET_ASIDE), events(0, epoch=1)}) == 4


def test_distance_seven_has_the_papers_sub_patches():
    chip = PulseChip(distance=7, rounds=2, miscalibration=0.0, seed=0)
    assert [len({str(patch.circuit()) for patch in sub_patches(chip, d)}) for d in (3, 5, 7)] == [9, 4, 1]


def test_estimates_show_no_more_than_is_known():
    assert Estimate(0.23456, 0.0123).percent() == "23.5 ± 1.2%"
    assert Estimate(131.4, 7.2).show(" epochs") == "131 ± 7 epochs"
    assert rate_of(LogicalErrors(100, 0)).show() == "not measurable"
    assert fit_line([1, 2], [1, math.nan])[0].show() == "not measurable"


def test_a_slope_between_points_on_a_power_law():
    detection = [0.05, 0.06, 0.07]
    logical = [Estimate(40 * x**2.5, 0.4 * x**2.5) for x in detection]
    found = slope.slope_between(detection, logical)
    assert found.value == pytest.approx(2.5)
    assert found.error == pytest.approx(0.01 * math.sqrt(1.5) / (math.log(1.2 * 1.4) / 2))


def test_scaling_all_errors_scales_each_detectors_exponent():
    chip = slope.ScaledChip(distance=3, rounds=3, miscalibration=0.25, seed=0)
    before, after = (
        np.log1p(-2 * component_rates(Probe(chip=each, shots=0))["rates"].numpy())
        for each in (chip, chip.scaled(slope.EVERYTHING, 0.5))
    )
    assert after / before == pytest.approx(0.5, rel=0.02)


def test_only_resolved_pairs_are_ranked():
    logical = [Estimate(value, 0.1) for value in (1.0, 1.1, 3.0, 2.0)]
    assert exact.count_pairs([1, 2, 3, 4], logical) == {"all": 6, "resolved": 5, "alike": 4}


def test_a_sub_patch_of_the_realistic_chip_keeps_the_whole_chips_pulses():
    whole = PulseChip(distance=5, rounds=2, miscalibration=0.25, seed=0, name="realistic")

    def values(chip):
        space = chip.build().factor_graph.space
        return {name: x for name, x in zip(space.names, space.values.tolist(), strict=True) if "CZ" in name}

    everything = values(whole)
    for patch in sub_patches(whole, 3)[1:3]:
        flux = {name: x for name, x in values(patch).items() if "flux" in name}
        assert len(flux) == 24
        assert flux == pytest.approx({name: everything[name] for name in flux})


def test_natural_drift_is_as_large_as_what_the_calibration_left_on_either_chip():
    for name in ("default", "realistic"):
        chip = PulseChip(distance=3, rounds=2, miscalibration=1.0, seed=0, name=name)
        truth = chip.build().truth
        for pattern, size in typical_offsets(chip):
            if pattern.startswith(("flux_offset", "frequency")):
                shares = truth.values[matching(truth.names, pattern)].abs() / size
                assert 0.5 <= shares.min() <= shares.max() <= 1.5
