"""A detector error model as a table."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
import stim

from ..core.arrays import Array, intern
from ..core.errors import InputError

_NEARLY_HALF = 0.5 - 1e-9


class Symptom(NamedTuple):
    """What an error flips, in ascending order."""

    detectors: tuple[int, ...]
    observables: tuple[int, ...] = ()

    def __str__(self) -> str:
        return " ".join([f"D{d}" for d in self.detectors] + [f"L{k}" for k in self.observables])


def require_prior(prior: object) -> None:
    if not isinstance(prior, stim.DetectorErrorModel):
        raise InputError(f"a prior is a stim.DetectorErrorModel, not a {type(prior).__name__}")


def combined(parts: Sequence[Symptom]) -> Symptom:
    if len(parts) == 1:
        return parts[0]
    return Symptom(
        _odd([d for p in parts for d in p.detectors]), _odd([k for p in parts for k in p.observables])
    )


def with_whole_edges(prior: stim.DetectorErrorModel) -> stim.DetectorErrorModel:
    """The prior for a decoder that reads it by itself. It is the same object unless an edge is rejoined."""
    written = Mechanisms.as_written(prior)
    whole = written.with_whole_edges()
    return prior if whole is written else whole.model()


def has_hyperedges(prior: stim.DetectorErrorModel) -> bool:
    """Whether some error flips more than two detectors."""
    lines = (line.rpartition(")")[2] for line in str(prior).splitlines() if line.lstrip().startswith("error"))
    return any(len(_parse(targets).detectors) > 2 for targets in lines)


def to_strength(probabilities: Array) -> Array:
    """θ = -ln(1 - 2p) / 2, which adds up over independent errors with one symptom."""
    strengths: Array = -0.5 * np.log1p(-2 * np.minimum(probabilities, _NEARLY_HALF))
    return strengths


def to_probability(strengths: Array) -> Array:
    probabilities: Array = -0.5 * np.expm1(-2 * strengths)
    return probabilities


@dataclass(frozen=True, eq=False)
class Mechanisms:
    """The independent errors that can be detected. No decoder can act on the others.

    Attributes:
        parts: For each error, the symptoms that `^` separates.
        declarations: The lines that give the detectors' coordinates.
    """

    parts: list[tuple[Symptom, ...]]
    probabilities: Array
    detector_count: int
    observable_count: int
    declarations: list[str]

    @staticmethod
    def of(prior: stim.DetectorErrorModel) -> "Mechanisms":
        return Mechanisms.as_written(prior).with_whole_edges()

    @staticmethod
    def as_written(prior: stim.DetectorErrorModel) -> "Mechanisms":
        require_prior(prior)
        # Stim's text keeps every digit here, and is several times faster to walk than its objects.
        rows, probabilities, declarations, parse = [], [], [], cache(_parse)
        for line in str(prior.without_tags().flattened()).splitlines():
            if not line.startswith("error"):
                declarations += [line] * line.startswith("detector(")
                continue
            number, _, targets = line.removeprefix("error(").partition(")")
            parts = tuple(map(parse, targets.split("^")))
            if not all(part.detectors for part in parts):
                # A part without detectors is no edge, so it joins one that is.
                seen = [part for part in parts if part.detectors]
                parts = (combined([*seen[:1], *(part for part in parts if not part.detectors)]), *seen[1:])
            if float(number) > 0 and _is_detected(parts):
                rows.append(parts)
                probabilities.append(float(number))
        return Mechanisms(
            rows, np.array(probabilities), prior.num_detectors, prior.num_observables, declarations
        )

    @cached_property
    def symptoms(self) -> list[Symptom]:
        return [combined(parts) for parts in self.parts]

    def with_rows(self, parts: list[tuple[Symptom, ...]], probabilities: Array) -> "Mechanisms":
        return replace(self, parts=parts, probabilities=probabilities)

    def with_whole_edges(self) -> "Mechanisms":
        """With the errors on at most two detectors in one part each, since they are edges already.

        Stim splits one if its channel has errors on each detector alone, even of probability 0. Matching
        then takes one fault for two. A split stays only in a prior whose larger errors need splitting too,
        and only if each part has unambiguous observables and comes mostly from other errors. That is so for
        a Y error at a surface code's corner, where correlated matching needs the X and Z graphs apart.
        """
        split = [
            row
            for row, parts in enumerate(self.parts)
            if len(parts) > 1 and len(self.symptoms[row].detectors) <= 2
        ]
        if split and any(len(symptom.detectors) > 2 for symptom in self.symptoms):
            totals = self._edge_totals({part.detectors for row in split for part in self.parts[row]})
            split = [
                row
                for row in split
                if any(totals[part.detectors] < 2 * self.probabilities[row] for part in self.parts[row])
            ]
        if not split:
            return self
        rows = self.parts.copy()
        for row in split:
            rows[row] = (self.symptoms[row],)
        return self.with_rows(rows, self.probabilities)

    def _edge_totals(self, supports: set[tuple[int, ...]]) -> dict[tuple[int, ...], float]:
        """The probability of all parts on each set of detectors, or 0 if their observables differ."""
        chances, kinds = dict.fromkeys(supports, 0.0), defaultdict(set)
        for parts, probability in zip(self.parts, self.probabilities.tolist(), strict=True):
            for detectors, observables in parts:
                if detectors in supports:
                    chances[detectors] += probability
                    kinds[detectors].add(observables)
        return {support: chance * (len(kinds[support]) == 1) for support, chance in chances.items()}

    def without_observables(self) -> "Mechanisms":
        return self.with_rows(
            [(Symptom(symptom.detectors),) for symptom in self.symptoms], self.probabilities
        )

    def rescaled(self, labels: Array, probabilities: Array) -> "Mechanisms":
        """The errors with label k together get `probabilities[k]`, and share it as they did before."""
        strengths = to_strength(self.probabilities)
        factors = to_strength(probabilities) / np.bincount(labels, strengths)
        return self.with_rows(self.parts, to_probability(strengths * factors[labels]))

    def merged(self) -> "Mechanisms":
        """One undecomposed error per symptom."""
        return self._summed(self.symptoms, self.probabilities)

    def edges(self) -> "Mechanisms":
        """One error per distinct part: the matching graph, if no part has over two detectors."""
        lengths = [len(parts) for parts in self.parts]
        return self._summed(
            [p for parts in self.parts for p in parts], np.repeat(self.probabilities, lengths)
        )

    def text(self) -> str:
        written = cache(str)
        lines = [
            f"error({probability!r}) {' ^ '.join(map(written, parts))}"
            for parts, probability in zip(self.parts, self.probabilities.tolist(), strict=True)
        ]
        lines += self.declarations
        last = f" D{self.detector_count - 1}"
        if self.detector_count and not any(line.endswith(last) for line in self.declarations):
            lines.append(f"detector{last}")
        return "\n".join([*lines, *(f"logical_observable L{k}" for k in range(self.observable_count)), ""])

    def model(self) -> stim.DetectorErrorModel:
        return stim.DetectorErrorModel(self.text())

    def _summed(self, symptoms: list[Symptom], probabilities: Array) -> "Mechanisms":
        labels, distinct = intern(symptoms)
        biases = np.ones(len(distinct))
        np.multiply.at(biases, labels, 1 - 2 * probabilities)
        # The product rounds away what is tiny, and there the sum is exact.
        sums = np.bincount(labels, probabilities, len(distinct))
        return self.with_rows([(s,) for s in distinct], np.where(sums < 1e-9, sums, (1 - biases) / 2))


def _is_detected(parts: tuple[Symptom, ...]) -> bool:
    return bool(parts[0].detectors if len(parts) == 1 else _odd([d for p in parts for d in p.detectors]))


def _parse(text: str) -> Symptom:
    words = text.split()
    return Symptom(
        _odd([int(w[1:]) for w in words if w[0] == "D"]), _odd([int(w[1:]) for w in words if w[0] == "L"])
    )


def _odd(indices: list[int]) -> tuple[int, ...]:
    """Those that occur an odd number of times."""
    distinct = set(indices)
    if len(distinct) < len(indices):
        distinct = {index for index in distinct if indices.count(index) % 2}
    return tuple(sorted(distinct))
