"""A platform's native gates and flux filters as a chip's records."""

import math
from collections import defaultdict
from dataclasses import replace
from functools import reduce

import numpy as np

from ...pulses.chip.description import CZ, Drive, Flux, Terms, Tone
from ..shared.chips.json_reading import Field
from .envelopes import UnplayableError, snz_of
from .natives import Natives, Track, config_kinds, duration_of, elements_of
from .qm_driver import CONFIG_KINDS, played_duration


def is_gaussian(track: Track) -> bool:
    return track.kind in ("gaussian", "drag") and track.pulses[0].start == 0


def is_net_zero(track: Track) -> bool:
    """A pulse whose lobes are nothing but their inner samples goes as samples."""
    return track.kind == "snz" and track.pulses[0].length > snz_of(track.envelope)[0] + 2


def drive_of(natives: Natives, gate: Field) -> Drive:
    """Every field is stated, since an `RX90` takes nothing from its `RX`."""
    (track,) = _as_played(natives, gate, [natives.drive(gate)])
    samples = track.samples(has_quadrature=True)
    if track.phase or len({placed.pulse.get("relative_phase").number(0.0) for placed in track.pulses}) > 1:
        raise UnplayableError(gate, "changes its phase on the way")
    if is_gaussian(track):
        return Drive(
            shape="gaussian",
            duration=len(samples) / track.rate,
            sigma=track.envelope["rel_sigma"].number() * len(samples) / track.rate,
            amplitude=track.amplitude,
            beta=track.envelope.get("beta").number(0.0),
            beta_unit=1 / track.rate,
        )
    _require_rate(natives, gate, track)
    real, imaginary = tuple(samples.real.tolist()), tuple(samples.imag.tolist())
    return Drive(shape="samples", amplitude=track.amplitude, samples=real, quadrature_samples=imaginary)


def x_of(x90: Drive | None) -> Drive | None:
    """The π pulse of a qubit that has no `RX`. Qibolab doubles a weak `RX90`, and repeats a strong one."""
    return Drive(twice=True) if x90 and abs(x90.amplitude or 0.0) > 0.5 else None


def cz_of(natives: Natives, pair: tuple[str, str]) -> CZ:
    gate, (tracks, drives) = natives.czs[pair], natives.cz(pair)
    if not tracks.keys() & {*pair, None}:
        raise UnplayableError(gate, "has no flux pulse on the pair, or one with an amplitude of 0")
    tracks = dict(zip(tracks, _as_played(natives, gate, list(tracks.values())), strict=True))
    duration = max(track.length / track.rate for track in (*natives.tracks(gate).values(), *tracks.values()))
    pulses = {owner: _flux_of(natives, gate, track) for owner, track in tracks.items()}
    flux = {name: pulse for name, pulse in pulses.items() if name is not None}
    phases = {name: x.phase for name, x in drives.items() if x.phase or name in (*pair, *flux)}
    # A spectator's virtual Z needs a parking pulse to belong to.
    flux |= {name: Flux(amplitude=0.0) for name in phases if name not in (*pair, *flux)}
    return CZ(duration=duration, flux=flux, coupler=pulses.get(None), phases=phases)


def _as_played(natives: Natives, gate: Field, tracks: list[Track]) -> list[Track]:
    """Quantum Machines' driver lengthens delays and pads pulses, which can move a gate's pulses apart."""
    if not any(kind in CONFIG_KINDS for kind in config_kinds(natives.configs)):
        return tracks
    ends: dict[str, float] = defaultdict(float)
    starts = {}
    for channel, element in elements_of(gate):
        if (kind := element["kind"].text()) in ("delay", "pulse"):
            starts[element.path] = ends[channel]
            ends[channel] += played_duration(kind, duration_of(element))
    moves = {round(starts[x.pulse.path] - x.start * 1e9 / own.rate, 6) for own in tracks for x in own.pulses}
    if len(moves) == 1:  # Pulses that all move together are the same gate.
        return tracks
    played = []
    for track in tracks:
        pulses = [x._replace(start=round(starts[x.pulse.path] * track.rate / 1e9)) for x in track.pulses]
        played.append(replace(track, pulses=pulses, length=pulses[-1].start + pulses[-1].length))
    return played


def _flux_of(natives: Natives, gate: Field, track: Track) -> Flux:
    first = track.pulses[0]
    samples = track.samples(has_quadrature=False).real[first.start :]
    amplitude, start, duration = track.amplitude, first.start / track.rate, len(samples) / track.rate
    if track.kind == "rectangular":
        return Flux(amplitude=amplitude, start=start, duration=duration)
    _require_rate(natives, gate, track)
    if is_net_zero(track):
        idle, step = snz_of(track.envelope)
        return Flux(
            shape="net-zero",
            amplitude=amplitude,
            start=start,
            duration=duration,
            idle=idle / track.rate,
            step=step,
        )
    if not samples.any():
        raise UnplayableError(track.envelope, "is 0 throughout")
    return Flux(shape="samples", amplitude=amplitude, start=start, samples=tuple(samples.tolist()))


def _require_rate(natives: Natives, gate: Field, track: Track) -> None:
    if track.rate != natives.rate:
        raise UnplayableError(
            gate, f"has {track.rate:g} samples a second, and most flux lines {natives.rate:g}"
        )


def tone_of(gate: Field) -> Tone:
    """A rectangle of the probe's height and length. The acquisition lasts until the whole gate ends."""
    ends: dict[str, float] = defaultdict(float)
    probes = []
    for channel, element in elements_of(gate):
        kind = element["kind"].text()
        if kind == "readout":
            ends[channel] += duration_of(element["acquisition"]) + element.get("time_of_flight").number(0.0)
        elif kind in ("pulse", "delay", "acquisition"):
            ends[channel] += duration_of(element)
        probes += [element["probe"]] if kind == "readout" else [element] * (kind == "pulse")
    probes = [probe for probe in probes if duration_of(probe) >= 1 and probe["amplitude"].number()]
    if not probes:
        raise UnplayableError(gate, "has no probe pulse, or one with an amplitude of 0")
    duration = sum(int(duration_of(probe)) for probe in probes)
    return Tone(
        amplitude=probes[0]["amplitude"].number(),
        duration=duration / 1e9,
        acquisition=math.ceil(max(duration, *ends.values())) / 1e9,
    )


def filters_of(config: Field, rate: float) -> tuple[Terms, tuple[float, ...]]:
    """The settling terms and the FIR taps of a flux line. An `exp` filter undoes 1 + a exp(-n / τ)."""
    settling: list[tuple[float, float]] = []
    taps: list[list[float]] = []
    for each in filter(None, config.get("filters").elements()):
        if (kind := each["kind"].text()) == "fir":
            taps += filter(None, [[tap.number() for tap in each["coefficients"].elements()]])
        elif kind != "exp":
            each["kind"].fail(f"is {kind!r}, and Qibolab 0.2.17 has only exp and fir")
        elif each["amplitude"].number():
            if each["tau"].number() <= 0:
                raise UnplayableError(each["tau"], "is not positive")
            settling.append((each["amplitude"].number(), rate / each["tau"].number()))
    if sum(min(amplitude, 0) for amplitude, _ in settling) <= -1:
        raise UnplayableError(config["filters"], "have amplitudes with no stable inverse")
    return tuple(settling), tuple(reduce(np.convolve, map(np.array, taps)).tolist()) if taps else ()
