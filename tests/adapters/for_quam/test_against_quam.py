import re

import numpy as np
import pytest

pytest.importorskip("quam")

from qm import generate_qua_script, qua
from quam_lab import Lab
from quam_states import MACRO, QUAMS_CZ, controls_of, edited_state, moved, pulse, saved, state

from qec_torch.adapters.shared.chips.formats import import_chip, write_back

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::UserWarning")

DRAG = {"axis_angle": 0, "length": 40, "amplitude": 0.3, "alpha": -0.8, "detuning": 2e6}
EDGES = {"amplitude": 0.08, "flat_length": 20}
REAL = [
    pulse("SquarePulse", length=24, amplitude=0.1),
    pulse("GaussianPulse", length=24, amplitude=0.1, sigma=5),
    pulse("WaveformPulse", waveform_I=np.linspace(0.01, 0.1, 16).tolist()),
    *(pulse(f"FlatTop{x}Pulse", length=36, **EDGES) for x in ("Gaussian", "Cosine", "Tanh", "Blackman")),
    pulse("_FlatTopGaussianPulse", smoothing_length=6, post_zero_padding_length=3, **EDGES),
    *(pulse("_CosineBipolarPulse", smoothing_length=n, **EDGES) for n in (0, 5, 6, 7, 8)),
]
COMPLEX = [
    pulse("DragCosinePulse", anharmonicity=-190e6, **DRAG),
    *(pulse("DragGaussianPulse", anharmonicity=2e8, sigma=11, subtracted=x, **DRAG) for x in (True, False)),
    pulse("SquarePulse", length=24, amplitude=0.1, axis_angle=0.3),
    pulse("WaveformPulse", waveform_I=[0.1] * 16, waveform_Q=np.linspace(-0.1, 0.1, 16).tolist()),
]


def samples(theirs):
    return np.broadcast_to(theirs.calculate_waveform(), theirs.length)


def assert_same_pulses(controls, folder):
    lab = Lab.load(folder)
    for key, operation in {"X(0)": "x180", "SQRT_X(0)": "x90"}.items():
        ours = controls.gates[key].waveform(1e-9).detach()
        np.testing.assert_allclose(ours, samples(lab.qubits["a"].xy.operations[operation]), atol=1e-14)
    cz, macro = controls.gates["CZ(0-1)"](1e-9), lab.qubit_pairs["a-b"].macros["cz"]
    np.testing.assert_allclose(cz.flux[1].detach(), samples(macro.flux_pulse_qubit), atol=1e-14)
    shifts = [macro.phase_shift_target, macro.phase_shift_control]
    np.testing.assert_allclose(cz.phase_after.detach() / (2 * np.pi), shifts, atol=1e-14)
    lab.generate_config()


@pytest.mark.parametrize(
    ("drive", "flux"), [(None, None), *((x, x) for x in REAL), *((x, None) for x in COMPLEX)]
)
def test_pulses_equal_those_of_quam_before_and_after_learning(tmp_path, drive, flux):
    original = state()
    if drive:
        original["qubits"]["a"]["xy"]["operations"]["x180"] = drive
    if flux:
        original["qubits"]["b"]["z"]["operations"]["const"] = flux
    folder = saved(original, tmp_path / "lab")
    controls = controls_of(folder)
    assert_same_pulses(controls, folder)
    write_back(import_chip(folder).chip, moved(controls).calibrated_chip(), tmp_path / "copy")
    assert_same_pulses(controls, tmp_path / "copy")


def program_of_cz(folder):
    """The samples on each element, and the angle of each frame, in the QUA program of the lab's own macro."""
    lab = Lab.load(folder)
    config = lab.generate_config()
    with qua.program() as program:
        lab.qubit_pairs["a-b"].macros["cz"].apply()
    script, plays = generate_qua_script(program).replace("'", '"'), {}
    for operation, element in re.findall(r'play\("(.+?)", "(.+?)"', script):
        played = config["pulses"][config["elements"][element]["operations"][operation]]
        waveform = config["waveforms"][played["waveforms"]["single"]]
        plays[element] = np.broadcast_to(waveform.get("samples", waveform.get("sample")), played["length"])
    turns = re.findall(r'frame_rotation_2pi\((.+?), "(.+?)"', script)
    return plays, {element: 2 * np.pi * float(angle) for angle, element in turns}


SHIFTS = {"phase_shift_control": 0.8, "phase_shift_target": -0.3}
NAMED = pulse("SquarePulse", id="cz", length=28, amplitude=0.1)


def implementation(line, name=QUAMS_CZ):
    return {MACRO: {"flux_pulse": f"#/qubits/{line}/z/operations/const", "__class__": name, **SHIFTS}}


@pytest.mark.parametrize(
    ("edits", "options"),
    [
        pytest.param({}, {}, id="CZGate"),
        pytest.param({f"{MACRO}/flux_pulse_qubit": "const"}, {}, id="by name"),
        pytest.param(
            {f"{MACRO}/flux_pulse_qubit": NAMED, "qubits/b/z/operations/cz": NAMED | {"amplitude": 0.2}},
            {},
            id="another pulse has its id",
        ),
        pytest.param(
            {f"{MACRO}/flux_pulse_qubit": "#/qubits/a/z/operations/const"}, {}, id="CZGate keeps to its line"
        ),
        pytest.param(implementation("b"), {}, id="radians"),
        pytest.param(implementation("a"), {}, id="the target's line"),
        pytest.param(implementation("b", "quam_lab.CZImplementation"), {"phase_unit": "radians"}, id="told"),
    ],
)
def test_the_labs_own_program_plays_our_cz_before_and_after_learning(tmp_path, edits, options):
    folder = saved(edited_state(edits), tmp_path / "lab")
    chip = import_chip(folder, **options).chip
    learned = moved(controls_of(folder, **options))
    write_back(chip, learned.calibrated_chip(), tmp_path / "copy")
    for controls, source in ((controls_of(folder, **options), folder), (learned, tmp_path / "copy")):
        ours, (plays, angles) = controls.gates["CZ(0-1)"](1e-9), program_of_cz(source)
        for name, flux, angle in zip("ab", ours.flux.detach(), ours.phase_after.tolist(), strict=True):
            np.testing.assert_allclose(flux, plays.get(f"{name}.z", 0), atol=1e-14)
            assert angle == pytest.approx(angles[f"{name}.xy"], abs=1e-12)


@pytest.mark.parametrize("drive", COMPLEX[:2])
def test_a_drag_pulse_on_a_port_of_two_gigasamples(tmp_path, drive):
    edits = {"qubits/a/xy/operations/x180": drive, "ports/mw_outputs/con1/1/1/sampling_rate": 2e9}
    folder = saved(edited_state(edits), tmp_path / "lab")
    theirs = Lab.load(folder).qubits["a"].xy.operations["x180"].calculate_waveform()
    np.testing.assert_allclose(
        controls_of(folder).gates["X(0)"].waveform(0.5e-9).detach(), theirs, atol=1e-14
    )


def test_a_state_that_quam_saved_itself_gives_the_same_chip(tmp_path):
    folder = saved(state(), tmp_path / "lab")
    Lab.load(folder).save(tmp_path / "again", include_defaults=True)
    first, again = (import_chip(x).chip for x in (folder, tmp_path / "again"))
    assert (again.qubits, again.pairs) == (first.qubits, first.pairs)
