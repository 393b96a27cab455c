"""What Qibocal measured, from a platform's `calibration.json`.

It marks what was never measured with null or 0, and keeps failed fits. So a figure counts only if a
working transmon could have it.
"""

from dataclasses import replace

from ...pulses.chip.description import Qubit
from ...pulses.chip.vetting import has_impossible_t2
from ..shared.chips.imported import Account
from ..shared.chips.json_reading import Field

_PULSES_PER_CLIFFORD = 1.875
_FREQUENCIES, _ANHARMONICITIES, _NANOSECONDS = (1e9, 2e10), (-600e6, -50e6), (100.0, 1e8)


def with_measurements(qubit: Qubit, name: str, drive: Field, calibration: Field, account: Account) -> Qubit:
    """The frequency is that of the drive, which is what the pulses play at."""

    def figure(key: str, limits: tuple[float, float]) -> float | None:
        return _figure(
            _member(calibration, "single_qubits", name, *key.split(".")), key, limits, name, account
        )

    f01, f12 = figure("qubit.frequency_01", _FREQUENCIES), figure("qubit.frequency_12", _FREQUENCIES)
    frequency = (
        _figure(_member(drive, "frequency"), "the drive's frequency", _FREQUENCIES, name, account) or f01
    )
    gap = Field(f12 - f01 if f01 and f12 else None, calibration.file)
    anharmonicity = _figure(gap, "frequency_12 - frequency_01", _ANHARMONICITIES, name, account)
    t1, t2 = figure("t1", _NANOSECONDS), figure("t2_spin_echo", _NANOSECONDS)
    if t1 and t2 and has_impossible_t2(Qubit(t1=t1 / 1e9, t2=t2 / 1e9)):
        account.leave(f"t2_spin_echo, which cannot be {t2 / t1:.3g} times t1", name)
        t2 = None
    # Qibocal's readout fidelity is 1 - P(1|0) - P(0|1).
    readout, clifford = figure("readout.fidelity", (0.05, 1.0)), figure("rb_fidelity", (0.6, 1.0))
    found = {
        "the frequency": frequency,
        "the anharmonicity": anharmonicity,
        "T1": t1,
        "T2 with an echo": t2,
        "the readout error": readout,
        "the one-qubit gate error": clifford,
    }
    for what, value in found.items():
        account.take(what, name) if value else account.assume(f"a default for {what}", name)
    if clifford:
        account.assume(f"that rb_fidelity is of a Clifford gate of {_PULSES_PER_CLIFFORD} pulses", name)
    return replace(
        qubit,
        frequency=frequency,
        anharmonicity=anharmonicity,
        t1=t1 and t1 / 1e9,
        t2=t2 and t2 / 1e9,
        readout_error=readout and (1 - readout) / 2,
        gate_error=clifford and 3 / 2 * (1 - clifford) / _PULSES_PER_CLIFFORD,
    )


def cz_error(pair: tuple[str, str], calibration: Field, account: Account) -> float | None:
    """The Pauli error, which is 5/4 of the average infidelity."""
    for key in ("-".join(pair), "-".join(reversed(pair))):
        stated = _member(calibration, "two_qubits", key, "cz_fidelity")
        if fidelity := _figure(stated, "cz_fidelity", (0.6, 1.0), pair, account):
            account.take("the CZ error", pair)
            return 5 / 4 * (1 - fidelity)
    account.assume("a default for the CZ error", pair)
    return None


def _member(field: Field, *keys: str) -> Field:
    """Null if anything on the way is no object."""
    for key in keys:
        field = field.get(key) if isinstance(field.value, dict) else Field(None, field.file)
    return field


def _figure(
    field: Field, label: str, limits: tuple[float, float], about: str | tuple[str, str], account: Account
) -> float | None:
    """From a number, or from [number, uncertainty]."""
    value = field.get(0).value if isinstance(field.value, list) else field.value
    if not isinstance(value, bool) and isinstance(value, int | float) and limits[0] <= value <= limits[1]:
        return float(value)
    if value:
        account.leave(f"{label}, which is not a number from {limits[0]:g} to {limits[1]:g}", about)
    return None
