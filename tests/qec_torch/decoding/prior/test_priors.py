import re

import numpy as np
import pytest
import stim
from noisy_memories import probabilities, uneven

from qec_torch import InputError, circuits, decoding
from qec_torch.decoding.prior.tying import tie


@pytest.mark.parametrize(
    "name", ["surface_cz_si1000_d5_r5", "color_superdense_cz_si1000_d5_r5", "surface_hex_3cz_d3_r12"]
)
def test_si1000_is_that_of_published_circuits(shared, name):
    published = stim.Circuit.from_file(shared / "circuits" / f"{name}.stim")
    expected = probabilities(published.detector_error_model())
    assert probabilities(decoding.default_prior(published.without_noise())) == pytest.approx(expected)
    assert probabilities(decoding.si1000_prior(published)) == pytest.approx(expected)


def test_si1000_without_ticks_finds_the_layers():
    text = "R 0 1 2\nTICK\nCX 0 1\nTICK\nCX 1 2\nTICK\nMR 2\nTICK\nM 0 1 2\n"
    text += "\n".join(f"DETECTOR rec[-{k}]" for k in range(1, 5))
    ticked, plain = (stim.Circuit(t) for t in (text, text.replace("TICK\n", "")))
    ticked, plain = (probabilities(decoding.si1000_prior(circuit)) for circuit in (ticked, plain))
    # Without TICKs, qubits 0 and 1 are measured together with qubit 2, and wait after that.
    assert plain.keys() == ticked.keys()
    assert plain[(3,)] == pytest.approx(ticked[(3,)])


def test_classical_control_gets_no_noise():
    noisy = decoding.with_si1000_noise(stim.Circuit("M 0\nCX rec[-1] 1\nCX sweep[0] 1\nM 1"))
    assert "DEPOLARIZE2" not in str(noisy)


def test_a_depolarizing_channel_is_three_independent_mechanisms():
    circuit = stim.Circuit("DEPOLARIZE2(0.15) 0 1\nM 0 1\nDETECTOR rec[-2]\nDETECTOR rec[-1]")
    expected = dict.fromkeys([(0,), (1,), (0, 1)], 0.0417424)
    assert probabilities(decoding.default_prior(circuit)) == pytest.approx(expected, abs=1e-7)
    events = circuit.compile_detector_sampler(seed=0).sample(1_000_000, bit_packed=True)
    fitted = decoding.fit_prior(
        circuit.without_noise(),
        events,
        prior=stim.DetectorErrorModel("error(0.01) D0\nerror(0.01) D1\nerror(0.01) D0 D1"),
    )
    assert np.all(abs(fitted.probabilities - 0.0417424) < 3 * fitted.errors)
    assert np.all(fitted.probabilities - 0.04 > 4 * fitted.errors)


def test_a_random_detector_is_named():
    with pytest.raises(InputError, match="D0"):
        decoding.default_prior(stim.Circuit("RX 0\nM 0\nDETECTOR rec[-1]"))


@pytest.mark.parametrize("make", [circuits.surface_code, circuits.repetition_code, circuits.color_code])
def test_tied_errors_are_equally_likely_whatever_each_gate_does(make):
    counts = []
    for rounds in (8, 12):
        truth = probabilities(uneven(make(3, rounds)).detector_error_model())
        classes, values = tie(make(3, rounds), list(truth)), np.array([*truth.values()])
        first = np.unique(classes, return_index=True)[1]
        assert values[first][classes] == pytest.approx(values)
        counts.append(len(first))
    assert counts[0] == counts[1]


def test_tying_needs_no_coordinates_ticks_or_loops():
    circuit = circuits.repetition_code(3, 8)
    bare = stim.Circuit(re.sub(r"DETECTOR\(.*\)", "DETECTOR", str(circuit.flattened())).replace("TICK", ""))
    supports = list(probabilities(decoding.default_prior(circuit)))
    assert np.array_equal(tie(bare, supports, by_causes=False), tie(circuit, supports, by_causes=False))
    assert tie(bare, supports).max() < len(supports) / 2
