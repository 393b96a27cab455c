import sys

import numpy as np
import pytest
import torch
from played_pulses import DATASHEET, controls_for, infidelity, scattered, unitary_of
from qat_dialect import compiled, on_qat
from read_back import OpenPulseRun, from_npz, needs_qat
from scipy.linalg import expm

from qec_torch import circuits, pulses
from qec_torch.adapters.export import Playlist, to_openpulse
from qec_torch.core.errors import InputError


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


@pytest.mark.parametrize("qubits_wait", [False, True])
def test_only_defcals_play_and_captures_keep_their_time_on_either_kind_of_scheduler(qubits_wait):
    playlist = Playlist.of(pulses.Controls.for_circuit(circuits.repetition_code(2, 3)), tail_tolerance=1e-3)
    played, expected = OpenPulseRun(to_openpulse(playlist), qubits_wait).played(), from_npz(playlist)
    assert played.acquisitions == expected.acquisitions
    assert set(played.outputs) == set(expected.outputs)
    for name, samples in expected.outputs.items():
        np.testing.assert_allclose(played.outputs[name], samples, atol=1e-12)


def test_a_chip_without_a_spare_qubit_can_use_a_measured_one_if_only_frames_keep_time():
    playlist = Playlist.of(controls_for("X 0\nTICK\nM 0"))
    assert ("block_0", "$1") in OpenPulseRun(to_openpulse(playlist)).definitions
    text, expected = to_openpulse(playlist, spare_qubit=0), from_npz(playlist).acquisitions
    assert OpenPulseRun(text, qubits_wait=False).played().acquisitions == expected
    assert OpenPulseRun(text, qubits_wait=True).played().acquisitions != expected


def in_the_laboratory(envelope, carrier_sign, frequency=5e9, steps=100):
    """A qutrit under the real signal Re[s exp(±iωt)], with no rotating-wave approximation."""
    dt = 1e-9 / steps
    times = (np.arange(steps * len(envelope)) + 0.5) * dt
    signal = (np.repeat(envelope, steps) * np.exp(carrier_sign * 2j * np.pi * frequency * times)).real
    raising = np.diag(np.sqrt([1, 2]), -1) * np.exp(2j * np.pi * frequency * times)[:, None, None]
    drive = DATASHEET.drive_strength * signal[:, None, None] * (raising + raising.conj().transpose(0, 2, 1))
    total = np.eye(3)
    for step in expm(-2j * np.pi * dt * (drive + np.diag([0, 0, DATASHEET.anharmonicity]))):
        total = step @ total
    return total


@pytest.mark.parametrize("conjugate", [False, True])
def test_the_program_names_the_carrier_under_which_a_transmon_follows_the_circuit(conjugate):
    circuit = "SQRT_X 0\nS 0\nSQRT_X 0\nS_DAG 0"
    playlist = Playlist.of(controls_for(circuit))
    text = to_openpulse(playlist.conjugated() if conjugate else playlist)
    sign = 1 if conjugate else -1
    assert f"// Written for a carrier of exp({'+' if conjugate else '-'}i 2 pi f t)." in text
    envelope = OpenPulseRun(text).played().outputs["drive_0"]
    assert infidelity(in_the_laboratory(envelope, sign), unitary_of(circuit)) < 1e-3
    assert infidelity(in_the_laboratory(envelope, -sign), unitary_of(circuit)) > 0.5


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
    "name",
    ["a; play(b, c)", "xy0\n", "q0:mw", "", "0a", "for", "frame", "im", "bits", "drive_0_frame", "block_0"],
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


@needs_qat
def test_qat_mixes_with_the_specifications_carrier_and_so_needs_the_conjugate():
    """Its output at 50 MHz is mixed up to the qubit as I cos ωt - Q sin ωt, and taken back to its frame."""
    circuit = "SQRT_X 0\nS 0\nSQRT_X 0\nS_DAG 0"
    playlist = Playlist.of(controls_for(circuit))
    errors = []
    for each in (playlist.conjugated(), playlist):
        output = on_qat(to_openpulse(each), detuning=50e6)[0]["drive_0"]
        envelope = output * np.exp(-2j * np.pi * 50e6 * 1e-9 * np.arange(len(output)))
        errors.append(infidelity(in_the_laboratory(envelope, 1), unitary_of(circuit)))
    assert errors[0] < 1e-3 < 0.5 < errors[1]


@needs_qat
def test_qat_does_not_read_the_program_until_it_is_respelt():
    with pytest.raises(Exception, match="Invalid QASM 3 syntax"):
        compiled(to_openpulse(Playlist.of(controls_for("X 0\nM 0"))))
