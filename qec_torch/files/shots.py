"""Files of shots, in Stim's formats: 01, b8, r8, ptb64, hits and dets."""

import logging
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
import stim

from ..core.arrays import Array
from ..core.bits import pack, unpack
from ..core.errors import InputError
from ..core.tape.conversion import unmeasured_observable
from ..core.tape.reading import read
from ..core.tape.renumbering import without_gaps
from .appended import CONCLUSIVE, SUGGESTIVE, evidence_for
from .text import PathLike, read_text, write_atomically

FORMATS = ("01", "b8", "r8", "ptb64", "hits", "dets")

_LETTERS = {"detectors": "D", "observables": "L", "measurements": "M", "sweep bits": "M"}
_BOTH = "detectors and observables"
_APPENDED = "--append-observables (append_observables=True in Python)"
_TELLING_SHOTS = 20
"""If this many have detection events, some observable will have flipped."""

_logger = logging.getLogger("qec_torch")


def read_events(
    path: PathLike,
    circuit: stim.Circuit,
    format: str | None = None,
    *,
    append_observables: bool | None = None,
) -> Array:
    """Bit-packed detection events. Without `format`, it is the file's extension.

    Args:
        append_observables: Whether each shot ends in the observables, as Stim's option of this name writes
            it. By default it does not, but a file whose bits say that it does is refused.
    """
    if append_observables:
        return _read_appended(path, circuit, format)[0]
    with _hinting_at_appended(path, circuit, format):
        events = _read_bits(path, circuit.num_detectors, "detectors", format)
    if append_observables is None:
        _check_not_appended(path, circuit, format, events)
    return events


def read_observables(
    path: PathLike, circuit: stim.Circuit, format: str | None = None, *, append_observables: bool = False
) -> Array:
    """Bit-packed flips of the observables. With `append_observables`, they end each shot of events."""
    if not append_observables:
        with _hinting_at_appended(path, circuit, format):
            return _read_bits(path, circuit.num_observables, "observables", format)
    events, flips = _read_appended(path, circuit, format)
    if not flips.any() and events.any() and _fits(path, circuit.num_detectors, "detectors", format):
        fault = _without_flips(path, format_of(path, format))
        if np.count_nonzero(events.any(axis=1)) >= _TELLING_SHOTS:
            raise InputError(fault)
        _logger.warning(fault)
    return flips


def read_measurements(
    path: PathLike, circuit: stim.Circuit, format: str | None = None, *, sweep: PathLike | None = None
) -> tuple[Array, Array]:
    """Bit-packed (events, observables), from raw measurements and the file of their sweep bits."""
    return Measurements.read(path, circuit, format, sweep=sweep).converted()


class Measurements(NamedTuple):
    """A circuit's measurements and sweep bits, bit-packed."""

    circuit: stim.Circuit
    bits: Array
    sweep_bits: Array | None

    @staticmethod
    def read(
        path: PathLike, circuit: stim.Circuit, format: str | None, *, sweep: PathLike | None
    ) -> "Measurements":
        if reason := unmeasured_observable(read(circuit)):
            raise InputError(f"{reason}, or give a simulator's detection events and observables")
        if circuit.num_sweep_bits and sweep is None:
            raise InputError(
                f"the circuit has {circuit.num_sweep_bits:,} sweep bits, so its measurements need the file "
                "of sweep bits too; without them, detectors would seem to fire that did not"
            )
        bits, sweep_bits = _read_bits(path, circuit.num_measurements, "measurements", format), None
        if sweep is not None:
            sweep_bits = _read_bits(sweep, circuit.num_sweep_bits, "sweep bits", format)
            require_same_shots((path, bits), (sweep, sweep_bits))
        return Measurements(circuit, bits, sweep_bits)

    def take(self, shots: slice) -> "Measurements":
        sweep_bits = None if self.sweep_bits is None else self.sweep_bits[shots]
        return Measurements(self.circuit, self.bits[shots], sweep_bits)

    def converted(self) -> tuple[Array, Array]:
        """The events and the observables."""
        converter = without_gaps(self.circuit).compile_m2d_converter()
        events, observables = converter.convert(
            measurements=self.bits, sweep_bits=self.sweep_bits, separate_observables=True, bit_packed=True
        )
        return events, observables


def require_same_shots(first: tuple[PathLike, Array], second: tuple[PathLike, Array]) -> None:
    if len(first[1]) != len(second[1]):
        raise InputError(f"{first[0]} has {len(first[1]):,} shots, but {second[0]} has {len(second[1]):,}")


def write_observables(path: PathLike, flips: Array, format: str | None = None) -> None:
    """Write boolean flips [shots, observables]."""
    format = format_of(path, format)
    if format == "ptb64" and len(flips) % 64:
        raise InputError(f"ptb64 holds shots in groups of 64, so it cannot hold {len(flips):,}")
    with tempfile.TemporaryDirectory() as folder:
        draft = Path(folder) / "flips"
        stim.write_shot_data_file(data=flips, path=str(draft), format=format, num_observables=flips.shape[1])
        write_atomically(path, draft.read_bytes())


def format_of(path: PathLike, format: str | None) -> str:
    """An extension that names a format decides. `format` is for the files that have no such extension."""
    if format not in (None, *FORMATS):
        raise InputError(f"the format must be one of {', '.join(FORMATS)}, not {format!r}")
    named = [suffix[1:].lower() for suffix in Path(path).suffixes[-2:]]
    named = named[:-1] if named[-1:] == ["txt"] else named
    if named and named[-1] in FORMATS:
        return named[-1]
    if format is None:
        raise InputError(
            f"cannot tell the format of {path}: end its name in .{', .'.join(FORMATS)}, or give the format"
        )
    return format


def _read_appended(path: PathLike, circuit: stim.Circuit, format: str | None) -> tuple[Array, Array]:
    detectors, observables = circuit.num_detectors, circuit.num_observables
    if observables == 0:
        raise InputError(f"the circuit has no observables, so none can be appended in {path}")
    if format_of(path, format) == "dets":
        events = _read_indices(path, detectors, "detectors", "dets", is_shared=True)
        flips = _read_indices(path, observables, "observables", "dets", is_shared=True)
        return _require_shots(path, events), flips
    try:
        shots = _read_bits(path, detectors + observables, _BOTH, format)
    except InputError as error:
        if _fits(path, detectors, "detectors", format):
            raise InputError(f"{error}. It does fit the detectors alone, without {_APPENDED}") from None
        raise
    if format_of(path, format) == "ptb64" and _fits(path, detectors, "detectors", format):
        alone = _read_bits(path, detectors, "detectors", format)
        if evidence_for(alone, detectors, shots, detectors + observables) > CONCLUSIVE:
            raise InputError(f"{path} seems to hold detection events alone; read it without {_APPENDED}")
    whole, rest = divmod(detectors, 8)
    tail = unpack(shots[:, whole:], rest + observables)
    return np.hstack([shots[:, :whole], pack(tail[:, :rest])]), pack(tail[:, rest:])


def _fits(path: PathLike, width: int, kind: str, format: str | None) -> bool:
    try:
        _read_bits(path, width, kind, format)
    except InputError:
        return False
    return True


def _as_if_appended(path: PathLike, circuit: stim.Circuit, format: str | None) -> Array | None:
    """The shots with both detectors and observables, if the file can be read so."""
    if circuit.num_observables == 0 or format_of(path, format) == "dets":
        return None
    try:
        return _read_bits(path, circuit.num_detectors + circuit.num_observables, _BOTH, format)
    except InputError:
        return None


@contextmanager
def _hinting_at_appended(path: PathLike, circuit: stim.Circuit, format: str | None) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        if _as_if_appended(path, circuit, format) is None:
            raise
        raise InputError(f"{error}. It does fit events with the observables appended: {_APPENDED}") from None


def _check_not_appended(path: PathLike, circuit: stim.Circuit, format: str | None, events: Array) -> None:
    """Only b8 and ptb64 do not mark where a shot ends, so only they can fit both ways unnoticed."""
    shots = _as_if_appended(path, circuit, format) if format_of(path, format) in ("b8", "ptb64") else None
    if shots is None or len(shots) == len(events):
        return
    detectors = circuit.num_detectors
    evidence = evidence_for(shots, detectors + circuit.num_observables, events, detectors)
    doubt = (
        f"{path} seems to hold {len(shots):,} shots with the observables appended, and not {len(events):,} "
        f"of events alone. If so, use {_APPENDED}; if not, --no-append-observables (False)"
    )
    if evidence > CONCLUSIVE:
        raise InputError(doubt)
    # Empty padding where detectors would be is a sign in itself, even in a few shots.
    has_padding = format_of(path, format) == "b8" and (detectors + circuit.num_observables) % 8
    if evidence > SUGGESTIVE or (has_padding and events.any()):
        _logger.warning(doubt)


def _without_flips(path: PathLike, format: str) -> str:
    lacks = "no L entries" if format == "dets" else "no flip of an observable"
    return (
        f"{path} has detection events but {lacks}, so it seems to have been written without the "
        "observables. Write it with Stim's append_observables, or give the observables in a file of their own"
    )


def _require_shots(path: PathLike, shots: Array) -> Array:
    if len(shots) == 0:
        raise InputError(f"{path} has no shots")
    return shots


def _read_bits(path: PathLike, width: int, kind: str, format: str | None) -> Array:
    if width == 0:
        raise InputError(f"the circuit has no {kind}, so {path} cannot hold any")
    format = format_of(path, format)
    if format in ("b8", "r8", "ptb64"):
        shots = _read_binary(path, width, kind, format)
    elif format == "01":
        shots = _read_digits(path, width, kind)
    else:
        shots = _read_indices(path, width, kind, format)
    return _require_shots(path, shots)


def _read_binary(path: PathLike, width: int, kind: str, format: str) -> Array:
    try:
        data = np.frombuffer(Path(path).read_bytes(), np.uint8)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    misfit = "it is cut short, or from another circuit"
    if format == "r8":
        return _from_runs(data, width, f"{path}, read as shots of {width:,} {kind}", misfit)
    size, unit = (-(-width // 8), "a shot") if format == "b8" else (8 * width, "64 shots")
    if len(data) % size:
        raise InputError(
            f"{path} has {len(data):,} bytes, which is no multiple of the {size:,} bytes of {unit} "
            f"with {width:,} {kind}: {misfit}"
        )
    if format == "ptb64":
        bits = np.unpackbits(data.reshape(-1, width, 8), axis=2, bitorder="little")
        return np.packbits(bits.transpose(0, 2, 1).reshape(-1, width), axis=1, bitorder="little")
    shots = data.reshape(-1, size).copy()
    if width % 8 and (beyond := np.flatnonzero(shots[:, -1] >> width % 8)).size:
        raise InputError(
            f"{path}, shot {beyond[0] + 1:,}: bits are set beyond the circuit's {width:,} {kind}, "
            "so the file is in another format or from another circuit, or its bytes have their bits in "
            "reverse order; Stim packs the first bit lowest"
        )
    return shots


def _from_runs(data: Array, width: int, source: str, misfit: str) -> Array:
    """A byte is a run of zeros and then a one, or 255 zeros alone. A one just past its end closes a shot."""
    is_one = data < 255
    ends = np.cumsum(data.astype(np.int64) + is_one)
    count, rest = divmod(int(ends[-1]) if len(ends) else 0, width + 1)
    shots, indices = np.divmod(ends[is_one] - 1, width + 1)
    if rest or np.count_nonzero(indices == width) != count:
        raise InputError(f"{source}, has {count:,} shots and {rest:,} bits that do not line up: {misfit}")
    return _from_indices(count, width, shots[indices < width], indices[indices < width])


def _read_digits(path: PathLike, width: int, kind: str) -> Array:
    rows = ["".join(line.split()) for line in read_text(path).split("\n")]
    for number, row in enumerate(rows, start=1):
        if row.strip("01"):
            raise InputError(f"{path}, line {number}: expected only 0 and 1, not {row.strip('01')[0]!r}")
        if row and len(row) != width:
            raise InputError(
                f"{path}, line {number}: {len(row):,} bits, but the circuit has {width:,} {kind}"
            )
    digits = np.frombuffer("".join(rows).encode(), np.uint8).reshape(-1, width)
    return np.packbits(digits == ord("1"), axis=1, bitorder="little")


def _read_indices(path: PathLike, width: int, kind: str, format: str, *, is_shared: bool = False) -> Array:
    """In `hits`, an empty line is a shot.

    A `dets` file may hold detectors and observables together. One that has only the other kind is taken
    for the wrong file, unless it `is_shared`.
    """
    text = read_text(path).upper()
    letter = _LETTERS[kind] if format == "dets" else ""
    shape = re.compile(
        r"\s*SHOT(\s+[DLM][0-9]{1,18})*\s*" if letter else r"\s*([0-9]{1,18}\s*(,\s*[0-9]{1,18}\s*)*)?"
    )
    wanted = re.compile(f"{letter}([0-9]+)")
    shots: list[int] = []
    indices: list[int] = []
    count = 0
    for number, line in enumerate(text.removesuffix("\n").split("\n") if text else (), start=1):
        if letter and not line.strip():
            continue
        if not shape.fullmatch(line):
            example = f"shot {letter}0 {letter}5" if letter else "0,5"
            raise InputError(f"{path}, line {number}: expected a shot such as `{example}`, not `{line[:60]}`")
        found = [int(index) for index in wanted.findall(line)]
        if found and max(found) >= width:
            raise InputError(
                f"{path}, line {number}: {letter}{max(found)}, but the circuit has {width:,} {kind}"
            )
        shots += [count] * len(found)
        indices += found
        count += 1
    others = "DL" if letter == "M" else "M" + "L" * (letter == "D" and not indices and not is_shared)
    if letter and (stray := re.search(f"[{others}][0-9]+", text)):
        raise InputError(f"{path} should hold {kind}, but it has {stray[0]}")
    if letter == "L" and not indices and not is_shared and "D" in text:
        raise InputError(_without_flips(path, format))
    return _from_indices(count, width, np.array(shots, np.int64), np.array(indices, np.int64))


def _from_indices(count: int, width: int, shots: Array, indices: Array) -> Array:
    packed = np.zeros((count, -(-width // 8)), np.uint8)
    np.bitwise_or.at(packed, (shots, indices // 8), (1 << indices % 8).astype(np.uint8))
    return packed
