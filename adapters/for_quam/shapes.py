"""The samples of QUAM's pulse classes, at 1 GS/s and an amplitude of 1."""

import math
from collections.abc import Callable

import numpy as np

from ...core.arrays import Array
from ...core.limits import MAX_GATE_SAMPLES
from .state import Node

_ANY_PULSE = {"__class__", "id", "digital_marker", "length", "amplitude", "axis_angle"}
_WIDEST_FILTER, _HIGHEST_SLEPIAN = 100, 20


def kind_of(pulse: Node) -> str:
    return pulse.class_name.rpartition(".")[2] or "pulse of no class"


def doubt_about(pulse: Node) -> str | None:
    """Why its samples are a guess, if public code has several classes with its name and its fields."""
    if kind_of(pulse) == "SlepianPulse":
        is_told = any(pulse[name] for name in (*_ADIABATIC, *_LIFTED_SLEPIAN, *_SLEPIAN))
    elif kind_of(pulse) == "CosineBipolarPulse" and pulse.class_name.startswith("quam_libs."):
        is_told = not pulse["length"] or any(pulse[name] for name in _SMOOTHING)
    else:
        return None
    return None if is_told else f"public code has several shapes of {kind_of(pulse)}, and one is guessed"


def require_only(pulse: Node, *fields: str) -> None:
    """Labs define classes of their own under the usual names, and another field gives them away."""
    for name, field in pulse.items():
        if name not in {*_ANY_PULSE, *fields} and field.value:
            pulse.fail(f"is a {kind_of(pulse)} with the unknown field {name}")


def count(field: Node, default: int | None = None, *, most: int = MAX_GATE_SAMPLES) -> int:
    """A number of samples, which is one of nanoseconds."""
    value = field.number(default)
    if value != int(value) or not 0 <= value <= most:
        field.fail(f"must be a whole number of nanoseconds up to {most}, not {value:g}")
    return int(value)


def length_of(pulse: Node, needed: int | None = None) -> int:
    """A class that infers its length rounds what it `needed` up to a clock cycle."""
    length = count(pulse["length"], None if needed is None else 4 * math.ceil(needed / 4))
    if length < max(needed or 0, 2):
        pulse["length"].fail(f"is {length} ns, and the pulse needs at least {max(needed or 0, 2)}")
    pulse.state.spend(length)
    return length


def unit_samples(pulse: Node) -> Array:
    """Before any `axis_angle`."""
    if (shape := _SHAPES.get(kind_of(pulse))) is None:
        pulse.fail(f"is a {kind_of(pulse)}, whose shape is not known here")
    with np.errstate(all="ignore"):
        samples = shape(pulse)
    if not np.isfinite(samples).all():
        pulse.fail("has samples that are not finite")
    return samples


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
    if not 0 < len(real) == len(imaginary) <= MAX_GATE_SAMPLES:
        pulse.fail(f"needs 1 to {MAX_GATE_SAMPLES} samples in waveform_I, and as many in any waveform_Q")
    samples: Array = real + 1j * imaginary
    return samples


def _gaussian_rise(n: int) -> Array:
    return np.exp(-((5 * (np.arange(n) - n + 0.5) / max(n, 1)) ** 2) / 2)


def _cosine_rise(n: int) -> Array:
    """From 0 to one step short of 1."""
    return np.asarray((1 - np.cos(np.linspace(0, np.pi, n, endpoint=False))) / 2)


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
    rise = _cosine_rise(edge)
    switch = np.cos(np.pi * (np.arange(edges - 2 * edge) + 0.5) / max(edges - 2 * edge, 1))
    lobe = np.ones(flat // 2)
    return _padded(np.concatenate([rise, lobe, switch, -lobe, -rise[::-1]]), length)


def _padded_flat_top(pulse: Node, rise: Callable[[int], Array], flat: int = 0, edges: int = 0) -> Array:
    """Its length follows from its parts. `flat` and `edges` are the class's defaults."""
    flat, edges = count(pulse["flat_length"], flat), count(pulse["smoothing_time"], edges)
    before = count(pulse["pre_padding"], 0)
    length = length_of(pulse, before + flat + edges + count(pulse["post_padding"], 0))
    parts = np.zeros(before), rise(edges // 2), np.ones(flat), rise(edges - edges // 2)[::-1]
    return _padded(np.concatenate(parts), length)


def _cosine_flat_top(pulse: Node) -> Array:
    """One version is told its edges' time. The other fills its length, and its fall begins at 1."""
    require_only(pulse, "flat_length", *_EDGES_AND_PADDING)
    if not pulse["length"] or any(pulse[name] for name in _EDGES_AND_PADDING):
        return _padded_flat_top(pulse, _cosine_rise)
    flat = count(pulse["flat_length"], 0)
    edges = length_of(pulse, flat) - flat
    return np.concatenate([_cosine_rise(edges // 2), np.ones(flat), 1 - _cosine_rise(edges - edges // 2)])


def _cosine_lobe(pulse: Node) -> Array:
    require_only(pulse, "zero_padding")
    length = length_of(pulse, (zeros := count(pulse["zero_padding"], 0)) + 2)
    return _padded(np.hanning(length - zeros), length)


def _prolate(pulse: Node, length: int, bandwidth: float, order: int = 0) -> Array:
    """The discrete prolate spheroidal sequence, which is Slepian's window."""
    from scipy.signal.windows import dpss

    if not (0 < bandwidth < length / 2 and order < length):
        pulse.fail(f"has no Slepian window of {length} samples with a bandwidth of {bandwidth:g}")
    return np.asarray(dpss(length, bandwidth, Kmax=order + 1)[order])


def _lifted(window: Array) -> Array:
    return np.asarray((window - window[0]) / (window.max() - window[0]))


def _slepian_flat_top(pulse: Node) -> Array:
    require_only(pulse, "flat_length", "slepian_NW", *_EDGES_AND_PADDING)

    def rise(n: int) -> Array:
        return _lifted(_prolate(pulse, 2 * n, pulse["slepian_NW"].number(2.0))[:n]) if n else np.zeros(0)

    return _padded_flat_top(pulse, rise, flat=64, edges=24)


def _slepian(pulse: Node) -> Array:
    """Three public classes have this name, and their fields tell them apart."""
    if any(pulse[name] for name in _ADIABATIC):
        return _fast_adiabatic(pulse)
    if any(pulse[name] for name in _LIFTED_SLEPIAN):
        require_only(pulse, *_LIFTED_SLEPIAN)
        before, after = count(pulse["pre_padding"], 0), count(pulse["post_padding"], 0)
        length = length_of(pulse, before + after + 1) if pulse["length"] else 64
        window = _prolate(pulse, length - before - after, pulse["slepian_NW"].number(2.5))
        return np.pad(_lifted(window), (before, after))
    require_only(pulse, *_SLEPIAN)
    length, order = length_of(pulse), count(pulse["slepian_order"], 0, most=_HIGHEST_SLEPIAN)
    window = _prolate(pulse, length, min(pulse["time_bandwidth"].number(4.0), length / 2 - 1e-9), order)
    return np.asarray(window / abs(window).max())


def _fast_adiabatic(pulse: Node) -> Array:
    """Martinis and Geller's pulse, whose square goes as the fall of cot θ.

    θ(τ) = θ_i + (θ_f - θ_i) [(1 - c) sin² πτ + c sin² 3πτ], which it reaches at the time t = ∫ sin θ dτ.
    """
    require_only(pulse, *_ADIABATIC)
    first, last = pulse["theta_i"].number(0.1), pulse["theta_f"].number(math.pi / 2)
    weight, taus = pulse["coeffs"].number(0.0), np.linspace(0, 1, length_of(pulse))

    def angle(tau: Array) -> Array:
        swing = (1 - weight) * np.sin(np.pi * tau) ** 2 + weight * np.sin(3 * np.pi * tau) ** 2
        return np.asarray(first + (last - first) * swing)

    nodes, weights = np.polynomial.legendre.leggauss(16)
    times = np.append(0, np.cumsum(np.sin(angle(taus[:-1, None] + taus[1] * (nodes + 1) / 2)) @ weights))
    cotangents = 1 / np.tan(np.interp(taus, times / times.max(), angle(taus)))
    flux = np.sqrt(cotangents.max() - cotangents)
    return np.asarray(flux / flux.max())


def _gaussian_filtered(pulse: Node) -> Array:
    """A square, or two opposite ones, in mid-pulse, filtered and scaled back to a peak of 1."""
    from scipy.ndimage import gaussian_filter1d

    paddings = "padding_length", "post_zero_padding_length"
    require_only(pulse, "pulse_length", "gaussian_filter_frequency_mhz", "sample_rate", *paddings)
    core = np.ones(count(pulse["pulse_length"]))
    length = length_of(pulse, len(core) + sum(count(pulse[name], 0) for name in paddings))
    if "Bipolar" in kind_of(pulse):  # The class drops the sign of its amplitude.
        core[len(core) // 2 :] = -1
        core *= math.copysign(1, pulse["amplitude"].number())
    cutoff = pulse["gaussian_filter_frequency_mhz"]
    if (
        not 0.01
        < (sigma := pulse["sample_rate"].number(1e9) / (2e6 * math.pi * cutoff.positive()))
        <= _WIDEST_FILTER
    ):
        cutoff.fail(f"makes a filter {sigma:.3g} samples wide, and the limit is {_WIDEST_FILTER}")
    samples = gaussian_filter1d(_padded(np.pad(core, ((length - len(core)) // 2, 0)), length), sigma)
    return np.asarray(samples / abs(samples).max())


_ADIABATIC = "theta_i", "theta_f", "coeffs"
_LIFTED_SLEPIAN = "slepian_NW", "pre_padding", "post_padding"
_SLEPIAN = "time_bandwidth", "slepian_order"
_EDGES_AND_PADDING = "smoothing_time", "pre_padding", "post_padding"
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
    "CosineFlatTopPulse": _cosine_flat_top,
    "CosineFluxPulse": _cosine_lobe,
    "SlepianPulse": _slepian,
    "SlepianFlatTopPulse": _slepian_flat_top,
    "GaussianFilteredSquarePulse": _gaussian_filtered,
    "GaussianFilteredSymmetricBipolarPulse": _gaussian_filtered,
}
