"""What a QUAM state says of each qubit."""

import math
import re
from collections import defaultdict
from dataclasses import replace
from typing import Any

from ...core.errors import InputError
from ...core.limits import MAX_IMPORTED_NS
from ...pulses.chip import defaults
from ...pulses.chip.description import Drive, Flux, PhaseUnit, Qubit, Tone, require_qubit_name
from ...pulses.chip.outputs import peak_of
from ..shared.chips.imported import Account
from ..shared.chips.plausible import plausible, require_plausible_peak
from .macros import Qubits
from .pairs import PairReading
from .ports import carrier_volts, filters_of, flux_volts, note_sampling, rate_of
from .pulses import NANOSECONDS, Slot, drive_of, parameters_of
from .shapes import count, kind_of
from .state import Node

_DRIVES = {"x": ("x", "180"), "x90": ("sx", "90")}
"""Our pulse's macro, and its angle as the names of operations have it."""
_CONSTANTS = ("duration", "period", "sigma", "pedestal", "sampled_at", "beta_unit", "beta_follows_detuning")
_NO_DRIVE = "the state has no x180 or x90 pulse that can be read"
_FLUX_PERIODS = (0.01, 20.0)
"""In volts. With a longer one, not even an amplified port would reach a CZ's resonance."""


class Reading:
    """The qubits and the pairs of a state, and the fields that hold their `parameters`.

    Attributes:
        twins: Each pulse that is learned, with one that should stay like it, such as `y90` for `x90`.
    """

    def __init__(self, state: Node, account: Account, phase_unit: PhaseUnit | None) -> None:
        self.account = account
        nodes: dict[str, Node] = {}
        for name, node in state["qubits"].entries():
            with account.leaving("a qubit"), node.field.blamed():
                if node.is_stated:
                    node.items()
                    require_qubit_name(name)
                    if name in nodes:
                        raise InputError(f"an earlier qubit is called {name} too")
                    nodes[name] = node
        paired = PairReading(state, Qubits(nodes), account, phase_unit)
        self.pairs, self.parameters, self.twins = paired.pairs, paired.parameters, paired.twins
        self._flux_pulses: dict[str, list[Flux]] = defaultdict(list)
        self._moved: set[str] = set()
        for key, pair in self.pairs.items():
            for name, flux in pair.cz.flux.items() if pair.cz else ():
                self._flux_pulses[name].append(flux)
                self._moved |= {name} & {*key}
        active = self._active(state, nodes)
        self.qubits = {
            name: replace(self._qubit(name, x), active=name in active) for name, x in nodes.items()
        }

    def _active(self, state: Node, nodes: dict[str, Node]) -> set[str]:
        names = state["active_qubit_names"].value
        if isinstance(names, list) and (active := {x for x in names if isinstance(x, str)} & nodes.keys()):
            self.account.take("the active qubits, where a circuit is placed if it fits", *sorted(active))
            return active
        return set(nodes)

    def _qubit(self, name: str, node: Node) -> Qubit:
        account, anharmonicity = self.account, node["anharmonicity"].if_number()
        stated = {
            "frequency": _drive_frequency(node["xy"]) or node["f_01"].value,
            "anharmonicity": -abs(anharmonicity) if anharmonicity else node["anharmonicity"].value,
            "t1": node["T1"].value,
            "t2": (node["T2echo"] or node["T2ramsey"]).value,
            "readout_error": _readout_error(node["resonator"]["confusion_matrix"]),
        }
        qubit = Qubit(position=_position(node["grid_location"]), **self._drives(name, node))
        qubit = plausible(qubit, stated, account, name)
        if qubit.t2 and not node["T2echo"]:
            account.assume("T2 with an echo is only as long as T2ramsey", name)
        if (f_01 := node["f_01"].if_number()) and qubit.frequency and abs(f_01 - qubit.frequency) > 1e6:
            account.leave("f_01, which is over 1 MHz from the frequency that the drive plays", name)
        if node["gate_fidelity"].value:
            account.leave("gate_fidelity, which does not say whether it is per gate or per Clifford", name)
        with account.leaving("flux filters", name), node["z"].field.blamed():
            filters, parameters = filters_of(name, node["z"], account)
            qubit = replace(qubit, **filters)
            self.parameters += parameters
        drives = [drive for drive in (qubit.x, qubit.x90) if drive and drive.amplitude is not None]
        tone = self._readout(name, node)
        return replace(
            qubit,
            flux_period=self._flux_period(name, node, qubit),
            readout=tone,
            drive_volts=carrier_volts(node["xy"], drives, account, name),
            readout_volts=carrier_volts(node["resonator"], [tone] if tone else [], account, name),
            flux_volts=flux_volts(node["z"], self._flux_pulses[name], account, name),
        )

    def _drives(self, name: str, node: Node) -> dict[str, Any]:
        drives: dict[str, Drive] = {}
        held: dict[str, dict[str, list[Slot]]] = {}
        for ours, (macro, angle) in _DRIVES.items():
            with self.account.leaving(f"x{angle}", name):
                operations = dict(node["xy"]["operations"].items())
                if (pulse := self._drive_pulse(name, node["macros"][macro], operations, ours)) is not None:
                    drives[ours], slots = drive_of(pulse, rate_of(node["xy"]))
                    held[ours] = dict(slots)
                    self.account.take(f"x{angle}, a {kind_of(pulse)}", name)
                    note_sampling(pulse, node["xy"], self.account, name)
                    self.twins += [(pulse, twin) for twin in _twins(pulse, operations, angle)]
        if not drives:
            self.account.leave(f"qubits are unusable where {_NO_DRIVE}", name)
            return {"unusable": _NO_DRIVE}
        for assumed in filter(None, (drive.assumed for drive in drives.values())):
            self.account.assume(f"a DRAG pulse: {assumed}", name)
        if len(drives) == 1:
            lacking = "x90" if "x" in drives else "x"
            drives[lacking] = Drive(assumed="it has the shape of the qubit's other pulse")
            self.account.assume(f"x{_DRIVES[lacking][1]} has the shape of the qubit's other pulse", name)
        elif drives["x"].shape == drives["x90"].shape:
            shared = [
                field
                for field in ("beta", "detuning")
                if all(slots.get(field) for slots in held.values())
                and len({slots[field][0].field.location for slots in held.values()}) == 1
            ]
            for field in shared:
                del held["x90"][field]
            drives["x90"] = _without(drives["x90"], drives["x"], shared)
        for ours, own in held.items():
            self.parameters += parameters_of(
                name, (ours,), own, [f"{'X' if ours == 'x' else 'SQRT_X'}({name})"]
            )
        return drives

    def _drive_pulse(self, name: str, macro: Node, operations: dict[str, Node], ours: str) -> Node | None:
        """That of the macro; or else the operation of the usual name, in any case; or its only variant."""
        named, (short, angle) = macro["pulse"], _DRIVES[ours]
        if isinstance(named.value, dict):
            return named
        stated = {key: pulse for key, pulse in operations.items() if pulse.is_stated}
        lowered = {key.lower(): pulse for key, pulse in stated.items()}
        usual = (
            stated.get(str(named.value)),
            stated.get(f"x{angle}"),
            lowered.get(f"x{angle}"),
            lowered.get(short),
        )
        for pulse in usual:
            if pulse is not None:
                return pulse
        if len(variants := [key for key in stated if key.lower().startswith(f"x{angle}_")]) != 1:
            return None
        self.account.assume(f"{variants[0]} is the x{angle} in use", name)
        return stated[variants[0]]

    def _readout(self, name: str, node: Node) -> Tone | None:
        operations, named = node["resonator"]["operations"], node["macros"]["measure"]["pulse"]
        pulse = (
            named if isinstance(named.value, dict) else operations[str(named.value)] or operations["readout"]
        )
        is_square = kind_of(pulse) in ("SquareReadoutPulse", "ConstantReadoutPulse")
        assumed = None if is_square else f"a rectangle stands for its {kind_of(pulse)}"
        with self.account.leaving("the readout tone", name), pulse.field.blamed():
            if pulse.is_stated:
                duration = count(pulse["length"], most=MAX_IMPORTED_NS) / NANOSECONDS
                tone = Tone(amplitude=pulse["amplitude"].number(), duration=duration, assumed=assumed)
                require_plausible_peak(tone, pulse.field)
                if assumed:
                    self.account.assume(f"readout: {assumed}", name)
                slots = {"amplitude": [Slot(pulse["amplitude"], lambda tone: tone.amplitude)]}
                self.parameters += parameters_of(name, ("readout",), slots, [f"M({name})"])
                self.account.take("the readout tone", name)
                return tone
        self.account.assume("the default readout tone", name)
        return None

    def _flux_period(self, name: str, node: Node, qubit: Qubit) -> float | None:
        """Near the top of the arch, f falls by (f + E_C) (πx / 2 period)².

        That curvature is measured on the qubit, and a CZ's amplitude says as much. `phi0_voltage` comes from
        a fit to the resonator, which is often far off, so it is the last resort. No pulse passes the foot
        of the arch, at half a period.
        """
        periods = {}
        if (curvature := node["freq_vs_flux_01_quad_term"].if_number()) and qubit.frequency:
            plasma = qubit.frequency - defaults.anharmonicity_of(qubit)
            periods["freq_vs_flux_01_quad_term"] = math.pi / 2 * math.sqrt(plasma / abs(curvature))
        if name not in self._moved and (voltage := node["phi0_voltage"].if_number()):
            periods["phi0_voltage"] = abs(voltage)
        pulses = self._flux_pulses[name] if name in self._moved else []
        shortest = max([_FLUX_PERIODS[0], *(2 * peak_of(pulse) for pulse in pulses)])
        for field, period in periods.items():
            if shortest <= period <= _FLUX_PERIODS[1]:
                self.account.take("flux_period", name)
                return period
            value = f"{field} = {node[field].number():.3g}"
            self.account.leave(
                f"{value}, which cannot be right: a flux quantum would be {period:.3g} V", name
            )
        self.account.assume("a flux_period that suits its CZ" if pulses else "the default flux_period", name)
        return None


def _twins(pulse: Node, operations: dict[str, Node], angle: str) -> list[Node]:
    """The turns by the same angle about other axes, by their names or by their size and length."""

    def form(each: Node) -> tuple[object, ...]:
        return kind_of(each), each["length"].value, abs(each["amplitude"].if_number() or 0)

    variant = pulse.key.lower().partition(angle)[2]
    names = {f"{sign}{axis}{angle}{end}" for sign in ("", "-") for axis in "xy" for end in ("", variant)}
    found = [
        each
        for key, each in operations.items()
        if each and (key.lower() in names or (form(each) == form(pulse) and form(pulse)[-1]))
    ]
    return [each for each in found if each.location != pulse.location]


def _without(x90: Drive, x: Drive, shared: list[str]) -> Drive:
    """It takes from `x` the parameters that they share, and the constants in which they agree."""
    agreed = [name for name in _CONSTANTS if getattr(x90, name) == getattr(x, name)]
    absent: dict[str, Any] = dict.fromkeys([*shared, *agreed])
    return replace(x90, **absent)


def _drive_frequency(drive: Node) -> float | None:
    port, offset = drive["opx_output"], drive["intermediate_frequency"].if_number()
    oscillators = (
        drive["LO_frequency"],
        port["upconverter_frequency"],
        port["upconverters"][str(drive["upconverter"].value or 1)]["frequency"],
        drive["frequency_converter_up"]["LO_frequency"],
        drive["frequency_converter_up"]["local_oscillator"]["frequency"],
    )
    local = next(filter(None, map(Node.if_number, oscillators)), None)
    return local + offset if local and offset is not None else drive["RF_frequency"].if_number()


def _readout_error(confusion: Node) -> object:
    right = [confusion[state][state].if_number() for state in (0, 1)]
    return confusion.value if None in right else 1 - sum(filter(None, right)) / 2


def _position(location: Node) -> tuple[float, float] | None:
    match = re.fullmatch(r"\s*(-?\d{1,9})\s*,\s*(-?\d{1,9})\s*", str(location.value))
    return (float(match[1]), float(match[2])) if match else None
