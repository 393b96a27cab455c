"""A chip as records. Units are seconds, hertz and radians, and amplitudes are fractions of full scale.

On a line that states its span, such as by `flux_volts`, amplitudes are volts.

A field that is None is not known. `defaults.py` says what is then assumed.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Literal

from ...core.errors import InputError
from ...core.limits import MAX_SAMPLE_RATE

Terms = tuple[tuple[float, float], ...]
Span = tuple[float, float]
PhaseUnit = Literal["turns", "radians"]

_TIME = ("in seconds, such as 40e-9", lambda x: 0 < x < 1e-3)
_DELAY = ("in seconds, such as 4e-9", lambda x: 0 <= x < 1e-3)
_COHERENCE = ("in seconds, such as 50e-6", lambda x: 1e-8 < x <= 1)
_CHANCE = ("a probability of at most 0.5", lambda x: 0 <= x <= 0.5)
_SPAN = ("the lowest and the highest sample, such as [-0.5, 0.5]", lambda x: x[0] < 0 < x[1])
_RANGES: dict[str, tuple[str, Callable[[Any], bool]]] = {
    **dict.fromkeys(["drive_volts", "flux_volts", "readout_volts", "coupler_volts"], _SPAN),
    **dict.fromkeys(["duration", "sigma", "period", "acquisition", "grid"], _TIME),
    **dict.fromkeys(["start", "ramp", "idle", "wait"], _DELAY),
    **dict.fromkeys(["t1", "t2", "leakage_lifetime"], _COHERENCE),
    **dict.fromkeys(["gate_error", "readout_error", "reset_error", "error", "leakage"], _CHANCE),
    **dict.fromkeys(["leakage_removal", "leakage_transport"], ("a probability", lambda x: 0 <= x <= 1)),
    **dict.fromkeys(["present", "absent"], ("a positive number of epochs", lambda x: x > 0)),
    "heating": ("a rate in 1/s, such as 250", lambda x: 0 <= x < 1e7),
    "frequency": ("in hertz, such as 5.1e9", lambda x: 1e8 <= x <= 1e11),
    "anharmonicity": ("in hertz and negative, such as -210e6", lambda x: -2e9 <= x <= -1e6),
    "drive_strength": ("in hertz, such as 125e6", lambda x: x >= 1e5),
    "coupling": ("in hertz and positive, such as 12e6", lambda x: 1e5 <= x <= 1e9),
    "sample_rate": (
        f"from 1e7 to {MAX_SAMPLE_RATE:g} samples a second",
        lambda x: 1e7 <= x <= MAX_SAMPLE_RATE,
    ),
    "flux_period": ("positive", lambda x: x > 0),
    "flux_bias": ("in flux quanta, between -0.5 and 0.5", lambda x: abs(x) < 0.5),
    **dict.fromkeys(["asymmetry", "pedestal"], ("at least 0 and below 1", lambda x: 0 <= x < 1)),
}
"""By field name. They are wide, and mostly catch a value in the wrong unit."""


@dataclass(frozen=True, kw_only=True)
class _Record:
    def __post_init__(self) -> None:
        for name, value in ((each.name, getattr(self, each.name)) for each in fields(self)):
            if not all(map(math.isfinite, _numbers(value))):
                raise InputError(f"{name} must be finite, not {value!r}")
            if name in _RANGES and value is not None and not _RANGES[name][1](value):
                raise InputError(f"{name} must be {_RANGES[name][0]}, not {value!r}")

    def _require_only(self, shape: str | None, owners: Mapping[str, tuple[str, ...]]) -> None:
        """Refuse a field that this shape would ignore."""
        for name, shapes in owners.items():
            if shape is not None and shape not in shapes and getattr(self, name):
                raise InputError(f"{name} belongs to the shape {' or '.join(shapes)}, not to {shape}")


def require_qubit_name(name: object) -> None:
    if not isinstance(name, str) or not name or not name.isprintable() or name.strip() != name or "," in name:
        raise InputError(f"{name!r} cannot name a qubit: use text without commas or outer spaces")


def _numbers(value: object) -> list[float]:
    if isinstance(value, Mapping):
        return _numbers(tuple(value.values()))
    if isinstance(value, tuple):
        return [number for item in value for number in _numbers(item)]
    return [value] if isinstance(value, float) else []


@dataclass(frozen=True, kw_only=True)
class Drive(_Record):
    """A microwave pulse. See `CosineDrag`, `GaussianDrag` and `SampledDrive` for the fields.

    Attributes:
        samples, quadrature_samples: I and Q at the chip's sample rate, which `amplitude` multiplies.
        twice: Whether the waveform plays two times in a row, as a π pulse that is made of π/2 pulses.
        assumed: Why this is not the lab's own pulse, if it is not.
    """

    shape: Literal["cosine", "gaussian", "samples"] | None = None
    duration: float | None = None
    amplitude: float | None = None
    beta: float | None = None
    beta_unit: float | None = None
    beta_follows_detuning: bool | None = None
    detuning: float | None = None
    sigma: float | None = None
    pedestal: float | None = None
    lifted: bool | None = None
    period: float | None = None
    sampled_at: Literal["middle", "start"] | None = None
    samples: tuple[float, ...] | None = None
    quadrature_samples: tuple[float, ...] | None = None
    phase_before: float | None = None
    phase_after: float | None = None
    twice: bool | None = None
    assumed: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        drag = ["beta", "beta_unit", "beta_follows_detuning", "detuning", "sampled_at"]
        analytic = dict.fromkeys(drag, ("cosine", "gaussian"))
        own = dict.fromkeys(["sigma", "pedestal", "lifted"], "gaussian") | {"period": "cosine"}
        own |= dict.fromkeys(["samples", "quadrature_samples"], "samples")
        self._require_only(self.shape, analytic | {name: (shape,) for name, shape in own.items()})
        if self.quadrature_samples and len(self.quadrature_samples) != len(self.samples or ()):
            raise InputError("samples and quadrature_samples differ in length")


@dataclass(frozen=True, kw_only=True)
class Flux(_Record):
    """A flux pulse, which begins `start` into its gate. See `FluxPulse` for the fields.

    Attributes:
        samples: At the chip's sample rate. `amplitude` multiplies them.
    """

    shape: Literal["rectangular", "net-zero", "samples"] = "rectangular"
    amplitude: float
    duration: float | None = None
    start: float = 0.0
    ramp: float = 0.0
    idle: float = 0.0
    step: float = 0.0
    samples: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        owners = {"ramp": "rectangular", "idle": "net-zero", "step": "net-zero", "samples": "samples"}
        self._require_only(self.shape, {name: (shape,) for name, shape in owners.items()})
        self._require_only(self.shape, {"duration": ("rectangular", "net-zero")})
        if self.shape == "samples" and not self.samples:
            raise InputError("the shape samples needs samples")


@dataclass(frozen=True, kw_only=True)
class CZ(_Record):
    """A CZ of flux pulses.

    Attributes:
        duration: Default: until its last pulse ends.
        flux: By qubit. A pulse on a qubit outside the pair parks it.
        phases: By qubit, parked ones too: the angle θ of the virtual Rz(θ) that follows.
    """

    duration: float | None = None
    flux: Mapping[str, Flux] = field(default_factory=dict)
    coupler: Flux | None = None
    phases: Mapping[str, float] = field(default_factory=dict)
    assumed: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.flux and self.coupler is None:
            raise InputError("a cz needs a flux pulse or a coupler pulse")


@dataclass(frozen=True, kw_only=True)
class Tone(_Record):
    """A readout tone, rectangular or with smooth ramps. By default the `acquisition` lasts as long."""

    amplitude: float = 0.1
    duration: float = 500e-9
    ramp: float = 0.0
    acquisition: float | None = None
    assumed: str | None = None


@dataclass(frozen=True, kw_only=True)
class ResetPulse(_Record):
    """A flux pulse and then a wait. With an amplitude of 0 it only leaves time for the lab's own reset."""

    amplitude: float = 0.0
    duration: float = 160e-9
    ramp: float = 0.0
    wait: float = 0.0
    assumed: str | None = None


@dataclass(frozen=True, kw_only=True)
class Defect(_Record):
    """A two-level defect that jumps at random into resonance with its qubit, and out again.

    Attributes:
        t1: The qubit's T1 while it is there.
        present, absent: How long it stays, and stays away, on average, in epochs.
    """

    t1: float
    present: float
    absent: float


@dataclass(frozen=True, kw_only=True)
class Qubit(_Record):
    """One transmon, with its lines and its pulses.

    Attributes:
        frequency: Where it idles.
        position: Where to draw it.
        flux_period: The flux sample that makes one flux quantum.
        flux_bias: How far from its highest frequency it idles, in flux quanta.
        asymmetry: Of its two junctions.
        drive_strength: The Rabi frequency of a full-scale drive sample.
        settling, reflections: Of its flux line, as `Predistortion` takes them.
        fir: The taps of a filter that the lab adds to those, at the chip's sample rate.
        t2: With an echo.
        gate_error: The Pauli error of a calibrated one-qubit gate, decay included.
        readout_error: The mean of the errors of reading 0 and 1.
        leakage_lifetime: How long it stays in |2⟩. Without one, leakage only depolarizes.
        heating: The rate at which it leaks by itself, in 1/s.
        leakage_removal: The chance that a step in each cycle empties |2⟩, while other qubits are reset.
        flux_crosstalk, drive_crosstalk: The share of each other qubit's samples that reaches it.
        x, x90: The π and the π/2 pulse. Each takes what it lacks from the other, and shares it in learning.
        drive_volts, flux_volts, readout_volts: The lowest and the highest sample that the line can play on
            top of its offset, if its amplitudes are volts.
        active: Whether the lab keeps it calibrated. A circuit is placed on such qubits if it fits there.
        unusable: Why no circuit should be placed on it, if none should.
    """

    frequency: float | None = None
    anharmonicity: float | None = None
    position: tuple[float, float] | None = None
    flux_period: float | None = None
    flux_bias: float = 0.0
    asymmetry: float = 0.0
    drive_strength: float | None = None
    settling: Terms = ()
    reflections: Terms = ()
    fir: tuple[float, ...] = ()
    t1: float | None = None
    t2: float | None = None
    gate_error: float | None = None
    readout_error: float | None = None
    reset_error: float | None = None
    leakage_lifetime: float | None = None
    heating: float = 0.0
    leakage_removal: float = 0.0
    flux_crosstalk: Mapping[str, float] = field(default_factory=dict)
    drive_crosstalk: Mapping[str, float] = field(default_factory=dict)
    defects: tuple[Defect, ...] = ()
    x: Drive | None = None
    x90: Drive | None = None
    readout: Tone | None = None
    reset: ResetPulse | None = None
    drive_volts: Span | None = None
    flux_volts: Span | None = None
    readout_volts: Span | None = None
    active: bool = True
    unusable: str | None = None


@dataclass(frozen=True, kw_only=True)
class Pair(_Record):
    """Two coupled qubits.

    Attributes:
        coupler: Default: fixed if it has a `cz` without a coupler pulse, and else tunable.
        coupling: g, in hertz; for a tunable coupler, on the plateau of its pulse.
        error: The Pauli error of a calibrated CZ, decay included.
        zz: How much higher either qubit's frequency is while the other is in |1⟩, between their gates.
        leakage: The mean chance that a calibrated CZ leaks.
        leakage_transport: The chance that a CZ passes one qubit's leakage on to the other.
        coupler_volts: As a qubit's `flux_volts`.
    """

    coupler: Literal["fixed", "tunable"] | None = None
    coupling: float | None = None
    error: float | None = None
    zz: float = 0.0
    leakage: float = 0.0
    leakage_transport: float = 0.0
    cz: CZ | None = None
    coupler_volts: Span | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.cz and self.coupler and (self.coupler == "tunable") != (self.cz.coupler is not None):
            has = "has no" if self.cz.coupler is None else "cannot have a"
            raise InputError(f"the coupler is {self.coupler}, and its cz {has} coupler pulse")

    @property
    def is_fixed(self) -> bool:
        return self.cz.coupler is None if self.cz else self.coupler == "fixed"


@dataclass(frozen=True, kw_only=True)
class Origin(_Record):
    """The lab's own file that a chip was imported from, into a copy of which a calibration goes back.

    Attributes:
        phase_unit: That of the file's CZ phases, if the user stated it.
    """

    format: str
    path: str | None = None
    phase_unit: PhaseUnit | None = None


@dataclass(frozen=True, kw_only=True)
class Chip(_Record):
    """What a lab believes of its processor. `qec_torch.read_chip` reads one from a file.

    Attributes:
        grid: Every gate starts on a multiple of this.
        sample_rate: Of the samples and taps in this description.
        conjugate: Whether the lab's drive samples s make the signal Re[s exp(+iωt)], so that Ω = s*.
        has_reset: Without one, a measured qubit stays as it is, and software accounts for that.
        learn: Patterns of the parameters to learn, such as `X(*).amplitude`. Default: all that modules do.
    """

    name: str = "chip"
    qubits: Mapping[str, Qubit]
    pairs: Mapping[tuple[str, str], Pair] = field(default_factory=dict)
    grid: float = 8e-9
    sample_rate: float = 1e9
    conjugate: bool = False
    has_reset: bool = True
    learn: tuple[str, ...] | None = None
    origin: Origin | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.qubits:
            raise InputError("a chip needs at least one qubit")
        for name, qubit in self.qubits.items():
            require_qubit_name(name)
            for other in sorted(
                {*qubit.flux_crosstalk, *qubit.drive_crosstalk} - (self.qubits.keys() - {name})
            ):
                raise InputError(
                    f"qubit {name} has crosstalk from {other}, which is no other qubit of the chip"
                )
            if qubit.reset and not self.has_reset:
                raise InputError(f"qubit {name} has a reset, though has_reset is false")
        for (a, b), pair in self.pairs.items():
            cz = pair.cz
            for name in [x for x in (a, b, *(cz.flux if cz else ())) if x not in self.qubits][:1]:
                raise InputError(f"the pair {a}-{b} names the qubit {name}, which the chip lacks")
            if (b, a) in self.pairs:
                raise InputError(f"the pair {a}-{b} " + ("needs two qubits" if a == b else "is given twice"))
            for name in sorted(cz.phases.keys() - {a, b, *cz.flux} if cz else ())[:1]:
                raise InputError(f"the cz of {a}-{b} has a phase for {name}, but no flux pulse")

    def pair_of(self, a: str, b: str) -> tuple[str, str] | None:
        """The key of two qubits' pair, in whichever order the chip has it."""
        return next((key for key in ((a, b), (b, a)) if key in self.pairs), None)
