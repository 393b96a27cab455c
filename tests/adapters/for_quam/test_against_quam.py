import numpy as np
import pytest

pytest.importorskip("quam")

from quam_lab import Lab
from quam_states import controls_of, moved, pulse, saved, state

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


def test_a_state_that_quam_saved_itself_gives_the_same_chip(tmp_path):
    folder = saved(state(), tmp_path / "lab")
    Lab.load(folder).save(tmp_path / "again", include_defaults=True)
    first, again = (import_chip(x).chip for x in (folder, tmp_path / "again"))
    assert (again.qubits, again.pairs) == (first.qubits, first.pairs)
