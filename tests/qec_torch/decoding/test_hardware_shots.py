"""50,000 shots of a distance-3 memory, apparently from Google Quantum AI's Sycamore release."""

import numpy as np
import pytest
from noisy_memories import is_clearly_better

import qec_torch
from qec_torch import decoding
from qec_torch.files.shots import read_events, read_observables


@pytest.fixture(scope="module")
def folder(shared):
    return shared / "data" / "sycamore_d3_r05"


@pytest.fixture(scope="module")
def memory(folder):
    circuit = qec_torch.read_circuit(folder / "circuit_noisy.stim")
    events = read_events(folder / "detection_events.b8", circuit)
    return circuit, events, read_observables(folder / "obs_flips_actual.b8", circuit)


def test_matching_gives_the_shipped_predictions(cli, folder, tmp_path):
    inputs = folder / "circuit_noisy.stim", "--events", folder / "detection_events.b8"
    assert cli("decode", *inputs, "--predictions", tmp_path / "flips.b8")[0] == 0
    assert (tmp_path / "flips.b8").read_bytes() == (
        folder / "obs_flips_predicted_by_pymatching.b8"
    ).read_bytes()


@pytest.mark.parametrize(
    ("kind", "most"), [("matching", 0.1464), ("correlated", 0.130), ("tesseract", 0.1210)]
)
def test_a_prior_fitted_on_the_even_shots_decodes_the_odd(memory, kind, most):
    circuit, events, actual = memory
    prior = decoding.fit_prior(circuit, events[::2]).prior
    assert decoding.Decoder(prior, kind).fails(events[1::2], actual[1::2]).mean() <= most


@pytest.mark.parametrize("kind", ["matching", "correlated"])
@pytest.mark.parametrize("split", ["halves", "random"])
def test_other_splits_gain_too(memory, kind, split):
    circuit, events, actual = memory
    order = np.arange(len(events)) if split == "halves" else np.random.default_rng(0).permutation(len(events))
    halves, fails = order.reshape(2, -1), np.zeros(len(events), bool)
    for fitted, judged in (halves, halves[::-1]):
        decoder = decoding.Decoder(decoding.fit_prior(circuit, events[fitted]).prior, kind)
        fails[judged] = decoder.fails(events[judged], actual[judged])
    assert is_clearly_better(
        fails, decoding.Decoder(decoding.default_prior(circuit), kind).fails(events, actual)
    )
