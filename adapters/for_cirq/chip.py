"""A chip from one of cirq-google's calibration files, which have error rates and no pulses."""

import re
from collections import defaultdict
from contextlib import suppress
from pathlib import Path

from ...pulses.chip.description import Chip, Pair, Qubit
from ..shared.chips.imported import Account, Imported
from ..shared.chips.json_reading import Field, read_json
from ..shared.chips.plausible import pauli_error, plausible
from ..shared.chips.recognition import top_level_keys

Targets = tuple[str, ...]

_NUMBERS = ("doubleVal", "int32Val", "int64Val", "double_val", "int32_val", "int64_val")
_XEB = [
    (gate, f"two_qubit_{mode}{gate}_gate_xeb_{{}}_error_per_cycle")
    for gate in ("cz", "sycamore", "sqrt_iswap")
    for mode in ("parallel_", "")
]
"""From the most to the least like a layer of CZs."""


def recognises(source: object) -> bool:
    return bool(top_level_keys(source) & {"cirq_type", "metrics"})


class _Metrics:
    """A file's metrics, by name and targets. It remembers which were used."""

    def __init__(self, root: Field) -> None:
        if (kind := root.get("cirq_type")) and kind.value != "Calibration":
            kind.fail(f"must be Calibration, not {kind.value!r}")
        entries = root["metrics"]
        self.entries = entries["metrics"] if isinstance(entries.value, dict) else entries
        self.by_name: dict[str, dict[Targets, Field]] = defaultdict(dict)
        self.used: set[str] = set()
        for entry in self.entries.elements():
            targets = [_qubit_name(target) for target in entry.get("targets").elements()]
            if len(set(targets)) < len(targets):
                entry["targets"].fail("names one qubit twice")
            self.by_name[entry["name"].text()][tuple(sorted(targets, key=_order))] = entry

    def first(self, targets: Targets, *names: str) -> float | None:
        for name in names:
            if (entry := self.by_name.get(name, {}).get(targets)) is not None:
                self.used.add(name)
                return _number(entry["values"][0])
        return None

    def pauli_error(self, targets: Targets, template: str) -> float | None:
        if (error := self.first(targets, template.format("pauli"))) is not None:
            return error
        average = self.first(targets, template.format("average"))
        return average and pauli_error(average, len(targets))


def read(source: Path) -> Imported:
    metrics, account = _Metrics(read_json(source)), Account()
    targets = {each for entries in metrics.by_name.values() for each in entries}
    names = sorted({name for each in targets for name in each}, key=_order)
    qubits = {name: _qubit(name, metrics, account) for name in names}
    keys = sorted(((x[0], x[1]) for x in targets if len(x) == 2), key=lambda key: list(map(_order, key)))
    pairs = {key: _pair(key, metrics, qubits, account) for key in keys}
    if not metrics.used:
        metrics.entries.fail("has none of Cirq's metrics, such as single_qubit_idle_t1_micros")
    account.take("the qubits' names, and their positions as [column, row]")
    account.assume("default pulses, frequencies and T2, tunable couplers and a reset, which the file lacks")
    if unused := sorted(metrics.by_name.keys() - metrics.used):
        account.leave(", ".join(unused))
    with metrics.entries.blamed():
        return account.of(Chip(name=source.stem.removesuffix("_calibration"), qubits=qubits, pairs=pairs))


def _qubit(name: str, metrics: _Metrics, account: Account) -> Qubit:
    """Error correction reads many qubits at once, so the figures for parallel readout come first."""
    wrong = [metrics.first((name,), f"parallel_{p}_error", f"single_qubit_{p}_error") for p in ("p00", "p11")]
    known = [error for error in wrong if error is not None]
    t1 = metrics.first((name,), "single_qubit_idle_t1_micros")
    stated = {
        "t1": t1 and t1 / 1e6,
        "gate_error": metrics.pauli_error((name,), "single_qubit_rb_{}_error_per_gate"),
        "readout_error": sum(known) / len(known) if known else None,
    }
    place, _ = _order(name)
    return plausible(Qubit(position=(place[1], place[0]) if place else None), stated, account, name)


def _pair(key: tuple[str, str], metrics: _Metrics, qubits: dict[str, Qubit], account: Account) -> Pair:
    """A cycle of cross-entropy benchmarking is the gate and a one-qubit gate on each, whose errors add."""
    for gate, template in _XEB:
        if (cycle := metrics.pauli_error(key, template)) is None:
            continue
        if gate != "cz":
            account.assume(f"a CZ is as good as the {gate} gate", key)
        around = sum(qubits[name].gate_error or 0.0 for name in key)
        if 0 <= cycle < around:
            account.assume("a CZ has only its decay, since its cycle beats its one-qubit gates alone", key)
        account.take("a pair's error is that of its XEB cycle, less its two one-qubit gates")
        return plausible(Pair(), {"error": max(cycle - around, min(cycle, 0.0))}, account, key)
    return plausible(Pair(), {"error": None}, account, key)


def _qubit_name(target: Field) -> str:
    """Older files have q3_2 for 3_2."""
    return re.sub(r"^q(?=-?\d+_-?\d+$)", "", target.text())


def _order(name: str) -> tuple[tuple[float, ...], str]:
    """A grid qubit is named by its row and its column."""
    match = re.fullmatch(r"(-?\d+)_(-?\d+)", name)
    return tuple(map(float, match.groups())) if match else (), name


def _number(value: Field) -> float:
    """Protocol buffers write long integers, and NaN, as text."""
    number = next(filter(None, map(value.get, _NUMBERS)), value.get(_NUMBERS[0]))
    if isinstance(number.value, str | float):
        with suppress(ValueError):
            return float(number.value)
    return number.number()
