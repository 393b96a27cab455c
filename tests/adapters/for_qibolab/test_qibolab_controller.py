"""On Qibolab's dummy instrument; and in a loop, in which what it is sent drives simulated transmons."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import stim
import torch
from qibolab_platforms import loaded, parameters, played, saved
from torch_loop import descend
from transmons_on_channels import TransmonsOnChannels

from qec_torch import GaussianPolicy, adapters, circuits, pulses
from qec_torch.adapters.for_qibolab import controller as controller_module
from qec_torch.adapters.for_qibolab.controller import QibolabController
from qec_torch.adapters.shared.chips.formats import import_chip, write_back
from qec_torch.adapters.shared.controllers.assumed import AssumedPulsesWarning
from qec_torch.core.errors import InputError

qibolab = pytest.importorskip("qibolab")

CIRCUIT = stim.Circuit("""
    RX 0 1 2
    CZ 2 0 2 1
    MRX 2
    CZ 2 0 2 1
    MRX 2
    DETECTOR rec[-1] rec[-2]
    MX 0 1
    DETECTOR rec[-1] rec[-2]
""")
SHOTS = 20_000


@pytest.fixture
def lab(tmp_path):
    return saved(tmp_path / "lab")


@pytest.fixture
def dummy():
    return loaded(Path(qibolab.__file__).parent / "_core" / "dummy")


def answer(monkeypatch, platform, respond=None):
    """Returns the list of the batches of sequences that reach the instrument."""
    kind, batches = type(platform.instruments["dummy"]), []
    original = kind.play

    def play(self, configs, sequences, options, sweepers):
        batches.append(sequences)
        if respond is None:
            return original(self, configs, sequences, options, sweepers)
        return {key: bits for sequence in sequences for key, bits in respond(sequence, options.nshots)}

    monkeypatch.setattr(kind, "play", play)
    return batches


def papers_controls(circuit):
    controls = pulses.Controls.for_circuit(circuit)
    controls.freeze("FLUX(*")
    return controls


def test_one_execution_plays_all_candidates_on_the_dummy_platform(monkeypatch, dummy):
    controller, batches = QibolabController(dummy, CIRCUIT), answer(monkeypatch, dummy)
    candidates = GaussianPolicy(controller.controls.parameter_space()).sample(4).values
    rates = adapters.ControllerDevice(controller).run(candidates, 2000)
    assert rates.numpy() == pytest.approx(0.5, abs=0.06)
    assert [len(batch) for batch in batches] == [4]
    assert any(name.startswith("coupler_") for name in batches[0][0].channels)


def test_flux_is_not_predistorted_twice(monkeypatch, tmp_path):
    content = parameters()
    content["configs"]["2/flux"]["filters"] = [{"kind": "exp", "amplitude": 0.1, "tau": 20}]
    platform = loaded(saved(tmp_path / "lab", content))
    controller, batches = (
        QibolabController(platform, CIRCUIT, qubits=[0, 1, 2]),
        answer(monkeypatch, platform),
    )
    controller.play(controller.controls.parameter_space().values[None], 1)
    levels = np.unique(played(batches[0][0])["2/flux"].real.round(9))
    assert levels == pytest.approx([-0.37, -0.148, 0, 0.148, 0.37, 0.39])
    with pytest.raises(InputError, match=r'cannot be learned here.*freeze\("FLUX\(\*"\)'):
        QibolabController(platform, pulses.Controls.for_circuit(CIRCUIT))


def test_hold_leaves_what_write_back_writes(lab, tmp_path):
    platform, chip = loaded(lab), import_chip(lab).chip
    controls = pulses.Controls.for_circuit(CIRCUIT, chip=chip, qubits=["0", "1", "2"])
    controller, space = QibolabController(platform, controls), controls.parameter_space()
    for size in (2, 1):
        controller.hold(space.values + size * space.scale)
    assert controls.parameter_space().values.equal(space.values)
    controls.assign(space.values + space.scale)
    assert write_back(chip, controls.calibrated_chip(), tmp_path / "copy")
    assert platform.natives == loaded(tmp_path / "copy").natives != loaded(lab).natives


def test_other_pulses_wait_for_the_platforms_readout_and_are_held_as_samples(monkeypatch, dummy):
    controls = papers_controls(CIRCUIT)
    controller, batches = QibolabController(dummy, controls), answer(monkeypatch, dummy)
    values = controls.parameter_space().values
    controller.play(values[None], 1)
    channels = played(batches[0][0])
    first_readout = int(next(iter(batches[0][0].channel("2/acquisition"))).duration)
    assert not channels["2/flux"][first_readout : first_readout + 2000].any()
    assert channels["2/flux"][first_readout + 2000 :].any()
    controller.hold(values)
    expected = controls.gates["SQRT_X(2)"].waveform(1e-9).detach().numpy().conj()
    assert played(dummy.natives.single_qubit[2].RX90)["2/drive"][: len(expected)] == pytest.approx(expected)
    coupler = controls.gates["CZ(0-2)"](1e-9).coupler.detach()
    assert played(dummy.natives.two_qubit[0, 2].CZ)["coupler_0/flux"].real == pytest.approx(coupler)


def test_assumed_pulses_warn_on_real_instruments(monkeypatch, dummy):
    monkeypatch.setattr(controller_module, "is_simulated", lambda _: False)
    with pytest.warns(AssumedPulsesWarning, match="Qibolab platform dummy"):
        QibolabController(dummy, papers_controls(CIRCUIT))
    QibolabController(dummy, papers_controls(CIRCUIT), allow_assumed_pulses=True)
    QibolabController(dummy, CIRCUIT)


def test_what_the_platform_lacks_is_refused_by_name(dummy, lab):
    with pytest.raises(InputError, match="no qubit '5'"):
        QibolabController(dummy, papers_controls(circuits.repetition_code(4, 2)))
    with pytest.raises(InputError, match="coupler line of 0-2"):
        QibolabController(loaded(lab), papers_controls(CIRCUIT))


class Loop:
    """`chip` is the same chip without Qibolab. It only judges."""

    def __init__(self, monkeypatch, lab):
        platform, believed = loaded(lab), import_chip(lab).chip
        # Away from the sweet spot, or the sign of a flux pulse would not matter.
        qubits = {
            name: replace(qubit, flux_bias=0.02 * (name == "1")) for name, qubit in believed.qubits.items()
        }
        controls = pulses.Controls.for_circuit(
            CIRCUIT, chip=replace(believed, qubits=qubits), qubits=["0", "1", "2"]
        )
        self.chip = adapters.SimulatedDevice(CIRCUIT, controls, miscalibration=2.0)
        self.space, self.transmons = self.chip.factor_graph.space, TransmonsOnChannels(self.chip)
        self.device = adapters.ControllerDevice(QibolabController(platform, controls), retries=0)
        self.change = lambda name, element: element
        answer(monkeypatch, platform, self.respond)

    def respond(self, sequence, shots):
        """The signal Re[(I + iQ) exp(+iωt)] drives a qubit with Ω = I - iQ."""
        sequence = qibolab.PulseSequence([(name, self.change(name, x)) for name, x in sequence])
        sent, silence = played(sequence, self.transmons.length), np.zeros(self.transmons.length, complex)
        channels = {"coupler_0_2": silence.real, "coupler_1_2": silence.real}
        for qubit in range(3):
            channels[f"drive_{qubit}"] = sent.get(f"{qubit}/drive", silence).conj()
            channels[f"flux_{qubit}"] = sent.get(f"{qubit}/flux", silence).real
        bits = self.transmons.bits(channels, shots)
        for name, elements in sequence.by_channel.items():
            for start, element in zip(
                np.cumsum([0] + [x.duration for x in elements]), elements, strict=False
            ):
                if element.kind == "readout":
                    yield element.id, bits[:, self.transmons.readouts.index((int(name[0]), start))]

    def edr(self, values):
        return float(self.chip.factor_graph.mean_rate(self.chip.exact_rates(values)))

    def disagreement(self):
        """Between the loop's rates and the chip's, at two calibrations, in standard deviations at most."""
        values = torch.stack([self.space.values, self.space.values + self.space.scale])
        exact = self.chip.exact_rates(values)
        errors = (self.device.run(values, SHOTS) - exact) / (exact * (1 - exact) / SHOTS).sqrt()
        return float(errors.abs().max())


def negating(port, *fields):
    def change(name, element):
        if element.kind == "virtualz" and "phase" in fields:
            return qibolab.VirtualZ(phase=-element.phase)
        if element.kind != "pulse" or not name.endswith(port):
            return element
        negated = {field: -getattr(element.envelope, field) for field in fields if field != "phase"}
        return element.model_copy(update={"envelope": element.envelope.model_copy(update=negated)})

    return change


def test_the_loop_agrees_with_the_chip_and_learns_but_not_with_a_wrong_sign(monkeypatch, lab):
    loop = Loop(monkeypatch, lab)
    assert loop.disagreement() < 4
    policy = GaussianPolicy(loop.space, std=0.5, seed=0)
    descend(loop.device, policy, epochs=10, candidates=12, shots=SHOTS, lr=0.5)
    initial, learned, optimal = map(loop.edr, (loop.space.values, policy.mean, loop.chip.optimal_values()))
    assert initial - learned > 0.45 * (initial - optimal)
    for mutant in (("drive", "phase"), ("drive", "q_"), ("drive", "q_", "phase"), ("flux", "i_")):
        loop.change = negating(*mutant)
        assert loop.disagreement() > 8, mutant
