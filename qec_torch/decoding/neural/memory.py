"""The circuit that a network was trained for, as errors on a layout, at any number of rounds."""

from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..mechanisms import Mechanisms, Symptom
from ..names import NotDecodableError
from .layout import Layout

_LEAST_SHARED = 0.95
"""Of one prior's errors, by probability, that the other must have too. Two priors of one circuit can differ
in rare errors."""
_MOST_STEPS_REPEATED = 6
"""The observables can repeat more slowly than the detectors, as in a honeycomb code."""


@dataclass(frozen=True, eq=False)
class Memory:
    errors: Mechanisms
    layout: Layout

    def fitted_to(self, other: Mechanisms) -> "Memory":
        """At the length of the circuit that has these errors. Raises if that is another circuit."""
        has, needs = ((each.detector_count, each.observable_count) for each in (other, self.errors))
        start, stop, size = self._repetition
        added, rest = divmod(has[0] - needs[0], size or 1)
        least = needs[0] - ((stop - start) // size * size if size else 0)
        if has[1] != needs[1] or rest or has[0] < least or (added and not size):
            lengths = f"{least:,} detectors" + f" and any multiple of {size:,} more" * (size > 0)
            raise NotDecodableError(
                f"the network is for another circuit, which has {_observables(needs[1])} and {lengths}; "
                f"this one has {_observables(has[1])} and {has[0]:,} detectors"
            )
        memory = self._lengthened(added)
        _require_same_circuit(memory.errors, other)
        return memory

    def shortened(self, steps: int) -> "Memory":
        """With about this many steps, if it has more and they repeat."""
        start, stop, size = self._repetition
        spare = min((self.layout.step_count - steps) * self.layout.period, stop - start - size)
        return self._lengthened(-(spare // size)) if 0 < size <= spare else self

    @cached_property
    def _repetition(self) -> tuple[int, int, int]:
        """The errors of the detectors from `start` to `stop` repeat, `size` at a time. Or all are 0."""
        components, period = self.layout.components, self.layout.period
        repeats = np.flatnonzero(components[:-period] == components[period:])
        if len(repeats) == 0 or (np.diff(self.layout.places) != 1).any():
            return 0, 0, 0
        run = max(np.split(repeats, np.flatnonzero(np.diff(repeats) > 1) + 1), key=len)
        # The first and the last copy of a detector have errors that the others lack.
        start, stop = int(run[0]) + period, int(run[-1]) + 1
        inner = {s for s in self.errors.symptoms if start <= s.detectors[0] < stop}
        # An error that lasts longer than a step meets the final measurement sooner.
        steps = self.layout.steps.tolist()
        reach = max((steps[s.detectors[-1]] - steps[s.detectors[0]] for s in inner), default=0)
        margin = max(reach - 1, 0) * period
        for size in range(period, min(_MOST_STEPS_REPEATED * period, stop - start) + 1, period):
            for end in (stop, stop - margin):
                repeated = [s for s in inner if s.detectors[0] + size < end]
                if (repeated or end == stop) and all(_shifted(s, size) in inner for s in repeated):
                    return start, end, size
        return 0, 0, 0

    def _lengthened(self, added: int) -> "Memory":
        """With more copies of the part that repeats, or with fewer."""
        if added == 0:
            return self
        cut, _, size = self._repetition
        shift = added * size

        def shifts(detector: int) -> range:
            if detector < cut:
                return range(1)
            if detector < cut + max(size, -shift):
                return range(0, shift + 1, size)
            return range(shift, shift + 1)

        copies = [(row, by) for row, s in enumerate(self.errors.symptoms) for by in shifts(s.detectors[0])]
        moved = sorted((d + by, d) for d in range(self.errors.detector_count) for by in shifts(d))
        sources = [source for _, source in moved]
        declared = dict(line.rpartition(" D")[::-2] for line in self.errors.declarations)
        errors = replace(
            self.errors,
            parts=[tuple(_shifted(part, by) for part in self.errors.parts[row]) for row, by in copies],
            probabilities=self.errors.probabilities[[row for row, _ in copies]],
            detector_count=len(sources),
            declarations=[f"{declared[str(d)]} D{to}" for to, d in moved if str(d) in declared],
        )
        places = self.layout.places[0] + np.arange(len(sources))
        return Memory(errors, Layout(self.layout.components[sources], places, self.layout.period))


def _observables(count: int) -> str:
    return f"{count:,} observable" + "s" * (count != 1)


def _shifted(symptom: Symptom, by: int) -> Symptom:
    return Symptom(tuple(detector + by for detector in symptom.detectors), symptom.observables)


def _require_same_circuit(own: Mechanisms, other: Mechanisms) -> None:
    """Noise can be stronger, weaker or missing in places. It cannot flip other detectors or observables."""
    mine: defaultdict[tuple[int, ...], set[tuple[int, ...]]] = defaultdict(set)
    theirs = mine.copy()
    for flips, errors in ((mine, own), (theirs, other)):
        for detectors, observables in errors.symptoms:
            flips[detectors].add(observables)
    for detectors, observables in other.symptoms:
        if detectors in mine and not mine[detectors] & theirs[detectors]:
            raise NotDecodableError(
                f"the network is for another circuit or basis: this one has the error "
                f"`{Symptom(detectors, observables)}`, where the network's has "
                f"`{Symptom(detectors, min(mine[detectors]))}`"
            )
    shares = [
        np.average([s.detectors in flips for s in errors.symptoms], weights=errors.probabilities)
        for errors, flips in ((own, theirs), (other, mine))
        if errors.parts
    ]
    if other.parts and max(shares) < _LEAST_SHARED:
        raise NotDecodableError(
            f"the network is for another circuit: {1 - shares[1]:.0%} of this one's errors, by probability, "
            "flip sets of detectors that no error of the network's circuit does"
        )
