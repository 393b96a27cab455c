"""Check that a controller's reply is the bits that were asked for."""

from typing import Any

import numpy as np

from ....core.arrays import Array
from .protocol import Shots


class BadReplyError(Exception):
    """A reply that cannot be the bits that were asked for."""


def checked(reply: Any, *, candidates: int, shots: int, acquisitions: int, sweeps: int) -> Shots:
    """The reply as boolean arrays [candidates, shots or more, ...]. Some backends round shots up."""
    bits, sweep_bits = reply if isinstance(reply, Shots) else (reply, None)
    bits = _as_bits("bits", bits, [(candidates, max(shots, _shots_in(bits)), acquisitions)])
    if not sweeps:
        return Shots(bits)
    if sweep_bits is None:
        raise BadReplyError(
            f"the circuit has {sweeps} sweep bits, without which detections would be false; "
            "return Shots(bits, sweep_bits), with zeros if none was played"
        )
    shape = (*bits.shape[:2], sweeps)
    return Shots(bits, np.broadcast_to(_as_bits("sweep bits", sweep_bits, [shape, shape[2:]]), shape))


def _shots_in(bits: Any) -> int:
    try:
        return len(bits[0]) if np.ndim(bits[0]) == 2 else 0
    except (LookupError, ValueError, TypeError, RuntimeError):
        return 0


def _as_bits(name: str, reply: Any, shapes: list[tuple[int, ...]]) -> Array:
    expected = f"expected {name} of shape {' or '.join(str(list(shape)) for shape in shapes)}"
    try:
        values = np.asarray(reply)
    except (ValueError, TypeError, RuntimeError):
        raise BadReplyError(f"{expected}, got rows that do not form an array") from None
    if values.dtype.kind not in "biufc":
        raise BadReplyError(f"{expected}, got {type(reply).__name__}")
    if values.shape not in shapes:
        last = "measurements" if name == "bits" else name
        raise BadReplyError(f"{expected}, got {list(values.shape)}; the axes are candidates, shots, {last}")
    bits: Array = values.astype(np.bool_, copy=False)
    if values.dtype != np.bool_ and (wrong := values != bits).any():
        raise BadReplyError(f"{name} must be 0 or 1, and one is {values[wrong][0]}")
    return bits
