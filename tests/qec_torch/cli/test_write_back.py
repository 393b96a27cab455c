"""Exports and the report of a run on a chip."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
import stim
from fake_controllers import StimController
from quam_states import MACRO, edited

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


def table_of(text):
    """Each field's old value, new value and uncertainty."""
    rows = [line.split() for line in text.splitlines() if re.match(r"  (qubit|pairs|ports)\S+  ", line)]
    return {name: [None if x in ("-", "unset") else float(x) for x in cells] for name, *cells in rows}


@pytest.fixture(scope="module")
def quam_run(tmp_path_factory):
    """On a state whose CZ is of a class that is not known."""
    folder = tmp_path_factory.mktemp("quam")
    source = edited(folder, {f"{MACRO}/__class__": "lab.OurCZ"})
    circuit = stim.Circuit("R 0 1\nH 0\nCX 0 1\nTICK\nX 0 1\nTICK\nMX 0 1\nDETECTOR rec[-1] rec[-2]")
    controls = pulses.Controls.for_circuit(circuit, chip=adapters.import_chip(source).chip, qubits=["a", "b"])
    settings = qec_torch.Settings(epochs=2, eval_shots=0)
    qec_torch.train(adapters.SimulatedDevice(circuit, controls), folder / "run", settings)
    return folder / "run", float(controls.gates["CZ(0-1)"].flux_1.phase_slope)


def test_the_table_has_old_new_and_uncertainty_in_the_labs_units(cli, quam_run, tmp_path):
    (run, slope), out = quam_run, tmp_path / "new.json"
    text = cli("export", run, "--to", "quam", "--out", out, "--allow-assumed-conventions")[1]
    table, learned = table_of(text), qec_torch.read_run(run).parameters
    values, errors = (
        dict(zip(learned.names, x, strict=True)) for x in (learned.learned, learned.uncertainty)
    )
    phase_error = np.hypot(errors["CZ(a-b).phase_1"], slope * errors["CZ(a-b).flux_1.amplitude"])
    shift = json.loads(out.read_text())["qubit_pairs"]["a-b"]["macros"]["cz_unipolar"]["phase_shift_control"]
    rate, rate_error = (x["FLUX(b).settling_rate[0]"] for x in (values, errors))
    for field, (old, new, error) in {
        "qubits.a.xy.operations.x180_drag.alpha": (-0.6, values["X(a).beta"], errors["X(a).beta"]),
        "qubit_pairs.a-b.macros.cz_unipolar.phase_shift_control": (0.25, shift, phase_error / (2 * np.pi)),
        "ports.analog_outputs.con1.2.2.exponential_filter[0][1]": (
            50,
            1e9 / rate,
            1e9 * rate_error / rate**2,
        ),
    }.items():
        assert table[field][:2] == pytest.approx([old, new], rel=1e-6)
        assert table[field][2] == pytest.approx(error, rel=0.05)  # It is printed with two digits.
    assert table["qubits.a.xy.operations.x90.detuning"][0] is None
    assert "M(a), M(b): the chip's description does not give it" in text.partition("pulses are assumed")[2]
    assert re.search(r"The import assumed: .*lab\.OurCZ .* in turns.*\(b-a\)", text)


def test_a_cz_of_an_unknown_class_is_not_written_without_the_users_word(cli, quam_run, tmp_path):
    status, text, _ = cli("export", quam_run[0], "--to", "quam", "--out", tmp_path / "new.json")
    before, after = (
        json.loads(x.read_text()) for x in (quam_run[0].with_name("state.json"), tmp_path / "new.json")
    )
    assert status == 0
    assert re.search(r"NOT written.* pairs\.b-a\.cz\.phases\.b.*--allow-assumed-conventions", text)
    assert "CZ(a-b): its class lab.OurCZ is not known" in text
    assert after | {"qubits": None} == before | {"qubits": None}
    assert after["qubits"]["b"]["z"] == before["qubits"]["b"]["z"]
    assert after["qubits"]["b"]["xy"] != before["qubits"]["b"]["xy"]


@pytest.mark.parametrize("name", ["quam", "chip"])
def test_a_file_in_the_way_is_kept_and_named(cli, quam_run, tmp_path, name):
    out = tmp_path / "out"
    for old, kept in (("first", "out.bak"), ("second", "out.bak2")):
        out.write_text(old)
        assert f"kept as {tmp_path / kept}." in cli("export", quam_run[0], "--to", name, "--out", out)[1]
    assert "kept as" not in cli("export", quam_run[0], "--to", name, "--out", out)[1]
    assert [x.read_text() for x in sorted(tmp_path.glob("out.*"))] == ["first", "second"]


def test_a_chip_is_written_back_and_says_what_it_lacks(cli, run, tmp_path):
    path, learned = run
    status, text, _ = cli("export", path, "--to", "chip", "--out", tmp_path / "new.toml")
    assert status == 0
    chip = qec_torch.read_chip(tmp_path / "new.toml")
    assert chip.qubits["D1"].x.amplitude == learned["X(D1).amplitude"] != CHIP.qubits["D1"].x.amplitude
    assert chip.pairs["D1", "Z1"].cz.flux["Z1"].amplitude == learned["CZ(D1-Z1).flux_1.amplitude"]
    assert (chip.qubits["D2"], chip.qubits["D3"]) == (CHIP.qubits["D2"], CHIP.qubits["D3"])
    changed, _, lost = text.partition("NOT in it")
    assert table_of(changed)["qubits.D1.x.amplitude"][:2] == pytest.approx(
        (0.192, learned["X(D1).amplitude"])
    )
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
