"""The network, which says how likely the first guess is to be wrong."""

import torch
from torch import Tensor, nn
from torch.nn.functional import layer_norm, linear, silu, softplus


class DecoderNetwork(nn.Module):
    """A residual network of gated convolutions in time, with one state for each step.

    At each step it revises the guess's doubt, and adds a doubt of its own. The guess is wrong if an odd
    number of these independent mistakes happened: 1 - 2P = Π (1 - 2p). So one network takes any number of
    steps, and before training it agrees with the guess.

    Args:
        inputs: The bits of a step.
        width: Of the state.
        depth: The layers. Each looks one step ahead or back, in turn.
        doubt: The log-odds of its own doubt at each step, before any training.
    """

    def __init__(self, inputs: int, observables: int, *, width: int, depth: int, doubt: float) -> None:
        super().__init__()
        self.embedding = nn.Linear(inputs, width, bias=False)
        self.place_embedding = nn.Linear(inputs, width)
        self.doubt_embedding = nn.Linear(2 * observables, width, bias=False)
        self.layers = nn.Sequential(*(GatedLayer(width, looks_back=bool(k % 2)) for k in range(depth)))
        self.readout = nn.Linear(width, 3 * observables)
        nn.init.normal_(self.embedding.weight, std=0.3)
        nn.init.zeros_(self.readout.weight)
        nn.init.zeros_(self.readout.bias)
        nn.init.constant_(self.readout.bias[2 * observables :], doubt)

    def forward(self, bits: Tensor, present: Tensor, doubts: Tensor) -> tuple[Tensor, Tensor]:
        """The log-odds that the guess is wrong [shots, observables], and its own doubts, shaped as `doubts`.

        Args:
            bits: [shots, steps, inputs], as 0 and 1.
            present: [steps, inputs]: the detectors of each step, which tell the first and last cycles apart.
            doubts: [shots, steps, observables]: the guess's log-odds of going wrong at each step.
        """
        doubts = doubts.transpose(0, 1)
        state = self.embedding(bits.transpose(0, 1)) + self.place_embedding(present)[:, None]
        state = state + self.doubt_embedding(torch.cat([(doubts / 2).exp() * 2, (doubts / 8).exp()], 2))
        state = self.layers(state)
        # Half precision is too coarse for log-odds.
        with torch.autocast(bits.device.type, enabled=False):
            state = layer_norm(state.float(), state.shape[-1:])
            scale, shift, own = linear(state, self.readout.weight, self.readout.bias).chunk(3, 2)
            revised = doubts * (scale / 4).exp() + shift
            return odd_parity(torch.cat([revised, own])), own.transpose(0, 1)


class GatedLayer(nn.Module):
    """Updates a state [steps, shots, width] from itself and that of the step before, or the step after."""

    def __init__(self, width: int, *, looks_back: bool) -> None:
        super().__init__()
        self.looks_back, hidden = looks_back, width * 3 // 2
        self.value, self.gate = nn.Linear(2 * width, hidden), nn.Linear(2 * width, hidden)
        self.update = nn.Linear(hidden, width, bias=False)

    def forward(self, state: Tensor) -> Tensor:
        now = layer_norm(state, state.shape[-1:])
        nothing = torch.zeros_like(now[:1])
        beside = torch.cat([nothing, now[:-1]] if self.looks_back else [now[1:], nothing])
        both = torch.cat([now, beside], 2)
        change: Tensor = self.update(self.value(both) * silu(self.gate(both)))
        return state + change


def odd_parity(log_odds: Tensor) -> Tensor:
    """The log-odds that an odd number of the independent events along the first axis happen."""
    while len(log_odds) > 1:
        half = len(log_odds) // 2
        one, other = log_odds[:half], log_odds[half : 2 * half]
        log_odds = torch.cat([torch.logaddexp(one, other) - softplus(one + other), log_odds[2 * half :]])
    return log_odds[0]
