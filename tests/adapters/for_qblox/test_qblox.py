import numpy as np
import pytest
from played_pulses import controls_for, scattered
from read_back import compile_qblox, needs_qblox, replay_qblox

from qec_torch import circuits, pulses
from qec_torch.adapters.export import Playlist, to_qblox
from qec_torch.core.errors import InputError

pytestmark = needs_qblox


def test_every_bit_of_every_shot_has_its_own_bin():
    playlist = Playlist.of(controls_for("REPEAT 5 {\nX 0\nTICK\nM 0\nTICK\n}"))
    # The replay fails if a bin is used twice, or not at all.
    played = replay_qblox(to_qblox(playlist, shots=3), playlist)
    assert len(played.acquisitions[0]) == 15


def test_gates_added_one_after_another_pass_their_phases_on():
    from qblox_scheduler.schedules.schedule import TimeableSchedule

    controls = scattered(controls_for("CZ 0 1\nSQRT_X 0"))
    cz, x90 = (Playlist.of(controls, gate=gate, predistort=False) for gate in ("CZ(0-1)", "SQRT_X(0)"))
    schedule = TimeableSchedule("mine")
    for playlist in (cz, x90):
        schedule.add(to_qblox(playlist))
    drive = replay_qblox(schedule, cz).outputs["drive_0"]
    own = controls.gates["CZ(0-1)"](1e-9)
    turned = np.exp(-1j * (own.phase_before[0] + own.phase_after[0]).item())
    # The CZ's last shifts take 4 ns.
    np.testing.assert_allclose(drive[44:64], turned * x90.render()[pulses.Channel("drive", (0,))], atol=1e-3)


def test_a_thousand_cycles_fit_in_a_sequencer():
    controls = pulses.Controls.for_circuit(circuits.repetition_code(distance=3, rounds=1000))
    playlist = Playlist.of(scattered(controls))
    sequencers = compile_qblox(to_qblox(playlist), playlist.channels)
    assert len(sequencers) == len(playlist.channels)
    assert max(len(settings.sequence["program"].splitlines()) for settings in sequencers.values()) < 200


def test_thresholds_and_ports_are_the_users():
    playlist = Playlist.of(controls_for("X 0\nM 0"))
    schedule = to_qblox(playlist, thresholds={"readout_0": (30.0, 0.25)})
    settings = compile_qblox(schedule, playlist.channels)[pulses.Channel("readout", (0,))]
    assert (settings.thresholded_acq_rotation, settings.thresholded_acq_threshold) == pytest.approx(
        (30, 0.25 * 500)
    )
    renamed = to_qblox(playlist, ports={"drive_0": ("left:xy", "left.ge")})
    assert renamed.get_used_port_clocks() == {("left:xy", "left.ge"), ("q0:res", "q0.ro")}


def test_what_a_sequencer_cannot_play_is_refused():
    controls = controls_for("REPEAT 3 {\nM 0\nTICK\n}")
    with pytest.raises(InputError, match="acquisition delay must be a positive multiple of 4e-09 s"):
        to_qblox(Playlist.of(controls), acquisition_delay=6e-9)
    controls.replace("M", pulses.Readout(duration=200e-9))
    with pytest.raises(InputError, match="readout_0 are 200 samples apart, and a Qblox sequencer needs 300"):
        to_qblox(Playlist.of(controls))
    controls.replace("M", pulses.Readout(duration=9e-6))
    with pytest.raises(InputError, match="readout_0 needs 18,000 samples of waveform memory"):
        to_qblox(Playlist.of(controls))
    with pytest.raises(InputError, match="starts at 21 ns, off the 4 ns grid"):
        to_qblox(Playlist.of(controls_for("X 0\nTICK\nM 0", grid=3e-9)))


@pytest.mark.parametrize("delay", [4, 148, 600])
def test_acquisitions_are_delayed_without_moving_a_pulse(delay):
    playlist = Playlist.of(controls_for("REPEAT 4 {\nX 0\nTICK\nM 0\nTICK\n}\nX 0"))
    played = replay_qblox(to_qblox(playlist, acquisition_delay=delay * 1e-9), playlist)
    assert played.acquisitions[0] == [24 + 528 * k + delay - 4 for k in range(4)]
    expected = playlist.render()[pulses.Channel("drive", (0,))]
    np.testing.assert_allclose(played.outputs["drive_0"][: len(expected)], expected, atol=1e-3)
