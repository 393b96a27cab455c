import json
import re
from dataclasses import replace

import numpy as np
import pytest
from quam_states import CIRCUIT, MACRO, X180, account_of, controls_of, edited, moved, pulse, saved, state

from qec_torch import InputError, circuits, pulses, read_chip
from qec_torch.adapters.shared.chips.formats import import_chip, write_back

PORT = "ports/analog_outputs/con1/2/2"


def leaves(tree, path=""):
    if not isinstance(tree, dict):
        return {path[1:]: tree}
    return {k: v for key, value in tree.items() for k, v in leaves(value, f"{path}/{key}").items()}


def test_drag_has_quams_samples_and_drives_with_their_conjugate(tmp_path):
    gate = controls_of(edited(tmp_path, {})).gates["X(0)"]
    times, turning = np.arange(32) * 1e-9, 2 * np.pi / 31e-9
    quadrature = -0.6 * turning * np.sin(turning * times) / (2 * np.pi * (205e6 + 3e6))
    expected = 0.1 * (1 - np.cos(turning * times) + 1j * quadrature) * np.exp(-2j * np.pi * 3e6 * times)
    np.testing.assert_allclose(gate.waveform(1e-9).detach(), expected, atol=1e-15)
    np.testing.assert_allclose(gate(1e-9).drive.detach(), expected.conj(), atol=1e-15)


def test_only_learned_fields_change_and_references_stay(tmp_path):
    folder = saved(state(), tmp_path / "lab")
    chip, controls = import_chip(folder).chip, moved(controls_of(folder))
    assert (chip.qubits["b"].frequency, chip.qubits["b"].settling) == (5.4e9, ((0.02, 2e7),))
    write_back(chip, controls.calibrated_chip(), tmp_path / "copy")
    before, after = (leaves(json.loads((x / "state.json").read_text())) for x in (folder, tmp_path / "copy"))
    drives = ["x180_drag/amplitude", "x180_drag/alpha", "x180_drag/detuning", "x90/amplitude", "x90/detuning"]
    assert {path for path in before | after if before.get(path) != after.get(path)} == {
        *(f"qubits/{name}/xy/operations/{field}" for name in "ab" for field in drives),
        *(f"{MACRO}/phase_shift_{role}" for role in ("control", "target")),
        "qubits/b/z/operations/const/amplitude",
        "ports/analog_outputs/con1/2/2/exponential_filter",
    }
    assert len(controls.parameter_space().names) == 15
    assert (tmp_path / "copy/wiring.json").read_bytes() == (folder / "wiring.json").read_bytes()


@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        ({"flat_length": 4, "t_phi_eff": 2.5, "padding": 1}, [0, 0, 4, 4, 3, 0, 0, -3, -4, -4, 0, 0]),
        ({"length": 12, "step_amplitude": 0.01, "step_length": 1, "spacing": 2}, [4, 4, 1, 0, 0, -1, -4, -4]),
        (
            {"length": 12, "step_amplitude": 0.01, "step_length": 2, "spacing": 0},
            [4, 4, 1, 1, -1, -1, -4, -4],
        ),
    ],
)
def test_net_zero_pulses_come_in_and_go_back(tmp_path, fields, expected):
    source = edited(tmp_path, {f"{MACRO}/flux_pulse_qubit": pulse("SNZPulse", amplitude=0.04, **fields)})
    controls = controls_of(source)
    samples = controls.gates["CZ(0-1)"](1e-9).flux[1].detach()
    np.testing.assert_allclose(100 * samples, np.pad(expected, (0, 12 - len(expected))), atol=1e-12)
    write_back(import_chip(source).chip, moved(controls).calibrated_chip(), tmp_path / "copy.json")
    learned, again = (x.gates["CZ(0-1)"](1e-9) for x in (controls, controls_of(tmp_path / "copy.json")))
    np.testing.assert_allclose(again.flux.detach(), learned.flux.detach(), atol=1e-14)
    np.testing.assert_allclose(again.phase_after.detach(), learned.phase_after.detach(), atol=1e-12)


def test_a_coupler_a_moving_target_and_a_spectator(tmp_path):
    spectator = state()["qubits"]["a"] | {"id": "c", "xy": None}
    source = edited(
        tmp_path,
        {
            "qubits/c": spectator,
            "qubit_pairs/a-b/moving_qubit": "target",
            "qubit_pairs/a-b/coupler": {
                "operations": {"on": pulse("SquarePulse", length=40, amplitude=-0.2)}
            },
            f"{MACRO}/flux_pulse_qubit": "const",
            f"{MACRO}/coupler_flux_pulse": "on",
            f"{MACRO}/spectator_qubits": {"c": "#/qubits/c"},
            f"{MACRO}/spectator_qubits_control": {"c": pulse("SquarePulse", length=44, amplitude=0.03)},
            f"{MACRO}/spectator_qubits_phase_shift": {"c": 0.5},
        },
    )
    chip = import_chip(source).chip
    cz = chip.pairs["b", "a"].cz
    assert {name: flux.amplitude for name, flux in cz.flux.items()} == {"a": 0.07, "c": 0.03}
    assert (cz.coupler.amplitude, cz.duration, cz.phases["c"]) == (-0.2, 44e-9, np.pi)
    written = write_back(chip, moved(controls_of(source)).calibrated_chip(), tmp_path / "copy.json")
    assert "qubit_pairs.a-b.coupler.operations.on.amplitude" in written


@pytest.mark.parametrize(
    ("flux", "remark"),
    [
        (None, "a default CZ"),
        ("gone", "z.operations.gone is missing"),
        ("#/gone/pulse", "refers to #/gone/pulse"),
        (pulse("OurPulse", amplitude=0.1), "is a OurPulse"),
        (pulse("SquarePulse", length=20, amplitude=0), "an amplitude of 0"),
        (pulse("SquarePulse", length=20, amplitude=192), "a peak of 192"),
        (pulse("SquarePulse", length=20, amplitude=0.1, tilt=2), "unknown field tilt"),
    ],
)
def test_a_cz_of_no_known_waveform_is_assumed_and_not_learned(tmp_path, flux, remark):
    source = edited(tmp_path, {f"{MACRO}/flux_pulse_qubit": flux})
    chip, controls = import_chip(source).chip, controls_of(source)
    assert "CZ(0-1)" in controls.assumed
    assert remark in account_of(source)
    assert "CZ's flux pulses" not in account_of(source)
    assert chip.pairs["b", "a"].is_fixed
    assert not [name for name in controls.parameter_space().names if name.startswith("CZ")]
    chip = replace(chip, learn=("CZ(*).*",))
    controls = moved(pulses.Controls.for_circuit(CIRCUIT, chip=chip))
    with pytest.raises(InputError, match=r"no field for the learned pairs\.b-a\.cz"):
        write_back(chip, controls.calibrated_chip(), tmp_path / "copy.json")
    assert not (tmp_path / "copy.json").exists()


def test_a_field_of_two_qubits_is_not_learned(tmp_path):
    source = edited(tmp_path, {f"{X180}/alpha": "#/qubits/b/xy/operations/x180/alpha"})
    assert not [name for name in controls_of(source).parameter_space().names if "beta" in name]
    assert "since several pulses refer to it" in str(import_chip(source))


@pytest.mark.parametrize("junk", [-1e-6, 0, 40, float("nan"), "n/a", [1], 10**400])
def test_a_failed_fit_is_left_and_named(tmp_path, junk):
    imported = import_chip(edited(tmp_path, {"qubits/a/T1": junk}))
    assert [qubit.t1 for qubit in imported.chip.qubits.values()] == [None, 40e-6]
    assert [names for remark, names in imported.left.items() if remark.startswith("t1 = ")] == [["a"]]


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        (f"{X180}/amplitude", "0.2", r"x180_drag\.amplitude must be a number"),
        (f"{X180}/amplitude", "#../gone/amplitude", r"amplitude refers to #\.\./gone/amplitude, which"),
        (f"{X180}/length", 4e-8, r"x180_drag\.length must be a whole number of nanoseconds"),
        (f"{X180}/alpha", "#../x90/alpha", "leads in a circle"),
        (X180, 3, r"x180_drag must be an object"),
        (f"{X180}/amplitude", 192, "x180_drag has an amplitude that gives a peak of 192"),
        ("wiring", None, "a pair, since .*qubit_control refers to #/wiring/control.*wiring.json"),
        ("qubit_pairs/b-c", {"qubit_control": "#/qubits/b", "qubit_target": "#/qubits/c"}, "b-c has .*/c,"),
        ("qubit_pairs/b-b", {"qubit_control": "#/qubits/b", "qubit_target": "b"}, "b-b has b as both"),
        ("qubit_pairs", 3, "all pairs, since qubit_pairs must be an object"),
        ("qubits/c", "#/gone/c", "a qubit, since qubits.c refers to #/gone/c"),
        ("qubits/c,d", {}, "'c,d' cannot name a qubit"),
        ("qubits/a/resonator", {"operations": {"readout": {"length": -4}}}, "readout tone, since"),
        (f"{PORT}/exponential_filter", [[-1.2, 50]], "flux filters, since .* no stable inverse"),
        (f"{PORT}/exponential_filter", [[0.1, -50]], r"flux filters, since .*\[1\] must be positive"),
        ("qubits/a/T2echo", 440e-6, r"t2 = 0.00044, which cannot be right \(a\)"),
    ],
)
def test_a_faulty_part_is_left_with_its_cause_and_the_rest_is_taken(tmp_path, path, value, message):
    source = edited(tmp_path, {path: value})
    assert re.search(message, account_of(source).partition("Left:")[2])
    assert import_chip(source).chip.qubits["b"].x.amplitude == 0.2


@pytest.mark.parametrize(
    ("qubits", "message"),
    [
        ([{"f_01": 5e9}], "no qubit can be used.*no x180 or x90 pulse"),
        ({"a": {"xy": {"operations": {"x180": 3}}}}, r"no qubit can be used.*x180 must be an object"),
        ({}, "qubits must be an object"),
    ],
)
def test_a_state_with_nothing_usable_is_refused(tmp_path, qubits, message):
    with pytest.raises(InputError, match=rf"state\.json: {message}"):
        import_chip(edited(tmp_path, {"qubits": qubits}))


@pytest.mark.parametrize(("curvature", "is_taken"), [(-5e10, True), (-2e-28, False), (-1e13, False)])
def test_a_flux_curvature_counts_only_if_a_line_could_have_it(tmp_path, curvature, is_taken):
    """The last would put the CZ's 0.07 V beyond the foot of the arch."""
    source = edited(tmp_path, {"qubits/b/freq_vs_flux_01_quad_term": curvature})
    period = import_chip(source).chip.qubits["b"].flux_period
    assert period == (pytest.approx(np.pi / 2 * np.sqrt(5.605e9 / 5e10)) if is_taken else None)
    assert ("freq_vs_flux_01_quad_term = " in account_of(source)) != is_taken


@pytest.mark.parametrize("name", ["X180", "x", "x180_DragCosine"])
def test_a_pi_pulse_is_found_under_its_other_names(tmp_path, name):
    drag = pulse("DragCosinePulse", length=32, amplitude=0.3, alpha=0, anharmonicity=2e8)
    assert (
        import_chip(edited(tmp_path, {"qubits/a/xy/operations": {name: drag}})).chip.qubits["a"].x.amplitude
        == 0.3
    )


def test_pairs_in_a_list_are_read_and_written_back(tmp_path):
    source = edited(tmp_path, {"qubit_pairs": list(state()["qubit_pairs"].values())})
    controls = moved(controls_of(source))
    write_back(import_chip(source).chip, controls.calibrated_chip(), tmp_path / "copy.json")
    macro = json.loads((tmp_path / "copy.json").read_text())["qubit_pairs"][0]["macros"]["cz_unipolar"]
    learned = controls.gates["CZ(0-1)"](1e-9).phase_after[1].item()
    assert 2 * np.pi * macro["phase_shift_control"] == pytest.approx(learned) != np.pi / 2


def test_files_may_differ_in_what_is_not_read_and_a_part_in_two_is_changed_in_both(tmp_path):
    folder = saved(state() | {"network": {"cluster": "old"}}, tmp_path / "lab")
    (folder / "more.json").write_text(
        json.dumps({"network": {"cluster": "new"}, "qubits": state()["qubits"]})
    )
    (folder / "notes.json").write_text("[1, 2")
    assert "network, which differs between state.json and more.json" in account_of(folder)
    assert "notes.json is not valid JSON" in account_of(folder)
    write_back(import_chip(folder).chip, moved(controls_of(folder)).calibrated_chip(), tmp_path / "copy")
    first, second = (json.loads((tmp_path / "copy" / x).read_text()) for x in ("state.json", "more.json"))
    assert first["qubits"] == second["qubits"] != state()["qubits"]
    (folder / "more.json").write_text(json.dumps({"qubits": {"z": {}}}))
    with pytest.raises(InputError, match=r"qubits differs between state\.json and more\.json"):
        import_chip(folder)


def test_a_circuit_goes_on_the_active_qubits_though_others_are_better(tmp_path):
    worse = state()["qubits"]["a"] | {"T1": 5e-6}
    pair = {"qubit_control": "#/qubits/b", "qubit_target": "#/qubits/c"}
    for active, expected in ((None, "ab"), (["b", "c"], "bc"), (["c"], "bc")):
        source = edited(tmp_path, {"qubits/c": worse, "qubit_pairs/b-c": pair, "active_qubit_names": active})
        controls = pulses.Controls.for_circuit(CIRCUIT, chip=import_chip(source).chip)
        assert sorted(controls.qubit_names.values()) == list(expected)


def test_operations_that_do_not_follow_are_named(tmp_path):
    x90 = state()["qubits"]["a"]["xy"]["operations"]["x90"]
    following = {name: f"#../x90/{name}" for name in ("amplitude", "detuning")}
    others = {"y90": x90 | {"amplitude": 0.1}, "back": x90 | {"amplitude": -0.101}, "-y90": x90 | following}
    others["saturation"] = pulse("SquarePulse", length=32, amplitude=0.101)
    source = edited(tmp_path, {f"qubits/a/xy/operations/{name}": x for name, x in others.items()})
    with pytest.warns(UserWarning, match="no longer match") as caught:
        write_back(
            import_chip(source).chip, moved(controls_of(source)).calibrated_chip(), tmp_path / "new.json"
        )
    assert str(caught[0].message).splitlines()[1:] == [
        f"  qubits.a.xy.operations.{name} does not follow x90 in amplitude, detuning"
        for name in ("y90", "back")
    ]


def test_a_real_state_is_imported_placed_and_written_back(shared, cli, tmp_path):
    source = shared / "chips/quam_state.json"
    status, output, _ = cli("import-chip", source, "--out", tmp_path / "chip.toml")
    assert status == 0
    assert "t2 = -1.09e-06, which cannot be right (qC3)" in output
    assert "the default anharmonicity (qC4)" in output
    chip = read_chip(tmp_path / "chip.toml")
    controls = moved(pulses.Controls.for_circuit(circuits.repetition_code(3, 2), chip=chip))
    written = write_back(chip, controls.calibrated_chip(), tmp_path / "copy.json")
    before, after = (leaves(json.loads(x.read_text())) for x in (source, tmp_path / "copy.json"))
    changed = [path for path in before | after if before.get(path) != after.get(path)]
    assert len(changed) == len(written) == len(controls.parameter_space().names)
