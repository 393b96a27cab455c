"""Exports and the report of a run on a chip."""

import json
from pathlib import Path

import numpy as np
import pytest
import stim
from fake_controllers import StimController

import qec_torch
from qec_torch import adapters, pulses
from qec_torch.core.tape.reading import read
from qec_torch.graph.layout import detector_labels

CHIP = qec_torch.read_chip(Path(__file__).parents[3] / "examples" / "chip.toml")
CIRCUIT = qec_torch.circuits.repetition_code(2, 2)


def on_chip(chip=CHIP):
    return pulses.Controls.for_circuit(CIRCUIT, chip=chip, qubits=["D1", "Z1", "D2"])


def unfinished_run(path, controls, circuit=CIRCUIT):
    """Stopped after one epoch, from values a scale away from the chip's."""

    def stop(row):
        raise KeyboardInterrupt

    controller = StimController(circuit)
    controller.controls, controller.space = controls, (space := controls.parameter_space())
    settings = qec_torch.Settings(epochs=1, candidates=4, shots=50, eval_shots=0)
    start = (space.values + space.scale).clamp(space.lower, space.upper)
    with pytest.raises(KeyboardInterrupt):
        qec_torch.train(adapters.ControllerDevice(controller), path, settings, initial=start, callback=stop)
    parameters = qec_torch.read_run(path).parameters
    return dict(zip(parameters.names, parameters.learned, strict=True))


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    controls, path = on_chip(), tmp_path_factory.mktemp("chip") / "run"
    controls.replace("X", pulses.GaussianDrag(amplitude=0.3, duration=16e-9, sigma=4e-9), qubits=[2])
    return path, unfinished_run(path, controls)


def test_a_chip_is_written_back_and_says_what_it_lacks(cli, run, tmp_path):
    path, learned = run
    status, text, _ = cli("export", path, "--to", "chip", "--out", tmp_path / "new.toml")
    assert status == 0
    chip = qec_torch.read_chip(tmp_path / "new.toml")
    assert chip.qubits["D1"].x.amplitude == learned["X(D1).amplitude"] != CHIP.qubits["D1"].x.amplitude
    assert chip.pairs["D1", "Z1"].cz.flux["Z1"].amplitude == learned["CZ(D1-Z1).flux_1.amplitude"]
    assert (chip.qubits["D2"], chip.qubits["D3"]) == (CHIP.qubits["D2"], CHIP.qubits["D3"])
    changed, _, lost = text.partition("NOT in it")
    assert "  qubits.D1.x.amplitude\n" in changed
    assert "does not play the run's X(D2)." in changed
    assert {name for name in learned if f"  {name} = " in lost} == {
        name for name in learned if name.startswith(("PHASE(", "X(D2)"))
    }


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--to quam", "give it with --original"),
        ("--to chip --gate X(0)", "--gate has no meaning"),
        ("--to npz --original state.json", "--original has no meaning"),
        ("--to npz --gate CZ(D1-D2)", "CZ(D1-Z1)"),
        ("--to npz --max-amplitude 0.4 --shared-line flux_*", "flux_2"),
    ],
)
def test_a_refused_export_writes_nothing(cli, run, tmp_path, flags, cause):
    status, _, error = cli("export", run[0], *flags.split(), "--out", tmp_path / "out")
    assert status == 2
    assert cause in error
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("gate", ["CZ(D1-Z1)", "cz(z1, d1)", "CZ(0-1)"])
def test_a_cz_exports_by_any_name_with_its_parking_pulse(cli, run, tmp_path, gate):
    assert cli("export", run[0], "--to", "npz", "--gate", gate, "--out", tmp_path / "cz.npz")[0] == 0
    arrays = np.load(tmp_path / "cz.npz")
    assert arrays["flux_2"] == pytest.approx([0.25] * 40)
    assert arrays["flux_1"].max() == pytest.approx(run[1]["CZ(D1-Z1).flux_1.amplitude"])
    assert arrays["final_phase_2"] == pytest.approx(-run[1]["PARK(D2:D1-Z1).phase"])


def test_the_report_has_the_labs_names_and_its_worst_qubit(run):
    page = qec_torch.write_report(run[0]).read_text("utf-8")
    data = json.loads(page.partition('type="application/json">')[2].partition("</script>")[0])
    assert data["chip"]["qubits"] == ["D1", "Z1", "D2"]
    assert "CZ(D1-Z1)" in [gate["name"] for gate in data["waveforms"]["gates"]]
    stated = data["statedChip"]["qubits"]
    assert max(stated, key=lambda qubit: qubit["error"])["name"] == "D2"
    assert [qubit["isUsed"] for qubit in stated] == [True, True, True, False, False]


def test_a_detector_is_called_one_and_has_its_qubits_name():
    tape = read(stim.Circuit("M 0 1\nDETECTOR rec[-2]\nDETECTOR rec[-1]"))
    assert detector_labels(tape, [1, 0], {1: "D0"}) == ["detector D1 (on D0)", "detector D0"]
