"""`decode` on shots whose bits are reversed or inverted, and on sound ones."""

import numpy as np
import pytest
import stim

CODES = ["repetition_code:memory", "surface_code:rotated_memory_z"]
NOISE = (
    "after_clifford_depolarization",
    "before_measure_flip_probability",
    "before_round_data_depolarization",
)


def memory(code, p=0.01):
    return stim.Circuit.generated(code, distance=3, rounds=4, **dict.fromkeys(NOISE, p))


def shots_of(circuit, seed=0, count=3000):
    raw = circuit.compile_sampler(seed=seed).sample(count)
    return raw, *circuit.compile_m2d_converter().convert(measurements=raw, separate_observables=True)


@pytest.fixture
def warnings(cli, tmp_path):
    def decode(circuit, *flags, **files):
        circuit.to_file(tmp_path / "c.stim")
        for name, bits in files.items():
            np.savetxt(tmp_path / f"{name}.01", bits, "%d", "")
            flags += (f"--{name}", tmp_path / f"{name}.01")
        status, _, error = cli("decode", tmp_path / "c.stim", *flags, "--predictions", tmp_path / "p.01")
        assert status == 0, error
        return error

    return decode


@pytest.mark.parametrize("code", CODES)
def test_reversed_bits_are_recognised_in_each_kind_of_file(warnings, code):
    raw, events, flips = shots_of(circuit := memory(code))
    for said in (
        warnings(circuit, measurements=raw[:, ::-1]),
        warnings(circuit, events=events[:, ::-1], observables=flips),
        warnings(circuit, "--append-observables", events=np.hstack([events, flips])[:, ::-1]),
    ):
        assert "in reverse order, as Qiskit's" in said


def test_bytes_packed_highest_bit_first_are_recognised_without_observables(warnings):
    _, events, _ = shots_of(circuit := memory(CODES[1]))
    swapped = np.unpackbits(np.packbits(events, axis=1), axis=1, bitorder="little")
    assert "reverse order within each byte" in warnings(circuit, events=swapped)


def test_detectors_that_reversed_measurements_make_random_are_named(warnings):
    raw, *_ = shots_of(circuit := memory(CODES[1]))
    rates = (
        circuit.compile_m2d_converter().convert(measurements=raw[:, ::-1], append_observables=False).mean(0)
    )
    random = np.flatnonzero(rates > 0.45)
    said = warnings(circuit, measurements=raw[:, ::-1])
    assert f"{len(random)} of 32 detectors fire in 50% of shots on average (detector D{random[0]}," in said


def test_inverted_detectors_are_named(warnings):
    _, events, flips = shots_of(circuit := memory(CODES[1]))
    events[:, [5, 17]] = np.arange(len(events))[:, None] % 10 > 0
    said = warnings(circuit, events=events, observables=flips)
    assert "fire in 90% of shots on average (detector D5, detector D17). Check the polarity" in said
    assert "reverse" not in said


def test_inverted_observables_draw_the_advice_too(warnings):
    _, events, flips = shots_of(circuit := memory(CODES[0]))
    assert "check the order and the polarity" in warnings(circuit, events=events, observables=~flips)


@pytest.mark.parametrize("code", CODES)
@pytest.mark.parametrize(("p", "count"), [(0.001, 3000), (0.03, 3000), (0.01, 3)])
def test_sound_shots_draw_no_warning_even_with_a_poor_prior(warnings, code, p, count):
    raw, events, flips = shots_of(circuit := memory(code, p), count=count)
    assert not warnings(circuit, "--prior", "si1000", measurements=raw)
    assert not warnings(circuit, "--prior", "si1000", events=events, observables=flips)


def test_hardware_shots_draw_a_warning_only_once_reversed(warnings, shared):
    folder = shared / "data" / "sycamore_d3_r05"
    circuit = stim.Circuit.from_file(folder / "circuit_noisy.stim")
    path = str(folder / "detection_events.b8")
    events = stim.read_shot_data_file(path=path, format="b8", num_detectors=circuit.num_detectors)[:5000]
    flips = np.fromfile(folder / "obs_flips_actual.b8", np.uint8)[:5000, None]
    assert not warnings(circuit, events=events)
    assert not warnings(circuit, events=events, observables=flips)
    assert "reverse order" in warnings(circuit, events=events[:, ::-1], observables=flips)
