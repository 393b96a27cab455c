import numpy as np
import pytest
import stim
from noisy_memories import is_clearly_better, probabilities, pulls, sample, truth_of, uneven

from qec_torch import InputError, circuits, decoding

SURFACE = circuits.surface_code(3, 6)
REPETITION = circuits.repetition_code(5, 6)


@pytest.mark.parametrize(
    ("circuit", "shots"), [(SURFACE, 5000), (SURFACE, 100_000), (circuits.color_code(3, 4), 50_000)]
)
def test_stated_errors_cover_the_truth(circuit, shots):
    sizes = abs(pulls(circuit, shots, devices=3))
    # Neighbouring estimates share their noise, so count them as half as many.
    for width, share in ((1, 0.683), (2, 0.954)):
        tolerance = 3.5 * np.sqrt(share * (1 - share) / (len(sizes) / 2))
        assert np.mean(sizes < width) == pytest.approx(share, abs=tolerance)


def test_one_bad_gate_is_found_in_edges_and_hyperedges():
    pair = next(i for i in SURFACE.flattened() if i.name == "CZ").targets_copy()[:2]
    gate = "DEPOLARIZE2 " + " ".join(map(str, sorted(target.value for target in pair)))
    noisy = uneven(SURFACE, p=1e-3, spread=0, factors={gate: 30})
    fitted = decoding.fit_prior(SURFACE, sample(noisy, 100_000)[0])
    truth = truth_of(fitted, noisy)
    raised = truth > 5 * truth_of(fitted, decoding.with_si1000_noise(SURFACE))
    assert max(len(fitted.detectors[row]) for row in np.flatnonzero(raised)) > 2
    assert np.all(abs(fitted.probabilities - truth)[raised] < 4 * fitted.errors[raised])
    assert np.median((fitted.errors / truth)[raised]) < 0.1
    assert probabilities(fitted.prior) == pytest.approx(
        dict(zip(fitted.detectors, fitted.probabilities, strict=True))
    )


def test_tying_narrows_the_errors():
    circuit = circuits.repetition_code(3, 20)
    events = sample(uneven(circuit), 20_000)[0]
    tied, untied = (decoding.fit_prior(circuit, events, tied=choice) for choice in (True, False))
    assert np.median(untied.errors / tied.errors) > 2


@pytest.mark.parametrize("kind", ["matching", "correlated"])
def test_a_fitted_prior_decodes_better_than_si1000(kind):
    noisy = uneven(SURFACE, p=1.5e-3, spread=1.2)
    fitted, judged = decoding.fit_prior(SURFACE, sample(noisy, 20_000)[0]), sample(noisy, 20_000, seed=1)
    fails = [
        decoding.Decoder(p, kind).fails(*judged) for p in (fitted.prior, decoding.default_prior(SURFACE))
    ]
    assert is_clearly_better(*fails)


@pytest.mark.parametrize(
    "events",
    [
        sample(uneven(SURFACE), 50)[0],
        sample(uneven(SURFACE), 1)[0],
        np.zeros((50, SURFACE.num_detectors), bool),
        np.ones((50, SURFACE.num_detectors), bool),
        np.random.default_rng(0).random((500, SURFACE.num_detectors)) < 0.5,
    ],
    ids=["50 shots", "1 shot", "silent", "stuck", "random"],
)
def test_scant_or_broken_data_still_gives_a_usable_prior(events):
    fitted = decoding.fit_prior(SURFACE, events)
    assert np.all((fitted.probabilities > 0) & (fitted.probabilities < 0.5))
    assert np.all(np.isfinite(fitted.errors) & (fitted.errors > 0))
    assert fitted.clipped.any()
    assert fitted.prior.num_errors == decoding.default_prior(SURFACE).num_errors
    for kind in ("matching", "correlated", "tesseract"):
        assert decoding.Decoder(fitted.prior, kind).predict(sample(uneven(SURFACE), 5)[0]).shape == (5, 1)


def test_a_window_forgets_the_shots_before_it():
    before, after = (sample(uneven(REPETITION, seed=seed), 3000)[0] for seed in (0, 1))
    fitter = decoding.CorrelationFitter(REPETITION, window=3000)
    for batch in (before, after[:1000], after[1000:]):
        fitter.add(batch)
    assert fitter.fit().prior == decoding.fit_prior(REPETITION, after).prior


def test_an_adaptive_decoder_follows_drift():
    before, after = (uneven(REPETITION, p=8e-3, spread=1.0, seed=seed) for seed in (0, 2))
    events, actual = map(np.vstack, zip(sample(before, 4000), sample(after, 24_000), strict=True))
    stale = decoding.fit_prior(REPETITION, events[:4000]).prior
    whole, pieces = (decoding.AdaptiveDecoder(REPETITION, window=4000, every=4000) for _ in range(2))
    predicted = whole.predict(events)
    assert is_clearly_better(
        (predicted != actual)[8000:, 0], decoding.Decoder(stale).fails(events, actual)[8000:]
    )
    assert np.array_equal(
        np.vstack([pieces.predict(part) for part in np.split(events[:9000], [1, 5000])]), predicted[:9000]
    )


def test_a_fitted_colour_code_prior_keeps_its_colours():
    circuit = circuits.color_code(3, 3)
    fitted = decoding.fit_prior(circuit, sample(uneven(circuit), 500)[0])
    assert fitted.prior.get_detector_coordinates() == circuit.get_detector_coordinates()
    assert decoding.Decoder(fitted.prior).name == "chromobius"


def test_bad_fits_are_refused():
    with pytest.raises(InputError, match="no shots"):
        decoding.CorrelationFitter(REPETITION).fit()
    with pytest.raises(InputError, match="window"):
        decoding.CorrelationFitter(REPETITION, window=0)
    with pytest.raises(InputError, match=f"has 1 detectors .* has {REPETITION.num_detectors}"):
        decoding.CorrelationFitter(REPETITION, prior=stim.DetectorErrorModel("error(0.1) D0 L0"))
