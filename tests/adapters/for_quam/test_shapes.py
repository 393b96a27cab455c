"""Pulse classes that quam itself lacks, against what defines them."""

import numpy as np
import pytest
from quam_states import MACRO, controls_of, edited, pulse
from scipy.integrate import quad


def controls_with(folder, kind, **fields):
    return controls_of(edited(folder, {f"{MACRO}/flux_pulse_qubit": pulse(kind, amplitude=0.1, **fields)}))


def unit_samples(folder, kind, **fields):
    controls = controls_with(folder, kind, **fields)
    assert "CZ(0-1)" not in controls.assumed
    return 10 * controls.gates["CZ(0-1)"](1e-9).flux[1].detach().numpy()


def slepian(length, bandwidth):
    """The sequence with the most energy in its band, which is an eigenvector of the sinc kernel."""
    lags = np.subtract.outer(np.arange(length), np.arange(length))
    window = abs(np.linalg.eigh(np.sinc(2 * bandwidth * lags / length))[1][:, -1])
    return window / window.max()


def lifted(window):
    return (window - window[0]) / (1 - window[0])


EDGE = lifted(slepian(8, 2)[:4])


@pytest.mark.parametrize(
    ("kind", "fields", "expected"),
    [
        ("CosineFlatTopPulse", {"length": 8, "flat_length": 3}, [0, 0.5, 1, 1, 1, 1, 0.75, 0.25]),
        (
            "CosineFlatTopPulse",
            {"length": "#./inferred_total_length", "flat_length": 2, "smoothing_time": 6, "pre_padding": 1},
            [0, 0, 0.25, 0.75, 1, 1, 0.75, 0.25, 0, 0, 0, 0],
        ),
        ("CosineFluxPulse", {"length": 8, "zero_padding": 3}, [0, 0.5, 1, 0.5, 0, 0, 0, 0]),
        ("SlepianPulse", {"length": 20, "time_bandwidth": 2}, slepian(20, 2)),
        ("SlepianPulse", {"length": 20, "pre_padding": 4}, [0, 0, 0, 0, *lifted(slepian(16, 2.5))]),
        ("SlepianFlatTopPulse", {"flat_length": 4, "smoothing_time": 8}, [*EDGE, 1, 1, 1, 1, *EDGE[::-1]]),
    ],
)
def test_samples(tmp_path, kind, fields, expected):
    np.testing.assert_allclose(unit_samples(tmp_path, kind, **fields), expected, atol=1e-8)


def test_the_fast_adiabatic_pulse(tmp_path):
    def angle(tau):
        return 0.2 + 0.5 * (0.9 * (1 - np.cos(2 * np.pi * tau)) + 0.1 * (1 - np.cos(6 * np.pi * tau)))

    taus = np.linspace(0, 1, 24)
    times = np.array([quad(lambda x: np.sin(angle(x)), 0, tau)[0] for tau in taus])
    squares = 1 / np.tan(0.2) - 1 / np.tan(np.interp(taus, times / times[-1], angle(taus)))
    samples = unit_samples(tmp_path, "SlepianPulse", length=24, theta_i=0.2, theta_f=1.2, coeffs=0.1)
    np.testing.assert_allclose(samples**2, squares / squares.max(), atol=1e-9)


@pytest.mark.parametrize(("kind", "second"), [("Square", 1), ("SymmetricBipolar", -1)])
def test_a_filtered_pulse_is_its_core_convolved_with_a_gaussian(tmp_path, kind, second):
    fields = {"pulse_length": 12, "padding_length": 18, "gaussian_filter_frequency_mhz": 1e3 / (4 * np.pi)}
    core = np.repeat([0, 1, second, 0], [10, 6, 6, 10])
    expected = np.convolve(core, np.exp(-(np.arange(-8, 9) ** 2) / 8), "same")
    samples = unit_samples(tmp_path, f"GaussianFiltered{kind}Pulse", **fields)
    np.testing.assert_allclose(samples, expected / expected.max(), atol=1e-12)


def test_a_name_that_several_classes_have_is_a_guess_unless_its_fields_tell(tmp_path):
    assert (
        "several shapes of SlepianPulse"
        in controls_with(tmp_path, "SlepianPulse", length=20).assumed["CZ(0-1)"]
    )
