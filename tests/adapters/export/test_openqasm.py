import sys

import numpy as np
import pytest
import torch
from played_pulses import controls_for, scattered
from read_back import OpenPulseRun

from qec_torch import pulses
from qec_torch.adapters.export import Playlist, to_openpulse
from qec_torch.pulses.errors import InputError


class Flat(pulses.Gate):
    def __init__(self, port, value):
        super().__init__()
        self.port, self.value = port, value

    def forward(self, dt):
        return pulses.GatePulses(**{self.port: torch.full((8,), self.value, dtype=torch.float64)})


def test_the_parser_returns_every_bit_of_the_samples():
    controls = scattered(controls_for("X 0\nSQRT_X 1"))
    controls.replace("SQRT_X", Flat("drive", np.pi / 4 + 1e-13))
    values = OpenPulseRun(to_openpulse(Playlist.of(controls))).values
    assert np.array_equal(values["drive_0_x_0"], controls.gates["X(0)"].waveform(1e-9).detach())
    assert np.array_equal(values["drive_1_sqrt_x_0"], [np.pi / 4 + 1e-13] * 8)


def test_bits_are_in_the_order_of_the_record():
    run = OpenPulseRun(to_openpulse(Playlist.of(controls_for("M 5\nTICK\nREPEAT 4 {\nM 2 1\nTICK\n}\nM 0"))))
    assert [run.bits[k][0] for k in range(10)] == [f"readout_{q}" for q in [5, *[2, 1] * 4, 0]]


def test_a_gate_is_a_defcal_that_ends_with_its_phases():
    controls = scattered(controls_for("CZ 3 7"))
    run = OpenPulseRun(to_openpulse(Playlist.of(controls, gate="CZ(3-7)")))
    assert list(run.definitions) == [("cz", "$3", "$7")]
    own = controls.gates["CZ(3-7)"](1e-9)
    shifts = np.array([run.phases["drive_3_frame"], run.phases["drive_7_frame"]])
    np.testing.assert_allclose(
        np.exp(1j * shifts), torch.exp(-1j * (own.phase_before + own.phase_after)).detach()
    )


def test_ports_and_frequencies_are_the_users():
    ports = {"drive_0": "xy0", "readout_0": "feedline", "readout_1": "feedline"}
    text = to_openpulse(Playlist.of(controls_for("X 0\nM 0 1")), ports=ports, frequencies={"drive_0": 5.1e9})
    assert set(OpenPulseRun(text).port_of.values()) == {"xy0", "feedline"}
    assert "newframe(xy0, 5100000000.0, 0)" in text
    assert [line for line in text.splitlines() if line.startswith("input")] == [
        "input float[64] readout_0_frequency;",
        "input float[64] readout_1_frequency;",
    ]


@pytest.mark.parametrize(
    "name", ["a; play(b, c)", "xy0\n", "q0:mw", "", "0a", "for", "frame", "im", "bits", "drive_0_frame"]
)
def test_a_port_name_that_would_be_read_as_code_is_refused(name):
    with pytest.raises(InputError, match="cannot name an OpenPulse port"):
        to_openpulse(Playlist.of(controls_for("X 0")), ports={"drive_0": name})


def test_what_openpulse_cannot_say_is_refused():
    with pytest.raises(InputError, match=r"cannot acquire MPP\(X0-X1\)"):
        to_openpulse(Playlist.of(controls_for("MXX 0 1")))
    with pytest.raises(InputError, match="'drive0' is not a channel"):
        to_openpulse(Playlist.of(controls_for("X 0")), frequencies={"drive0": 5e9})
    controls = controls_for("ISWAP 0 1")
    controls.replace("ISWAP", Flat("coupler", 0.5))
    with pytest.raises(InputError, match=r"ISWAP\(0-1\) swaps its qubits' frames"):
        to_openpulse(Playlist.of(controls, gate="ISWAP(0-1)"))


def test_without_oqpy_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "oqpy", None)
    with pytest.raises(InputError, match="`openpulse` extra"):
        to_openpulse(Playlist.of(controls_for("X 0")))
