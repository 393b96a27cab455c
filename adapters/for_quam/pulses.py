"""QUAM's pulses as ours, each with the fields that hold what can be learned of it."""

import math
from collections.abc import Callable, Mapping
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from ...pulses.chip.defaults import ANHARMONICITY
from ...pulses.chip.description import Drive, Flux
from ..shared.chips.plausible import require_plausible_peak
from .shapes import count, doubt_about, kind_of, length_of, require_only, unit_samples
from .state import Node

NANOSECONDS = 1e9
"""In a second."""
_DRAG = ("alpha", "anharmonicity", "detuning")
_DRAG_COSINES = ("DragCosinePulse", "DragPulseCosine")
_DRAGS = (*_DRAG_COSINES, "DragGaussianPulse", "DragPulse")
_SQUARES = ("SquarePulse", "FluxPulse")


class Slot(NamedTuple):
    """A field of the state, and its value as a function of our record of a pulse."""

    field: Node
    value: Callable[[Any], object]


Slots = Mapping[str, list[Slot]]
"""By the name of our parameter."""


class Parameter(NamedTuple):
    """A field of the chip that can be learned, and those of the state that hold it, which may be none.

    Attributes:
        owner, field: As a `Change` has them. The slots take their values from the record around the field.
        gates: Its gate, under each name that a placement may give it.
        name: A pattern for its name within the gate.
    """

    owner: str | tuple[str, str]
    field: tuple[str, ...]
    gates: list[str]
    name: str
    slots: list[Slot]


def parameters_of(
    owner: str | tuple[str, str], pulse: tuple[str, ...], slots: Slots, gates: list[str], part: str = ""
) -> list[Parameter]:
    """Those of one pulse, whose name within its gate is `part`."""
    return [Parameter(owner, (*pulse, name), gates, part + name, own) for name, own in slots.items()]


def is_analytic(pulse: Node) -> bool:
    """Whether our record of it gives the right samples at any rate."""
    return kind_of(pulse) in (*_DRAGS, *_SQUARES)


def drive_of(pulse: Node, rate: float) -> tuple[Drive, Slots]:
    """Every field of its shape is given, so that it takes none from the qubit's other pulse.

    Args:
        rate: Its port's, in samples a second.
    """
    _require_pulse(pulse)
    with pulse.field.blamed():
        drive, slots = _drag(pulse, NANOSECONDS / rate) if kind_of(pulse) in _DRAGS else _sampled_drive(pulse)
    require_plausible_peak(drive, pulse.field)
    return drive, slots


def _require_pulse(pulse: Node) -> None:
    if not pulse:
        pulse.fail("is missing")
    pulse.field.members()


def _sampled_drive(pulse: Node) -> tuple[Drive, Slots]:
    if doubt := doubt_about(pulse):
        pulse.fail(f"does not tell its shape: {doubt}")
    samples = unit_samples(pulse) * np.exp(1j * pulse["axis_angle"].number(0.0))
    amplitude, slots = _amplitude(pulse)
    real, imaginary = tuple(samples.real.tolist()), tuple(samples.imag.tolist())
    return Drive(shape="samples", amplitude=amplitude, samples=real, quadrature_samples=imaginary), slots


def _drag(pulse: Node, step: float) -> tuple[Drive, Slots]:
    """A (s + iα ṡ / 2π(anharmonicity - detuning)) exp(2πi detuning t), at t = 0, `step`, ... in ns."""
    if pulse["axis_angle"].number(0.0):
        pulse.fail("has an axis_angle, and so is no turn about x")
    length, alpha, detuning = length_of(pulse), pulse["alpha"].number(), pulse["detuning"].number(0.0)
    shape: dict[str, Any]
    if kind_of(pulse) in _DRAG_COSINES:
        require_only(pulse, *_DRAG, "subtracted")
        shape = {"shape": "cosine", "period": (length - step) / NANOSECONDS, "sampled_at": "start"}
    else:
        require_only(pulse, *_DRAG, "subtracted", "sigma")
        sigma = pulse["sigma"].positive()
        pedestal = pulse["subtracted"].flag(True) * math.exp(
            -(min((length - step) / 2 / sigma, 100) ** 2) / 2
        )
        shape = {"shape": "gaussian", "sigma": sigma / NANOSECONDS, "pedestal": pedestal}
    anharmonicity, assumed = pulse["anharmonicity"].number(0.0), None
    slots = {name: [Slot(pulse[name], attrgetter(name))] for name in ("amplitude", "detuning")}
    if anharmonicity and anharmonicity != detuning:
        slots["beta"] = [Slot(pulse["alpha"], lambda drive: drive.beta)]
    else:
        anharmonicity, slots["beta"] = -ANHARMONICITY, []
        if alpha:
            assumed = f"its quadrature needs an anharmonicity, and {anharmonicity / 1e6:g} MHz is assumed"
    drive = Drive(
        duration=length / NANOSECONDS,
        amplitude=pulse["amplitude"].number(),
        beta=alpha,
        beta_unit=1 / (math.tau * anharmonicity),
        beta_follows_detuning=True,
        detuning=detuning,
        assumed=assumed,
        **shape,
    )
    return drive, slots


def _amplitude(pulse: Node) -> tuple[float, Slots]:
    """Given samples have none, and are scaled themselves."""
    if kind_of(pulse) != "WaveformPulse":
        return pulse["amplitude"].number(), {"amplitude": [Slot(pulse["amplitude"], lambda x: x.amplitude)]}

    def scaling(field: Node) -> Slot:
        return Slot(field, lambda x: [x.amplitude * sample for sample in field.numbers()])

    return 1.0, {"amplitude": [scaling(pulse[name]) for name in ("waveform_I", "waveform_Q") if pulse[name]]}


def flux_of(pulse: Node) -> tuple[Flux, int, Slots]:
    """The second is its length in nanoseconds, with any zeros around it."""
    _require_pulse(pulse)
    with pulse.field.blamed():
        flux, length, slots = _flux(pulse)
    require_plausible_peak(flux, pulse.field)
    return flux, length, slots


def _flux(pulse: Node) -> tuple[Flux, int, Slots]:
    if pulse["axis_angle"].number(0.0) or pulse["waveform_Q"]:
        pulse.fail("is a flux pulse with a quadrature")
    if kind_of(pulse) == "SNZPulse":
        return _net_zero_of_steps(pulse) if pulse["step_amplitude"] else _net_zero_of_idle_time(pulse)
    samples, (amplitude, slots) = unit_samples(pulse).real, _amplitude(pulse)
    if kind_of(pulse) in _SQUARES:
        start, duration = int(samples.argmax()) / NANOSECONDS, float(samples.sum()) / NANOSECONDS
        return Flux(amplitude=amplitude, start=start, duration=duration), len(samples), slots
    return Flux(shape="samples", amplitude=amplitude, samples=tuple(samples.tolist())), len(samples), slots


def _net_zero(amplitude: float, step: float, *, start: int, lobe: int, idle: int) -> Flux:
    times = {"start": start, "duration": 2 * (lobe + 1) + idle, "idle": idle}
    seconds: dict[str, Any] = {name: time / NANOSECONDS for name, time in times.items()}
    return Flux(shape="net-zero", amplitude=amplitude, step=step, **seconds)


def _net_zero_of_steps(pulse: Node) -> tuple[Flux, int, Slots]:
    """That of quam_libs, whose steps have an amplitude of their own. At least four zeros follow it."""
    require_only(pulse, "step_amplitude", "step_length", "spacing")
    steps, idle = count(pulse["step_length"]), count(pulse["spacing"])
    length = length_of(pulse, 4 * math.ceil((6 + 2 * steps + idle) / 4)) // 4 * 4
    lobe, (amplitude, slots) = (length - 4 - 2 * steps - idle) // 2, _amplitude(pulse)
    if lobe < 1:
        pulse.fail("has no time left for its lobes")
    step = pulse["step_amplitude"].number() / (amplitude or 1.0)
    if steps == 1:
        height = Slot(pulse["step_amplitude"], lambda flux: flux.amplitude * flux.step)
        slots = {"amplitude": [*slots["amplitude"], height], "step": [height]}
        return _net_zero(amplitude, step, start=0, lobe=lobe, idle=idle), length, slots
    half = (1.0,) * lobe + (step,) * steps
    samples = (*half, *(0.0,) * idle, *(-x for x in reversed(half)))
    height = Slot(pulse["step_amplitude"], lambda flux: flux.amplitude * step)
    flux = Flux(shape="samples", amplitude=amplitude, samples=samples)
    return flux, length, {"amplitude": [*slots["amplitude"], height]}


def _net_zero_of_idle_time(pulse: Node) -> tuple[Flux, int, Slots]:
    """That of quam-builder, where t_phi_eff = idle + 2 (1 - step), for an even idle time."""
    require_only(pulse, "flat_length", "t_phi_eff", "padding")
    flat, effective = count(pulse["flat_length"]), pulse["t_phi_eff"].number(0.0)
    if flat % 2 or not flat or effective < 0:
        pulse.fail("needs an even, positive flat_length, and a t_phi_eff of at least 0")
    idle, (amplitude, slots) = 2 * int(effective // 2), _amplitude(pulse)
    length = length_of(pulse, flat + 2 + idle + 2 * count(pulse["padding"], 0))
    start = (length - flat - 2 - idle) // 2
    flux = _net_zero(amplitude, 1 - (effective - idle) / 2, start=start, lobe=flat // 2, idle=idle)
    # A step of exactly 0 would be read as the next idle time, in a longer pulse.
    time = Slot(pulse["t_phi_eff"], lambda flux: idle + 2 * (1 - max(flux.step, 1e-9)))
    return flux, length, {**slots, "step": [time]}
