"""Every session here is emulated. One that stands for real instruments only says that it is not."""

import warnings
from types import SimpleNamespace

import pytest
import stim

from qec_torch import InputError, pulses
from qec_torch.adapters import LabOneQController, emulated_session
from qec_torch.adapters.shared.controllers.assumed import (
    AssumedPulsesWarning,
    describe_assumed,
    on_assumed_pulses,
)

CIRCUIT = stim.Circuit("R 0 1\nX 0\nH 1\nCZ 0 1\nM 0 1")


@pytest.fixture
def controls():
    return pulses.Controls.for_circuit(CIRCUIT)


@pytest.fixture
def emulated(controls):
    session, signals = emulated_session(controls)
    yield session, signals
    session.disconnect()


def pass_for_real(session, monkeypatch):
    state = SimpleNamespace(connected=True, emulated=False)
    monkeypatch.setattr(type(session), "connection_state", property(lambda _: state))
    monkeypatch.setattr(session, "connect", None)
    monkeypatch.setattr(session, "run", lambda _: pytest.fail("something was sent"))


@pytest.fixture
def real(emulated, monkeypatch):
    with monkeypatch.context() as patches:
        pass_for_real(emulated[0], patches)
        yield emulated


def assert_quiet(session, controls, signals, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("error", AssumedPulsesWarning)
        LabOneQController(session, controls, signals, **options)


def test_a_real_session_is_warned_of_what_it_would_play(real, controls, caplog):
    with pytest.warns(AssumedPulsesWarning) as caught:
        LabOneQController(real[0], controls, real[1])
    (warning,) = [warning for warning in caught if warning.category is AssumedPulsesWarning]
    assert warning.filename == __file__
    for words in (
        "X(0): a π pulse with a drive amplitude of 0.399, 20 ns long",  # 0.4 cos²(π 0.25 ns / 20 ns)
        "R(0), R(1): a reset with a flux excursion to -0.2,",
        "FLUX(0), FLUX(1): an invented flux filter",
        "CZ(0-1): ",
        "M(0), M(1): ",
        "import-chip",
        "controls.replace",
        "allow_assumed_pulses=True",
    ):
        assert words in str(warning.message)
    assert [x.getMessage() for x in caplog.records if x.name == "qec_torch"] == [str(warning.message)]


def test_emulation_needs_no_word(emulated, controls):
    with on_assumed_pulses("refuse"):
        assert_quiet(emulated[0], controls, emulated[1])


def test_the_users_word_silences_it(real, controls, caplog):
    with on_assumed_pulses("refuse"):
        assert_quiet(real[0], controls, real[1], allow_assumed_pulses=True)
    with on_assumed_pulses("allow"):
        assert_quiet(real[0], controls, real[1])
    assert not [record for record in caplog.records if record.name == "qec_torch"]
    with pytest.raises(InputError, match="True or False, not 'no'"):
        LabOneQController(real[0], controls, real[1], allow_assumed_pulses="no")


def test_only_what_is_still_assumed_is_named(real, controls):
    for name in ("X", "SQRT_X", "CZ", "M"):
        controls.replace(name, next(x for key, x in controls.gates.items() if key.startswith(f"{name}(")))
    controls.replace("R", pulses.Reset(amplitude=-0.1), qubits=[0])
    assert [line.partition(":")[0] for line in describe_assumed(controls, 1e-9)] == [
        "R(1)",
        "FLUX(0), FLUX(1)",
    ]
    controls.replace("R", pulses.Reset(amplitude=-0.1))
    controls.replace("FLUX", controls.lines["FLUX(0)"])
    assert_quiet(real[0], controls, real[1])


def test_a_filter_that_carries_no_pulse_is_not_named():
    (line,) = describe_assumed(pulses.Controls.for_circuit(stim.Circuit("X 0")), 1e-9)
    assert line.startswith("X(0): ")


def test_it_can_be_a_refusal(real, controls):
    with on_assumed_pulses("refuse"), pytest.raises(InputError, match=r"flux excursion to -0\.2"):
        LabOneQController(real[0], controls, real[1])


def test_a_session_that_turns_real_is_caught_before_it_plays(emulated, controls, monkeypatch):
    with on_assumed_pulses("refuse"):
        controller = LabOneQController(emulated[0], controls, emulated[1])
    with monkeypatch.context() as patches:
        pass_for_real(emulated[0], patches)
        for _ in range(2):
            with pytest.raises(InputError, match="no description of your chip"):
                controller.hold(controls.parameter_space().values)
