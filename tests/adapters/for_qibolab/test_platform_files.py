import json
import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import stim
import torch
from qibolab_platforms import delay, loaded, npy, parameters, played, pulse, saved, virtual_z
from scipy.signal import lfilter

import qec_torch
from qec_torch import pulses
from qec_torch.adapters.shared.chips.formats import import_chip, write_back
from qec_torch.core.errors import InputError

qibolab = pytest.importorskip("qibolab")

CIRCUIT = stim.Circuit("H 0 1 2\nX 0 1 2\nCZ 0 2 1 2\nH 0 1 2\nM 0 1 2")
WAVE = np.sin(np.arange(20) / 7)
ENVELOPES = {
    "rectangular": {},
    "gaussian": {"rel_sigma": 0.2},
    "drag": {"rel_sigma": 0.3, "beta": -1.7},
    "exponential": {"tau": 0.3, "upsilon": 2.0},
    "gaussian_square": {"risefall": 6, "sigma": 2.5},
    "snz": {"t_idling": 4},
    "custom": {"i_": npy(WAVE), "q_": npy(WAVE[::-1] / 3)},
}


def controls_of(chip):
    return pulses.Controls.for_circuit(CIRCUIT, chip=chip, qubits=["0", "1", "2"])


def assert_same_gates(controls, natives):
    for qubit in range(3):
        own = natives.single_qubit[qubit]
        for gate, sequence in (("X", own.RX), ("SQRT_X", own.RX90 or own.R(np.pi / 2))):
            expected = played(sequence)[f"{qubit}/drive"]
            assert controls.gates[f"{gate}({qubit})"].waveform(1e-9).detach() == pytest.approx(
                expected, abs=1e-13
            )
    for key, pair, lines in (
        ("CZ(0-2)", (0, 2), (0, 2)),
        ("CZ(1-2)", (1, 2), (1, 2)),
        ("PARK(1:0-2)", (0, 2), (1,)),
    ):
        ours, sequence = controls.gates[key](1e-9), natives.two_qubit[pair].CZ
        flux = ours.flux.detach().reshape(len(lines), -1)
        theirs = played(sequence, flux.shape[-1])
        for samples, angle, qubit in zip(flux, ours.phase_after.reshape(-1).tolist(), lines, strict=True):
            assert samples == pytest.approx(theirs.get(f"{qubit}/flux", 0 * samples.numpy()).real, abs=1e-12)
            turns = [x.phase for x in sequence.channel(f"{qubit}/drive") if x.kind == "virtualz"]
            assert angle == pytest.approx(sum(turns), abs=1e-12)
        if ours.coupler is not None:
            assert ours.coupler.detach() == pytest.approx(theirs["coupler_0/flux"].real, abs=1e-12)


def learned(chip):
    controls = controls_of(chip)
    space = controls.parameter_space()
    controls.assign(space.values + space.scale * torch.linspace(0.3, 1, len(space.names)))
    return controls


@pytest.mark.parametrize("kind", ENVELOPES)
def test_every_envelope_comes_in_and_goes_back_sample_for_sample(tmp_path, kind):
    content, shaped = parameters(), pulse(20.65, 0.4, kind, **ENVELOPES[kind])
    qubits, pairs = content["native_gates"].values()
    qubits["0"]["RX"][0][1] = shaped
    qubits["1"]["RX90"] = [["1/drive", shaped | {"amplitude": -0.2}]]
    pairs["2-0"]["CZ"][0][1] = shaped
    pairs["2-0"]["CZ"] += [["coupler_0/flux", x] for x in (delay(2), shaped, delay(1), pulse(5, -0.1))]
    original = saved(tmp_path / "lab", content)
    qec_torch.write_chip(tmp_path / "chip.toml", import_chip(original).chip)
    chip = qec_torch.read_chip(tmp_path / "chip.toml")
    assert_same_gates(controls_of(chip), loaded(original).natives)
    controls = learned(chip)
    write_back(chip, controls.calibrated_chip(), tmp_path / "copy")
    assert_same_gates(controls, loaded(tmp_path / "copy").natives)


def test_a_copy_differs_only_in_what_was_learned(tmp_path):
    original = saved(tmp_path / "lab")
    chip = import_chip(original).chip
    assert write_back(chip, controls_of(chip).calibrated_chip(), tmp_path / "same") == []
    assert {x.name: x.read_bytes() for x in (tmp_path / "same").iterdir()} == {
        x.name: x.read_bytes() for x in original.iterdir()
    }
    controls = controls_of(chip)
    controls.gates["X(1)"].beta.data.fill_(-0.25)
    fields = write_back(chip, controls.calibrated_chip(), tmp_path / "copy")
    assert fields == ["native_gates.single_qubit.1.RX[0][1].envelope.beta"]
    old, new = ((x / "parameters.json").read_text().splitlines() for x in (original, tmp_path / "copy"))
    assert [b.strip() for a, b in zip(old, new, strict=True) if a != b] == ['"beta": -0.25']


def test_write_back_refuses_to_lose_anything(tmp_path):
    original = saved(tmp_path / "lab")
    chip = import_chip(original).chip
    calibrated = learned(chip).calibrated_chip()
    for out in (original, original / "parameters.json", original / "new"):
        with pytest.raises(InputError, match="overwrite the original"):
            write_back(chip, calibrated, out)
    with pytest.raises(InputError, match="exists"):
        write_back(chip, calibrated, saved(tmp_path / "other"))
    with pytest.raises(InputError, match=r"no field for the learned qubits\.0\.x\.detuning"):
        write_back(
            chip, learned(replace(chip, learn=("X(0).detuning",))).calibrated_chip(), tmp_path / "copy"
        )
    content = parameters()
    content["native_gates"]["two_qubit"]["2-0"]["CZ"][0][1]["duration"] = 28
    with pytest.raises(InputError, match=r"no longer .* pairs\.2-0\.cz\.flux\.2\.duration"):
        write_back(chip, calibrated, tmp_path / "copy", original=saved(tmp_path / "later", content))
    assert not (tmp_path / "copy").exists()


def test_filters_act_as_qibolabs(tmp_path):
    content = parameters()
    filters = [{"kind": "exp", "amplitude": 0.05, "tau": 40}, {"kind": "fir", "coefficients": [1.1, -0.1]}]
    content["configs"]["2/flux"]["filters"] = filters
    original = saved(tmp_path / "lab", content)
    first, second = loaded(original).config("2/flux").filters
    expected = lfilter(second.feedforward, 1, lfilter(first.feedforward, first.feedback, np.ones(200)))
    line = controls_of(import_chip(original).chip).lines["FLUX(2)"]
    assert line(np.ones(200), 1e-9).detach() == pytest.approx(expected, abs=1e-3)


def test_gaps_and_junk_are_in_the_account(tmp_path):
    content = parameters()
    qubits, pairs = content["native_gates"].values()
    qubits["0"]["RX"][0][1]["amplitude"], qubits["3"] = 0, {"RX": None, "MZ": None}
    pairs["1-2"]["CZ"][1][1] = pulse(30, 0.1, "custom", i_=npy(WAVE), q_=npy(WAVE))
    pairs["2-0"]["CZ"] += [["3/drive", virtual_z(0.3)], ["2/flux", {"kind": "align"}]]
    good = {
        "t1": [3e4, 1e3],
        "readout": {"fidelity": 0.9},
        "qubit": {"frequency_01": 5e9, "frequency_12": 4.8e9},
    }
    junk = {"t1": [-4.0, None], "t2_spin_echo": [float("nan"), 0], "rb_fidelity": [0.0, None], "qubit": None}
    calibration = {"single_qubits": {"1": good, "2": junk}, "two_qubits": {"0-2": {"cz_fidelity": [0.98, 0]}}}
    imported = import_chip(saved(tmp_path / "lab", content, calibration))
    chip, one = imported.chip, imported.chip.qubits["1"]
    assert (one.frequency, one.anharmonicity, one.t1) == (4.85e9, -2e8, 30e-6)
    assert (one.readout_error, chip.pairs["2", "0"].error) == pytest.approx((0.05, 0.025))
    assert (chip.qubits["2"].t1, chip.qubits["2"].t2, chip.qubits["2"].gate_error) == (None, None, None)
    assert list(chip.pairs) == [("2", "0")]
    assert chip.pairs["2", "0"].cz.phases["3"] == 0.3
    for remark in (
        "its RX has an amplitude of 0 (0)",
        "it has no RX pulse (3)",
        "i_ has 20 samples, where the duration needs 30 (1-2)",
        "a pair without a CZ (0-1)",
        "t1, which is not a number from 100 to 1e+08 (2)",
    ):
        assert remark in " ".join(str(imported).split())


@pytest.mark.parametrize(
    ("gate", "message"),
    [
        ({"duration": 40, "shape": "Gaussian(5)"}, r"single_qubit\.0\.RX is not a list .* Qibolab 0\.1"),
        ([["0/drive", pulse(40, "big")]], r"RX\[0\]\[1\]\.amplitude must be a number, not \"big\""),
        ([["0/drive", pulse(40, 0.1, "iir")]], r"envelope\.kind is 'iir'"),
        ([["0/drive", pulse(40, 0.1, "gaussian_square", width=0.7)]], r"envelope\.width is no field"),
        ([["0/drive", pulse(40, 0.1, "custom", i_="oops", q_="")]], r"i_ is not a NumPy array"),
        ([["0/drive", pulse(40, 192)]], "a peak of 192"),
        ([["0/drive", pulse(-4, 0.1)]], "duration must be in nanoseconds"),
    ],
)
def test_another_schema_gets_the_field_and_the_cause(tmp_path, cli, gate, message):
    content = parameters()
    qubits = content["native_gates"]["single_qubit"]
    qubits["0"]["RX"] = gate
    chip = import_chip(saved(tmp_path / "one", content)).chip
    assert re.search(message, chip.qubits["0"].unusable)
    assert chip.qubits["1"].x.amplitude == 0.32
    qubits["1"]["RX"] = qubits["2"]["RX"] = gate
    with pytest.raises(InputError, match=rf"parameters\.json: no qubit can be used.*{message}"):
        import_chip(saved(tmp_path / "lab", content))
    assert cli("import-chip", str(tmp_path / "lab"), "--out", str(tmp_path / "chip.toml"))[0] == 2


def test_faulty_parts_are_left_and_named(tmp_path):
    content = parameters()
    pairs = content["native_gates"]["two_qubit"]
    pairs["2-7"], pairs["1-2"]["CZ"][1][1]["amplitude"] = pairs["2-0"], "big"
    content["configs"]["2/flux"]["filters"] = [{"kind": "iir"}]
    content["configs"]["version"] = 3
    calibration = {"single_qubits": {"0": {"t1": 1e4, "t2_spin_echo": 11e4}, "1": 3}}
    imported = import_chip(saved(tmp_path / "lab", content, calibration))
    assert list(imported.chip.pairs) == [("2", "0")]
    assert (imported.chip.qubits["0"].t1, imported.chip.qubits["0"].t2) == (1e-5, None)
    for remark in ("2-7 does not name two", "amplitude must be a number", "is 'iir'", "11 times t1"):
        assert remark in " ".join(imported.left)
    (tmp_path / "lab/calibration.json").write_text("{")
    assert "calibration.json is not valid JSON" in " ".join(import_chip(tmp_path / "lab").left)


@pytest.mark.parametrize("amplitude", [1.0, -1.0])
def test_an_amplitude_stays_within_one_and_the_samples_take_the_rest(tmp_path, amplitude):
    content, shaped = parameters(), pulse(20, amplitude, "custom", i_=npy(0.3 * WAVE), q_=npy(0.1 * WAVE))
    qubits, pairs = content["native_gates"].values()
    qubits["0"]["RX"][0][1] = pairs["2-0"]["CZ"][0][1] = shaped
    chip = import_chip(saved(tmp_path / "lab", content)).chip
    controls = controls_of(chip)
    for module in (controls.gates["X(0)"], controls.gates["CZ(0-2)"].flux_1):
        module.amplitude.data *= 1.01
    write_back(chip, controls.calibrated_chip(), tmp_path / "copy")
    natives = loaded(tmp_path / "copy").natives
    assert (
        natives.single_qubit[0].RX[0][1].amplitude == natives.two_qubit[2, 0].CZ[0][1].amplitude == amplitude
    )
    assert_same_gates(controls, natives)


def test_a_pulse_at_full_scale_cannot_grow(tmp_path):
    content = parameters()
    qubits, pairs = content["native_gates"].values()
    qubits["0"]["RX"][0][1]["amplitude"], pairs["2-0"]["CZ"][0][1]["amplitude"] = 1.0, 0.99
    chip = import_chip(saved(tmp_path / "lab", content)).chip
    space = (controls := controls_of(chip)).parameter_space()
    assert space.upper[space.select("X(0).amplitude") + space.select("CZ(0-2).flux_1.*")].tolist() == [1, 1]
    controls.gates["X(0)"].amplitude.data.fill_(1.05)
    with pytest.raises(InputError, match=r"qubits\.0\.x reaches 1\.05"):
        write_back(chip, controls.calibrated_chip(), tmp_path / "copy")


def test_a_second_cz_that_stays_behind_is_named(tmp_path):
    content = parameters()
    content["native_gates"]["two_qubit"]["0-2"] = content["native_gates"]["two_qubit"]["2-0"]
    chip = import_chip(saved(tmp_path / "lab", content)).chip
    with pytest.warns(UserWarning, match=r"two_qubit\.0-2\.CZ, which had the pulse of .*2-0\.CZ"):
        write_back(chip, learned(chip).calibrated_chip(), tmp_path / "copy")


def test_the_command_keeps_the_account_and_spares_an_edited_file(tmp_path, cli):
    out = tmp_path / "chip.toml"
    command = "import-chip", str(Path(qibolab.__file__).parent / "_core" / "dummy"), "--out", str(out)
    status, printed, _ = cli(*command)
    assert status == 0
    assert "dummy: 5 qubits and 4 pairs" in printed
    assert out.read_text("utf-8").startswith("# dummy: 5 qubits and 4 pairs\n# Took:")
    out.write_text("# Mine\n")
    assert cli(*command)[0] == 2
    assert out.read_text() == "# Mine\n"


def test_files_need_no_qibolab():
    code = "import sys, qec_torch.adapters.for_qibolab.writing; sys.exit('qibolab' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_a_real_platform(shared, tmp_path):
    original = shared / "chips" / "qibolab_qw5q_platinum"
    chip = import_chip(original).chip
    controls = learned(chip)
    write_back(chip, controls.calibrated_chip(), tmp_path / "copy")
    for folder, expected in ((original, controls_of(chip)), (tmp_path / "copy", controls)):
        # This release of Qibolab refuses the file's mixers.
        gates = json.loads((folder / "parameters.json").read_text())["native_gates"]
        assert_same_gates(expected, qibolab.Parameters(native_gates=gates).native_gates)
