import numpy as np
import pytest
import torch
from references import scipy_line

from qec_torch.pulses import Predistortion

SETTLING, REFLECTIONS = [(0.08, 6e7), (-0.03, 9e6)], [(0.06, 7.3e-9), (-0.04, 0.4e-9)]


@pytest.mark.parametrize("dt", [1e-9, 1 / 2.4e9])
@pytest.mark.parametrize("settling", [SETTLING, [], [(0.1, 3e7)] * 3, [(0.3, 1e7), (-0.3, 2e7)]])
def test_the_line_gives_back_the_ideal_pulse(dt, settling):
    ideal = np.random.default_rng(0).normal(size=333)
    sent = Predistortion(settling, REFLECTIONS)(ideal, dt).detach().numpy()
    assert abs(sent - ideal).max() > 0.05
    np.testing.assert_allclose(scipy_line(sent, dt, settling, REFLECTIONS), ideal, atol=1e-12)


def test_step_response_is_the_closed_form():
    a, rate, t = 0.1, 2e7, (np.arange(300) + 0.5) * 1e-9
    step = Predistortion([(a, rate)])(torch.ones(300), 1e-9)
    np.testing.assert_allclose(step.detach(), 1 - a / (1 + a) * np.exp(-rate * t / (1 + a)), atol=1e-5)


def test_a_smooth_pulse_follows_the_papers_transfer_function():
    dt = 0.25e-9
    pulse = np.exp(-(((np.arange(16384) * dt - 100e-9) / 15e-9) ** 2))
    omega = 2 * np.pi * np.fft.rfftfreq(len(pulse), dt)
    line = 1 + sum(a * 1j * omega / (rate + 1j * omega) for a, rate in SETTLING)
    for r, delay in REFLECTIONS:
        line = line * (1 - r) / (1 - r * np.exp(-1j * omega * delay))
    sent = Predistortion(SETTLING, REFLECTIONS)(pulse, dt)
    np.testing.assert_allclose(sent.detach(), np.fft.irfft(np.fft.rfft(pulse) / line), atol=2e-5)


def test_it_is_causal_and_keeps_leading_axes():
    samples = torch.zeros(2, 3, 50, dtype=torch.float64)
    samples[1, 2, 45:] = 1
    sent = Predistortion(SETTLING, REFLECTIONS)(samples, 1e-9).detach()
    assert sent.shape == samples.shape
    assert sent[..., :45].abs().max() < 1e-15
    assert sent[1, 2, 45] > 0.9


def test_an_echo_later_than_the_signal_only_rescales_it():
    sent = Predistortion([], [(0.2, 1e-6)])(np.array([2.0, 1.0])[::-1], 1e-9)
    np.testing.assert_allclose(sent.detach(), [1.25, 2.5])
