"""What LabOne Q's emulated instruments hold drives simulated transmons, whose bits train the policy."""

import numpy as np
import pytest
import stim
import torch
from emulated_lab import EmulatedLab
from torch_loop import descend
from transmons_on_channels import TransmonsOnChannels

from qec_torch import GaussianPolicy, adapters, circuits, pulses
from qec_torch.adapters.for_laboneq.controller import LabOneQController
from qec_torch.adapters.for_laboneq.export import Contents
from qec_torch.adapters.for_laboneq.layout import Layout

# Against phase flips, so that every qubit's frame matters; and without echoes, which the two
# simulations twirl differently. A data qubit starts in |-⟩, or no CZ would ever meet |11⟩.
CIRCUIT = stim.Circuit(
    str(circuits.repetition_code(2, 5, basis="X")).replace("X 0 2", "").replace("H 0 1 2", "H 0 1 2\nZ 2", 1)
)
SHOTS = 4000


class Loop:
    """`chip` is the same chip without LabOne Q. It only judges."""

    def __init__(self, monkeypatch, seed=0):
        controls = pulses.Controls.for_circuit(CIRCUIT)
        self.chip = adapters.SimulatedDevice(CIRCUIT, controls, dt=0.5e-9, seed=seed)
        self.space, self.transmons = self.chip.factor_graph.space, TransmonsOnChannels(self.chip, seed)
        self.session, signals = adapters.emulated_session(controls)
        controller = LabOneQController(self.session, controls, signals, shots=SHOTS)
        self.device = adapters.ControllerDevice(controller, retries=0)
        self.lab = EmulatedLab(
            monkeypatch, self.session, signals, controller, self.transmons.length, self.respond
        )

    def respond(self, channels, readouts):
        bits, order = self.transmons.bits(channels, SHOTS), self.transmons.readouts
        return {
            qubit: bits[:, [order.index((qubit, t)) for t in starts]] for qubit, starts in readouts.items()
        }

    def edr(self, values):
        return float(self.chip.factor_graph.mean_rate(self.chip.exact_rates(values)))

    def disagreement(self):
        """Between the loop's rates and the chip's, at two calibrations, in standard deviations at most."""
        values = torch.stack([self.space.values, self.chip.optimal_values()])
        exact = self.chip.exact_rates(values)
        return float(
            ((self.device.run(values, SHOTS) - exact) / (exact * (1 - exact) / SHOTS).sqrt()).abs().max()
        )

    def gap_closed(self, seed=0):
        policy = GaussianPolicy(self.space, std=0.5, seed=seed)
        descend(self.device, policy, epochs=12, candidates=16, shots=SHOTS, lr=0.25)
        self.learned = policy.mean
        initial, learned, optimal = map(
            self.edr, (self.space.values, policy.mean, self.chip.optimal_values())
        )
        return (initial - learned) / (initial - optimal)


@pytest.fixture
def loop(monkeypatch):
    loop = Loop(monkeypatch)
    yield loop
    loop.session.disconnect()


def test_transmons_on_channels_are_the_simulated_devices():
    chip = adapters.SimulatedDevice(circuits.repetition_code(2, 3))
    transmons, space = TransmonsOnChannels(chip), chip.factor_graph.space
    values = GaussianPolicy(space).sample(1).values
    channels = {str(name): x.numpy() for name, x in pulses.render(chip.program.schedule(values)).items()}
    assert transmons.exact_rates(channels) == pytest.approx(chip.exact_rates(values)[0], rel=0.005)


def test_the_loop_agrees_with_the_chip_learns_and_ends_holding_the_mean(loop):
    assert loop.disagreement() < 4
    assert loop.gap_closed() > 0.45
    held = loop.transmons.exact_rates(loop.lab.read_back()[0])
    assert held == pytest.approx(loop.chip.exact_rates(loop.learned)[0], rel=0.04)


def changing(port=None, change=None, phase_sign=1):
    def mutate(monkeypatch):
        original = Layout.contents

        def mutant(layout, schedule):
            for waves, increments in original(layout, schedule):
                waves |= {uid: change(x) for uid, x in waves.items() if port and uid.startswith(port)}
                yield Contents(waves, {uid: phase_sign * angle for uid, angle in increments.items()})

        monkeypatch.setattr(Layout, "contents", mutant)

    return mutate


def trusting_replace_phase_increment(monkeypatch):
    """Only ask LabOne Q to replace each increment, which loses all but the last of a channel."""

    def swap(self, context):
        if not self._queue:
            context.abort_execution()
        contents = self._queue.popleft()
        for uid, samples in contents.pulses.items():
            context.replace_pulse(uid, samples)
        for uid, increment in contents.increments.items():
            context.replace_phase_increment(uid, increment)

    monkeypatch.setattr(LabOneQController, "_swap", swap)


MUTANTS = {
    "phases negated": changing(phase_sign=-1),
    "quadrature negated": changing("drive", np.conj),
    "carrier of the other sign": changing("drive", np.conj, phase_sign=-1),
    "flux negated": changing("flux", np.negative),
    "coupler negated": changing("coupler", np.negative),
    "phases replaced one by one": trusting_replace_phase_increment,
}


@pytest.mark.parametrize("mutate", MUTANTS.values(), ids=MUTANTS)
def test_a_wrong_sign_breaks_the_loop(monkeypatch, mutate):
    mutate(monkeypatch)
    loop = Loop(monkeypatch)
    assert loop.disagreement() > 8
    loop.session.disconnect()
