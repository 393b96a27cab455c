"""The neural decoder, against exhaustive maximum likelihood and Stim's own circuits."""

import pickle

import numpy as np
import pytest
import scipy.stats
import sinter
import stim
import torch

from qec_torch import InputError, circuits, decoding
from qec_torch.decoding import NeuralDecoder, NeuralSettings, fit_decoder
from qec_torch.decoding.mechanisms import Mechanisms, to_strength
from qec_torch.decoding.neural import fitting, likelihood
from qec_torch.decoding.neural.comparison import Comparison
from qec_torch.decoding.neural.guesses import Guesser, default_guess
from qec_torch.decoding.neural.layout import Layout
from qec_torch.decoding.neural.memory import Memory
from qec_torch.decoding.neural.network import odd_parity
from qec_torch.decoding.neural.trellis import Trellis


def tiny(**changes):
    return NeuralSettings(
        **{"shots": 1000, "passes": 1, "width": 16, "depth": 2, "compare_shots": 0} | changes
    )


def repetition(rounds=3, p=0.012):
    return decoding.with_si1000_noise(circuits.repetition_code(3, rounds), p)


def surface(rounds, distance=3, basis="Z", p=4e-3):
    return decoding.with_si1000_noise(circuits.surface_code(distance, rounds, basis=basis), p)


def sample(circuit, shots, seed=1):
    return circuit.compile_detector_sampler(seed=seed).sample(shots, separate_observables=True)


def memory_of(circuit):
    return Memory(Mechanisms.of(decoding.default_prior(circuit)), Layout.of(circuit))


def untrained(circuit, guess):
    return NeuralDecoder(memory_of(circuit), guess, width=8, depth=2)


def exhaustive(circuit):
    """Every syndrome, and its joint probability with each value of the observables, one error at a time."""
    count = circuit.num_detectors
    joint = np.zeros(2 ** (count + circuit.num_observables))
    joint[0] = 1
    for error in circuit.detector_error_model().flattened():
        if error.type == "error":
            mask = sum(1 << t.val + count * t.is_logical_observable_id() for t in error.targets_copy())
            joint += error.args_copy()[0] * (joint[np.arange(len(joint)) ^ mask] - joint)
    return (np.arange(2**count)[:, None] >> np.arange(count) & 1).astype(bool), joint.reshape(-1, 2**count)


def failure_rate(flips, joint):
    return np.where(flips[:, 0], joint[0], joint[1]).sum()


def test_a_tiny_network_learns_the_maximum_likelihood_decoder_unaided():
    circuit = repetition(2, 0.01)
    events, joint = exhaustive(circuit)
    fitted = fit_decoder(circuit, settings=tiny(guess="none", shots=80_000, width=24, depth=4))
    chances, best = fitted.decoder.probabilities(events), joint.min(axis=0).sum()
    assert failure_rate(np.zeros((len(events), 1)), joint) > 3 * best
    assert failure_rate(chances > 0.5, joint) < 1.1 * best
    assert abs(chances[:, 0] * joint.sum(axis=0) - joint[1]).sum() < 0.02


@pytest.mark.parametrize(
    "circuit",
    [repetition(), surface(2), repetition() + stim.Circuit("OBSERVABLE_INCLUDE(1) rec[-2]")],
    ids=["repetition", "surface", "two observables"],
)
def test_the_exact_guess_is_the_maximum_likelihood_decoder(circuit):
    events, joint = exhaustive(circuit)
    likely = np.argsort(joint.sum(axis=0))[-2000:]
    events, joint, memory = events[likely], joint[:, likely], memory_of(circuit)
    trellis = Trellis.of(memory)
    tables = trellis.tables(torch.from_numpy(to_strength(memory.errors.probabilities)))
    assert trellis.likelihoods(tables, torch.from_numpy(events))[0].exp() == pytest.approx(
        joint.sum(axis=0), rel=1e-4
    )
    guess = Guesser("exact", memory, memory)(np.packbits(events, axis=1, bitorder="little"))
    wrong = odd_parity(torch.from_numpy(guess.doubts).transpose(0, 1)).sigmoid().numpy()
    for k in range(circuit.num_observables):
        flipped = joint[np.arange(len(joint)) >> k & 1 == 1].sum(axis=0) / joint.sum(axis=0)
        assert np.where(guess.flips, 1 - wrong, wrong)[:, k] == pytest.approx(flipped, abs=1e-4)


def test_a_shot_that_no_error_explains_is_decoded_or_named():
    circuit = stim.Circuit(
        "X_ERROR(0.1) 0\nM 0 1\nDETECTOR rec[-2]\nDETECTOR rec[-1]\nOBSERVABLE_INCLUDE(0) rec[-2]"
    )
    chances = untrained(circuit, "exact").probabilities([[0, 1], [1, 1]])
    assert chances[:, 0] == pytest.approx([0, 1], abs=0.01)
    with pytest.raises(decoding.NotDecodableError, match=r"shot 2 .* detector D1"):
        untrained(circuit, "matchings").probabilities([[1, 0], [0, 1]])


def test_probabilities_are_calibrated_on_a_device_that_is_noisier_than_its_prior(monkeypatch):
    monkeypatch.setattr(likelihood, "_STEPS", 60)
    believed, device = repetition(4, 0.005), repetition(4, 0.03)
    decoder = fit_decoder(believed, *sample(device, 30_000), settings=tiny(shots=10_000)).decoder
    events, flips = sample(device, 10_000, seed=2)

    def chance_of_so_poor_a_fit(chances):
        bins = np.digitize(chances[:, 0], [0.03, 0.1, 0.3, 0.5, 0.7, 0.9, 0.97])
        excess, variance = (np.bincount(bins, x[:, 0]) for x in (flips - chances, chances * (1 - chances)))
        return scipy.stats.chi2.sf((excess**2 / variance.clip(min=1e-9)).sum(), len(excess))

    assert chance_of_so_poor_a_fit(decoder.probabilities(events)) > 1e-3
    assert chance_of_so_poor_a_fit(untrained(believed, "exact").probabilities(events)) < 1e-20


def test_an_ensemble_of_matchings_lies_between_correlated_matching_and_maximum_likelihood():
    circuit = surface(6, p=6e-3)
    events, _ = sample(circuit, 5000)
    chances = untrained(circuit, "exact").probabilities(events)
    ensemble = untrained(circuit, "matchings").probabilities(events) > 0.5
    single = decoding.Decoder(decoding.default_prior(circuit), "correlated").predict(events)
    best, ours, theirs = (np.where(x, 1 - chances, chances).mean() for x in (chances > 0.5, ensemble, single))
    assert ours - best < 0.8 * (theirs - best)


def cycling_colour_code(rounds):
    """Its detectors last two rounds, and its observable repeats after three."""
    noise = {"after_clifford_depolarization": 2e-3, "before_measure_flip_probability": 2e-3}
    return stim.Circuit.generated("color_code:memory_xyz", distance=3, rounds=rounds, **noise)


@pytest.mark.parametrize(
    ("code", "trained", "rounds"),
    [
        *((surface, 8, rounds) for rounds in (3, 7, 30)),
        *((cycling_colour_code, *lengths) for lengths in ((9, 18), (10, 19), (14, 8), (12, 21))),
    ],
)
def test_a_memory_of_another_length_has_the_errors_that_stim_finds(code, trained, rounds):
    longer = memory_of(code(rounds))
    stretched = memory_of(code(trained)).fitted_to(longer.errors)
    ours, stims = (
        dict(zip(x.symptoms, x.probabilities, strict=True))
        for x in (stretched.errors.merged(), longer.errors.merged())
    )
    assert ours == pytest.approx(stims)
    assert np.array_equal(stretched.layout.steps, longer.layout.steps)


@pytest.mark.parametrize("guess", ["exact", "matchings"])
def test_one_network_decodes_any_number_of_rounds(guess):
    decoder, longer = untrained(surface(5, p=2e-3), guess), surface(40, p=2e-3)
    events, flips = sample(longer, 400)
    ours = decoding.Decoder(decoding.default_prior(longer), decoder).fails(events, flips)
    matching = decoding.Decoder(decoding.default_prior(longer), "correlated").fails(events, flips)
    assert matching.mean() < 0.25
    assert Comparison.of("correlated", ours, matching).verdict != "worse"


def test_the_layout_needs_neither_coordinates_nor_detectors_in_order():
    circuit = surface(6).flattened()
    plain, detectors, measured = stim.Circuit(), [], 0
    for instruction in circuit:
        measured += instruction.num_measurements
        if instruction.name == "DETECTOR":
            detectors.append(
                [t.value + measured - circuit.num_measurements for t in instruction.targets_copy()]
            )
        elif instruction.name != "QUBIT_COORDS":
            plain.append(instruction)
    order = np.random.default_rng(0).permutation(len(detectors))
    for index in order:
        plain.append("DETECTOR", [stim.target_rec(back) for back in detectors[index]])
    assert np.array_equal(Layout.of(plain).steps, Layout.of(circuit).steps[order])
    assert np.bincount(Layout.of(plain).steps).tolist() == [4, 8, 8, 8, 8, 8, 4]


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        (surface(5, basis="X"), "another circuit"),
        (surface(5, distance=5), "another circuit"),
        (surface(1), "24 detectors and any multiple of 8 more; this one has 1 observable and 8"),
        (repetition(19), "another circuit"),
        (repetition(4), "another circuit"),
    ],
    ids=["basis", "distance", "too short", "as many detectors", "code"],
)
def test_another_circuit_is_refused(other, cause):
    with pytest.raises(decoding.NotDecodableError, match=cause):
        decoding.Decoder(decoding.default_prior(other), untrained(surface(5), "none"))


def test_colour_codes_start_from_the_best_fast_decoder():
    pytest.importorskip("chromobius")
    small, large = (decoding.with_si1000_noise(circuits.color_code(d, 4), 2e-3) for d in (3, 5))
    assert default_guess(memory_of(small)) == "exact"
    decoder = fit_decoder(large, settings=tiny(shots=20, passes=0)).decoder
    events, _ = sample(large, 300)
    theirs = decoding.Decoder(decoding.default_prior(large), "chromobius").predict(events)
    assert decoder.guess == "chromobius"
    assert np.array_equal(decoder.probabilities(events) > 0.5, theirs)


def test_a_stopped_training_goes_on_to_the_same_network(tmp_path, monkeypatch):
    arguments = {"settings": tiny(guess="none", shots=9000), "checkpoint": tmp_path / "state"}
    state, whole = torch.get_rng_state(), fit_decoder(repetition(), settings=arguments["settings"])
    assert torch.equal(state, torch.get_rng_state())

    def write_and_stop(*content, write=fitting.write):
        write(*content)
        raise KeyboardInterrupt

    monkeypatch.setattr(fitting, "_SAVE_EVERY_SECONDS", 0)
    monkeypatch.setattr(fitting, "write", write_and_stop)
    for _ in range(4):  # Three chunks of pretraining, and one of fine-tuning.
        with pytest.raises(KeyboardInterrupt):
            fit_decoder(repetition(), **arguments)
    with pytest.raises(InputError, match="another circuit, shots or settings"):
        fit_decoder(repetition(p=0.02), **arguments)
    monkeypatch.undo()
    resumed = fit_decoder(repetition(), **arguments)
    torch.testing.assert_close(resumed.decoder.state_dict(), whole.decoder.state_dict(), rtol=0, atol=0)


def test_test_shots_take_no_part_in_training():
    circuit, settings = repetition(), tiny(guess="matchings")
    events, flips = sample(circuit, 1000)
    first = fit_decoder(circuit, events, flips, settings=settings)
    test = fitting._divide(1000, 0)[0]
    events[test], flips[test] = ~events[test], ~flips[test]
    second = fit_decoder(circuit, events, flips, settings=settings)
    assert first.failures != second.failures
    assert first.decoder.prior == second.decoder.prior
    torch.testing.assert_close(first.decoder.state_dict(), second.decoder.state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize(("ours", "theirs"), [(0, 5), (0, 7), (10, 20), (10, 25), (25, 10), (0, 0)])
def test_a_verdict_agrees_with_the_exact_sign_test(ours, theirs):
    fails = np.arange(ours + theirs) < ours
    is_resolved = scipy.stats.binom.cdf(min(ours, theirs), ours + theirs, 0.5) < scipy.stats.norm.sf(2)
    expected = ("better" if ours < theirs else "worse") if is_resolved else "unresolved"
    assert Comparison.of("rival", fails, ~fails).verdict == expected


def test_a_file_gives_the_same_decoder_to_sinter(tmp_path):
    circuit, path = repetition(), tmp_path / "network.pt"
    decoder = fit_decoder(circuit, settings=tiny(guess="matchings")).decoder
    decoder.save(path)
    assert torch.load(path, weights_only=True)["format_version"] == 1
    loaded, (events, _) = pickle.loads(pickle.dumps(NeuralDecoder.load(path))), sample(circuit, 200)
    assert np.array_equal(loaded.probabilities(events), decoder.probabilities(events))
    assert loaded.probabilities(events[:0]).shape == (0, 1)
    predicted = sinter.predict_observables(
        dem=circuit.detector_error_model(), dets=events, decoder="ours", custom_decoders={"ours": loaded}
    )
    assert np.array_equal(predicted, decoder.probabilities(events) > 0.5)
    assert np.array_equal(predicted, decoding.Decoder(decoder.prior, path).predict(events))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"format_version": 2}, "format 2.*upgrade"),
        ({"format": "other"}, "not a neural decoder"),
        ({"width": 9}, "damaged"),
        ({"prior": "error("}, "damaged"),
        ({"guess": "oracle"}, "damaged"),
        ({"period": np.random.default_rng()}, "more than tensors"),
    ],
)
def test_a_file_that_is_not_ours_is_refused(tmp_path, change, cause):
    path = tmp_path / "network.pt"
    untrained(repetition(), "none").save(path)
    torch.save(torch.load(path, weights_only=True) | change, path)
    with pytest.raises(InputError, match=cause):
        NeuralDecoder.load(path)
