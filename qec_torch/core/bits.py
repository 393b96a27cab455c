"""Shots as arrays. Inside qec_torch they are always bit-packed."""

from contextlib import suppress

import numpy as np
import stim
from numpy.typing import ArrayLike

from .arrays import Array
from .errors import InputError

_BITS_AT_ONCE = 2**30


def shots_at_once(circuit: stim.Circuit) -> int:
    """How many shots Stim can simulate together in about 130 MB."""
    bits = int(circuit.num_detectors + circuit.num_measurements + 2 * circuit.num_qubits)
    return max(256, _BITS_AT_ONCE // bits)


def as_packed(shots: ArrayLike, width: int, kind: str) -> Array:
    """Rows of `width` bits, given as 0 and 1 or already packed. `kind` names the bits in errors."""
    array, size = np.asarray(shots), -(-width // 8)
    if array.ndim == 1 and width == 1:
        array = array[:, None]
    if array.ndim == 2 and array.shape[1] == width:
        if array.dtype != np.bool_ and not np.isin(array, (0, 1)).all():
            raise InputError(f"the values of {kind} must be 0 or 1")
        return pack(array.astype(np.bool_, copy=False))
    if array.ndim != 2 or array.shape[1] != size or array.dtype != np.uint8:
        raise InputError(
            f"expected {width} {kind} per shot, as booleans [shots, {width}] or packed uint8 "
            f"[shots, {size}]; got {array.dtype} {list(array.shape)}"
        )
    if width % 8 and (array[:, -1] >> width % 8).any():
        raise InputError(f"the packed shots have bits set beyond their {width} {kind}")
    return np.ascontiguousarray(array)


def as_events(shots: ArrayLike, detectors: int, observables: int) -> Array:
    """Packed detection events. Shots that are too wide by just the observables are told so."""
    try:
        return as_packed(shots, detectors, "detectors")
    except InputError as error:
        with suppress(InputError):
            as_packed(shots, detectors + observables, "bits")
            error.args = (f"{error}. Observables seem appended; use Stim's separate_observables=True",)
        raise


def as_labelled(events: ArrayLike, flips: ArrayLike, detectors: int, observables: int) -> tuple[Array, Array]:
    """Detection events, and the observables' true flips in the same shots."""
    if observables == 0:
        raise InputError("the circuit has no observable, so no shot can fail")
    if np.shape(flips)[1:] == (0,):
        raise InputError(
            "the shots have no observables; measurements do not give an observable that has Pauli targets"
        )
    events, flips = as_events(events, detectors, observables), as_packed(flips, observables, "observables")
    if len(events) != len(flips):
        raise InputError(
            f"there are {len(events):,} shots of detection events, but {len(flips):,} of observables"
        )
    if len(events) == 0:
        raise InputError("there are no shots")
    return events, flips


def pack(bits: Array) -> Array:
    return np.ascontiguousarray(np.packbits(bits, axis=-1, bitorder="little"))


def unpack(packed: Array, width: int) -> Array:
    return np.unpackbits(packed, axis=-1, count=width, bitorder="little").view(np.bool_)


def count_ones(packed: Array, width: int) -> Array:
    """[width]: in how many shots each bit is set. It never holds all the bits unpacked."""
    counts = [(packed >> bit & 1).sum(axis=0, dtype=np.int64) for bit in range(8)]
    return np.stack(counts, axis=1).ravel()[:width]
