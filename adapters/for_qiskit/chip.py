"""A chip from a Qiskit `Target`, which has error rates and durations, and no pulses."""

import sys
from dataclasses import replace
from typing import Any

from ...core.errors import InputError
from ...pulses.chip.description import Chip, Drive, Pair, Qubit, ResetPulse, Tone
from ..shared.chips.imported import Account, Imported
from ..shared.chips.plausible import pauli_error, plausible

_ONE_QUBIT = ("sx", "x", "rx", "r", "u2", "u3", "u")
_LIKE_CZ = ("cz", "ecr", "cx")
_NO_PULSES = "a Qiskit Target has no pulses"
_BROKEN = 0.5
"""IBM gives an error of 1 to what it could not calibrate. From here on, a result says nothing."""


def recognises(source: object) -> bool:
    """A backend stands for its target. Whoever has either has imported Qiskit."""
    transpiler = sys.modules.get("qiskit.transpiler")
    return transpiler is not None and isinstance(getattr(source, "target", source), transpiler.Target)


def read(source: Any) -> Imported:
    target, account = getattr(source, "target", source), Account()
    if not target.num_qubits:
        raise InputError("the Target has no qubits of its own; give that of a processor")
    has_reset = "reset" in target.operation_names
    qubits = {f"q{index}": _qubit(target, index, account) for index in range(target.num_qubits)}
    account.assume(f"default pulses and tunable couplers, since {_NO_PULSES}")
    account.take("that it has a reset" if has_reset else "that it has no reset")
    name = getattr(source, "name", None) or target.description or "target"
    return account.of(Chip(name=name, qubits=qubits, pairs=_pairs(target, account), has_reset=has_reset))


def _stated(target: Any, names: tuple[str, ...], index: int) -> tuple[float | None, float | None]:
    """The error and the duration of the first of these operations that the qubit has."""
    found = (target[name].get((index,)) for name in names if name in target.operation_names)
    stated = next(filter(None, found), None)
    return (stated.error, stated.duration or None) if stated else (None, None)


def _qubit(target: Any, index: int, account: Account) -> Qubit:
    name, properties = f"q{index}", target.qubit_properties and target.qubit_properties[index]
    gate_error, gate_time = _stated(target, _ONE_QUBIT, index)
    readout_error, readout_time = _stated(target, ("measure",), index)
    reset_error, reset_time = _stated(target, ("reset",), index)
    gate_error = gate_error and pauli_error(gate_error, 1)
    for part, error in {"one-qubit gates": gate_error, "readout": readout_error}.items():
        if error and error >= _BROKEN:
            account.leave(f"qubits whose {part} failed to calibrate are unusable", name)
            return Qubit(unusable=f"the Target gives its {part} an error of at least {_BROKEN}")
    stated = {field: getattr(properties, field, None) for field in ("frequency", "t1", "t2")}
    stated |= {"gate_error": gate_error, "readout_error": readout_error}
    stated |= {} if reset_error is None else {"reset_error": reset_error}
    if gate_time or readout_time or reset_time:
        account.take("the durations of one-qubit gates, readout and reset", name)
    try:
        return replace(
            plausible(Qubit(), stated, account, name),
            x=Drive(duration=gate_time, assumed=_NO_PULSES) if gate_time else None,
            readout=Tone(duration=readout_time, assumed=_NO_PULSES) if readout_time else None,
            reset=ResetPulse(duration=reset_time, assumed=_NO_PULSES) if reset_time else None,
        )
    except InputError as error:
        raise InputError(f"qubit {index} of the Target: {error}") from None


def _pairs(target: Any, account: Account) -> dict[tuple[str, str], Pair]:
    """A pair takes the best of its gates and directions, each of which is a CZ up to one-qubit gates."""
    errors: dict[tuple[int, ...], list[tuple[float | None, str]]] = {}
    count = target.num_qubits
    for gate in (name for name in _LIKE_CZ if name in target.operation_names):
        everywhere = [(a, b) for b in range(count) for a in range(b)] if None in target[gate] else []
        for qubits, stated in (dict.fromkeys(everywhere) or target[gate]).items():
            errors.setdefault(tuple(sorted(qubits)), []).append((stated and stated.error, gate))
    if not errors and count > 1:
        account.leave(f"all pairs, since the Target has none of {', '.join(_LIKE_CZ)}")
    pairs = {}
    for (a, b), gates in sorted(errors.items()):
        key = f"q{a}", f"q{b}"
        error, gate = min(gates, key=lambda each: _BROKEN / 2 if each[0] is None else each[0])
        error = error and pauli_error(error, 2)
        if error and error >= _BROKEN:
            account.leave("pairs whose gate failed to calibrate", key)
            continue
        if gate != "cz":
            account.assume(f"a CZ is as good as the {gate} gate", key)
        account.leave("the durations of two-qubit gates, though their errors include the decay")
        pairs[key] = plausible(Pair(), {"error": error}, account, key)
    return pairs
