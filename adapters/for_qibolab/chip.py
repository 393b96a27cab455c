"""A Qibolab platform's `parameters.json` and `calibration.json` as a chip."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from ...core.errors import InputError
from ...pulses.chip.description import Chip, Pair, Qubit
from ..shared.chips.imported import Account, Imported
from ..shared.chips.json_reading import Field, read_json
from . import gates
from .calibration import cz_error, with_measurements
from .envelopes import UnplayableError
from .natives import DRIVES, Natives, elements_of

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
    calibration = read_json(measured) if measured.is_file() else Field(None, str(measured))
    if calibration and not calibration.get("single_qubits"):
        calibration.get("single_qubits").fail("is missing, so this is not a calibration of Qibocal 0.2")
    return chip_of(file.resolve().parent.name or "chip", read_json(file), calibration)


def chip_of(name: str, parameters: Field, calibration: Field) -> Imported:
    natives, account = Natives(parameters), Account()
    qubits = {}
    for each in natives.qubits:
        with natives.qubits[each].blamed():
            qubit = _with_filters(_qubit(natives, each, account), natives, each, account)
        carrier = natives.config(each, "drive").get("frequency")
        qubits[each] = with_measurements(qubit, each, carrier, calibration, account)
    pairs = _pairs(natives, calibration, account)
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
    return all(config.get("kind").value != "drive-emulator" for config in configs.members().values())


def _qubit(natives: Natives, name: str, account: Account) -> Qubit:
    own, drives, tone, faults = natives.qubits[name], {}, None, []
    for field, gate in DRIVES.items():
        try:
            if elements_of(own.get(gate)):
                drives[field] = gates.drive_of(natives, own[gate])
                if natives.drive(own[gate]).pulses[0].pulse.get("relative_phase").number(0.0):
                    account.leave(f"the relative_phase of {gate}, which Qibolab's own gates replace", name)
                account.take(f"the {gate} pulse", name)
                faults += [f"its {gate} has an amplitude of 0"] * (drives[field].amplitude == 0)
        except UnplayableError as error:
            faults.append(str(error))
    if drives.keys() == {"x90"} and (repeated := gates.x_of(drives["x90"])):
        drives["x"] = repeated
        account.assume("that RX is RX90 played twice, as in Qibolab", name)
    if len(drives) == 1:
        account.assume("that RX90 is RX at half the amplitude, as in Qibolab", name)
    try:
        tone = gates.tone_of(own.get("MZ"))
        account.take("the height and the length of the MZ pulse", name)
    except UnplayableError:
        account.assume("a default readout, since MZ is missing or has an amplitude of 0", name)
    if not drives and not any(elements_of(own.get(gate)) for gate in DRIVES.values()):
        faults.insert(0, "it has no RX pulse")
    if faults:
        account.leave(f"a qubit that no circuit can use, since {faults[0]}", name)
    for gate in sorted(own.members().keys() - {*DRIVES.values(), "MZ"}):
        if own.get(gate):
            account.leave(f"the {gate} pulse", name)
    return Qubit(x=drives.get("x"), x90=drives.get("x90"), readout=tone, unusable=next(iter(faults), None))


def _with_filters(qubit: Qubit, natives: Natives, name: str, account: Account) -> Qubit:
    config = natives.config(name, "flux")
    if config.get("filter").value:
        account.leave("a flux filter in an instrument's own form, which that still applies", name)
    try:
        settling, fir = gates.filters_of(config, natives.rate)
    except UnplayableError as error:
        account.leave(f"flux filters, since {error}", name)
        return qubit
    if settling or fir:
        account.take("the flux line's filters", name)
    return replace(qubit, settling=settling, fir=fir)


def _pairs(natives: Natives, calibration: Field, account: Account) -> dict[tuple[str, str], Pair]:
    pairs = {}
    for key, own in natives.pairs.items():
        a, _, b = key.partition("-")
        for gate in sorted(name for name, gate in own.members().items() if gate and name != "CZ"):
            account.leave(f"the {gate} gate", key)
        if (a, b) not in natives.czs:
            if (b, a) not in natives.czs or elements_of(own.get("CZ")):
                is_second = (b, a) in natives.czs
                account.leave("a second CZ of one pair" if is_second else "a pair without a CZ", key)
            continue
        try:
            with own["CZ"].blamed():
                cz = gates.cz_of(natives, (a, b))
        except UnplayableError as error:
            account.leave(f"a pair, since {error}", key)
            continue
        pairs[a, b] = Pair(cz=cz, error=cz_error((a, b), calibration, account))
        account.take("the CZ's flux pulses and virtual Zs", key)
        if cz.coupler:
            account.take("the coupler's pulse", key)
        if cz.flux.keys() - {a, b}:
            account.take("parking pulses on other qubits", key)
    return pairs


def _learned_betas(natives: Natives, qubits: dict[str, Qubit]) -> list[str]:
    """Only a `drag` envelope has a field for β."""
    patterns = []
    for field, gate in {"x": "X", "x90": "SQRT_X"}.items():
        drives = {name: getattr(qubit, field) for name, qubit in qubits.items()}
        names = [name for name, drive in drives.items() if drive and drive.shape == "gaussian"]
        held = [x for x in names if natives.drive(natives.qubits[x][DRIVES[field]]).kind == "drag"]
        patterns += [f"{gate}({name}).beta" for name in (["*"] if held and held == names else held)]
    return patterns
