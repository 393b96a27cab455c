import json
import subprocess
import sys
from pathlib import Path

import pytest
import stim

from qec_torch import InputError, decoding
from qec_torch.adapters import ControllerDevice
from qec_torch.files.plugins import load_plugin

ROOT = Path(__file__).resolve().parents[4]
CONTROLLER = f"{ROOT / 'examples' / 'my_controller.py'}:MyController"


def memory(a, b, check, observable):
    return f"""
    R {a} {b} {check}
    REPEAT 3 {{
        CX {a} {check} {b} {check}
        MR {check}
        DETECTOR rec[-1]
    }}
    M {a} {b}
    DETECTOR rec[-1] rec[-2] rec[-3]
    OBSERVABLE_INCLUDE(0) {observable}
    """


@pytest.mark.parametrize("decoder", [(), ("--decoder", "matching")])
def test_a_controller_learns_without_an_observable_that_it_cannot_measure(cli, tmp_path, decoder):
    (tmp_path / "c.stim").write_text(memory(0, 1, 2, "Z0"))
    flags = "--controller", CONTROLLER, "--epochs", 2, "--eval-shots", 200, *decoder
    status, out, err = cli("train", tmp_path / "c.stim", "--out", tmp_path / "run", *flags)
    assert status == 0, err
    summary = json.loads((tmp_path / "run" / "summary.json").read_text())
    assert set(summary["ler"].values()) == {None}
    assert summary["edr"]["learned"] > 0
    assert "Pauli target Z0" in summary["no_ler_because"]
    assert summary["no_ler_because"] in out


def test_a_controllers_shots_give_no_such_observable_to_decode():
    circuit = stim.Circuit(memory(0, 1, 2, "rec[-1]\nOBSERVABLE_INCLUDE(1) Z0"))
    device = ControllerDevice(load_plugin(CONTROLLER)(circuit))
    shots = device.detection_events(device.factor_graph.space.values, 10)
    with pytest.raises(InputError, match="Pauli targets"):
        decoding.Decoder(decoding.default_prior(circuit)).logical_errors(*shots)


CAPPED = """
import resource, sys
from qec_torch.cli.main import main
resource.setrlimit(resource.RLIMIT_DATA, (3 << 30, 3 << 30))
for command in sys.argv[1:]:
    main(command.split("|"))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="caps the memory of a process")
def test_sparse_qubit_indices_cost_no_memory(tmp_path):
    """Stim's tableau for indices this high would take 140 TB."""
    circuit, shots, run = tmp_path / "c.stim", tmp_path / "m.01", tmp_path / "run"
    circuit.write_text(memory(7, 16_000_000, 3_000_000, "rec[-1]"))
    shots.write_text("00000\n11101\n")
    training = f"train|{circuit}|--epochs|1|--eval-shots|300|--out|{run}"
    commands = [
        f"decode|{circuit}|--measurements|{shots}",
        f"fit-prior|{circuit}|--measurements|{shots}|--out|{tmp_path / 'p.dem'}",
        f"{training}1|--controller|{CONTROLLER}",
        f"{training}2",
    ]
    done = subprocess.run([sys.executable, "-c", CAPPED, *commands], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "Decoded 2 shots" in done.stdout
    assert done.stdout.count("300 decoded shots") == 2
    assert "16000000" in (tmp_path / "run2" / "learned.stim").read_text()


def test_renumbering_keeps_all_but_the_qubits():
    from qec_torch.core.tape.renumbering import without_gaps

    text = """
    QUBIT_COORDS(9000, 2) {1}
    REPEAT 9000 {{
        MPAD 1 0
        MPP(0.123456789012) !X{0}*Z{1}
        CX rec[-1] {2} sweep[9000] {0}
        DETECTOR(9000) rec[-2]
    }}
    E(0.1) Y{2}
    MR !{1}
    OBSERVABLE_INCLUDE(3) Z{2}
    """
    assert without_gaps(stim.Circuit(text.format(5, 9000, 70_000))) == stim.Circuit(text.format(0, 1, 2))
