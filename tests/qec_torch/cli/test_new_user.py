"""What a new user tries next, and the mistakes that come naturally."""

import json
from pathlib import Path

import numpy as np
import pytest
from fake_controllers import StimController

from qec_torch import adapters, circuits
from qec_torch.cli.progress import progress_bar
from qec_torch.runs.summary_text import closing_table

EXAMPLES = Path(__file__).parents[3] / "examples"
CODE = "--code", "repetition", "--distance", 2, "--rounds", 2
BRIEF = *CODE, "--epochs", 1, "--candidates", 4, "--shots", 200, "--eval-shots", 0, "--out", "run"
LAB = """
import torch
from qec_torch import adapters, pulses

class Flat(pulses.DriveGate):
    def __init__(self, height):
        super().__init__()
        self.height = pulses.parameter(height)

    def waveform(self, dt):
        return self.height * torch.ones_like(pulses.sample_times(16e-9, dt))

def gates(circuit, height=0.25):
    controls = pulses.Controls.for_circuit(circuit)
    controls.replace("X", Flat(height))
    return controls

def fewer(circuit):
    controls = gates(circuit)
    controls.freeze("X(*).height")
    return controls

class Mixed:
    def __init__(self, circuit):
        self.controls = gates(circuit)
        self.program, self.rack = self.controls.compile(), adapters.SimulatedRack(self.controls)

    def play(self, candidates, shots):
        values = [[each[name] for name in self.program.space.names] for each in candidates]
        return self.rack.acquire(self.program.schedule(values), shots)

class Misspelt:
    def __init__(self, circuit):
        pass

    def play(self, candidates, shots):
        return candidates[0]["pmup"]
"""


@pytest.fixture(autouse=True)
def in_a_lab(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("lab.py").write_text(LAB)
    Path("knobs.csv").write_text("name,value,scale,affects\npump,1,0.1,M(*)\n")


def test_a_run_of_a_table_and_own_gates_exports_at_a_new_rate(cli):
    assert cli("train", *BRIEF, "--controller", "lab.py:Mixed", "--parameters", "knobs.csv")[0] == 0
    export = "export", "run", "--to", "npz", "--out", "x.npz", "--gate", "X(0)", "--sample-rate", 4e9
    assert cli(*export, "--controls", "lab.py:gates")[0] == 0
    rows = dict(line.split(",")[:2] for line in Path("run/calibration.csv").read_text().splitlines())
    assert np.abs(np.load("x.npz")["drive_0"]) == pytest.approx([float(rows["X(0).height"])] * 64)
    assert "X(0).height was learned, and is not now" in cli(*export, "--controls", "lab.py:fewer")[2]


@pytest.mark.parametrize("controller", [(), ("--controller", f"{EXAMPLES}/my_controller.py:MyController")])
def test_a_simulated_run_says_so_and_warns_when_written_back(cli, controller):
    _, closing, _ = cli("train", *BRIEF, "--chip", EXAMPLES / "chip.toml", *controller)
    status, written, _ = cli("export", "run", "--to", "chip", "--out", "new.toml")
    assert status == 0
    for text in (closing, written, Path("new.toml").read_text()):
        assert ("simulated" in text) == (not controller)

    summary = json.loads(Path("run/summary.json").read_text())
    assert "local" in closing_table(summary | {"gap_closed": 1.04})
    assert "local" not in closing_table(summary | {"gap_closed": 1.0001})


@pytest.mark.parametrize(
    ("flags", "remedy"),
    [
        (("--controls", "lab.py:Flat"), "is one gate's module; name a function"),
        (("--controller", "lab.py:Mixed", "--parameters", "other.csv"), "No circuit file was given"),
        (("--start", "earlier"), "such as earlier/calibration.csv"),
        (("--controller", "lab.py:Mixed", "--parameters", "earlier/calibration.csv"), "give it to --start"),
    ],
)
def test_a_natural_mistake_is_told_its_remedy(cli, flags, remedy):
    Path("other.csv").write_text("name,value,scale,affects\nbias,1,0.1,CX(3-7)\n")
    Path("earlier").mkdir()
    Path("earlier/calibration.csv").write_text("name,value,unit\npump,1,\n")
    status, _, error = cli("train", *BRIEF, *flags)
    assert (status, remedy in error) == (2, True), error


def test_a_failed_check_points_at_the_labs_line(cli):
    _, output, _ = cli("check-controller", "lab.py:Misspelt", *CODE, "--parameters", "knobs.csv")
    assert f"KeyError: 'pmup' (at {Path('lab.py').resolve()}, line {LAB.count(chr(10))})" in output


def test_a_reply_of_the_wrong_shape_is_told_the_axes():
    class Transposed(StimController):
        def play(self, candidates, shots):
            return np.zeros((len(candidates), 5, shots), bool)

    shapes = adapters.check_controller(Transposed(circuits.repetition_code(2, 2))).checks[0]
    assert shapes.detail.endswith("the axes are candidates, shots, measurements")


def test_the_bar_tells_the_candidates_from_the_learned_calibration(capsys):
    with progress_bar(0, 2) as advance:
        advance({"candidates_edr": 0.1, "learned_edr": 0.04})
        advance({"candidates_edr": 0.09})
    assert "candidates' rate 9.00%, learned 4.00%" in capsys.readouterr().err


def test_the_laboneq_example_plays_a_chips_pulses(cli):
    pytest.importorskip("laboneq")
    controller = "--controller", f"{EXAMPLES}/laboneq_controller.py:connect"
    status, output, error = cli("train", *CODE, "--chip", EXAMPLES / "chip.toml", *controller, "--dry-run")
    assert status == 0, error
    assert "Placed the circuit's qubits on line of five" in output
