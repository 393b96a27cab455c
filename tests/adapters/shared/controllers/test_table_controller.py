from pathlib import Path

import pytest
import stim

from qec_torch import InputError, circuits, pulses
from qec_torch.cli.controller_option import make_controller, table_graph

CIRCUIT = circuits.repetition_code(3, 3)

FACTORIES = """
class Plain:
    def __init__(self, circuit):
        open("connected", "w").close()

    def play(self, candidates, shots): ...

class OnChip(Plain):
    def __init__(self, circuit, controls):
        self.controls = controls

    def hold(self, values): ...
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "factories.py").write_text(FACTORIES)
    (tmp_path / "knobs.csv").write_text("name,value,scale,affects\npump,1,0.1,*\n")
    return tmp_path


def test_a_chips_controls_go_to_a_factory_that_takes_them(folder):
    controls = pulses.Controls.for_circuit(CIRCUIT)
    assert make_controller("factories.py:OnChip", CIRCUIT, controls=controls).controls is controls
    with pytest.raises(InputError, match="takes no keyword `controls`"):
        make_controller("factories.py:Plain", CIRCUIT, controls=controls)
    with pytest.raises(InputError, match="another circuit"):
        make_controller("factories.py:OnChip", CIRCUIT + stim.Circuit("X 0"), controls=controls)
    mixed = make_controller("factories.py:OnChip", CIRCUIT, controls=controls, parameters="knobs.csv")
    assert mixed.controls.factor_graph.space.names == (*controls.parameter_space().names, "pump")


def test_a_bad_table_is_refused_before_the_lab_connects(folder):
    assert table_graph("knobs.csv", CIRCUIT).mask.toarray().all()
    (folder / "knobs.csv").write_text("name,value,scale,affects\npump,1,0.1,*\nbias,1,0.1,ISWAP(0-1)\n")
    with pytest.raises(InputError, match=r"knobs.csv, line 3: bias: it reaches no gate"):
        make_controller("factories.py:Plain", CIRCUIT, parameters="knobs.csv")
    assert not (folder / "connected").exists()


def test_the_check_takes_a_table(cli):
    examples = Path(__file__).parents[4] / "examples"
    lab = f"{examples / 'ion_lab.py'}:Lab", examples / "ion_memory.stim"
    table = examples / "ion_knobs.csv"
    status, out, _ = cli("check-controller", *lab, "--parameters", table, "--start", table)
    assert (status, out.count("ok  ")) == (0, 5)
    status, _, error = cli("check-controller", *lab)
    assert (status, "--parameters FILE.csv" in error) == (2, True)
