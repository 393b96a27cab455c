import json
import tomllib
from dataclasses import replace
from pathlib import Path
from urllib.parse import quote

import pytest

import qec_torch
from qec_torch import adapters, pulses
from qec_torch.core.errors import InputError
from qec_torch.pulses.chip.description import Origin
from qec_torch.runs.checkpoint import require_checkpoint

CHIP = (Path(__file__).parents[3] / "examples" / "chip.toml").read_text()
CODE = ("--code", "repetition", "--distance", 2, "--rounds", 2)
SMALL = (*CODE, "--candidates", 4, "--shots", 100, "--eval-shots", 0)
CIRCUIT = qec_torch.circuits.repetition_code(2, 2)

LAB = """
from qec_torch import pulses

def changed(circuit, controls):
    controls.freeze("CZ(*).*")
    return controls

def placed(circuit, chip, qubits):
    return pulses.Controls.for_circuit(circuit, chip=chip, qubits=qubits)

def elsewhere(circuit, chip):
    return pulses.Controls.for_circuit(circuit, chip=chip, qubits=["D3", "Z2", "D2"])

def ignoring(circuit, chip):
    return pulses.Controls.for_circuit(circuit)

def plain(circuit):
    return pulses.Controls.for_circuit(circuit)
"""


@pytest.fixture(autouse=True)
def lab(tmp_path, monkeypatch):
    (tmp_path / "lab.toml").write_text(CHIP)
    (tmp_path / "lab.py").write_text(LAB)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_a_run_resumes_from_its_own_chip_and_refuses_another(cli, lab):
    (lab / "input").mkdir()
    (lab / "input/c.toml").write_text('origin = { format = "quam", path = "state.json" }\n' + CHIP)
    (lab / "input/settings.toml").write_text('chip = "c.toml"\nqubits = "D2, Z1,D1"\nepochs = 1')
    status, _, said = cli("train", "--settings", "input/settings.toml", *SMALL, "--out", "run")
    assert status == 0
    assert "on line of five: 0 on D2, 1 on Z1, 2 on D1.\nNo pulse is assumed" in said
    assert qec_torch.read_chip("run/chip.toml").origin.path == str(lab / "input/state.json")
    assert tomllib.loads((lab / "run/settings.toml").read_text())["qubits"] == ["D2", "Z1", "D1"]

    (lab / "input/c.toml").write_text(CHIP.replace('"20 us"', '"21 us"'))
    resume = ("train", "--out", "run", "--resume", "--epochs", 2)
    for flags, cause in {
        ("--chip", "input/c.toml"): "another chip: qubits.D2.t1 was 2e-05, and is now 2.1e-05",
        ("--qubits", "D1,Z1,D2"): "another placement: the circuit's qubit 0 was on D2, and is now on D1",
    }.items():
        status, _, error = cli(*resume, *flags)
        assert status == 2
        assert cause in error
    assert cli(*resume)[0] == 0
    assert cli(*resume, "--chip", "lab.toml", "--qubits", "D2,Z1,D1")[0] == 0
    assert qec_torch.read_run("run").epoch == 2
    assert "X(Z1).amplitude" in (lab / "run/calibration.csv").read_text()


def test_a_python_run_on_a_chip_without_reset_keeps_it_too(cli, lab):
    (lab / "lab.toml").write_text("has_reset = false\n" + CHIP.replace('reset = { duration = "400 ns" }', ""))
    chip = replace(qec_torch.read_chip("lab.toml"), origin=Origin(format="quam", path="state.json"))
    settings = qec_torch.Settings(epochs=1, candidates=4, shots=100, eval_shots=0)

    def device(*qubits):
        controls = pulses.Controls.for_circuit(CIRCUIT, chip=chip, qubits=qubits)
        return adapters.SimulatedDevice(CIRCUIT, controls)

    qec_torch.train(device("D3", "Z2", "D2"), "run", settings)
    assert qec_torch.read_chip("run/chip.toml").origin.path == str(lab / "state.json")
    with pytest.raises(InputError, match="another placement"):
        qec_torch.train(device("D2", "Z2", "D3"), "run", settings, resume=True)
    (lab / "lab.toml").unlink()
    status, _, said = cli("train", "--out", "run", "--resume", "--epochs", 2)
    assert (status, "0 on D3" in said) == (0, True)


def test_a_chip_in_the_runs_folder_is_not_written_over(cli, lab):
    (lab / "chip.toml").write_text(CHIP)
    status, _, error = cli("train", *SMALL, "--chip", "chip.toml", "--out", ".")
    assert (status, "would write over chip.toml" in error) == (2, True)
    assert (lab / "chip.toml").read_text() == CHIP


def test_graph_names_the_qubits_and_the_assumed_pulses(cli, lab):
    (lab / "lab.toml").write_text(CHIP.replace(", x.amplitude = 0.133", ""))
    on_chip = ("graph", *CODE, "--chip", "lab.toml", "--qubits", "D1,Z1,D2")
    assert "SQRT_X(Z1): the chip's description gives no amplitude" in cli(*on_chip)[1]
    assert json.loads(cli(*on_chip, "--json")[1])["qubit_names"] == {"0": "D1", "1": "Z1", "2": "D2"}


@pytest.mark.parametrize(("name", "learns_cz"), [("changed", False), ("placed", True)])
def test_own_controls_are_given_the_chip(cli, name, learns_cz):
    flags = ("--chip", "lab.toml", "--qubits", "D1,Z1,D2", "--controls", f"lab.py:{name}")
    names = [each["name"] for each in json.loads(cli("graph", *CODE, *flags, "--json")[1])["parameters"]]
    assert "X(Z1).amplitude" in names
    assert ("CZ(D1-Z1).phase_0" in names) == learns_cz


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--qubits D1,Z1,D2", "needs --chip"),
        ("--chip lab.toml --model quadratic", "a chip has pulses"),
        ("--chip lab.toml --qubits D1,Z1", "has 3 qubits, and 2 are named"),
        ("--chip absent.toml", "absent.toml"),
        ("--chip lab.toml --controls lab.py:plain", "cannot be given the chip"),
        ("--chip lab.toml --controls lab.py:ignoring", "not of the chip"),
        ("--chip lab.toml --qubits D1,Z1,D2 --controls lab.py:elsewhere", "on other qubits"),
        ("--allow-assumed-pulses", "needs --controller"),
        ("--parameters knobs.csv", "need --controller"),
        ("--model qutrits --sampler stim", "qutrits has none"),
    ],
)
def test_a_refusal_leaves_no_run(cli, lab, flags, cause):
    status, _, error = cli("train", *SMALL, *flags.split(), "--out", "run")
    assert status == 2
    assert cause in error
    assert not (lab / "run").exists()


def test_a_link_from_crumble_is_a_circuit(cli, lab):
    text = "R 0 1;CX 0 1;M 1;DETECTOR rec[-1]"
    link = f"https://algassert.com/crumble#circuit={quote(text, safe=';')}"
    (lab / "settings.toml").write_text(f'circuit = "{link}"\nmodel = "quadratic"\nepochs = 0\neval_shots = 0')
    assert cli("train", link, "--settings", "settings.toml", "--out", "run")[0] == 0
    assert (lab / "run/circuit.stim").read_text() == text.replace(";", "\n") + "\n"
    assert cli("train", "--settings", "settings.toml", "--out", "run", "--resume")[0] == 0


def test_qutrits_train_on_a_chip(cli, lab):
    (lab / "flip.stim").write_text("R 0\nX 0\nM 0\nDETECTOR rec[-1]")
    flags = ("--chip", "lab.toml", "--qubits", "D2", "--epochs", 1, "--candidates", 4, "--eval-shots", 0)
    assert cli("train", "flip.stim", "--model", "qutrits", *flags, "--out", "run")[0] == 0
    assert require_checkpoint(lab / "run")["origin"]["device"].endswith("QutritDevice")
    assert qec_torch.read_run("run").chip.qubit_names == ("D2",)
