"""The samples of QUAM's pulse classes, at 1 GS/s and an amplitude of 1."""

import math
from collections.abc import Callable

import numpy as np

from ...core.arrays import Array
from .state import Node

_ANY_PULSE = {"__class__", "id", "digital_marker", "length", "amplitude", "axis_angle"}
_LONGEST = 100_000


class UnknownPulseError(Exception):
    """The file is sound, but only the lab's own code knows this pulse's samples."""


def kind_of(pulse: Node) -> str:
    return pulse["__class__"].text().rpartition(".")[2] if pulse["__class__"] else "pulse of no class"


def require_only(pulse: Node, *fields: str) -> None:
    """Labs define classes of their own under the usual names, and another field gives them away."""
    for name, field in pulse.items():
        if name not in {*_ANY_PULSE, *fields} and field.value:
            raise UnknownPulseError(f"{pulse.where} is a {kind_of(pulse)} with the unknown field {name}")


def count(field: Node, default: int | None = None) -> int:
    """A number of samples, which is one of nanoseconds."""
    value = field.number(default)
    if value != int(value) or not 0 <= value <= _LONGEST:
        field.fail(f"must be a whole number of nanoseconds up to {_LONGEST}, not {value:g}")
    return int(value)


def length_of(pulse: Node, needed: int | None = None) -> int:
    """A class that infers its length rounds what it `needed` up to a clock cycle."""
    length = count(pulse["length"], None if needed is None else 4 * math.ceil(needed / 4))
    if length < max(needed or 0, 2):
        pulse["length"].fail(f"is {length} ns, and the pulse needs at least {max(needed or 0, 2)}")
    return length


def unit_samples(pulse: Node) -> Array:
    """Before any `axis_angle`."""
    if (shape := _SHAPES.get(kind_of(pulse))) is None:
        raise UnknownPulseError(f"{pulse.where} is a {kind_of(pulse)}, whose shape is not known here")
    return shape(pulse)


def _padded(samples: Array, length: int) -> Array:
    return np.pad(samples, (0, length - len(samples)))


def _square(pulse: Node) -> Array:
    require_only(pulse, "pre_padding", "post_padding", "zero_padding")
    before = count(pulse["pre_padding"], 0)
    after = count(pulse["post_padding"], 0) + count(pulse["zero_padding"], 0)
    length = length_of(pulse, before + after + 1) if pulse["length"] else length_of(pulse)
    return np.pad(np.ones(length - before - after), (before, after))


def _gaussian(pulse: Node) -> Array:
    require_only(pulse, "sigma", "subtracted")
    length = length_of(pulse)
    samples: Array = np.exp(-(((np.arange(length) - (length - 1) / 2) / pulse["sigma"].positive()) ** 2) / 2)
    return samples - samples[-1] if pulse["subtracted"].flag(True) else samples


def _given(pulse: Node) -> Array:
    require_only(pulse, "waveform_I", "waveform_Q")
    real = np.array(pulse["waveform_I"].numbers())
    imaginary = np.array(pulse["waveform_Q"].numbers()) if pulse["waveform_Q"] else np.zeros_like(real)
    if not len(real) == len(imaginary) > 0:
        pulse.fail("needs samples in waveform_I, and as many in waveform_Q if it has any")
    samples: Array = real + 1j * imaginary
    return samples


def _gaussian_rise(n: int) -> Array:
    return np.exp(-((5 * (np.arange(n) - n + 0.5) / max(n, 1)) ** 2) / 2)


def _flat_top(rise: Callable[[int], Array]) -> Callable[[Node], Array]:
    def shape(pulse: Node) -> Array:
        require_only(pulse, "flat_length", "smoothing_length", "post_zero_padding_length")
        flat = count(pulse["flat_length"], 0)
        if kind_of(pulse).startswith("_") or pulse["smoothing_length"]:
            edges = count(pulse["smoothing_length"], 0)
            length = length_of(pulse, flat + edges + count(pulse["post_zero_padding_length"], 0))
        else:
            length = length_of(pulse, flat)
            edges = length - flat
        if edges % 2:
            pulse.fail(f"has {edges} ns for its two edges, which is not an even number")
        return _padded(np.concatenate([rise(edges // 2), np.ones(flat), rise(edges // 2)[::-1]]), length)

    return shape


def _cosine_bipolar(pulse: Node) -> Array:
    """One version is told its edges' time and gives half to the switch. The other gives it a third."""
    require_only(pulse, "flat_length", *_SMOOTHING, *_PADDING)
    flat = count(pulse["flat_length"])
    if flat % 2:
        pulse["flat_length"].fail(f"must be even, not {flat}")
    if kind_of(pulse).startswith("_") or not pulse["length"] or any(pulse[name] for name in _SMOOTHING):
        edges, padding = (sum(count(pulse[name], 0) for name in names) for names in (_SMOOTHING, _PADDING))
        length, edge = length_of(pulse, flat + edges + padding), (edges + 2) // 4
    else:
        length = length_of(pulse, flat)
        edges, edge = length - flat, (length - flat + 1) // 3
    rise = (1 - np.cos(np.linspace(0, np.pi, edge, endpoint=False))) / 2
    switch = np.cos(np.pi * (np.arange(edges - 2 * edge) + 0.5) / max(edges - 2 * edge, 1))
    lobe = np.ones(flat // 2)
    return _padded(np.concatenate([rise, lobe, switch, -lobe, -rise[::-1]]), length)


_SMOOTHING = "smoothing_length", "smoothing_time"
_PADDING = "post_zero_padding_length", "post_zero_padding_time"
_SHAPES: dict[str, Callable[[Node], Array]] = {
    **dict.fromkeys(["SquarePulse", "FluxPulse"], _square),
    "GaussianPulse": _gaussian,
    "WaveformPulse": _given,
    **dict.fromkeys(["FlatTopGaussianPulse", "_FlatTopGaussianPulse"], _flat_top(_gaussian_rise)),
    "FlatTopCosinePulse": _flat_top(lambda n: (1 - np.cos(np.linspace(0, np.pi, n))) / 2),
    "FlatTopTanhPulse": _flat_top(lambda n: (1 + np.tanh(np.linspace(-4, 4, n))) / 2),
    "FlatTopBlackmanPulse": _flat_top(lambda n: np.blackman(2 * n)[:n]),
    **dict.fromkeys(["CosineBipolarPulse", "_CosineBipolarPulse"], _cosine_bipolar),
}
