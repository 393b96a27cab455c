import numpy as np
import pytest
import stim
import torch
from noisy_memories import is_clearly_better, probabilities, sample, uneven

from qec_torch import circuits, decoding

CIRCUIT = circuits.repetition_code(3, 5)
NOISY = uneven(CIRCUIT, p=4e-3, spread=1.2, seed=2)
JUDGED = sample(NOISY, 30_000, seed=1)


def fails(prior, kind):
    return decoding.Decoder(prior, kind).fails(*JUDGED)


def test_steering_closes_most_of_the_gap_to_the_true_prior():
    steered = fails(decoding.steer_decoder(CIRCUIT, *sample(NOISY, 20_000)), "matching")
    generic, best = (fails(decoding.default_prior(circuit), "matching") for circuit in (CIRCUIT, NOISY))
    assert is_clearly_better(steered, generic)
    assert steered.sum() < (generic.sum() + best.sum()) / 2


def test_steering_is_seeded_and_leaves_torch_alone():
    state, shots = torch.get_rng_state(), sample(NOISY, 2000)
    first, again, other = (decoding.steer_decoder(CIRCUIT, *shots, epochs=2, seed=seed) for seed in (0, 0, 1))
    assert first == again != other
    assert torch.equal(state, torch.get_rng_state())


def test_steering_without_failures_keeps_the_prior():
    events = np.zeros((100, CIRCUIT.num_detectors), bool)
    steered = decoding.steer_decoder(CIRCUIT, events, np.zeros((100, 1), bool))
    assert np.array_equal(fails(steered, "matching"), fails(decoding.default_prior(CIRCUIT), "matching"))


def test_calibrated_frequencies_decode_better():
    calibrated = decoding.calibrate_frequencies(CIRCUIT, *sample(NOISY, 3000))
    assert is_clearly_better(
        fails(calibrated, "tesseract"), fails(decoding.default_prior(CIRCUIT), "tesseract")
    )


def test_frequencies_are_counted_over_cycles_without_the_failed_shots():
    circuit = stim.Circuit("""
        REPEAT 2 {
            R 0
            M(0.1) 0
            DETECTOR rec[-1]
        }
        R 1
        M 1
        OBSERVABLE_INCLUDE(0) rec[-1]
    """)
    events = [[1, 0]] * 30 + [[0, 1]] * 10 + [[0, 0]] * 60 + [[1, 1]] * 50
    calibrated = decoding.calibrate_frequencies(circuit, events, [[0]] * 100 + [[1]] * 50)
    assert probabilities(calibrated) == pytest.approx(dict.fromkeys([(0,), (1,)], (40 + 1) / (200 + 10)))


def test_cross_calibration_judges_each_half_by_the_other():
    events, actual = sample(NOISY, 600)
    expected = 0
    for fitted, judged in ((slice(0, None, 2), slice(1, None, 2)), (slice(1, None, 2), slice(0, None, 2))):
        prior = decoding.calibrate_frequencies(CIRCUIT, events[fitted], actual[fitted])
        expected += decoding.Decoder(prior, "tesseract").fails(events[judged], actual[judged]).sum()
    errors = decoding.cross_calibrated_errors(CIRCUIT, events, actual)
    assert (errors.shots, errors.failures) == (600, expected)
