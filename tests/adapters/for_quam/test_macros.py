"""Which CZ a state's pair has, and what is declared about its class."""

import json

import numpy as np
import pytest
from quam_states import MACRO, QUAMS_CZ, account_of, controls_of, edited, moved, pulse, state

from qec_torch import InputError, read_chip
from qec_torch.adapters.shared.chips.formats import import_chip, write_back

PAIR = "qubit_pairs/a-b"
GATE = {"flux_pulse_control": pulse("SquarePulse", length=36, amplitude=0.09), "phase_shift_control": 0.5}


def cz_of(source, **options):
    return import_chip(source, **options).chip.pairs["b", "a"].cz


@pytest.mark.parametrize("pointer", ["#../../gates/Cz", "Cz", "#../../gates/Cz_flat", None])
def test_a_macro_leads_on_to_its_gate(tmp_path, pointer):
    gates = {"Cz_other": GATE | {"phase_shift_control": 0.1}, "Cz": "#./Cz_flat", "Cz_flat": GATE}
    macros = {"cz": {"gate": pointer, "__class__": "lab.CZMacro"}}
    source = edited(tmp_path, {f"{PAIR}/gates": gates, f"{PAIR}/macros": macros})
    written = write_back(
        import_chip(source).chip, moved(controls_of(source)).calibrated_chip(), tmp_path / "c"
    )
    assert cz_of(source).phases["b"] == np.pi
    assert "qubit_pairs.a-b.gates.Cz_flat.flux_pulse_control.amplitude" in written
    assert "the gate Cz_other" in account_of(source).partition("Left:")[2]


@pytest.mark.parametrize(
    ("name", "phase", "is_assumed"),
    [
        ("quam_builder.custom_gates.CZGate", np.pi / 2, False),
        (QUAMS_CZ, 0.25, False),
        ("lab.CZImplementation", np.pi / 2, True),
        ("lab.CZMacro", np.pi / 2, True),
    ],
)
def test_the_class_decides_the_unit_of_a_phase(tmp_path, name, phase, is_assumed):
    source = edited(tmp_path, {f"{MACRO}/__class__": name})
    assert cz_of(source).phases["b"] == phase
    assert (f"{name} is not known" in account_of(source)) == is_assumed
    assert ("CZ(0-1)" in controls_of(source).assumed) == is_assumed


def test_the_user_can_state_the_unit(tmp_path, cli):
    source = edited(tmp_path, {f"{MACRO}/__class__": "lab.OurCZ"})
    assert cli("import-chip", source, "--out", tmp_path / "chip.toml", "--phase-unit", "radians")[0] == 0
    controls = moved(controls_of(source, phase_unit="radians"))
    write_back(read_chip(tmp_path / "chip.toml"), controls.calibrated_chip(), tmp_path / "copy.json")
    macro = json.loads((tmp_path / "copy.json").read_text())["qubit_pairs"]["a-b"]["macros"]["cz_unipolar"]
    assert macro["phase_shift_control"] == controls.gates["CZ(0-1)"](1e-9).phase_after[1].item() != 0.25
    with pytest.raises(InputError, match="turns or radians, not 'degrees'"):
        import_chip(source, phase_unit="degrees")


def test_a_field_that_might_play_makes_the_class_unknown(tmp_path):
    source = edited(tmp_path, {f"{MACRO}/echo": pulse("SquarePulse", length=16, amplitude=0.1)})
    assert "its field echo is not known" in cz_of(source).assumed


def test_two_pairs_whose_pulses_have_one_id_both_play_the_lines(tmp_path):
    def pair(target, volts):
        own = pulse("SquarePulse", id="cz", length=36, amplitude=volts)
        macro = {"flux_pulse_qubit": own, "__class__": "quam_builder.CZGate"}
        return {"qubit_control": "#/qubits/b", "qubit_target": f"#/qubits/{target}", "macros": {"cz": macro}}

    last = "#/qubit_pairs/b-c/macros/cz/flux_pulse_qubit/amplitude"
    edits = {
        "qubits/c": state()["qubits"]["a"],
        "qubit_pairs": {"a-b": pair("a", 0.1), "b-c": pair("c", 0.2)},
    }
    source = edited(
        tmp_path, edits | {"qubits/b/z/operations/cz": pulse("SquarePulse", length=36, amplitude=last)}
    )
    assert cz_of(source).flux["b"].amplitude == 0.2
    assert "a-b.macros.cz.flux_pulse_qubit, since qubits.b.z.operations.cz has its id" in account_of(source)
    assert "CZ(a-b).flux_1.amplitude" not in controls_of(source).parameter_space().names


def test_a_macro_may_name_the_qubit_that_it_pulses(tmp_path):
    edits = {
        "flux_pulse_qubit": "const",
        "pulsed_qubit": "target",
        "__class__": "iqcc_calibration_tools.CZMacro",
    }
    cz = cz_of(edited(tmp_path, {f"{MACRO}/{field}": value for field, value in edits.items()}))
    assert (list(cz.flux), cz.assumed) == (["a"], None)


def test_compensations_park_their_qubits_and_a_removed_one_is_named(tmp_path):
    shifts = [{"qubit": f"#/qubits/{name}", "shift": 0.03, "phase": 0.25} for name in ("c", "gone")]
    source = edited(tmp_path, {"qubits/c": state()["qubits"]["b"], f"{MACRO}/compensations": shifts})
    cz = cz_of(source)
    assert (cz.flux["c"].amplitude, cz.flux["c"].duration, cz.phases["c"]) == (0.03, 76e-9, np.pi / 2)
    assert "a spectator that the chip lacks" in account_of(source)


def test_a_cross_resonance_gate_is_named_as_left_out(tmp_path):
    drive = {"operations": {"square": pulse("SquarePulse", length=240, amplitude=0.3)}}
    edits = {f"{PAIR}/macros": {"cr": {"qc_phase": 0.1}}, f"{PAIR}/cross_resonance": drive}
    account = account_of(edited(tmp_path, edits | {"qubits/a/z": None, "qubits/b/z": None}))
    assumed, _, left = account.partition("Left:")
    assert "the qubits have no flux line" in assumed
    assert "the cross-resonance gate" in left
    assert "the gate cr " in left
    assert "no flux line" not in account_of(edited(tmp_path, edits))


def test_an_empty_entry_does_not_hide_the_same_pairs_cz(tmp_path):
    pairs = {"empty": {"qubit_control": "a", "qubit_target": "b"}} | state()["qubit_pairs"]
    source = edited(tmp_path, {"qubit_pairs": pairs})
    assert "default CZ" not in account_of(source)
    assert "CZ(a-b).flux_1.amplitude" in controls_of(source).parameter_space().names
