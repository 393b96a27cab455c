"""A Qibolab platform's `parameters.json` and `calibration.json` as a chip."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from ...core.errors import InputError
from ...pulses.chip.description import CZ, Chip, Pair, Qubit, require_qubit_name
from ..shared.chips.imported import Account, Imported
from ..shared.chips.json_reading import Field, FieldError, read_json
from ..shared.chips.plausible import require_plausible_peak
from . import gates
from .calibration import cz_error, with_measurements
from .envelopes import UnplayableError
from .natives import DRIVES, Natives, config_kinds, elements_of

PARAMETERS, CALIBRATION = "parameters.json", "calibration.json"

_GRID = 4e-9
"""The clock of Qblox's and Quantum Machines' sequencers."""
_LEARNED = (
    "X(*).amplitude",
    "SQRT_X(*).amplitude",
    "CZ(*).*.amplitude",
    "CZ(*).*.step",
    "CZ(*).phase_*",
    "PARK(*).phase",
)


def is_platform(source: object) -> bool:
    """A platform's folder, or its `parameters.json` under any name."""
    if not isinstance(source, Path):
        return False
    if source.is_dir():
        return (source / PARAMETERS).is_file()
    with suppress(InputError):
        return source.name == PARAMETERS or bool(read_json(source).get("native_gates"))
    return False


def parameters_file(source: Path) -> Path:
    return source / PARAMETERS if source.is_dir() else source


def read_platform(source: Path) -> Imported:
    file = parameters_file(source)
    measured = file.with_name(CALIBRATION)
    account, calibration = Account(), Field(None, str(measured))
    try:
        if measured.is_file():
            (content := read_json(measured))["single_qubits"].members()
            calibration = content
    except InputError as error:
        account.leave(f"{CALIBRATION}, which is not a calibration of Qibocal 0.2: {error}")
    return chip_of(file.resolve().parent.name or "chip", read_json(file), calibration, account)


def chip_of(name: str, parameters: Field, calibration: Field, account: Account | None = None) -> Imported:
    natives, account = Natives(parameters), account or Account()
    qubits = {}
    for each, own in natives.qubits.items():
        with account.leaving("a qubit"), own.blamed():
            require_qubit_name(each)
            qubit = _with_filters(_qubit(natives, each, account), natives, each, account)
            qubits[each] = with_measurements(qubit, each, natives.config(each, "drive"), calibration, account)
    account.require_usable(qubits, parameters.file)
    pairs = _pairs(natives, qubits, calibration, account)
    conjugate = conjugates(natives.configs)
    account.assume("no reset, since Qibolab has none; a shot starts after the platform's relaxation time")
    account.assume(
        f"{natives.rate / 1e9:g} GS/s, and a signal of I cos ωt {'-' if conjugate else '+'} Q sin ωt, as "
        + ("Qblox and Quantum Machines make it" if conjugate else "Qibolab's emulator makes it")
    )
    if pairs:
        account.assume("that each qubit idles at its sweet spot, and that each CZ is about right")
    account.leave("oscillators, mixers, flux offsets and readout thresholds, which stay with the platform")
    if calibration:
        account.leave("Ramsey T2, resonators, flux_coefficients, couplings and crosstalk in calibration.json")
    with parameters["native_gates"].blamed():
        chip = Chip(
            name=name,
            qubits=qubits,
            pairs=pairs,
            grid=_GRID,
            sample_rate=natives.rate,
            conjugate=conjugate,
            has_reset=False,
            learn=(*_LEARNED, *_learned_betas(natives, qubits)),
        )
    return account.of(chip)


def conjugates(configs: Field) -> bool:
    """Instruments mix I + iQ with exp(+iωt). The emulator gives Q the other sign."""
    return "drive-emulator" not in config_kinds(configs)


def _qubit(natives: Natives, name: str, account: Account) -> Qubit:
    own, drives, tone, faults = natives.qubits[name], {}, None, []
    stated = own.members()
    for field, gate in DRIVES.items():
        try:
            if elements_of(own.get(gate)):
                with own[gate].blamed():
                    drive = gates.drive_of(natives, own[gate])
                require_plausible_peak(drive, own[gate])
                if natives.drive(own[gate]).pulses[0].pulse.get("relative_phase").number(0.0):
                    account.leave(f"the relative_phase of {gate}, which Qibolab's own gates replace", name)
                drives[field] = drive
                account.take(f"the {gate} pulse", name)
                faults += [f"its {gate} has an amplitude of 0"] * (drive.amplitude == 0)
        except FieldError as error:
            faults.append(error.remark)
    if drives.keys() == {"x90"} and (repeated := gates.x_of(drives["x90"])):
        drives["x"] = repeated
        account.assume("that RX is RX90 played twice, as in Qibolab", name)
    if len(drives) == 1 and not faults:
        account.assume("that RX90 is RX at half the amplitude, as in Qibolab", name)
    try:
        with own.get("MZ").blamed():
            require_plausible_peak(probe := gates.tone_of(own.get("MZ")), own.get("MZ"))
        tone = probe
        account.take("the height and the length of the MZ pulse", name)
    except UnplayableError:
        account.assume("a default readout, since MZ is missing or has an amplitude of 0", name)
    except FieldError as error:
        account.assume(f"a default readout, since {error.remark}", name)
    if not drives and not faults:
        faults.append("it has no RX pulse")
    if faults:
        account.leave(f"a qubit that no circuit can use, since {faults[0]}", name)
    for gate in sorted(stated.keys() - {*DRIVES.values(), "MZ"}):
        if own.get(gate):
            account.leave(f"the {gate} pulse", name)
    return Qubit(x=drives.get("x"), x90=drives.get("x90"), readout=tone, unusable=next(iter(faults), None))


def _with_filters(qubit: Qubit, natives: Natives, name: str, account: Account) -> Qubit:
    config = natives.config(name, "flux")
    with account.leaving("flux filters", name), config.blamed():
        if config.get("filter").value:
            account.leave("a flux filter in an instrument's own form, which that still applies", name)
        settling, fir = gates.filters_of(config, natives.rate)
        qubit = replace(qubit, settling=settling, fir=fir)
        if settling or fir:
            account.take("the flux line's filters", name)
    return qubit


def _pairs(
    natives: Natives, qubits: dict[str, Qubit], calibration: Field, account: Account
) -> dict[tuple[str, str], Pair]:
    pairs = {}
    for key, own in natives.pairs.items():
        with account.leaving("a pair", key), own.blamed():
            if key in natives.strays:
                own.fail("does not name two of the qubits in single_qubit")
            a, _, b = key.partition("-")
            for gate in sorted(name for name, gate in own.members().items() if gate and name != "CZ"):
                account.leave(f"the {gate} gate", key)
            if (a, b) in natives.czs:
                cz = _cz(natives, (a, b), qubits, account)
                pairs[a, b] = Pair(cz=cz, error=cz_error((a, b), calibration, account))
            elif (b, a) not in natives.czs:
                account.leave("a pair without a CZ", key)
            elif own.get("CZ").value:
                account.leave("a second CZ of one pair", key)
    return pairs


def _cz(natives: Natives, pair: tuple[str, str], qubits: dict[str, Qubit], account: Account) -> CZ:
    gate, cz = natives.czs[pair], gates.cz_of(natives, pair)
    for name in sorted({*pair, *cz.flux} - qubits.keys()):
        gate.fail(f"needs the qubit {name}, which is left out")
    for flux in filter(None, (*cz.flux.values(), cz.coupler)):
        require_plausible_peak(flux, gate)
    account.take("the CZ's flux pulses and virtual Zs", pair)
    if cz.coupler:
        account.take("the coupler's pulse", pair)
    if cz.flux.keys() - {*pair}:
        account.take("parking pulses on other qubits", pair)
    return cz


def _learned_betas(natives: Natives, qubits: dict[str, Qubit]) -> list[str]:
    """Only a `drag` envelope has a field for β."""
    patterns = []
    for field, gate in {"x": "X", "x90": "SQRT_X"}.items():
        drives = {name: getattr(qubit, field) for name, qubit in qubits.items()}
        names = [name for name, drive in drives.items() if drive and drive.shape == "gaussian"]
        held = [x for x in names if natives.drive(natives.qubits[x][DRIVES[field]]).kind == "drag"]
        patterns += [f"{gate}({name}).beta" for name in (["*"] if held and held == names else held)]
    return patterns
