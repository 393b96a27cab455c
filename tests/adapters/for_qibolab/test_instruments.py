"""What needs no vendor's package: which drivers are taken, Ctrl-C, and a platform with only an RX90."""

import atexit
import signal

import numpy as np
import pytest
import stim
import torch
from qibolab_platforms import loaded, npy, parameters, played, pulse, saved

import qec_torch
from qec_torch import InputError, adapters, pulses

qibolab = pytest.importorskip("qibolab")

CIRCUIT = stim.Circuit("RX 0 1 2\nCZ 2 0 2 1\nX 0 1\nMRX 2\nCZ 2 0 2 1\nMX 2\nDETECTOR rec[-1] rec[-2]")


@pytest.fixture
def platform(tmp_path):
    return loaded(saved(tmp_path / "lab"))


def driver_from(module, channels):
    from qibolab._core.instruments.abstract import Controller

    methods = dict.fromkeys(["connect", "disconnect", "play"], lambda *_: None)
    rate = {"sampling_rate": property(lambda _: 1)}
    return type("Awg", (Controller,), {"__module__": module, **methods, **rate})(
        address="", channels=channels
    )


def test_keysight_and_two_controllers_are_refused_and_a_labs_own_driver_is_named(platform, caplog):
    own = driver_from("our_lab", platform.channels)
    platform.instruments = {"awg": own}
    adapters.QibolabController(platform, CIRCUIT)
    assert "the driver Awg is unknown" in caplog.text
    platform.instruments = {"first": own, "second": own}
    with pytest.raises(InputError, match="plays on first and second"):
        adapters.QibolabController(platform, CIRCUIT)
    platform.instruments = {"qcs": driver_from("qibolab._core.instruments.keysight.qcs", own.channels)}
    with pytest.raises(InputError, match="driver for Keysight QCS"):
        adapters.QibolabController(platform, CIRCUIT)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_outside_an_epoch_a_signal_interrupts_and_the_platform_disconnects_only_at_exit(monkeypatch, number):
    platform, at_exit = qibolab.create_platform("dummy"), []
    platform.connect()
    adapters.QibolabController(platform, CIRCUIT)
    monkeypatch.setattr(atexit, "register", at_exit.append)
    with pytest.raises(KeyboardInterrupt):
        signal.raise_signal(number)
    assert platform.is_connected
    at_exit[-1]()
    assert not platform.is_connected


def with_only_rx90(folder, gate):
    content = parameters()
    for name, gates in content["native_gates"]["single_qubit"].items():
        gates["RX"], gates["RX90"] = None, [[f"{name}/drive", gate]]
    return saved(folder, content)


def drag(amplitude):
    return pulse(16, amplitude, "drag", rel_sigma=0.25, beta=-0.5)


WAVE = 0.7 * np.sin(np.arange(1, 17) / 5.5)


@pytest.mark.parametrize(
    "gate", [drag(0.3), drag(0.5), drag(0.62), pulse(16, 1.0, "custom", i_=npy(WAVE), q_=npy(WAVE / 9))]
)
def test_with_only_an_rx90_an_x_is_what_qibolab_plays_and_no_bound_passes_full_scale(tmp_path, gate):
    platform = loaded(with_only_rx90(tmp_path / "lab", gate))
    controller = adapters.QibolabController(platform, CIRCUIT, qubits=[0, 1, 2])
    expected = played(platform.natives.single_qubit[0].R(np.pi))["0/drive"]
    assert controller.controls.gates["X(0)"].waveform(1e-9).detach() == pytest.approx(expected, abs=1e-13)
    space = controller.controls.parameter_space()
    values, amplitudes = space.values.clone(), space.select("SQRT_X(*).amplitude")
    values[amplitudes] = space.upper[amplitudes]
    controller.play(values[None], 1)


def test_a_strong_rx90_is_learned_stored_and_written_back_as_one_pulse(tmp_path):
    lab = with_only_rx90(tmp_path / "lab", drag(0.62))
    file = tmp_path / "chip.toml"
    qec_torch.write_chip(file, adapters.import_chip(lab).chip)
    chip = qec_torch.read_chip(file)
    controls = pulses.Controls.for_circuit(CIRCUIT, chip=chip, qubits=["0", "1", "2"])
    assert not any(name.startswith("X(") for name in controls.parameter_space().names)
    qec_torch.train(
        adapters.SimulatedDevice(CIRCUIT, controls),
        tmp_path / "run",
        qec_torch.Settings(epochs=3, shots=20_000, eval_shots=0),
    )
    controls.assign(torch.as_tensor(qec_torch.read_run(tmp_path / "run").parameters.learned))
    assert any(
        "RX90" in field for field in adapters.write_back(chip, controls.calibrated_chip(), tmp_path / "copy")
    )
    expected = played(loaded(tmp_path / "copy").natives.single_qubit[0].R(np.pi))["0/drive"]
    assert controls.gates["X(0)"].waveform(1e-9).detach() == pytest.approx(expected, abs=1e-13)
