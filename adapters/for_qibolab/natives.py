"""A platform's native gates, as what each of them plays on each channel.

A `VirtualZ` of φ advances the carrier exp(+iωt) by φ, which turns the qubit by Rz(+φ). Qibolab's compiler
calls that RZ(-φ), since it plays the mirror image of a circuit, which gives the same counts.
"""

from collections import Counter, defaultdict
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array
from ...core.limits import MAX_GATE_SAMPLES, MAX_IMPORTED_NS
from ..shared.chips.json_reading import Field, FieldError
from .envelopes import UnplayableError, kind_of, samples_of

DEFAULT_RATE = 1e9
DRIVES = {"x": "RX", "x90": "RX90"}
"""Qibolab's name for each drive pulse of a chip's qubit."""


class Placed(NamedTuple):
    """A pulse, with its start and its length in samples."""

    pulse: Field
    start: int
    length: int

    @property
    def amplitude(self) -> float:
        return self.pulse["amplitude"].number()


@dataclass
class Track:
    """What a gate does on one channel, which has `rate` samples a second and is busy for `length`."""

    rate: float
    length: int = 0
    pulses: list[Placed] = field(default_factory=list)
    virtual_zs: list[Field] = field(default_factory=list)

    @property
    def amplitude(self) -> float:
        """That of its strongest pulse. The others keep their ratios to it."""
        return max((placed.amplitude for placed in self.pulses), key=abs, default=0.0)

    @property
    def phase(self) -> float:
        return sum((turn["phase"].number() for turn in self.virtual_zs), 0.0)

    @property
    def kind(self) -> str | None:
        """That of its envelope, if it has just one."""
        return kind_of(self.envelope) if len(self.pulses) == 1 else None

    @property
    def envelope(self) -> Field:
        return self.pulses[0].pulse["envelope"]

    def samples(self, *, has_quadrature: bool) -> Array:
        """From the gate's start to the last pulse's end, in units of `amplitude`."""
        samples = np.zeros(self.pulses[-1].start + self.pulses[-1].length, complex)
        for placed in self.pulses:
            shape = samples_of(placed.pulse["envelope"], placed.length, has_quadrature=has_quadrature)
            ratio = placed.amplitude / self.amplitude if self.amplitude else 1.0
            samples[placed.start : placed.start + placed.length] = ratio * shape
        return samples


class Natives:
    """The native gates of a `parameters.json`.

    Attributes:
        qubits: Each qubit's gates, by name.
        pairs: Each pair's gates, by its key. Those in `strays` do not name two of the qubits.
        czs: Each pair's CZ. Of a pair that has one in both orders, it is the first.
        rate: The sample rate of most flux lines.
    """

    def __init__(self, parameters: Field) -> None:
        self.configs = parameters.get("configs")
        self.qubits = parameters["native_gates"]["single_qubit"].members()
        if not self.qubits:
            parameters["native_gates"]["single_qubit"].fail("has no qubits")
        self._owners = {name: name for name in self.qubits}
        for name, gates in self.qubits.items():
            for gate in ("RX", "RX90", "MZ"):
                with suppress(FieldError):  # Whoever reads the gate itself meets the fault.
                    for channel, _ in elements_of(gates.get(gate)):
                        self._owners.setdefault(channel.rpartition("/")[0], name)
        pairs = parameters["native_gates"].get("two_qubit")
        self.pairs = pairs.members() if pairs.value else {}
        self.czs: dict[tuple[str, str], Field] = {}
        self.strays: set[str] = set()
        for key, gates in self.pairs.items():
            a, _, b = key.partition("-")
            if a == b or not {a, b} <= self.qubits.keys():
                self.strays.add(key)
            elif isinstance(gates.value, dict) and gates.get("CZ").value and (b, a) not in self.czs:
                self.czs[a, b] = gates["CZ"]
        rates: Counter[float] = Counter()
        for name in filter(is_flux, self.configs.members()):
            with suppress(FieldError):
                rates[self._rate_of(name)] += 1
        self.rate = max(rates, key=rates.__getitem__, default=DEFAULT_RATE)

    def owner(self, channel: str) -> str | None:
        """The qubit of a channel such as `0/flux`. A coupler's has none."""
        return self._owners.get(channel.rpartition("/")[0])

    def config(self, qubit: str, role: str) -> Field:
        """Of the qubit's channel, such as its "flux"; null if it has none."""
        names = [x for x in self.configs.members() if self.owner(x) == qubit and x.endswith(f"/{role}")]
        return self.configs.get(names[0] if names else f"{qubit}/{role}")

    def tracks(self, gate: Field) -> dict[str, Track]:
        """By channel. Qibolab cuts a duration down to whole samples, and an `align` that it loads is idle."""
        tracks: dict[str, Track] = {}
        for channel, element in elements_of(gate):
            track = tracks.setdefault(channel, Track(self._rate_of(channel)))
            match kind := element["kind"].text():
                case "virtualz":
                    track.virtual_zs.append(element)
                case "delay" | "pulse":
                    length = int(duration_of(element) * (track.rate / 1e9))
                    if track.length + length > MAX_GATE_SAMPLES:
                        raise UnplayableError(
                            gate, f"is longer than the limit of {MAX_GATE_SAMPLES:,} samples"
                        )
                    if kind == "pulse" and element.get("chirp"):
                        raise UnplayableError(element, "has a chirp")
                    if kind == "pulse" and length:
                        track.pulses.append(Placed(element, track.length, length))
                    track.length += length
                case "acquisition" | "readout":
                    raise UnplayableError(element, "measures within a gate")
                case _ if kind != "align":
                    element["kind"].fail(f"is {kind!r}, which Qibolab 0.2.17 does not have")
        return tracks

    def drive(self, gate: Field) -> Track:
        """The one track of an `RX` or an `RX90`."""
        playing = [track for track in self.tracks(gate).values() if track.pulses or track.virtual_zs]
        if len(playing) != 1 or not playing[0].pulses:
            raise UnplayableError(gate, "plays on several channels" if playing[1:] else "has no pulse")
        return playing[0]

    def cz(self, pair: tuple[str, str]) -> tuple[dict[str | None, Track], dict[str, Track]]:
        """The flux tracks by qubit, with the coupler's under None, and the drive tracks by qubit."""
        flux: dict[str | None, Track] = {}
        drives: dict[str, Track] = defaultdict(lambda: Track(self.rate))
        for channel, track in self.tracks(self.czs[pair]).items():
            owner = self.owner(channel)
            if track.amplitude and (not is_flux(channel) or owner in flux):
                raise UnplayableError(
                    self.czs[pair], f"plays on {channel}, beyond qubits' flux and one coupler"
                )
            if track.amplitude:
                flux[owner] = track
            elif owner and channel.endswith("/drive"):
                drives[owner] = track
            elif track.phase:
                raise UnplayableError(
                    self.czs[pair], f"has a virtual Z on {channel}, which is no qubit's drive"
                )
        return flux, drives

    def _rate_of(self, channel: str) -> float:
        stated = self.configs.get(channel, "sampling_rate")
        if not 1e7 <= (rate := stated.number(DEFAULT_RATE)) <= 1e11:
            stated.fail(f"must be in samples a second, such as 1e9, not {rate:g}")
        return rate


def is_flux(channel: str) -> bool:
    return channel.endswith("/flux")


def elements_of(gate: Field) -> list[tuple[str, Field]]:
    """The channel and the instruction of each element of a pulse sequence."""
    is_old = [
        x for x in (gate.value if isinstance(gate.value, list) else [gate.value]) if isinstance(x, dict)
    ]
    if is_old:
        gate.fail(
            "is not a list of [channel, pulse], so it comes from Qibolab 0.1; convert the platform to 0.2"
        )
    return [(element[0].text(), element[1]) for element in gate.elements()]


def config_kinds(configs: Field) -> list[object]:
    """Those of the channels' and instruments' configurations, which tell a platform's driver."""
    return [x.get("kind").value for x in configs.members().values() if isinstance(x.value, dict)]


def duration_of(element: Field) -> float:
    """In nanoseconds."""
    if not 0 <= (duration := element["duration"].number()) < MAX_IMPORTED_NS:
        element["duration"].fail(f"must be in nanoseconds, from 0 to {MAX_IMPORTED_NS:,}, not {duration:g}")
    return duration
