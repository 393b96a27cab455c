"""Measure each choice in the neural decoder's design, on equal numbers of simulated shots.

python benchmarks/neural_choices.py [--shots 250000] [--only WORD ...]

The code is a distance-3 surface code with SI1000 noise. A decoder's figure is how many more failures it is
expected to have than the maximum-likelihood decoder. That decoder's probabilities give it, with far less
noise than a count of failures would.
"""

import argparse
import time
from functools import cache

import numpy as np
import torch
from torch import nn
from torch.nn.functional import layer_norm

from qec_torch import circuits, decoding
from qec_torch.decoding.mechanisms import Mechanisms
from qec_torch.decoding.neural.examples import Simulator
from qec_torch.decoding.neural.layout import Layout
from qec_torch.decoding.neural.memory import Memory
from qec_torch.decoding.neural.model import NeuralDecoder
from qec_torch.decoding.neural.network import odd_parity
from qec_torch.decoding.neural.training import PRETRAINING_RATE, loss, make_optimizer, step_weight

ROUNDS, NOISE, SHOTS = 10, 4e-3, 10_000
LEVELS = decoding.NeuralSettings().noise_levels


@cache
def memory(basis="Z", rounds=ROUNDS, level=1.0):
    circuit = decoding.with_si1000_noise(circuits.surface_code(3, rounds, basis=basis), level * NOISE)
    return Memory(Mechanisms.of(decoding.default_prior(circuit)), Layout.of(circuit))


@cache
def judged(rounds, level):
    """Shots, and the exact probability that the observable flipped in each."""
    truth = memory(rounds=rounds, level=level)
    events = truth.errors.model().compile_sampler(seed=1).sample(SHOTS, bit_packed=True)[0]
    guess = NeuralDecoder(truth, "exact", width=2, depth=1).guesser()(events)
    wrong = odd_parity(torch.from_numpy(guess.doubts).transpose(0, 1)).sigmoid().numpy()
    return events, np.where(guess.flips, 1 - wrong, wrong)


def excess(decoders, rounds=ROUNDS, level=1.0):
    events, exact = judged(rounds, level)
    prior = memory(rounds=rounds).errors.model()
    chances = np.mean([each.compile_decoder_for_dem(dem=prior).probabilities(events) for each in decoders], 0)
    return np.where(chances > 0.5, 1 - exact, exact).mean() / np.minimum(exact, 1 - exact).mean() - 1


class Recurrent(nn.Module):
    """One state, which a GRU updates at each step."""

    def __init__(self, width):
        super().__init__()
        self.forwards, self.backwards = nn.GRU(width, width), nn.GRU(width, width)

    def forward(self, state):
        state = state + self.forwards(state)[0]
        return state + self.backwards(state.flip(0))[0].flip(0)


class PerStabilizer(nn.Module):
    """As in AlphaQubit: a state for each stabilizer, updated at each step, and mixed by attention."""

    def __init__(self, layout, width=32):
        super().__init__()
        slot_of = dict(zip(layout.channels.tolist(), layout.slots.tolist(), strict=True))
        self.members = nn.functional.one_hot(torch.tensor([slot_of[c] for c in sorted(slot_of)])).float()
        self.fired, self.quiet = (nn.Parameter(torch.randn(len(slot_of), width) / 2) for _ in range(2))
        self.update = nn.GRUCell(width, width)
        self.mix = nn.TransformerEncoderLayer(width, 2, 2 * width, 0.0, batch_first=True, norm_first=True)
        self.readout = nn.Linear(layout.period * width, 1)

    def forward(self, bits, present, doubts):
        events = self.members.T @ (bits[..., None] * self.fired + present[..., None] * self.quiet)
        state, outputs = torch.zeros_like(events[:, 0]), []
        for step in events.unbind(1):
            state = self.mix(self.update(step.flatten(0, 1), state.flatten(0, 1)).view_as(step))
            outputs.append(self.readout(layer_norm(state, state.shape[-1:]).flatten(1)).float() - 2)
        own = torch.stack(outputs)
        return odd_parity(own), own.transpose(0, 1)


class WithRates(nn.Module):
    """Also embeds each detector's mean detection rate in the batch, which has one level of noise."""

    def __init__(self, network):
        super().__init__()
        self.network, places = network, network.place_embedding
        network.place_embedding = nn.Linear(2 * places.in_features, places.out_features)

    def forward(self, bits, present, doubts):
        return self.network(bits, torch.cat([present, 4 * bits.mean(0)], 1), doubts)


def build(guess="none", basis="Z", seed=0, state=None, has_places=True, has_rates=False):
    decoder = NeuralDecoder(memory(basis), guess, width=64, depth=4, seed=seed)
    network = decoder.network
    if state == "recurrent":
        network.layers = Recurrent(64)
    if state == "stabilizers":
        decoder.network = PerStabilizer(decoder.memory.layout)
    if has_rates:
        decoder.network = WithRates(network)
    if not has_places:
        nn.init.zeros_(network.place_embedding.weight).requires_grad_(False)
    return decoder


def train(decoders, shots, *, mixtures=(LEVELS,), step_labels=None, optimizer=make_optimizer, seed=0):
    """The decoders take turns, and each gets this many shots. A batch has one mixture of noise levels."""
    turns = [(each, Simulator(each.guesser(), levels)) for each in decoders for levels in mixtures]
    together, rng = nn.ModuleList(decoders), np.random.default_rng(seed)
    descent, batches = optimizer(together), 0
    while (done := 256 * batches / (shots * len(decoders))) < 1:
        chunks = [simulator.sample(2048, rng) for _, simulator in turns]
        for start in range(0, 2048, 256):
            for (decoder, _), chunk in zip(turns, chunks, strict=True):
                batch, batches = chunk.take(slice(start, start + 256)), batches + 1
                weight = step_weight(decoder, done) if step_labels is None else step_labels
                together.zero_grad()
                loss(decoder, batch, decoder.guesser().present, weight).backward()
                nn.utils.clip_grad_norm_(together.parameters(), 1.0)
                for group in descent.param_groups:
                    group["lr"] = PRETRAINING_RATE / decoder.width * min(1, batches / 16) * (1 - done)
                descent.step()
    return decoders[:1]


def both_bases(shots):
    """The layers are shared. Each basis has its own embeddings and readout."""
    z, x = build(), build(basis="X")
    x.network.layers = z.network.layers
    return train([z, x], shots)


class Muon:
    """For the layers' matrices, with Adam for the rest."""

    def __init__(self, module):
        named = dict(module.named_parameters())
        matrices = [named.pop(name) for name in list(named) if ".layers." in name and named[name].ndim == 2]
        self.parts = [
            torch.optim.Muon(matrices, weight_decay=0.0, adjust_lr_fn="match_rms_adamw"),
            make_optimizer(nn.ParameterList(named.values())),
        ]
        self.param_groups = [group for part in self.parts for group in part.param_groups]

    def step(self):
        for part in self.parts:
            part.step()


CHOICES = {
    "no guess": lambda s: train([build()], s),
    "no guess, another seed": lambda s: train([build(seed=1)], s, seed=1),
    "four times the shots": lambda s: train([build()], 4 * s),
    "no label for each cycle": lambda s: train([build()], s, step_labels=0),
    "a label for each cycle to the end": lambda s: train([build()], s, step_labels=1),
    "a recurrent state": lambda s: train([build(state="recurrent")], s),
    "a recurrent state for each stabilizer": lambda s: train([build(state="stabilizers")], s),
    "no embedding of place in time": lambda s: train([build(has_places=False)], s),
    "an embedding of detection rates": lambda s: train(
        [build(has_rates=True)], s, mixtures=[(level,) for level in LEVELS]
    ),
    "one noise level": lambda s: train([build()], s, mixtures=[(1.0,)]),
    "the paper's noise levels": lambda s: train([build()], s, mixtures=[(0.25, 1.0, 2.0, 3.0)]),
    "one model for both bases": both_bases,
    "an ensemble of both seeds": lambda s: [train([build(seed=k)], s, seed=k)[0] for k in range(2)],
    "the Muon optimizer": lambda s: train([build()], s, optimizer=Muon),
    "matchings, untrained": lambda s: [build("matchings")],
    "matchings": lambda s: train([build("matchings")], s),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--shots", type=int, default=250_000, help="Of training, for each model.")
    parser.add_argument("--only", nargs="+", default=[""], help="The choices with one of these words.")
    arguments = parser.parse_args()
    train([build("matchings")], 1)  # Compiles the kernels.
    events, exact = judged(ROUNDS, 1.0)
    flips = decoding.Decoder(memory().errors.model(), "correlated").predict(events)
    ratio = np.where(flips, 1 - exact, exact).mean() / np.minimum(exact, 1 - exact).mean()
    print(f"{'Failures beyond maximum likelihood':<42}as trained   half the noise   25 rounds   CPU time")
    print(f"{'correlated matching':<42}{ratio - 1:10.1%}")
    for name, choice in CHOICES.items():
        if any(word in name for word in arguments.only):
            torch.manual_seed(0)
            started = time.process_time()
            decoders = choice(arguments.shots)
            seconds = time.process_time() - started
            figures = excess(decoders), excess(decoders, level=0.5), excess(decoders, rounds=25)
            print(
                f"{name:<42}{figures[0]:10.1%}{figures[1]:17.1%}{figures[2]:12.1%}{seconds:9.0f} s",
                flush=True,
            )


if __name__ == "__main__":
    main()
