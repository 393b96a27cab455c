import sys

import numpy as np
import pymatching
import pytest
import scipy.stats
import sinter
import stim
from noisy_memories import is_clearly_better, sample

from qec_torch import InputError, circuits, decoding
from qec_torch.decoding import Decoder, LogicalErrors, NotDecodableError

Model = stim.DetectorErrorModel
GENERAL = ["matching", "correlated", "tesseract"]
SURFACE = decoding.with_si1000_noise(circuits.surface_code(3, 3), 6e-3)
COLOUR = decoding.with_si1000_noise(circuits.color_code(3, 2), 2e-3)


@pytest.mark.parametrize("kind", ["matching", "correlated"])
def test_matching_predicts_as_pymatching_does(kind):
    model, (events, _) = SURFACE.detector_error_model(decompose_errors=True), sample(SURFACE, 2000)
    options = {"enable_correlations": kind == "correlated"}
    expected = pymatching.Matching.from_detector_error_model(model, **options).decode_batch(events, **options)
    decoder = Decoder(decoding.default_prior(SURFACE), kind)
    assert np.array_equal(decoder.predict(events), expected)
    assert np.array_equal(decoder.predict(np.packbits(events, axis=1, bitorder="little")), expected)


def test_tesseract_beats_matching():
    prior, shots = decoding.default_prior(SURFACE), sample(SURFACE, 16_000)
    assert is_clearly_better(Decoder(prior, "tesseract").fails(*shots), Decoder(prior).fails(*shots))


def test_chromobius_predicts_as_its_own_library_does():
    import chromobius

    packed = np.packbits(sample(COLOUR, 2000)[0], axis=1, bitorder="little")
    expected = chromobius.compile_decoder_for_dem(COLOUR.detector_error_model())
    predicted = Decoder(decoding.default_prior(COLOUR)).predict(np.asfortranarray(sample(COLOUR, 2000)[0]))
    assert np.array_equal(predicted, expected.predict_obs_flips_from_dets_bit_packed(packed))


def test_a_hyperedge_is_decoded_or_refused_and_never_dropped():
    prior = Model("error(0.1) D0 D1 D2 L0\nerror(0.05) D0\nerror(0.05) D1\nerror(0.05) D2")
    assert Decoder(prior).predict([[1, 1, 1]]).tolist() == [[True]]
    for kind in ("matching", "correlated"):
        with pytest.raises(NotDecodableError, match="D0 D1 D2 L0"):
            Decoder(prior, kind)


def test_matching_splits_a_hyperedge_that_stim_left_whole():
    prior = Model(
        "error(0.2) D0 D1 D2 L0\nerror(0.001) D0 D1 L0\nerror(0.1) D0\nerror(0.1) D1\nerror(0.1) D2"
    )
    assert Decoder(prior, "matching").predict([[1, 1, 1]]).tolist() == [[True]]


@pytest.mark.parametrize("kind", GENERAL)
@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(("flipping", "expected"), [(0.001, False), (0.3, True)])
def test_the_likelier_of_parallel_errors_wins(kind, order, flipping, expected):
    prior = Model("\n".join([f"error({flipping}) D0 L0", "error(0.1) D0"][::order]))
    assert Decoder(prior, kind).predict([[1]]).tolist() == [[expected]]


@pytest.mark.parametrize("kind", [*GENERAL, "chromobius"])
@pytest.mark.parametrize("count", [33, 70])
def test_each_of_many_observables_is_decoded(kind, count):
    prior = Model("\n".join(f"error(0.1) D{k} L{k}\ndetector({k}, 0, 0, 0) D{k}" for k in range(count)))
    events = np.vstack([np.eye(count, dtype=bool), np.random.default_rng(0).random((5, count)) < 0.1])
    decoder = Decoder(prior, kind)
    assert np.array_equal(decoder.predict(events), events)
    actual = events.copy()
    actual[3, -1] ^= True
    assert np.flatnonzero(decoder.fails(events, actual)).tolist() == [3]


@pytest.mark.parametrize("kind", GENERAL)
@pytest.mark.parametrize(
    "error", ["error(1) D0 L0", "error(0.7) D0 L0", "error(0.1) D0 ^ L0", "error[a](1e-30) D0 L0"]
)
def test_extreme_errors_are_decoded(kind, error):
    assert Decoder(Model(f"{error}\nerror(0) D0\nerror(0.1) L0\nerror(0.4) D0 ^ D0"), kind).predict(
        [[1]]
    ).tolist() == [[True]]


def test_a_shot_that_the_prior_cannot_explain():
    prior = Model("error(0.1) D0 D1 L0")
    with pytest.raises(NotDecodableError, match="no set of the prior's errors"):
        Decoder(prior, "matching").predict([[1, 0]])
    errors = Decoder(prior, "tesseract").logical_errors([[1, 0], [1, 1]], [[1], [1]])
    assert (errors.failures, errors.gave_up) == (1, 1)


class ThroughFiles(sinter.Decoder):
    def decode_via_files(self, *, dem_path, dets_b8_in_path, obs_predictions_b8_out_path, num_shots, **_):
        events = np.fromfile(dets_b8_in_path, np.uint8).reshape(num_shots, -1)
        matching = pymatching.Matching.from_detector_error_model_file(dem_path)
        matching.decode_batch(events, bit_packed_shots=True).tofile(obs_predictions_b8_out_path)


@pytest.mark.parametrize("plugged", [sinter.BUILT_IN_DECODERS["pymatching"], ThroughFiles()])
def test_a_sinter_decoder_plugs_in(plugged):
    counted = decoding.measure_logical_errors(SURFACE, shots=1000, decoder=plugged)
    assert counted == decoding.measure_logical_errors(SURFACE, shots=1000)
    assert counted.failures > 0


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("surface_cz_si1000_d5_r5", "matching"),
        ("surface_y_prep_crumble", "matching"),
        ("repetition_d5_r100", "matching"),
        ("google_sycamore_d3_r05_noisy", "matching"),
        ("honeycomb_crumble", "tesseract"),
        ("color_superdense_cz_si1000_d5_r5", "chromobius"),
        ("color_phenom_mpp_d5_r5", "chromobius"),
        ("bb72_si1000_r6", "tesseract"),
    ],
)
def test_the_default_suits_the_circuit(shared, name, expected):
    circuit = stim.Circuit.from_file(shared / "circuits" / f"{name}.stim")
    assert decoding.default_decoder(decoding.default_prior(circuit)) == expected


def test_missing_extras_are_named(monkeypatch):
    prior = decoding.default_prior(COLOUR)
    monkeypatch.setitem(sys.modules, "chromobius", None)
    assert decoding.default_decoder(prior) == "tesseract"
    with pytest.raises(InputError, match="`chromobius` extra"):
        Decoder(prior, "chromobius")
    monkeypatch.setitem(sys.modules, "tesseract_decoder", None)
    with pytest.raises(NotDecodableError, match=r"`chromobius` extra.*`tesseract` extra"):
        Decoder(prior)


@pytest.mark.parametrize(
    ("events", "observables", "cause"),
    [
        (np.zeros((4, 2), bool), np.zeros((4, 1), bool), "expected 3 detectors"),
        (np.zeros((4, 3), bool), np.zeros((5, 1), bool), "4 shots of detection events, but 5"),
        (np.full((4, 3), 2), np.zeros((4, 1), bool), "0 or 1"),
        (np.full((4, 1), 8, np.uint8), np.zeros((4, 1), bool), "beyond their 3 detectors"),
        (np.zeros((0, 3), bool), np.zeros((0, 1), bool), "no shots"),
    ],
)
def test_bad_shots_are_refused(events, observables, cause):
    with pytest.raises(InputError, match=cause):
        Decoder(Model("error(0.1) D0 L0\nerror(0.1) D1 D2")).fails(events, observables)


def test_the_interval_is_wilsons_of_one_standard_deviation():
    wilson = scipy.stats.binomtest(7, 200).proportion_ci(2 * scipy.stats.norm.cdf(1) - 1, "wilson")
    assert LogicalErrors(shots=200, failures=7).interval == pytest.approx(tuple(wilson))


def test_no_failures_give_an_upper_bound():
    errors = LogicalErrors(shots=1000, failures=0)
    assert errors.is_upper_bound
    assert (1 - errors.rate) ** 1000 == pytest.approx(0.05)
    assert errors.interval == (0, errors.rate)


def test_the_logical_error_of_a_repetition_code_has_its_closed_form():
    p, shots = 0.1, 40_000
    circuit = stim.Circuit(f"""
        X_ERROR({p}) 0 1 2
        M 0 1 2
        DETECTOR rec[-1] rec[-2]
        DETECTOR rec[-2] rec[-3]
        OBSERVABLE_INCLUDE(0) rec[-1]
    """)
    expected = 3 * p**2 - 2 * p**3
    errors = decoding.measure_logical_errors(circuit, shots=shots)
    assert errors.rate == pytest.approx(expected, abs=4 * np.sqrt(expected / shots))
    per_cycle = LogicalErrors(shots, errors.failures, cycles=5).rate
    assert (1 - 2 * per_cycle) ** 5 == pytest.approx(1 - 2 * errors.rate)


def test_a_code_that_matching_would_cost_distance_gets_tesseract_if_it_is_there(monkeypatch):
    circuit = stim.Circuit.generated(
        "color_code:memory_xyz", distance=3, rounds=2, before_round_data_depolarization=0.01
    )
    assert decoding.default_decoder(decoding.default_prior(circuit)) == "tesseract"
    by_default, by_matching = (
        decoding.measure_logical_errors(circuit, shots=5000, decoder=kind).failures
        for kind in (None, "matching")
    )
    assert by_default < by_matching - 4 * np.sqrt(by_default + by_matching)
    monkeypatch.setitem(sys.modules, "tesseract_decoder", None)
    assert decoding.default_decoder(decoding.default_prior(circuit)) == "matching"
