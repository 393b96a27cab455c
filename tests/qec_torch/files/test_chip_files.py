import re
from dataclasses import replace

import pytest
from manual import ROOT

from qec_torch import InputError, circuits, read_chip, write_chip
from qec_torch.pulses import CZ, Controls, Flux, Pair, Qubit

EXAMPLE = ROOT / "examples" / "chip.toml"


def test_units_and_common_fields():
    chip = read_chip(EXAMPLE)
    d1, d2 = chip.qubits["D1"], chip.qubits["D2"]
    assert (d1.frequency, d1.t1, d2.t1, d2.readout_error) == (4.81e9, 45e-6, 20e-6, 0.01)
    assert (d2.x.shape, d2.x.duration, d2.x.amplitude) == ("gaussian", 32e-9, 0.156)
    assert chip.pairs["D1", "Z1"].cz.flux["Z1"] == Flux(amplitude=0.35, duration=32e-9, start=4e-9)


def test_a_chip_is_written_exactly_whatever_its_names(tmp_path):
    chip, odd = read_chip(EXAMPLE), ["a", "a-b", 'b-é "]', 'é "]']
    cz = CZ(flux={odd[2]: Flux(shape="samples", amplitude=1 / 3, samples=(0.1, -1e-17))})
    qubits = chip.qubits | dict.fromkeys(odd, Qubit(position=(1.0, 2.5)))
    chip = replace(chip, qubits=qubits, pairs=chip.pairs | {("a", odd[2]): Pair(cz=cz)}, learn=())
    write_chip(tmp_path / "c.toml", chip, comment="two\nlines = [")
    assert read_chip(tmp_path / "c.toml") == chip


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[qubits.a]\nfrequency = 5.1", r"qubits.a: frequency must be in hertz"),
        ("[qubits.a]\nanharmonicity = 2e8", "anharmonicity must be in hertz and negative"),
        ("[qubits.a]\nt1 = '5 GHz'", r"qubits.a.t1 must be a number, or text such as"),
        ("[qubits.a]\nt1 = nan", "t1 must be finite"),
        ("[qubits.a]\nx.duration = 40", r"qubits.a.x: duration must be in seconds"),
        ("[qubits.a]\nx.amplitud = 0.1", r"qubits.a.x.amplitud is not a field; did you mean amplitude"),
        ("[qubits.a]\nx = {shape = 'cosine', sigma = 1e-9}", "sigma belongs to the shape gaussian"),
        ("[qubits.a]\nsettling = [0.1, 1e7]", r"settling\[0\] must be a list of 2 numbers"),
        ("[qubits.a]\n[pairs.a-b]", "pairs.a-b does not name two of the qubits"),
        ("[qubits.a]\n[qubits.b]\n[pairs.a-b]\n[pairs.b-a]", "given twice"),
        ("[qubits.a]\n[qubits.b]\n[pairs.a-b]\ncz.flux.a.duration = 3e-8", r"cz.flux.a needs amplitude"),
        ("[qubits.a]\n[qubits.b]\n[pairs.a-b]\ncz.flux.c.amplitude = 0.1", "names the qubit c"),
        ("[qubits.a]\nx.amplitude = 192", r"qubits.a.x.amplitude gives a peak of 192"),
        ("[qubits.a]\n[qubits.b]\n[pairs.a-b]\ncz.flux.a.amplitude = -350", r"cz.flux.a.amplitude gives"),
        ("[qubits.a]\nflux_volts = [0.5, -0.5]", "flux_volts must be the lowest and the highest"),
        ("[qubits.a]\nx.duration = 9e-4", "qubits.a.x lasts .* the limit for a gate"),
        ("sample_rate = 1e12\n[qubits.a]", "sample_rate must be from 1e7 to 1.28e.11"),
        pytest.param("a = " + "[" * 5000 + "]" * 5000, "nest deeper than the limit", id="nested"),
        pytest.param("[qubits.a]\nt1 = " + "9" * 400, "line 2: .* 100 digits", id="400"),
        pytest.param("[qubits.a]\nt1 = " + "9" * 5000, "line 2: .* 100 digits", id="5000"),
        ("format = 2", "reads format 1, not 2"),
        ("", "at least one qubit"),
        ("[qubits.a", "not valid TOML"),
    ],
)
def test_a_fault_is_named_with_its_field(tmp_path, text, message):
    (tmp_path / "c.toml").write_text(text)
    with pytest.raises(InputError, match=message):
        read_chip(tmp_path / "c.toml")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("learn = ['X(*).amplitud', 'CZ(*).*']\n[qubits.a]", r"'X\(\*\).amplitud'.* mean X\(\*\).amplitude"),
        ("learn = ['X(b).*']\n[qubits.a]", r"'X\(b\).\*', which matches no parameter"),
        ("learn = ['PHASE(a:*).bet']\n[qubits.a]", "matches no parameter"),
        ("[qubits.a]\nt1 = 1e-5\nt2 = 11e-5", "qubits.a.t2 is 11 times t1"),
        ("[qubits.a]\nx.amplitude = 19.2", "qubits.a.x.amplitude gives a peak of 19.2"),
    ],
)
def test_a_doubtful_field_is_named_and_the_file_still_opens(tmp_path, cli, text, message):
    (tmp_path / "c.toml").write_text(text)
    with pytest.warns(UserWarning, match=message) as caught:
        assert list(read_chip(tmp_path / "c.toml").qubits) == ["a"]
    (tmp_path / "c.stim").write_text("X 0\nM 0\nDETECTOR rec[-1]")
    error = cli("graph", tmp_path / "c.stim", "--chip", tmp_path / "c.toml")[2]
    assert [f"Warning: {x.message}" for x in caught] == error.splitlines()[:1]


@pytest.mark.filterwarnings("error::UserWarning")
def test_no_name_of_a_parameter_is_doubted_and_nor_is_a_t2_a_little_above_twice_t1(tmp_path):
    chip = read_chip(EXAMPLE)
    line = {"settling": ((0.01, 1e7),), "reflections": ((0.01, 4e-9),), "t1": 40e-6, "t2": 90e-6}
    qubits = {name: replace(x, **line, fir=(1.0, 0.1) * (name == "Z1")) for name, x in chip.qubits.items()}
    chip = replace(chip, qubits=qubits)
    controls = Controls.for_circuit(circuits.repetition_code(3, 2), chip=chip).requires_grad_(True)
    names = tuple(re.sub(r"\[\d+\]$", "", name) for name in controls.parameter_space().names)
    write_chip(tmp_path / "c.toml", replace(chip, learn=names))
    assert read_chip(tmp_path / "c.toml").learn == names
