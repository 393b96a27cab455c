"""What a QUAM state says of each qubit and each pair."""

import math
import re
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from ...pulses.chip import defaults
from ...pulses.chip.description import CZ, Drive, Flux, Pair, Qubit, Tone
from ..shared.chips.imported import Account
from ..shared.chips.plausible import plausible
from .pulses import NANOSECONDS, Slot, Slots, drive_of, flux_of
from .shapes import UnknownPulseError, count, kind_of
from .state import Node

_DRIVES = {"x": ("x", "x180"), "x90": ("sx", "x90")}
"""Our pulse's macro, and its operation where there is no macro."""
_CONSTANTS = ("duration", "period", "sigma", "pedestal", "sampled_at", "beta_unit", "beta_follows_detuning")
_NO_DRIVE = "the state has no x180 or x90 pulse of a known shape"
_OF_A_CZ = ("flux*.amplitude", "coupler.amplitude", "phase*")
_MOVING = ("flux_pulse_qubit", "flux_pulse", "flux_pulse_control")


class Parameter(NamedTuple):
    """A field of the chip that can be learned, and those of the state that hold it, which may be none.

    Attributes:
        owner, field: As a `Change` has them. The slots take their values from the record around the field.
        gates: Its gate, under each name that a placement may give it.
        name: A pattern for its name within the gate.
    """

    owner: str | tuple[str, str]
    field: tuple[str, ...]
    gates: list[str]
    name: str
    slots: list[Slot]


class Reading:
    """The qubits and the pairs of a state, and the fields that hold their `parameters`."""

    def __init__(self, state: Node, account: Account) -> None:
        self.account = account
        self.parameters: list[Parameter] = []
        self._nodes = {name: node for name, node in state["qubits"].items() if node}
        self.pairs: dict[tuple[str, str], Pair] = {}
        for name, node in state["qubit_pairs"].items():
            self._add_pair(name, node)
        self.qubits = {name: self._qubit(name, node) for name, node in self._nodes.items()}

    def _hold(
        self,
        owner: str | tuple[str, str],
        pulse: tuple[str, ...],
        slots: Slots,
        gates: list[str],
        part: str = "",
    ) -> None:
        self.parameters += [Parameter(owner, (*pulse, x), gates, part + x, each) for x, each in slots.items()]

    def _qubit(self, name: str, node: Node) -> Qubit:
        node.field.members()
        anharmonicity = node["anharmonicity"].if_number()
        t2 = node["T2echo"] or node["T2ramsey"]
        stated = {
            "frequency": _drive_frequency(node["xy"]) or node["f_01"].value,
            "anharmonicity": -abs(anharmonicity) if anharmonicity else node["anharmonicity"].value,
            "t1": node["T1"].value,
            "t2": t2.value,
            "readout_error": _readout_error(node["resonator"]["confusion_matrix"]),
        }
        qubit = Qubit(position=_position(node["grid_location"]), **self._drives(name, node))
        qubit = plausible(qubit, stated, self.account, name)
        if qubit.t2 and not node["T2echo"]:
            self.account.assume("T2 with an echo is only as long as T2ramsey", name)
        if (f_01 := node["f_01"].if_number()) and qubit.frequency and abs(f_01 - qubit.frequency) > 1e6:
            self.account.leave("f_01, which is over 1 MHz from the frequency that the drive plays", name)
        if node["gate_fidelity"].value:
            self.account.leave(
                "gate_fidelity, which does not say whether it is per gate or per Clifford", name
            )
        qubit = plausible(qubit, {"flux_period": self._flux_period(name, node, qubit)}, self.account, name)
        return replace(qubit, readout=self._readout(name, node), **self._filters(name, node["z"]))

    def _drives(self, name: str, node: Node) -> dict[str, Any]:
        drives: dict[str, Drive] = {}
        pulses: dict[str, Node] = {}
        held: dict[str, dict[str, list[Slot]]] = {}
        for ours, (macro, operation) in _DRIVES.items():
            named = node["macros"][macro]["pulse"]
            pulse = named if isinstance(named.value, dict) else node["xy"]["operations"][str(named.value)]
            pulses[ours] = pulse = pulse or node["xy"]["operations"][operation]
            try:
                if pulse or pulse.fault:
                    pulse.items()
                    drives[ours], slots = drive_of(pulse)
                    held[ours] = dict(slots)
            except UnknownPulseError as error:
                self.account.leave(str(error))
        if not drives:
            self.account.leave(f"qubits are unusable where {_NO_DRIVE}", name)
            return {"unusable": _NO_DRIVE}
        if len(drives) == 1:
            lacking = "x90" if "x" in drives else "x"
            drives[lacking] = Drive(assumed="it has the shape of the qubit's other pulse")
            self.account.assume(f"{_DRIVES[lacking][1]} has the shape of the qubit's other pulse", name)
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
        for ours, slots in held.items():
            gate = "X" if ours == "x" else "SQRT_X"
            self._hold(name, (ours,), slots, [f"{gate}({name})"])
            self.account.take(f"{_DRIVES[ours][1]}, a {kind_of(pulses[ours])}", name)
            if assumed := drives[ours].assumed:
                self.account.assume(f"a DRAG pulse: {assumed}", name)
        return drives

    def _readout(self, name: str, node: Node) -> Tone | None:
        pulse = node["resonator"]["operations"]["readout"]
        if not pulse or not pulse["amplitude"]:
            return None
        is_square = kind_of(pulse) in ("SquareReadoutPulse", "ConstantReadoutPulse")
        assumed = None if is_square else f"a rectangle stands for its {kind_of(pulse)}"
        if assumed:
            self.account.assume(f"readout: {assumed}", name)
        slots = {"amplitude": [Slot(pulse["amplitude"], lambda tone: tone.amplitude)]}
        self._hold(name, ("readout",), slots, [f"M({name})"])
        self.account.take("the readout tone", name)
        with pulse.field.blamed():
            duration = count(pulse["length"]) / NANOSECONDS
            return Tone(amplitude=pulse["amplitude"].number(), duration=duration, assumed=assumed)

    def _flux_period(self, name: str, node: Node, qubit: Qubit) -> float | None:
        """Near the top of the arch, f falls by (f + E_C) (πx / 2 period)².

        That curvature is measured on the qubit, and a CZ's amplitude says as much. `phi0_voltage` comes from
        a fit to the resonator, which is often far off, so it is the last resort.
        """
        curvature = node["freq_vs_flux_01_quad_term"].if_number()
        if curvature and qubit.frequency:
            plasma = qubit.frequency - defaults.anharmonicity_of(qubit)
            return math.pi / 2 * math.sqrt(plasma / abs(curvature))
        is_pulsed = any(name in key and pair.cz and name in pair.cz.flux for key, pair in self.pairs.items())
        return None if is_pulsed else abs(node["phi0_voltage"].if_number() or 0) or None

    def _filters(self, name: str, line: Node) -> dict[str, Any]:
        """An exponential filter undoes a step response of 1 + Σ A exp(-t/τ), with τ in nanoseconds."""
        port = line["opx_output"]
        if port.fault:
            self.account.leave("flux filters, whose ports need the folder with wiring.json", name)
            return {}
        if port["crosstalk"].value:
            self.account.leave("the flux port's crosstalk compensation", name)
        feedback = port["feedback_filter"].numbers() + line["filter_iir_taps"].numbers()
        if any(feedback) or port["high_pass_filter"] or port["exponential_dc_gain"].number(1.0) != 1:
            self.account.leave("flux filters with feedback taps, a high pass or a DC gain", name)
            return {}
        terms = port["exponential_filter"].elements()
        settling = tuple((term[0].number(), NANOSECONDS / term[1].positive()) for term in terms)

        def holding(index: int) -> tuple[Slot, Slot]:
            return (
                Slot(terms[index][0], lambda qubit: qubit.settling[index][0]),
                Slot(terms[index][1], lambda qubit: NANOSECONDS / qubit.settling[index][1]),
            )

        if terms:
            slots = [slot for index in range(len(terms)) for slot in holding(index)]
            self.parameters.append(Parameter(name, ("settling",), [f"FLUX({name})"], "*settling_*", slots))
            self.account.take("the flux port's exponential filters", name)
        taps = port["feedforward_filter"].numbers() or line["filter_fir_taps"].numbers()
        if not taps or (taps[0] == 1 and not any(taps[1:])):
            return {"settling": settling}
        self.account.take("the flux port's feedforward taps", name)
        return {"settling": settling, "fir": tuple(taps)}

    def _name_of(self, qubit: Node) -> str:
        names = [x for x, node in self._nodes.items() if qubit.location == node.location or qubit.value == x]
        if not names:
            qubit.fail("must refer to one of the state's qubits")
        return names[0]

    def _add_pair(self, name: str, node: Node) -> None:
        node.items()
        if not node:
            return
        key = self._name_of(node["qubit_control"]), self._name_of(node["qubit_target"])
        reverse, cz = (key[1], key[0]), None
        if any(self.pairs[other].cz for other in (key, reverse) if other in self.pairs):
            self.account.leave("a second entry for the same two qubits", name)
            return
        self.pairs.pop(reverse, None)
        try:
            if macro := self._cz_macro(name, node):
                with macro.field.blamed():
                    cz = self._cz(key, node, macro)
        except UnknownPulseError as error:
            self.account.leave(str(error))
        if cz is None:
            self.account.assume(
                "a default CZ, which is not learned, since the state has no waveform of one", key
            )
            self.parameters += [Parameter(key, ("cz",), _gates(key), name, []) for name in _OF_A_CZ]
        self.pairs[key] = Pair(cz=cz) if cz else Pair(coupler="tunable" if node["coupler"] else "fixed")

    def _cz_macro(self, name: str, pair: Node) -> Node | None:
        """The one called cz, or else the first whose name begins so."""
        macros = [item for group in ("macros", "gates") for item in pair[group].items()]
        found = sorted((x for x in macros if x[0].lower().startswith("cz")), key=lambda x: len(x[0]) > 2)
        for field in (macro[field] for _, macro in found for field in _MOVING if macro[field].fault):
            self.account.leave(f"{field.where} {field.fault}")
        played = [x for x in found if any(x[1][field] for field in (*_MOVING, "coupler_flux_pulse"))]
        if not played or (len(found[0][0]) == 2 and found[0] != played[0]):
            return None
        if len(played[0][0]) > 2 and len(played) > 1:
            self.account.assume(f"of several CZs, {played[0][0]} is the one in use", name)
        return played[0][1]

    def _cz(self, key: tuple[str, str], pair: Node, macro: Node) -> CZ:
        """A phase shift turns the frame, in units of 2π. With QUA's carrier, that is an Rz by as much."""
        if macro["duration_qubit"] or macro["duration_control"] or macro["compensations"].value:
            raise UnknownPulseError(f"{macro.where} stretches its pulse or has compensations")
        mover = key[pair["moving_qubit"].value == "target"]
        owners = dict(zip(_MOVING, (mover, mover, key[0]), strict=True)) | {"flux_pulse_target": key[1]}
        pulses: dict[str | None, Node] = {name: macro[x] for x, name in owners.items() if macro[x]}
        shifts = {key[0]: macro["phase_shift_control"], key[1]: macro["phase_shift_target"]}
        for label, pulse in macro["spectator_qubits_control"].items():
            if macro["spectator_qubits"][label]:
                name = self._name_of(macro["spectator_qubits"][label])
                pulses[name], shifts[name] = pulse, macro["spectator_qubits_phase_shift"][label]
        if macro["coupler_flux_pulse"]:
            pulses[None] = macro["coupler_flux_pulse"]
        elif pair["coupler"] and isinstance(macro["flux_pulse"].value, str):
            pulses[None] = macro["flux_pulse"]
        read: dict[str | None, tuple[Flux, int, Slots]] = {}
        for owner, pulse in pulses.items():
            line = pair["coupler"] if owner is None else self._nodes[owner]["z"]
            read[owner] = flux_of(line["operations"][pulse.text()] if isinstance(pulse.value, str) else pulse)
        for owner, (_, _, slots) in read.items():
            if owner is None:
                self._hold(key, ("cz", "coupler"), slots, _gates(key), "coupler.")
            else:
                self._hold(key, ("cz", "flux", owner), slots, _gates(key, owner), "flux*.")
        for name, shift in shifts.items():
            has_place = shift.parent is not None and isinstance(shift.parent.value, dict)
            turns = [Slot(shift, partial(_turns, name))] * has_place
            self.parameters.append(Parameter(key, ("cz", "phases", name), _gates(key, name), "phase*", turns))
        self.account.take("the CZ's flux pulses and phase shifts", key)
        return CZ(
            duration=max(length for _, length, _ in read.values()) / NANOSECONDS,
            flux={name: flux for name, (flux, _, _) in read.items() if name is not None},
            coupler=read[None][0] if None in read else None,
            phases={name: math.tau * shift.number(0.0) for name, shift in shifts.items()},
        )


def _gates(key: tuple[str, str], name: str | None = None) -> list[str]:
    """The pair's CZ, or the gate that parks a qubit outside it."""
    head = "CZ(" if name is None or name in key else f"PARK({name}:"
    return [f"{head}{a}-{b})" for a, b in (key, key[::-1])]


def _turns(name: str, phases: Mapping[str, float]) -> float:
    return phases.get(name, 0.0) / math.tau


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
    match = re.fullmatch(r"\s*(-?\d+)\s*,\s*(-?\d+)\s*", str(location.value))
    return (float(match[1]), float(match[2])) if match else None
