"""Controllers for tests: Stim behind the protocol, with faults on demand."""

import threading

import numpy as np
import stim
import torch

from qec_torch import circuits, pulses

CIRCUIT = circuits.repetition_code(3, 3)


class StimController:
    """Flips each bit with a chance that grows with a candidate's distance from the controls' own values.

    `faults` maps the number of a call to `play` to a function, which gets the bits and gives the reply.
    """

    def __init__(self, circuit=CIRCUIT, faults=None, *, learned=None):
        self.controls = pulses.Controls.for_circuit(circuit)
        for name, parameter in self.controls.named_parameters() if learned else ():
            parameter.requires_grad_(name.endswith(learned))
        self.space = self.controls.parameter_space()
        self.circuit, self.faults = circuit, faults or {}
        self.rng = np.random.default_rng(0)
        self.calls, self.log, self.loaded = 0, [], None

    def play(self, candidates, shots):
        self.calls += 1
        fault = self.faults.get(self.calls, lambda bits: bits)
        self.log.append("play")
        self.loaded = candidates[-1]
        sampler = self.circuit.compile_sampler(seed=int(self.rng.integers(2**63)))
        bits = sampler.sample(len(candidates) * shots).reshape(len(candidates), shots, -1)
        distances = ((candidates - self.space.values) / self.space.scale).square().mean(1).numpy()
        return fault(bits ^ (self.rng.random(bits.shape) < 0.02 + 0.01 * distances[:, None, None]))

    def hold(self, values):
        self.log.append("hold")
        self.loaded = values

    def reconnect(self):
        self.log.append("reconnect")


class Replay:
    """Gives one reply, whatever is asked."""

    def __init__(self, text, reply):
        self.controls, self.reply = pulses.Controls.for_circuit(stim.Circuit(text)), reply

    def play(self, candidates, shots):
        return self.reply

    def hold(self, values):
        pass


def raising(error):
    def fault(bits):
        raise error

    return fault


class Hang:
    """A fault that blocks until it is released, and then loads a candidate, as a late call would."""

    def __init__(self, controller):
        self.controller, self.release, self.thread = controller, threading.Event(), None

    def __call__(self, bits):
        self.thread = threading.current_thread()
        self.release.wait(60)
        self.controller.loaded = torch.full_like(self.controller.space.values, 7.0)
        return bits

    def end(self):
        self.release.set()
        self.thread.join(60)
