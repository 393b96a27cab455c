"""The samples of Qibolab's envelopes, from their JSON form."""

import base64
import io

import numpy as np

from ...core.arrays import Array
from ..shared.chips.json_reading import Field, FieldError, spelt

_FIELDS = {
    "rectangular": (),
    "exponential": ("tau", "upsilon", "g"),
    "gaussian": ("rel_sigma",),
    "gaussian_square": ("risefall", "sigma"),
    "drag": ("rel_sigma", "beta"),
    "snz": ("t_idling", "b_amplitude"),
    "custom": ("i_", "q_"),
}


class UnplayableError(FieldError):
    """A well-formed gate that a chip cannot describe, or Qibolab cannot play."""

    def __init__(self, field: Field, cause: str) -> None:
        super().__init__(field.file, f"{spelt(field.path).removeprefix('native_gates.')} {cause}")


def kind_of(envelope: Field) -> str:
    """A field that this kind lacks means another version of Qibolab, in which the shape differs."""
    kind = envelope["kind"].text()
    if kind not in _FIELDS:
        envelope["kind"].fail(f"is {kind!r}, and Qibolab 0.2.17 has only {', '.join(_FIELDS)}")
    for name in sorted(envelope.members().keys() - {"kind", *_FIELDS[kind]}):
        envelope.get(name).fail(f"is no field of a {kind} envelope in Qibolab 0.2.17; update the platform")
    return kind


def snz_of(envelope: Field) -> tuple[int, float]:
    """The samples between the lobes, and the height of each lobe's inner sample."""
    return _whole(envelope["t_idling"]), envelope.get("b_amplitude").number(0.5)


def samples_of(envelope: Field, count: int, *, has_quadrature: bool) -> Array:
    """I + iQ at an amplitude of 1. A flux line plays I alone."""
    with np.errstate(all="ignore"):
        samples = _in_phase(envelope, count).astype(complex)
        if has_quadrature and kind_of(envelope) == "drag":
            width = envelope["rel_sigma"].number() * count
            samples *= 1 - 1j * envelope["beta"].number() * _from_centre(count) / np.square(width)
        elif has_quadrature and kind_of(envelope) == "custom":
            samples += 1j * _stored(envelope["q_"], count)
    if not np.isfinite(samples).all():
        raise UnplayableError(envelope, "has samples that are not finite")
    return samples


def _in_phase(envelope: Field, count: int) -> Array:
    match kind_of(envelope):
        case "rectangular":
            return np.ones(count)
        case "gaussian" | "drag":
            if (sigma := envelope["rel_sigma"].number() * count) <= 0:
                raise UnplayableError(envelope["rel_sigma"], "is not positive")
            return _gaussian(count, sigma)
        case "exponential":
            times, weight = np.arange(count) / count, envelope.get("g").number(0.1)
            first, second = (np.exp(-times / envelope[name].number()) for name in ("upsilon", "tau"))
            return np.asarray((first + weight * second) / (1 + weight))
        case "gaussian_square":
            if 2 * (edge := _whole(envelope.get("risefall"))) > count:
                raise UnplayableError(envelope, f"has edges that do not fit its {count} samples")
            bell = _gaussian(2 * edge + 2, envelope.get("sigma").number(0.0))
            whole = np.insert(bell, edge + 1, np.ones(count - 2 * edge))
            return np.asarray((whole[1:-1] - bell[0]) / (1 - bell[0]))
        case "snz":
            idle, step = snz_of(envelope)
            if count <= idle or (count - idle) % 2:
                raise UnplayableError(envelope, f"cannot make two equal lobes of {count - idle} samples")
            lobe = np.append(np.ones((count - idle) // 2 - 1), step)
            return np.concatenate([lobe, np.zeros(idle), -lobe[::-1]])
        case _:
            return _stored(envelope["i_"], count)


def _from_centre(count: int) -> Array:
    return np.arange(count) - (count - 1) / 2


def _gaussian(count: int, sigma: float) -> Array:
    return np.asarray(np.exp(-np.square(_from_centre(count) / sigma) / 2))


def _whole(field: Field) -> int:
    if (number := field.number(0.0)) < 0 or not number.is_integer():
        field.fail(f"must be a whole number of samples in Qibolab 0.2.17, not {number:g}")
    return int(number)


def custom_envelope(samples: Array) -> dict[str, str]:
    """The JSON form of I + iQ."""
    envelope = {"kind": "custom"}
    for name, part in (("i_", samples.real), ("q_", samples.imag)):
        np.save(file := io.BytesIO(), np.ascontiguousarray(part))
        envelope[name] = base64.standard_b64encode(file.getvalue()).decode()
    return envelope


def stored_samples(field: Field) -> Array:
    """An `.npy` file in base64."""
    text = field.text()
    try:
        return np.lib.format.read_array(io.BytesIO(base64.standard_b64decode(text)), allow_pickle=False)
    except (ValueError, EOFError, MemoryError):
        field.fail("is not a NumPy array in base64")


def _stored(field: Field, count: int) -> Array:
    """Labs' real samples are often stored as complex ones."""
    array = stored_samples(field)
    if array.dtype.kind not in "fciu" or array.shape != (count,):
        found = f"{array.size} samples" if array.dtype.kind in "fciu" else "no numbers"
        raise UnplayableError(field, f"has {found}, where the duration needs {count}")
    return np.asarray(array.real, float)
