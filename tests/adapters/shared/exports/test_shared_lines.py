import numpy as np
import pytest
import torch
from played_pulses import controls_for
from read_back import OpenPulseRun, needs_oqpy, needs_qblox

from qec_torch import InputError, pulses
from qec_torch.adapters.export import Limits, Playlist, to_openpulse, to_qblox
from qec_torch.adapters.shared.exports.request import Request

OVERFLOW = r"readout_0, readout_1, readout_2 share .* at \d+ ns, reaching 1.2; lower their amplitudes"


def with_tones(text, *amplitudes):
    controls = controls_for(text)
    controls.replace("M", lambda qubits: pulses.Readout(amplitude=amplitudes[qubits[0]]))
    return controls


def tones(text, *amplitudes):
    return Playlist.of(with_tones(text, *amplitudes))


@pytest.mark.parametrize(
    "lines",
    [
        ["readout_*"],
        "readout_*",
        ["readout_0, readout_1,readout_2"],
        [("readout_0", "readout_1", "readout_2", "readout_9")],
        ["readout_0,readout_1", "*"],
    ],
)
def test_a_declared_line_refuses_tones_that_overflow_it_whatever_their_phases(lines):
    with pytest.raises(InputError, match=OVERFLOW):
        Limits(shared_lines=lines).fit(tones("M 0 1 2", 0.4, -0.4, 0.4))


def test_the_time_is_that_of_the_first_sample_past_the_limit():
    playlist = tones("REPEAT 5 {\nM 0\nTICK\n}\nM 0 1", 0.3, 0.3)
    first = np.flatnonzero(sum(map(abs, playlist.render().values())) > 0.5)[0]
    assert first > 5 * 500
    with pytest.raises(InputError, match=f"pass 0.5 of full scale at {first} ns"):
        Limits(shared_lines=["readout_*"], amplitude=0.5).fit(playlist)


@pytest.mark.parametrize(
    ("text", "amplitudes", "lines"),
    [
        ("M 0\nTICK\nM 1", [0.9, 0.9], ["readout_*"]),
        ("M 0 1 2 3", [0.5] * 4, ["readout_0,readout_1", "readout_2,readout_3"]),
        ("M 0 1 2 3 4 5 6 7 8 9", [float(np.float32(0.1))] * 10, ["readout_*"]),
    ],
    ids=["in turn", "two lines", "exactly full scale"],
)
def test_tones_that_fit_are_unchanged(text, amplitudes, lines):
    playlist = tones(text, *amplitudes)
    for channel, samples in Limits(shared_lines=lines).fit(playlist).render().items():
        assert np.array_equal(samples, playlist.render()[channel])


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (["readout_0", "readout_1"], "two or more channels"),
        ([""], "two or more channels"),
        (["readout0,readout1"], "'readout0' is not a channel"),
        (["redout_*"], r"'redout_\*' is not a channel"),
        ([[0, 1]], "'0' is not a channel"),
    ],
)
def test_a_declaration_that_would_check_nothing_is_refused(lines, message):
    with pytest.raises(InputError, match=message):
        Limits(shared_lines=lines)


def test_gates_exported_one_by_one_are_checked_as_the_circuit_plays_them():
    request = Request(
        controls=with_tones("M 0 1 2", 0.4, 0.4, 0.4),
        gate=None,
        sample_rate=0.95e9,
        predistort=True,
        tail_tolerance=1e-8,
        conjugate=False,
        limits=Limits(shared_lines=["readout_*"]),
        suffix=".qpy",
    )
    with pytest.raises(InputError, match=OVERFLOW):
        request.gate_playlists()


@needs_oqpy
def test_openpulse_ports_are_lines():
    ports = {f"readout_{qubit}": "feed_0" for qubit in range(3)}
    with pytest.raises(InputError, match=OVERFLOW):
        to_openpulse(tones("M 0 1 2", 0.4, 0.4, 0.4), ports=ports)
    with pytest.raises(InputError, match="share the output readout_0"):
        to_openpulse(tones("M 0 1", 0.6, 0.6), ports={"readout_1": "readout_0"})
    played = OpenPulseRun(to_openpulse(tones("M 0 1 2", 0.3, 0.3, 0.4), ports=ports)).played()
    assert abs(played.outputs["feed_0"]).max() == pytest.approx(1)


class Opposed(pulses.Gate):
    def forward(self, dt):
        return pulses.GatePulses(flux=torch.tensor([[0.7] * 8, [-0.7] * 8], dtype=torch.float64))


@needs_oqpy
def test_flux_adds_with_its_sign_unless_it_has_a_carrier():
    controls = controls_for("CZ 0 1")
    controls.replace("CZ", Opposed())
    playlist, ports = Playlist.of(controls, predistort=False), {"flux_0": "z", "flux_1": "z"}
    assert not OpenPulseRun(to_openpulse(playlist, ports=ports)).played().outputs["z"].any()
    with pytest.raises(InputError, match=r"flux_0, flux_1 share the output z.* reaching 1.4"):
        to_openpulse(playlist, ports=ports, frequencies={"flux_1": 1e8})


@needs_qblox
def test_qblox_ports_are_lines():
    ports = {f"readout_{qubit}": ("feed:res", f"q{qubit}.ro") for qubit in range(3)}
    with pytest.raises(InputError, match=OVERFLOW):
        to_qblox(tones("M 0 1 2", 0.4, 0.4, 0.4), ports=ports)
    assert "feed:res" in to_qblox(tones("M 0 1 2", 0.3, 0.3, 0.4), ports=ports).to_json()
