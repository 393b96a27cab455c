"""Exact rates and both samplers, against Stim."""

import numpy as np
import pytest
import stim
import torch
from hypothesis import given
from hypothesis import strategies as st
from random_circuits import EXCLUSIVE_NOISE, INDEPENDENT_NOISE, SEEDED, random_circuit
from references import component_means, error_model_rates

from qec_torch import circuits
from qec_torch.adapters import QuadraticDevice, SimulatedDevice


def dense_covariance(device, values):
    probabilities, _ = device.error_probabilities(values[None], device.truth.values[None])
    _, covariance = device.moments.rates_and_covariance(probabilities.numpy().T)
    upper = np.zeros((len(covariance.variances),) * 2)
    upper[covariance.rows, covariance.columns] = covariance.values[:, 0]
    return upper + upper.T + np.diag(covariance.variances[:, 0])


def assert_moments(samples, mean, covariance):
    """Within 5 standard errors, each estimated from the samples themselves."""
    count, centred = len(samples), samples - samples.mean(axis=0)
    assert (abs(samples.mean(axis=0) - mean) <= 5 * np.sqrt(np.diag(covariance) / count) + 1e-12).all()
    measured = centred.T @ centred / count
    fourth = np.maximum(
        (centred**2).T @ centred**2 / count - measured**2, np.outer(*[np.diag(covariance)] * 2)
    )
    assert (abs(measured - covariance) <= 5 * np.sqrt(fourth / count) + 1e-12).all()


def stim_shots(device, values, shots):
    events = device.noisy_circuit(values).compile_detector_sampler(seed=0).sample(shots)
    return component_means(events, device.factor_graph.components)


@SEEDED
@given(st.integers(0, 2**32), st.booleans())
def test_exact_rates_are_those_of_stims_error_model(seed, noisy):
    device = QuadraticDevice(random_circuit(seed, INDEPENDENT_NOISE if noisy else ()), params_per_gate=2)
    values = device.factor_graph.space.values
    expected = component_means(
        error_model_rates(device.noisy_circuit(values)), device.factor_graph.components
    )
    np.testing.assert_allclose(device.exact_rates(values)[0], expected, atol=1e-12)


@pytest.mark.parametrize("make", [QuadraticDevice, SimulatedDevice])
@pytest.mark.parametrize("seed", range(6))
def test_heralded_exclusive_and_correlated_channels_agree_with_stims_sampler(make, seed):
    device = make(random_circuit(seed, EXCLUSIVE_NOISE))
    values = device.factor_graph.space.values
    shots = stim_shots(device, values, 50_000)
    assert_moments(shots, device.exact_rates(values)[0].numpy(), dense_covariance(device, values))


@pytest.mark.parametrize(
    ("make", "circuit"),
    [(SimulatedDevice, circuits.surface_code(3, 5)), (QuadraticDevice, circuits.color_code(3, 4))],
)
def test_the_fast_sampler_has_the_means_and_covariances_of_stims_shots(make, circuit):
    device = make(circuit)
    values = device.factor_graph.space.values
    mean, covariance = device.exact_rates(values)[0].numpy(), dense_covariance(device, values)
    assert_moments(stim_shots(device, values, 100_000), mean, covariance)
    assert covariance.sum() > 1.3 * np.trace(covariance), "independent draws would not pass"

    probabilities, _ = device.error_probabilities(values[None], device.truth.values[None])
    draws = device.sample_rates(probabilities.expand(20_000, -1), shots=4000).numpy()
    assert_moments(draws, mean, covariance / 4000)
    assert draws.sum(axis=1).var() == pytest.approx(covariance.sum() / 4000, rel=5 * np.sqrt(2 / 20_000))


def test_the_stim_sampler_gives_identical_candidates_independent_shots():
    device = QuadraticDevice(circuits.repetition_code(3, 4), sampler="stim")
    values = device.factor_graph.space.values
    draws = device.run(values.expand(1500, -1), shots=301).numpy()
    assert_moments(draws, device.exact_rates(values)[0].numpy(), dense_covariance(device, values) / 301)


def test_few_counts_fall_back_to_real_shots():
    device = QuadraticDevice(stim.Circuit("X 0\nX_ERROR(0.01) 0\nM 0\nDETECTOR rec[-1]"), sensitivity=0)
    silent = (device.run(torch.zeros(4000, 1), shots=50) == 0).double().mean()
    # A rounded Gaussian would give 0.5.
    assert silent == pytest.approx(0.99**50, abs=5 * np.sqrt(0.25 / 4000))


@pytest.mark.parametrize("flip", [0.5, 0.7, 1.0])
def test_certain_and_random_flips(flip):
    text = f"X 0 1\nX_ERROR({flip}) 0\nX_ERROR(0.1) 1\nCX 0 1\nM 0 1\nDETECTOR rec[-1]\nDETECTOR rec[-2]"
    device = QuadraticDevice(stim.Circuit(text))
    values = device.factor_graph.space.values
    assert_moments(
        stim_shots(device, values, 50_000),
        device.exact_rates(values)[0].numpy(),
        dense_covariance(device, values),
    )


@pytest.mark.parametrize("sampler", ["fast", "stim"])
def test_a_candidate_past_the_depolarizing_limit_is_capped_and_counted(sampler):
    device = QuadraticDevice(circuits.surface_code(3, 2), sampler=sampler)
    values = torch.full((41,), 1e3)
    rates = device.run(values, shots=10_000)
    assert device.capped == 41
    np.testing.assert_allclose(rates, 0.5, atol=5 * 0.005)
    assert "DEPOLARIZE1(0.75)" in device.noisy_text(values)
    assert "DEPOLARIZE2(0.9375)" in device.noisy_text(values)


def test_exact_rates_are_differentiable():
    device = QuadraticDevice(circuits.repetition_code(3, 2))
    values = torch.zeros(2, len(device.factor_graph.space), dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(device.exact_rates, values)
    torch.testing.assert_close(device.exact_rates(values), device.exact_rates(values.detach()))
