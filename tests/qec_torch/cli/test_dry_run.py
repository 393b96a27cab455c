"""What a dry run says, against what a controller is then asked to play."""

import re
from pathlib import Path

import numpy as np
import pytest
import torch

import qec_torch
from qec_torch import pulses
from qec_torch.adapters.shared.exports.peaks import peaks_at, peaks_between
from qec_torch.pulses.instructions import render

CHIP = Path(__file__).parents[3] / "examples" / "chip.toml"
CIRCUIT = qec_torch.circuits.repetition_code(2, 2)
CODE = ("--code", "repetition", "--distance", 2, "--rounds", 2)
SMALL = (*CODE, "--candidates", 6, "--shots", 50, "--epochs", 3, "--eval-every", 2)
QUBITS = ["D2", "Z2", "D3"]
ON_CHIP = ("--chip", "lab.toml", "--qubits", ",".join(QUBITS))

LAB = """
import json
import numpy as np
from qec_torch import pulses
from qec_torch.adapters.shared.controllers.assumed import AssumedPulsesGuard

class Knobs:
    '''Its rates never respond, so start-up sweeps as often and as widely as it can.'''
    def __init__(self, circuit):
        self.measurements = circuit.num_measurements

    def play(self, candidates, shots):
        with open("calls", "a") as calls:
            for row in candidates:
                values = row.values() if isinstance(row, dict) else row.tolist()
                print(json.dumps([shots, *values]), file=calls)
        bits = np.random.default_rng(0).random((shots, self.measurements)) < 0.05
        return np.stack([bits] * len(candidates))

class Deaf(Knobs):
    def __init__(self, circuit, controls=None):
        super().__init__(circuit)
        self.controls = controls or pulses.Controls.for_circuit(circuit)

    def hold(self, values):
        open("held", "w").close()

class Real(Deaf):
    def __init__(self, circuit, controls=None):
        super().__init__(circuit, controls)
        AssumedPulsesGuard(self.controls, 1e-9, allowed=False).check("a real rack")
"""


@pytest.fixture(autouse=True)
def lab(tmp_path, monkeypatch):
    (tmp_path / "lab.py").write_text(LAB)
    learn = 'learn = ["X(*).amplitude", "CZ(*).flux_1.*", "FLUX(*).settling_amplitude"]\n'
    (tmp_path / "lab.toml").write_text(learn + CHIP.read_text())
    monkeypatch.chdir(tmp_path)
    return tmp_path


def row(text, name):
    return re.split(r"\s{2,}", re.search(rf"(?m)^  {re.escape(name)}  +(.*)$", text)[1])


def span(cell):
    numbers = [float(part.split()[0].replace(",", "")) for part in cell.split(" to ")]
    return numbers[0], numbers[-1]


def played(lab):
    """The shots [B] and the values [B, P] since the last look."""
    lines = (lab / "calls").read_text().splitlines()
    (lab / "calls").unlink()
    table = np.array([line.strip("[]").split(",") for line in lines], float)
    return table[:, 0], table[:, 1:]


def assert_costs(text, shots, *, spared):
    """A lab that never responds gets the longest checks, but holds its start, which is evaluated once."""
    candidates, total = row(text, "total")[:2]
    assert (span(candidates)[1], span(total)[1]) == (len(shots) + spared[0], shots.sum() + spared[1])
    assert span(candidates)[0] <= len(shots)


def test_a_run_and_its_sequel_play_what_their_dry_runs_said(cli, lab):
    flags = ("--controller", "lab.py:Deaf", *ON_CHIP, *SMALL, "--eval-shots", 70)
    status, text, _ = cli("train", *flags, "--dry-run", "--out", "run")
    assert status == 0
    assert {path.name for path in lab.iterdir()} <= {"lab.py", "lab.toml", "__pycache__"}
    assert "flux_1.step of CZ(D2-Z2)" in text
    assert cli("train", *flags, "--out", "run")[0] == 0
    shots, values = played(lab)
    assert_costs(text, shots, spared=(1, 70))
    controls = pulses.Controls.for_circuit(CIRCUIT, chip=qec_torch.read_chip("lab.toml"), qubits=QUBITS)
    program = controls.compile()
    assert span(row(text, "total")[3])[1] == pytest.approx(shots.sum() * controls().duration, rel=0.01)
    kinds = np.array(program.space.kinds)
    for kind in set(kinds):
        own = values[:, kinds == kind]
        first_sweep = own[(own != own[0]).any(1)][:18]
        for cell, seen in zip(row(text, kind)[-2:], (first_sweep, own), strict=True):
            low, high = span(cell)
            assert low - 1e-3 * (high - low) <= seen.min() <= seen.max() <= high + 1e-3 * (high - low)
    for candidate in values[::10]:
        for channel, samples in render(program.schedule(candidate)).items():
            most = span(row(text, f"{channel.port} {QUBITS[channel.qubits[0]]}")[-1])[0]
            assert samples.abs().max() <= 1.005 * most

    sequel = ("train", "--out", "run", "--resume", "--epochs", 6, "--eval-shots", 0)
    before = {path: path.read_bytes() for path in (lab / "run").iterdir()}
    text = cli(*sequel, "--dry-run")[1]
    assert before == {path: path.read_bytes() for path in (lab / "run").iterdir()}
    assert cli(*sequel)[0] == 0
    assert_costs(text, played(lab)[0], spared=(10, 50))


def test_a_table_is_forecast_and_its_run_resumes_from_a_copy(cli, lab):
    (lab / "knobs.csv").write_text("name,value,scale,affects\npump power,-21.5,0.2,M(*) MR(*)\nbias,1,0.01,1")
    flags = ("--controller", "lab.py:Knobs", "--parameters", "knobs.csv", *SMALL, "--eval-shots", 0)
    assert "2 parameters" in cli("graph", *CODE, "--parameters", "knobs.csv")[1]
    text = cli("train", *flags, "--dry-run")[1]
    assert "pump power, bias" in text
    assert not (lab / "calls").exists()
    assert cli("train", *flags, "--out", "run")[0] == 0
    shots, values = played(lab)
    assert_costs(text, shots, spared=(10, 50))
    low, high = span(row(text, "pump power")[-2])
    assert 0.15 * (high - low) < np.ptp(values[:11, 0]) < high - low
    (lab / "knobs.csv").write_text("name,value,scale,affects\nbias,1,0.01,1")
    assert cli("train", *flags, "--out", "run", "--resume")[0] == 2
    assert cli("train", "--out", "run", "--resume", "--epochs", 4)[0] == 0
    assert played(lab)[1].shape[1] == 2


def test_peaks_are_those_of_the_rendered_shot():
    program = pulses.Controls.for_circuit(CIRCUIT).compile()
    values = program.space.values
    rendered = {channel: float(x.abs().max()) for channel, x in render(program.schedule(values)).items()}
    assert peaks_at(program, values) == pytest.approx(rendered)
    amplitude = torch.tensor([name.endswith("X(1).amplitude") for name in program.space.names])
    wider = peaks_between(program, values, values + amplitude * 0.5 * values)
    drives = {
        channel.qubits[0]: wider[channel] / x for channel, x in rendered.items() if channel.port == "drive"
    }
    assert drives == pytest.approx({qubit: 1.5 if qubit == 1 else 1 for qubit in drives})


def test_assumed_pulses_reach_real_instruments_only_with_the_users_word(cli, lab):
    (lab / "flip.stim").write_text("R 0\nX 0\nM 0\nDETECTOR rec[-1]")
    flags = (
        "train",
        "flip.stim",
        "--controller",
        "lab.py:Real",
        "--shots",
        9,
        "--epochs",
        0,
        "--eval-shots",
        0,
    )
    assert "it is the simulated chip's" in cli(*flags, "--dry-run")[1]
    status, _, error = cli(*flags, "--out", "run")
    assert (status, "a real rack would play" in error, "--allow-assumed-pulses" in error) == (2, True, True)
    assert not any((lab / name).exists() for name in ("run", "calls", "held"))
    assert cli(*flags, "--out", "run", "--allow-assumed-pulses")[0] == 0
    assert cli(*flags, "--out", "own", "--chip", "lab.toml")[0] == 0


def test_only_a_dry_run_goes_without_a_folder(cli):
    assert "on hardware" in cli("train", *SMALL, "--model", "quadratic", "--dry-run")[1]
    for flags in ((), ("--dry-run", "--resume")):
        status, _, error = cli("train", *flags)
        assert (status, "Missing option '--out'" in error) == (2, True)
