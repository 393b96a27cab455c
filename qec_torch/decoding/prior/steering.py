"""The paper's decoder steering: a Gaussian policy over the weights of the matching graph."""

import numpy as np
import pymatching
import scipy.sparse
import scipy.special
import stim
import torch
from numpy.typing import ArrayLike

from ...core.arrays import Array, ragged
from ...core.bits import as_labelled
from ...core.checks import require_whole
from ...learning.loss import MaskedLoss
from ...learning.policy import GaussianPolicy
from ..decoders.decoder import Decoder
from ..decoders.matching import as_graphlike
from ..mechanisms import Mechanisms
from .defaults import start_of_fit
from .tying import tie

_SCREENING_CANDIDATES = 4
_SCREEN_EVERY = 10
_LIGHTEST_WEIGHT = 1e-3


def steer_decoder(
    circuit: stim.Circuit,
    events: ArrayLike,
    observables: ArrayLike,
    *,
    prior: stim.DetectorErrorModel | None = None,
    epochs: int = 50,
    candidates: int = 30,
    batch: int = 1000,
    std: float = 0.3,
    learning_rate: float = 0.05,
    seed: int = 0,
) -> stim.DetectorErrorModel:
    """A prior for plain matching, rewarded for few logical errors on saved shots. Test it on others.

    A parameter is the shift of the weight ln((1 - p) / p) of an edge and of its copies in other cycles.
    All candidates of an epoch decode the same shots. These are drawn from the *contested* ones, which
    a few trial candidates disagree on, since the others add the same reward to every candidate.

    Args:
        prior: Where to start, such as the last result. Default: the circuit's own noise, or SI1000.
        batch: The most shots that a candidate decodes.
        std: The policy's initial width, in units of weight.
        learning_rate: About the most that a weight moves in an epoch. A weight that has moved by less
            than about 0.1 changes hardly any of matching's answers.
    """
    for name, value, least in (("epochs", epochs, 0), ("candidates", candidates, 2), ("batch", batch, 1)):
        require_whole(name, value, least)
    events, actual = as_labelled(events, observables, circuit.num_detectors, circuit.num_observables)
    edges = as_graphlike(start_of_fit(circuit, prior)).edges()
    Decoder(edges.model(), "matching").predict(events)  # Says why, if matching cannot decode these shots.
    graph = _Graph(circuit, edges)
    policy = GaussianPolicy(np.zeros(graph.size), 1.0, std=std, seed=seed)
    loss = MaskedLoss(np.ones((1, graph.size), np.bool_), entropy=0.0)
    optimizer = torch.optim.Adam(policy.parameters(), learning_rate)
    rng, contested = np.random.default_rng(seed), np.zeros(len(events), np.bool_)
    for epoch in range(epochs):
        if epoch % _SCREEN_EVERY == 0:
            trials = policy.sample(_SCREENING_CANDIDATES).values.numpy()
            wrong = np.array([graph.fails(shifts, events, actual) for shifts in trials])
            contested |= wrong.any(axis=0) & ~wrong.all(axis=0)
        shots = rng.permutation(np.flatnonzero(contested))[:batch]
        if len(shots) == 0:
            continue
        drawn = policy.sample(candidates)
        rates = np.array([graph.fails(x, events[shots], actual[shots]).mean() for x in drawn.values.numpy()])
        with torch.enable_grad():
            optimizer.zero_grad()
            # Each epoch has other shots, so its own mean is a better baseline than a learned one.
            loss(policy, drawn, (rates - rates.mean() + 0.5)[:, None]).backward()
        optimizer.step()
    return graph.prior(policy.mean.numpy())


class _Graph:
    """A matching graph whose weights shift by one parameter per class of edges."""

    def __init__(self, circuit: stim.Circuit, edges: Mechanisms) -> None:
        self._edges = edges
        self._classes = tie(circuit, [edge.detectors for edge in edges.symptoms], by_causes=False)
        self.size = int(self._classes.max()) + 1
        self._start = -scipy.special.logit(edges.probabilities)
        self._checks = _columns([edge.detectors for edge in edges.symptoms], edges.detector_count)
        self._flips = _columns([edge.observables for edge in edges.symptoms], edges.observable_count)

    def fails(self, shifts: Array, events: Array, actual: Array) -> Array:
        matching = pymatching.Matching.from_check_matrix(
            self._checks, self._weights(shifts), faults_matrix=self._flips, use_virtual_boundary_node=True
        )
        flips = matching.decode_batch(events, bit_packed_shots=True, bit_packed_predictions=True)
        return np.asarray((flips != actual).any(axis=1))

    def prior(self, shifts: Array) -> stim.DetectorErrorModel:
        return self._edges.with_rows(self._edges.parts, scipy.special.expit(-self._weights(shifts))).model()

    def _weights(self, shifts: Array) -> Array:
        weights: Array = np.maximum(self._start + shifts[self._classes], _LIGHTEST_WEIGHT)
        return weights


def _columns(columns: list[tuple[int, ...]], height: int) -> scipy.sparse.csc_matrix:
    starts, rows = ragged(columns)
    return scipy.sparse.csc_matrix((np.ones(len(rows), np.uint8), rows, starts), (height, len(columns)))
