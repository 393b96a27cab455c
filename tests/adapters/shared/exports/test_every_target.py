"""The faults that pulse tools are known for, judged by what each vendor's tool reads back."""

import numpy as np
import pytest
import torch
from played_pulses import (
    controls_for,
    evolve,
    infidelity,
    padded,
    scattered,
    through_line,
    unitary_of,
    without_drag,
)
from read_back import TARGETS, from_qblox

from qec_torch import pulses
from qec_torch.adapters.export import Limits, Playlist
from qec_torch.core.errors import InputError

pytestmark = pytest.mark.parametrize("target", TARGETS)

MEMORY = """
R 0 2
TICK
H 0
TICK
REPEAT 7 {
    H 2
    S 0
    TICK
    CZ 0 2
    TICK
    H 2
    TICK
    MR 2
    TICK
}
H 0
M 0
"""


class Samples(pulses.Gate):
    def __init__(self, **waveforms):
        super().__init__()
        self.waveforms = waveforms

    def forward(self, dt):
        return pulses.GatePulses(**self.waveforms)


def assert_plays(target, playlist, expected):
    played = target.read(playlist)
    assert played.outputs.keys() == expected.keys()
    for name, samples in played.outputs.items():
        length = max(len(samples), len(expected[name]))
        assert np.abs(padded(samples, length) - padded(expected[name], length)).max() < max(
            target.tolerance, 1e-8
        ), name
    return played


def rendered(controls):
    """By one convolution over the unrolled shot, with far more of the filter than an export keeps."""
    program = controls.compile(filter_memory=4e-6)
    outputs = pulses.render(program.schedule(program.space.values))
    return {str(channel): samples.numpy() for channel, samples in outputs.items()}


def test_a_calibrated_memory_is_replayed_with_its_timing(target):
    controls = scattered(controls_for(MEMORY))
    playlist = Playlist.of(controls)
    assert max(block.repeats for block in playlist.blocks) >= 4
    played = assert_plays(target, playlist, rendered(controls))
    # Reset 160 and H 24; then cycles of H 24, CZ 40, H 24, readout 504 and reset 160.
    assert played.acquisitions == {2: [184 + 88 + 752 * k for k in range(7)], 0: [184 + 752 * 7 + 24]}


@pytest.mark.parametrize("gate", ["SQRT_X(2)", "CZ(0-2)", "M(2)"])
def test_a_single_gate_is_its_modules_samples(target, gate):
    controls = scattered(controls_for(MEMORY))
    with torch.no_grad():
        own = controls.gates[gate](1e-9)
    expected = {
        "SQRT_X(2)": lambda: {"drive_2": own.drive * torch.exp(-1j * own.phase_before.detach())},
        "CZ(0-2)": lambda: {"flux_0": own.flux[0], "flux_2": own.flux[1], "coupler_0_2": own.coupler},
        "M(2)": lambda: {"readout_2": own.readout},
    }[gate]()
    playlist = Playlist.of(controls, gate=gate, predistort=False)
    played = assert_plays(target, playlist, {name: samples.numpy() for name, samples in expected.items()})
    assert played.acquisitions == ({2: [0]} if gate == "M(2)" else {})


@pytest.mark.parametrize("rate", [1e9, 2e9, 2.4e9])
def test_a_drag_pulse_has_the_same_rotation_and_quadrature_at_any_rate(target, rate):
    playlist = Playlist.of(controls_for("X 0", grid=10e-9), sample_rate=rate)
    if target.read is from_qblox and rate != 1e9:
        with pytest.raises(InputError, match=f"plays 1 GS/s, not {rate / 1e9:g} GS/s"):
            target.read(playlist)
        return
    drive = target.read(playlist).outputs["drive_0"]
    times = (np.arange(len(drive)) + 0.5) / rate - 10e-9
    assert 2 * 125e6 * drive.real.sum() / rate == pytest.approx(1, rel=1e-3)
    # By parts, ∫ t Ω_Q dt = α/Δ ∫ Ω_I dt.
    alpha = 2 * np.pi * -210e6 * (times * drive.imag).sum() / drive.real.sum()
    assert alpha == pytest.approx(0.5, rel=0.01)
    # QuTiP gives 5.7e-5 for the smooth pulse, and 4e-2 with the quadrature's sign reversed.
    assert infidelity(evolve(drive, 1 / rate, levels=3), unitary_of("X 0")) < 1e-4


@pytest.mark.parametrize(("turn", "other"), [("S", "S_DAG"), ("S_DAG", "S")])
def test_a_virtual_z_between_two_x90s_gives_the_circuits_unitary(target, turn, other):
    # The last turn brings the frame back, so that the pulses alone are the whole unitary.
    circuit = "SQRT_X 0\nTICK\n{} 0\nTICK\nSQRT_X 0\nTICK\n{} 0"
    playlist = Playlist.of(without_drag(controls_for(circuit.format(turn, other))))
    played = evolve(target.read(playlist).outputs["drive_0"], 1e-9)
    assert infidelity(played, unitary_of(circuit.format(turn, other))) < 1e-5
    assert infidelity(played, unitary_of(circuit.format(other, turn))) > 0.7


@pytest.mark.parametrize("width", [20e-9, 200e-9])
def test_frames_keep_turning_through_a_loop_of_back_to_back_pulses(target, width):
    controls = controls_for("H 0\nH 1\nTICK\nREPEAT 9 {\nS 0 1\nSQRT_X 0\nTICK\n}\nH 0 1", grid=4e-9)
    controls.replace("SQRT_X", pulses.Drag(width=width))
    playlist = Playlist.of(scattered(controls))
    assert [block.repeats for block in playlist.blocks] == [1, 9, 1]
    assert_plays(target, playlist, rendered(controls))


def test_frames_are_exchanged_by_a_users_iswap(target):
    controls = controls_for("H 0\nTICK\nREPEAT 3 {\nISWAP 0 1\nTICK\nH 0 1\nS 0\nTICK\n}")
    controls.replace("ISWAP", Samples(coupler=torch.ones(16) / 2))
    assert_plays(target, Playlist.of(scattered(controls)), rendered(controls))


def test_a_sample_at_full_scale_after_float32_rounding_plays(target):
    ring = torch.exp(1j * torch.linspace(0, 1.5, 24, dtype=torch.float64)).to(torch.complex64)
    assert ring.to(torch.complex128).abs().max() > 1
    controls = controls_for("X 0")
    controls.replace("X", Samples(drive=ring))
    drive = target.read(Playlist.of(controls)).outputs["drive_0"][:24]
    assert np.abs(drive - ring.numpy()).max() < max(target.tolerance, 1e-7)
    assert np.abs(drive).max() <= 1 + target.tolerance


def test_a_sample_pushed_past_full_scale_by_predistortion_names_its_channel_and_time(target):
    controls = controls_for("X 3\nTICK\nR 3")
    controls.replace("R", Samples(flux=torch.cat([torch.zeros(5), torch.full((11,), 0.99)])))
    controls.replace("FLUX", pulses.Predistortion(settling=[(-0.1, 1e7)]))
    with pytest.raises(InputError, match=r"flux_3 reaches 1.099\d* of full scale at 29 ns, in R\(3\)"):
        target.read(Playlist.of(controls))
    assert target.read(Playlist.of(controls, predistort=False)).outputs["flux_3"][29] == pytest.approx(
        0.99, abs=1e-3
    )


def test_pulses_off_the_grid_are_padded_with_all_channels_aligned(target):
    controls = controls_for("REPEAT 5 {\nX 0\nSQRT_X 1\nTICK\nCZ 0 1\nTICK\n}\nM 0", grid=16e-9)
    controls.replace("X", pulses.Drag(width=13e-9))
    controls.replace("M", pulses.Readout(duration=301e-9))
    playlist = Limits(granularity=16, min_length=32).fit(Playlist.of(scattered(controls)))
    played = assert_plays(target, playlist, rendered(controls))
    assert played.acquisitions == {0: [5 * (32 + 48)]}


def test_a_filter_tail_is_added_to_the_next_pulse_and_the_next_cycle(target):
    controls = scattered(controls_for("REPEAT 40 {\nCZ 0 1\nTICK\nX 0\nTICK\n}"))
    line = pulses.Predistortion(settling=[(0.3, 2e7)], reflections=[(0.2, 70.5e-9)])
    controls.replace("FLUX", line)
    playlist = Playlist.of(controls)
    assert max(block.repeats for block in playlist.blocks) > 10
    sent = target.read(playlist).outputs["flux_0"].real
    bare = np.tile(padded(controls.gates["CZ(0-1)"](1e-9).flux[0].numpy(force=True), 64), 40)
    assert np.abs(sent[:64] - sent[640:704]).max() > 1e-2
    at_qubit = through_line(padded(sent, len(sent) + 500), line, 1e-9)
    assert np.abs(at_qubit - padded(bare, len(at_qubit))).max() < max(target.tolerance, 1e-8)


def test_a_waveform_of_zeros_plays_nothing(target):
    controls = controls_for("CZ 0 1")
    controls.replace("CZ", pulses.FlattopCZ(coupler_detuning=-5e8, detunings=(0.0, 2e8)))
    assert np.abs(target.read(Playlist.of(controls)).outputs.get("flux_0", 0)).max() == 0
