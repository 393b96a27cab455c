"""The first guess that the network corrects: a fast decoder's answer, and where it is in doubt."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from ...core.arrays import Array
from ...core.bits import pack, unpack
from ...core.errors import InputError
from ..decoders.colour import compile_chromobius, is_colour_code
from ..decoders.decoder import default_decoder
from ..mechanisms import Mechanisms, Symptom, to_strength
from ..names import NotDecodableError, first_line
from ..unexplained import first_unexplained, shots_numbered
from .matchings import Matchings
from .memory import Memory
from .trellis import MOST_BITS, Trellis

NO_DOUBT = -20.0
_MATCHINGS = 5
_DETECTORS_AT_ONCE = 2**18


class Guess(NamedTuple):
    """Of some shots.

    Attributes:
        flips: Boolean [shots, observables].
        doubts: [shots, steps, observables]: the log-odds that the guess goes wrong at each step.
        bits: Packed [shots, steps, bytes]: the detection events, and then how the guess explains them.
    """

    flips: Array
    doubts: Array
    bits: Array

    def take(self, shots: Array | slice) -> "Guess":
        return Guess(*(each[shots] for each in self))


_Solver = Callable[[Array], tuple[Array, Array | None, list[Array]]]


class Guesser:
    """Guesses for a memory of one length.

    Args:
        trained: The memory at the length of training, which fixes the meaning of each bit.

    Attributes:
        present: Boolean [steps, inputs]: which detectors each step has.
    """

    def __init__(self, kind: str, memory: Memory, trained: Memory) -> None:
        self.memory = memory
        self._solve, explaining = _SOLVERS[kind](memory, trained)
        detectors = memory.layout.as_grid(np.ones((1, memory.errors.detector_count), np.bool_))[0]
        self.present = np.pad(detectors, ((0, 0), (0, explaining)))

    def __call__(self, events: Array) -> Guess:
        """From packed events."""
        size, parts = max(1, _DETECTORS_AT_ONCE // self.memory.errors.detector_count), []
        for start in range(0, len(events), size):
            with shots_numbered(range(start, len(events))):
                parts.append(self._guess(events[start : start + size]))
        return Guess(*map(np.concatenate, zip(*parts, strict=True)))

    def _guess(self, events: Array) -> Guess:
        try:
            flips, doubts, explanation = self._solve(events)
        except ValueError as error:
            refusal = NotDecodableError(
                f"the network's first guess cannot decode these shots: {first_line(error)}"
            )
            raise first_unexplained(self.memory.errors, events) or refusal from error
        grid = self.memory.layout.as_grid(unpack(events, self.memory.errors.detector_count))
        if doubts is None:
            doubts = np.full((*grid.shape[:2], flips.shape[1]), NO_DOUBT)
        bits = pack(np.concatenate([grid, *explanation], axis=2))
        return Guess(flips, doubts.clip(min=NO_DOUBT).astype(np.float32), bits)


def default_guess(memory: Memory) -> str:
    """The best that is fast for this code."""
    if Trellis.of(memory):
        return "exact"
    prior = memory.errors.model()
    with suppress(InputError):
        fast = default_decoder(prior)
        return {"matching": "matchings", "chromobius": "chromobius"}.get(fast, "none")
    return "none"


def by_step(memory: Memory) -> Mechanisms:
    """The errors, with each observable split into one for each step: that of the error's first detector."""
    errors, steps = memory.errors.merged(), memory.layout.steps
    count = errors.observable_count
    parts: list[tuple[Symptom, ...]] = [
        (Symptom(detectors, tuple(int(steps[list(detectors)].min()) * count + k for k in observables)),)
        for detectors, observables in errors.symptoms
    ]
    return replace(errors, parts=parts, observable_count=count * memory.layout.step_count)


def _exact(memory: Memory, trained: Memory) -> tuple[_Solver, int]:
    # The search for an order is not exact, so another length may need a little more room.
    trellis = Trellis.of(memory) or (Trellis.of(memory, MOST_BITS + 2) if memory is not trained else None)
    if trellis is None:
        raise NotDecodableError(
            f"the code is too large for the exact guess, which holds at most {MOST_BITS} detectors at a time"
        )
    tables = trellis.tables(torch.from_numpy(to_strength(memory.errors.probabilities)))

    def solve(events: Array) -> tuple[Array, Array, list[Array]]:
        signed = trellis.polarizations(tables, unpack(events, memory.errors.detector_count))
        # Doubt that a later step clears up does not count. The factors multiply to the exact polarization.
        lasting = np.maximum.accumulate(abs(signed[:, ::-1]).clip(min=1e-300), axis=1)[:, ::-1]
        factors = np.concatenate([lasting[:, :1], lasting[:, 1:] / lasting[:, :-1]], axis=1)
        return signed[:, -1] < 0, -2 * np.arctanh(factors.clip(max=1 - 1e-12)), []

    return solve, 0


def _matchings(memory: Memory, trained: Memory) -> tuple[_Solver, int]:
    layout = memory.layout
    matchings = Matchings(memory.errors, _MATCHINGS, layout.period)
    shapes = sorted(set(_shapes(trained, Matchings(trained.errors, 0, layout.period).edges)))
    number = {shape: index for index, shape in enumerate(shapes)}
    # An edge that only this length has goes to a spare channel, which is dropped.
    channels = np.array([number.get(shape, len(shapes)) for shape in _shapes(memory, matchings.edges)])
    steps = np.array([layout.steps[list(edge.detectors)].min() for edge in matchings.edges])

    def solve(events: Array) -> tuple[Array, Array, list[Array]]:
        chosen, rivals, gaps = matchings.solve(events, steps, layout.step_count)
        grids = np.zeros((2, len(events), layout.step_count, len(shapes) + 1), np.bool_)
        for grid, edges in zip(grids, (chosen, rivals), strict=True):
            shots, marked = np.divmod(np.flatnonzero(edges), edges.shape[1])
            grid[shots, steps[marked], channels[marked]] = True
        flips = np.stack([chosen[:, edges].sum(axis=1) % 2 == 1 for edges in matchings.flips.T], axis=1)
        # A tie still leans to the guess.
        return flips, -gaps.clip(min=0.1), list(grids[..., :-1])

    return solve, 2 * len(shapes)


def _shapes(memory: Memory, edges: list[Symptom]) -> list[tuple[int, ...]]:
    """What an edge shares with its copies in time: its places, counted from the start of its first step."""
    places, period = memory.layout.places.tolist(), memory.layout.period
    ends = [sorted(places[detector] for detector in edge.detectors) for edge in edges]
    return [tuple(place - each[0] // period * period for place in each) for each in ends]


def _chromobius(memory: Memory, trained: Memory) -> tuple[_Solver, int]:
    if not is_colour_code(memory.errors.model()):
        raise NotDecodableError("Chromobius needs basis and colour as each detector's fourth coordinate")
    split, count = by_step(memory), memory.errors.observable_count
    try:
        predict = compile_chromobius(split)
    except ValueError as error:
        raise NotDecodableError(f"Chromobius cannot decode this circuit: {first_line(error)}") from None

    def solve(events: Array) -> tuple[Array, None, list[Array]]:
        flips = unpack(predict(events), split.observable_count).reshape(len(events), -1, count)
        return flips.sum(axis=1) % 2 == 1, None, [flips]

    return solve, count


def _none(memory: Memory, trained: Memory) -> tuple[_Solver, int]:
    return lambda events: (np.zeros((len(events), memory.errors.observable_count), np.bool_), None, []), 0


_SOLVERS = {"exact": _exact, "matchings": _matchings, "chromobius": _chromobius, "none": _none}
