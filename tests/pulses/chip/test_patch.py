"""A circuit on a lab's chip plays that chip's pulses, under its names."""

import math
from dataclasses import replace

import numpy as np
import pytest
import scipy.signal
import stim
import torch
from manual import ROOT

from qec_torch import InputError, circuits, pulses, read_chip
from qec_torch.adapters.export import Playlist
from qec_torch.core.tape.writing import to_circuit
from qec_torch.pulses import Chip, Controls, Drive, Pair, Qubit
from qec_torch.pulses.recording import record, restore

CHIP = read_chip(ROOT / "examples" / "chip.toml")
LINE = ["D1", "Z1", "D2", "Z2", "D3"]
CIRCUIT = circuits.repetition_code(3, 3)


def on_chip(chip=CHIP, circuit=CIRCUIT, qubits=LINE):
    return Controls.for_circuit(circuit, chip=chip, qubits=qubits)


def plays(controls):
    items = (item for block in pulses.blocks(controls()) for item in block.instructions)
    return [item for item in items if isinstance(item, pulses.Play)]


def test_a_gaussian_drag_has_its_formulas_samples_and_the_same_area_at_any_rate():
    gate = pulses.GaussianDrag(40e-9, 0.2, -0.4, sigma=10e-9, conjugate=True)
    k = np.arange(40) - 19.5
    i = 0.2 * np.exp(-((k / 10) ** 2) / 2)
    np.testing.assert_allclose(gate.waveform(1e-9).detach(), i + 1j * -0.4 * (-k / 100) * i, atol=1e-14)
    assert gate(1e-9).drive.equal(gate.waveform(1e-9).conj())
    coarse, fine = (gate.waveform(dt).detach().numpy() * dt for dt in (1e-9, 1 / 2.4e9))
    assert fine.real.sum() == pytest.approx(coarse.real.sum(), rel=1e-3, abs=0)
    assert abs(fine.imag).sum() == pytest.approx(abs(coarse.imag).sum(), rel=1e-3, abs=0)


def test_flux_shapes():
    def samples(pulse, dt=1e-9):
        return pulses.FluxCZ(pulse)(dt).flux[0].tolist()

    net_zero = pulses.FluxPulse(0.5, 8e-9, shape="net-zero", idle=2e-9, step=0.4, start=1e-9)
    assert samples(net_zero) == pytest.approx([0, 0.5, 0.5, 0.2, 0, 0, -0.2, -0.5, -0.5])
    assert samples(pulses.FluxPulse(0.4, 2.5e-9)) == pytest.approx([0.4, 0.4, 0.2])
    given = pulses.FluxPulse(2.0, shape="samples", samples=[0.1, -0.3])
    assert samples(given) == [0.2, -0.6]
    assert samples(given, 0.5e-9) == [0.2, 0.2, -0.6, -0.6]


def test_a_fir_filter_is_scipys_and_keeps_its_step_response_at_another_rate():
    taps, signal = [1.05, -0.08, 0.03], np.random.default_rng(0).normal(size=20)
    line = pulses.FirFilter(taps)
    np.testing.assert_allclose(line(signal, 1e-9), scipy.signal.lfilter(taps, 1, signal), atol=1e-14)
    np.testing.assert_allclose(line(np.ones(8), 0.5e-9), np.cumsum([*taps, 0]).repeat(2), atol=1e-14)


def test_keys_keep_the_circuits_indices_and_parameters_take_the_labs_names():
    controls = on_chip()
    assert controls.gates["X(0)"].waveform(1e-9).real.max().item() == pytest.approx(0.192, rel=3e-3)
    names = controls.parameter_space().names
    assert {"X(D1).amplitude", "CZ(D1-Z1).flux_1.amplitude", "PARK(D2:D1-Z1).phase"} <= set(names)
    assert any(name.startswith("PHASE(Z1:CZ[") for name in names)
    controls.freeze("X(D1).*")
    controls.freeze("X(2).*")
    assert not [name for name in controls.parameter_space().names if name.startswith(("X(D1)", "X(D2)"))]
    assert controls.assumed == {}


def test_a_half_pulse_shares_what_it_takes_from_the_whole():
    qubit = Qubit(x=Drive(shape="gaussian", duration=40e-9, amplitude=0.2, beta=0.3))
    circuit = stim.Circuit("X 0 1\nTICK\nSQRT_X 0 1\nTICK\nSQRT_X 0 1\nM 0 1\nDETECTOR rec[-1] rec[-2]")
    chip = Chip(
        qubits={"a": qubit, "b": replace(qubit, x90=Drive(amplitude=0.11))},
        learn=("*X(*).amplitude", "*.beta"),
    )
    controls = on_chip(chip, circuit, ["a", "b"])
    space = controls.parameter_space()
    drives = {
        name: x for name, x in zip(space.names, space.values.tolist(), strict=True) if "PHASE" not in name
    }
    assert drives == {
        "X(a).amplitude": 0.2,
        "X(a).beta": 0.3,
        "X(b).amplitude": 0.2,
        "X(b).beta": 0.3,
        "SQRT_X(b).amplitude": 0.11,
    }
    controls.assign(space.values * 1.1)
    torch.testing.assert_close(
        2 * controls.gates["SQRT_X(0)"].waveform(1e-9), controls.gates["X(0)"].waveform(1e-9)
    )
    a, b = controls.calibrated_chip().qubits.values()
    assert (a.x.amplitude, a.x90, b.x90.amplitude, b.x90.beta) == (0.2 * 1.1, None, 0.11 * 1.1, None)


def test_a_parking_pulse_plays_with_its_cz_and_keeps_the_qubit_from_other_gates():
    played = plays(on_chip(circuit=stim.Circuit("CZ 0 1 2 3\nM 0\nDETECTOR rec[-1]"), qubits=LINE[:4]))
    starts = {(item.gate, str(item.channel)): item.start for item in played}
    assert starts["PARK(2:0-1)", "flux_2"] == starts["CZ(0-1)", "flux_1"] == 0
    assert starts["CZ(2-3)", "flux_3"] == 40


def test_a_qubit_outside_the_circuit_is_parked_too():
    controls = on_chip(circuit=stim.Circuit("CZ 0 1\nM 0\nDETECTOR rec[-1]"), qubits=LINE[:2])
    (parking,) = [item for item in plays(controls) if item.gate.startswith("PARK")]
    assert (controls.qubit_names[parking.channel.qubits[0]], parking.samples.tolist()) == ("D2", [0.25] * 40)
    assert not controls.parameter_space().names[0].startswith("PARK")


WITHOUT_RESET = replace(
    CHIP, has_reset=False, qubits={name: replace(qubit, reset=None) for name, qubit in CHIP.qubits.items()}
)


@pytest.mark.parametrize("basis", ["X", "Z"])
def test_without_reset_stim_finds_the_same_flows(basis):
    circuit = circuits.repetition_code(3, 3, basis=basis) + stim.Circuit(
        "MRX !1\nRY 1\nMY 1\nDETECTOR rec[-1]\nR 1\nM 1\nDETECTOR rec[-1]"
    )
    controls = on_chip(WITHOUT_RESET, circuit)
    assert not any(key.startswith("R(") for key in controls.gates)
    rewritten = to_circuit(controls.source)
    rewritten.detector_error_model()  # It raises for a detector that has become random.
    assert np.array_equal(
        *(np.hstack(each.reference_detector_and_observable_signs()) for each in (circuit, rewritten))
    )


def test_a_calibrated_chip_and_a_recording_play_what_the_controls_do():
    qubits = WITHOUT_RESET.qubits | {"Z1": replace(WITHOUT_RESET.qubits["Z1"], fir=(1.02, -0.02))}
    controls = on_chip(replace(WITHOUT_RESET, qubits=qubits))
    controls.freeze("PHASE*")
    space = controls.parameter_space()
    controls.assign(space.values + space.scale * torch.linspace(-1, 1, len(space)))
    recorded = record(controls.compile(), controls.parameter_space().values)
    assert not any("samples" in group for group in recorded["groups"])
    expected = Playlist.of(controls, sample_rate=4e9).render()
    for other in (on_chip(controls.calibrated_chip()), restore(on_chip().source, recorded)):
        for channel, samples in Playlist.of(other, sample_rate=4e9).render().items():
            np.testing.assert_allclose(samples, expected[channel], atol=1e-11)
    assert on_chip().calibrated_chip() == CHIP


def test_a_circuit_is_placed_where_it_fits_with_the_least_error():
    errors = [0.2, 0.01, 0.01, 0.01, 0.1]
    chip = Chip(
        qubits={f"q{i}": Qubit(readout_error=error) for i, error in enumerate(errors)},
        pairs={(f"q{i}", f"q{i + 1}"): Pair() for i in range(4)},
    )
    controls = on_chip(chip, circuits.repetition_code(2, 2), None)
    assert (controls.qubit_names[1], set(controls.qubit_names.values())) == ("q2", {"q1", "q2", "q3"})
    assert {key.partition("(")[0] for key in controls.assumed} >= {"CZ", "SQRT_X", "M", "R"}
    assert not any(item.samples.any() for item in plays(controls) if item.gate.startswith("R("))


SILENT = replace(CHIP, qubits=CHIP.qubits | {"D1": Qubit(x=Drive(amplitude=0.0))})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"qubits": ["D1", "D2", "Z1", "Z2", "D3"]}, "no CZ on D1-D2"),
        ({"qubits": LINE[:4]}, "has 5 qubits, and 4 are named"),
        ({"qubits": [*LINE[:4], "D4"]}, "no qubit 'D4'"),
        ({"qubits": [*LINE[:4], "D2"]}, "D2 is named twice"),
        ({"chip": SILENT}, "D1 cannot be used: its X pulse has an amplitude of 0"),
        (
            {"circuit": circuits.surface_code(3, 2), "qubits": None},
            "no place for the circuit on line of five",
        ),
        ({"circuit": stim.Circuit("MPP Z0*Z1"), "qubits": LINE[:2]}, r"MPP\(.*one qubit at a time"),
        (
            {"chip": WITHOUT_RESET, "circuit": stim.Circuit("H 0\nR 0"), "qubits": ["D3"]},
            "resets qubit D3 after H",
        ),
        ({"chip": None}, "needs a chip"),
    ],
)
def test_what_the_chip_lacks_is_refused_by_name(arguments, message):
    with pytest.raises(InputError, match=message):
        on_chip(**arguments)


def test_the_default_cz_of_a_fixed_pair_reaches_the_resonance_of_the_arch():
    qubits = {
        "low": Qubit(frequency=4.8e9),
        "high": Qubit(frequency=5.5e9, anharmonicity=-200e6, flux_period=1.6),
    }
    chip = Chip(qubits=qubits, pairs={("low", "high"): Pair(coupler="fixed", coupling=10e6)})
    flux = on_chip(chip, stim.Circuit("CZ 0 1"), ["low", "high"]).gates["CZ(0-1)"](1e-9).flux.detach()
    assert (flux.shape[1], flux[0].any()) == (round(1e9 / (math.sqrt(8) * 10e6)), False)
    assert 5.7e9 * math.sqrt(math.cos(math.pi * flux[1, 0] / 1.6)) - 200e6 == pytest.approx(4.8e9 + 200e6)
